"""`qrecon init`, `alice`, `bob`, `renew` and `issue`: making and running nodes."""

import os
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from qrecon.cli.options import NodeDir
from qrecon.cli.output import note, say
from qrecon_common.base.errors import InputError
from qrecon_common.base.shell import command_line

_UntilStdinCloses = Annotated[bool, typer.Option("--until-stdin-closes", hidden=True)]
_Days = Annotated[int, typer.Option(metavar="N", help="How long the certificate lasts.")]


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the two node folders.")],
    alice_host: Annotated[str, typer.Option(metavar="H", help="How Bob reaches Alice.")] = "127.0.0.1",
    bob_host: Annotated[str, typer.Option(metavar="H", help="How Alice reaches Bob.")] = "127.0.0.1",
    base_port: Annotated[
        int,
        typer.Option(
            metavar="P",
            help="The first of eight ports; the pages take P + 1000 and the next. Below 32768 is safest.",
        ),
    ] = 50051,
    pool_keys: Annotated[
        int, typer.Option(metavar="N", help="How many keys the pool authenticates.")
    ] = 16384,
    delivery: Annotated[
        bool, typer.Option("--delivery", help="Serve amplified keys over ETSI GS QKD 014.")
    ] = False,
    demonstration: Annotated[
        bool, typer.Option("--demonstration", help="Deliver test keys too, which are not secret.")
    ] = False,
) -> None:
    """Write DIR/alice and DIR/bob, each with a config and that party's credentials. It never overwrites.

    Examples:

        qrecon init link
        qrecon init link --alice-host alice.example.org --bob-host 192.0.2.7
    """
    from qrecon.provision import init_link
    from qrecon_common.config.loading import load_config

    init_link(
        folder,
        alice_host=alice_host,
        bob_host=bob_host,
        base_port=base_port,
        pool_keys=pool_keys,
        delivery=delivery or demonstration,
        settings={"delivery": {"test_keys": demonstration}},
    )
    say(f"Wrote {folder / 'alice'} and {folder / 'bob'}. Both hold secrets, so carry them with care.")
    say("Start each on its machine, in either order:")
    for role in ("alice", "bob"):
        say(f"  {command_line('qrecon', role, folder / role)}")
    for role in ("alice", "bob"):
        if listen := load_config(folder / role).page.listen:
            say(f"{role.title()}'s status page will be at http://{listen}/")


def alice(node: NodeDir, until_stdin_closes: _UntilStdinCloses = False) -> None:
    """Run Alice's node, until Ctrl-C or SIGTERM.

    Example: qrecon alice link/alice
    """
    _serve("alice", node, until_stdin_closes)


def bob(node: NodeDir, until_stdin_closes: _UntilStdinCloses = False) -> None:
    """Run Bob's node, until Ctrl-C or SIGTERM.

    Example: qrecon bob link/bob
    """
    _serve("bob", node, until_stdin_closes)


def renew(
    node: NodeDir,
    days: _Days = 730,
    name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="H", help="A further host name or address by which clients reach the node. Repeatable."
        ),
    ] = None,
) -> None:
    """Reissue a node's certificates. Its keys, ledger and pool stay, and the other side changes nothing.

    The node's certificate keeps its names, and gains the host on which key delivery listens.

    Example: qrecon renew link/alice --name kme.example.org
    """
    from qrecon.provision import renew_certificates

    for path, expires in renew_certificates(node, days, names=name or ()).items():
        say(f"{path} is valid until {expires:%Y-%m-%d}")
    note("Restart the node to use them.")


def issue(
    node: NodeDir,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The application's name.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write its certificate, key and CA.")],
    days: _Days = 730,
    request: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its signing request (CSR), if it keeps its own key.")
    ] = None,
) -> None:
    """Issue a certificate to an application that will ask for keys over ETSI GS QKD 014 or SKIP.

    Example: qrecon issue link/alice vpn-a --out certs
    """
    from qrecon.provision import issue_application

    application = issue_application(node, name, out, days=days, request=request)
    key = f", {application.key}" if application.key else ""
    say(f"Wrote {application.certificate}{key} and {application.ca}")
    if not application.registered:
        note(f"Add {name} to [delivery] applications here, and to remote_applications on the other node.")


def _serve(role: str, folder: Path, until_stdin_closes: bool) -> None:
    from qrecon_common.base.files import restrict_on_windows
    from qrecon_common.config.loading import load_config
    from qrecon_common.service.runtime import logs, process, supervision

    config = load_config(folder)
    if config.role != role:
        right = command_line("qrecon", config.role, folder)
        raise InputError(f"{folder} is {config.role.title()}'s folder; run `{right}`")
    logs.configure(role, config.log)
    os.umask(0o077)
    restrict_on_windows(config.folder)
    node = getattr(import_module(f"qrecon_{role}.node.service"), f"{role.title()}Node")
    process.keep_freed_memory()
    process.spare_address_space()
    process.spare_the_collector()
    supervision.run(lambda: node(config), until_stdin_closes=until_stdin_closes)
