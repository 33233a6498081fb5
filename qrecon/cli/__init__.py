"""The `qrecon` command.

Each module holds a command or a few related ones, which are registered here. options.py and
fibre_options.py have the options that they share, and output.py and summary.py what they print. So that
`--help` is quick, they import gRPC, NumPy and Numba only inside the commands that need them.
"""

import io
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Annotated

import typer

from qrecon.cli import (
    bench,
    design,
    keys,
    ledger,
    matrices,
    node,
    pair,
    plan,
    plot,
    pool,
    simulate,
    status,
    stream,
    study,
    tags,
)
from qrecon.cli.output import complain
from qrecon_common.base.errors import QreconError
from qrecon_common.base.naming import naming_flags

app = typer.Typer(
    help="Post-processing for quantum key distribution. Start with `qrecon demo`.",
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks can show local variables, which can hold key bits.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it": (pair.demo, pair.distill, pair.reconcile, simulate.simulate, tags.tags),
    "Run a link": (node.init, node.alice, node.bob, node.renew, node.issue),
    "Drive a node": (
        keys.submit,
        keys.fetch,
        keys.acknowledge,
        keys.cancel,
        keys.folder,
        stream.stream,
        status.status,
        ledger.ledger,
        plot.plot,
    ),
    "Study": (plan.plan, bench.bench, study.study, design.design),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
app.add_typer(pool.app, name="pool", rich_help_panel="Run a link")
app.add_typer(matrices.app, name="matrices", rich_help_panel="Study")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"qrecon {version('qrecon')}")
        raise typer.Exit


@app.callback()
def _top(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    context.with_resource(naming_flags())


def _with_default_attack(arguments: list[str]) -> list[str]:
    """Give a bare --eavesdropper its default value, since Typer has no option whose value is optional."""
    following = [*arguments[1:], "-"]
    return [
        f"{each}=intercept-resend" if each == "--eavesdropper" and after.startswith("-") else each
        for each, after in zip(arguments, following, strict=False)
    ]


def _repeat_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that a signal raises inside a finaliser, and the command would run on."""
    if isinstance(lost.exc_value, SystemExit | KeyboardInterrupt):
        number = signal.SIGTERM if isinstance(lost.exc_value, SystemExit) else signal.SIGINT
        threading.Timer(0.01, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    # gRPC's own log repeats every failed handshake, which qrecon words for itself.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_DNS_RESOLVER", "native")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    # A key ID may be any text, whatever the locale.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # Turn these signals into SystemExit, so that a command still stops its nodes and removes its files.
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    sys.unraisablehook = _repeat_lost_signal
    try:
        app(args=_with_default_attack(sys.argv[1:]), prog_name="qrecon")
    except QreconError as error:
        complain(str(error))
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror or error))
    except MemoryError:
        complain("out of memory; use a shorter key")
    sys.exit(1)
