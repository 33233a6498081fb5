"""`qrecon submit`, `fetch`, `acknowledge`, `cancel` and `folder`: one side's keys on a running node."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from qrecon.cli.options import (
    AsJson,
    AsRecords,
    AsTags,
    FileOptions,
    KeyId,
    KeyOptions,
    NodeDir,
    RecordOptions,
    open_tags,
    with_groups,
)
from qrecon.cli.output import key_progress, note, print_json, progress, say, warn
from qrecon.cli.summary import print_summary
from qrecon_common.base.errors import InputError, StateError, UnavailableError

_POLL_SECONDS = 0.25


@with_groups
def submit(
    node: NodeDir,
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="This side's sifted key, records or tags; - for standard input."),
    ],
    *,
    key_id: KeyId,
    retry_of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID", help="Reuse bits of this failed key, and add its leakage. Give it on both sides."
        ),
    ] = None,
    as_json: AsJson = False,
    records: AsRecords = False,
    tags: AsTags = None,
    files: FileOptions,
    table: RecordOptions,
    options: KeyOptions,
) -> None:
    """Give a node its sifted key, detector records or time tags. This returns once they are on its disk.

    Examples:

        qrecon submit link/alice alice.txt --id block-1
        qrecon submit link/bob bob.bin --id block-1 --profile efficient
        qrecon submit link/alice alice.csv --id block-2 --records --source source.toml
        qrecon submit link/bob bob.ts --id block-3 --tags tagger.toml --source source.toml
    """
    from qrecon.client import Client
    from qrecon_common.config.loading import load_config
    from qrecon_common.engine.states import ROUTINE_WAITS

    arguments = {**options.for_client(), "retry_of": retry_of or ()}
    if not tags:
        table.check_use(records, files)
    with Client(node) as client:
        source = table.claimed(config := load_config(node))
        if tags:
            loaded: Any = open_tags(file, table.tagger(tags, records, files, config))
        else:
            loaded = table.read(file, source, files.format) if records else files.read(file)
        with progress("Submitting"):
            if tags:
                status = client.submit_tags(key_id, loaded, loaded.tagger, source=source, **arguments)
            elif records:
                status = client.submit_records(key_id, loaded, source=source, **arguments)
            else:
                status = client.submit(key_id, loaded.key, warnings=loaded.warnings, **arguments)
    for warning in status["warnings"]:
        if warning not in loaded.warnings:
            warn(warning)
    unit = "tags" if tags else "rounds" if records else "bits"
    if as_json:
        print_json(status)
    else:
        say(f"The node has {key_id}: {status['key_bits']:,} {unit}, {status['state']}.")
    if status["state"] in ("failed", "cancelled", "expired"):
        raise StateError(f"key {key_id!r} was not released: {status['detail']}")
    if status["detail"] and status["detail"] not in ROUTINE_WAITS:
        warn(status["detail"])


def fetch(
    node: NodeDir,
    key_id: KeyId,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write the key; - for standard output.")
    ] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait until the key has ended.")] = False,
    timeout: Annotated[
        float | None, typer.Option(metavar="S", min=0, max=1e9, help="Wait at most this long.")
    ] = None,
    acknowledge: Annotated[
        bool, typer.Option("--acknowledge", help="Erase the key from the node once it is written.")
    ] = False,
    no_clobber: Annotated[
        bool, typer.Option("--no-clobber", help="Fail if FILE holds anything but this key.")
    ] = False,
    format: Annotated[
        str | None, typer.Option(metavar="FORM", help="By default, what FILE's extension names, or packed.")
    ] = None,
    bit_order: Annotated[str | None, typer.Option(metavar="ORDER", help="msb (the default) or lsb.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write a block's finished key to a file, and show its report. Without --out, only the report.

    Examples:

        qrecon fetch link/bob --id block-1 --out key.bin --wait
        qrecon fetch link/bob --id block-1 --json
    """
    from qrecon.cli.key_out import warn_if_stale, write_out
    from qrecon.client import Client
    from qrecon_common.base.bits import Key

    if str(out) == "-" and as_json:
        raise InputError("the key and the JSON report cannot both go to standard output; give --out a file")
    if acknowledge and out is None:
        raise InputError("--acknowledge erases the key, so it needs --out")
    with Client(node) as client:
        if wait or timeout is not None:
            with progress("Waiting") as update:
                client.wait(key_id, timeout=timeout, progress=_Waiting(key_progress(update)))
        report = client.report(key_id)
        released = out is not None and client.status(key_id)["state"] in ("done", "acknowledged")
        account = report["amplification"]
        if out is not None and account and account["delivered"]:
            note("The secret went to key delivery, so there is no key to write.")
            warn_if_stale(out)
        elif out is not None and released and account and not account["secret_bits"]:
            note("The whole secret refilled the authentication pool, so there is no key to write.")
            warn_if_stale(out)
            if acknowledge:
                client.acknowledge(key_id)
        elif out is not None and released:
            result = client.fetch(key_id, wait=False)
            key = Key.from_bytes(result.packed, result.bits)
            write_out(out, key, format=format, bit_order=bit_order, no_clobber=no_clobber)
            if acknowledge:
                client.acknowledge(key_id)
        elif out is not None:
            warn_if_stale(out)
    if as_json:
        print_json(report)
    elif (report["frames"] or report["sifting"] or report["pairing"]) and str(out) != "-":
        print_summary(report)
    if report["reason"]:
        raise StateError(f"key {key_id!r}: {report['reason']}")


class _Waiting:
    """Shows a key's progress, and warns once of each fault that holds it up."""

    def __init__(self, show: Callable[[dict[str, Any]], None]) -> None:
        from qrecon_common.engine.states import ROUTINE_WAITS

        self._show, self._said = show, {"", *ROUTINE_WAITS}

    def __call__(self, status: dict[str, Any]) -> None:
        self._show(status)
        detail = status["detail"]
        if status["state"] in ("waiting", "running") and detail not in self._said:
            self._said.add(detail)
            warn(f"still waiting, as {detail}")


def acknowledge(node: NodeDir, key_id: KeyId) -> None:
    """Erase a fetched key from the node. Its report and its ledger entry stay.

    Example: qrecon acknowledge link/bob --id block-1
    """
    from qrecon.client import Client

    with Client(node) as client:
        client.acknowledge(key_id)
    say(f"Erased {key_id}.")


def cancel(
    node: NodeDir,
    key_id: KeyId,
    withdraw: Annotated[
        bool, typer.Option("--withdraw", help="Erase its secret from key delivery too, if it is there.")
    ] = False,
) -> None:
    """Stop work on a key and erase it. What it leaked stays charged.

    Example: qrecon cancel link/alice --id block-1
    """
    from qrecon.client import Client
    from qrecon_common.engine.states import WITHDRAWN

    with Client(node) as client:
        client.cancel(key_id, withdraw=withdraw)
        status = client.status(key_id)
        if status["detail"] == WITHDRAWN:
            say(f"{key_id} is withdrawn from key delivery.")
            note(
                "Run `qrecon cancel --withdraw` on the other node too, or it issues keys that this one lacks."
            )
        else:
            say(f"{key_id} is {status['state']}.")


@with_groups
def folder(
    node: NodeDir,
    inbox: Annotated[Path, typer.Argument(metavar="IN_DIR", help="Where blocks appear, one to a file.")],
    outbox: Annotated[Path, typer.Argument(metavar="OUT_DIR", help="Where NAME.key and NAME.json go.")],
    *,
    once: Annotated[bool, typer.Option("--once", help="Stop when every file there is finished.")] = False,
    settle: Annotated[
        float, typer.Option(metavar="S", min=0, help="How long a file must stay unchanged before it is read.")
    ] = 2.0,
    out_format: Annotated[str, typer.Option(metavar="FORM", help="The form of the results.")] = "packed",
    records: AsRecords = False,
    tags: AsTags = None,
    files: FileOptions,
    table: RecordOptions,
    options: KeyOptions,
) -> None:
    """Watch a folder for keys, records or tags, and write the results to another. File names are key IDs.

    Example: qrecon folder link/alice sifted reconciled
    """
    from qrecon.client import Client
    from qrecon.folder_mode.inbox import Watcher
    from qrecon.formats.keys import FORMATS
    from qrecon.formats.tags import read_tags
    from qrecon_common.config.loading import load_config
    from qrecon_common.config.options import Options

    arguments = options.for_client()
    read: Callable[[Path], Any] = files.load
    if tags:
        read = partial(read_tags, tagger=table.tagger(tags, records, files, load_config(node)))
    else:
        table.check_use(records, files)
    if records or tags:
        arguments["source"] = table.claimed(load_config(node))
        Options(records=True, **arguments)
    if records:
        read = partial(table.load, source=arguments["source"], form=files.format)
    if out_format not in FORMATS:
        raise InputError(f"--out-format is one of {', '.join(FORMATS)}, not {out_format!r}")
    if not inbox.is_dir():
        raise InputError(f"{inbox} is not a folder")
    outbox.mkdir(mode=0o700, parents=True, exist_ok=True)
    if inbox.samefile(outbox):
        raise InputError("IN_DIR and OUT_DIR must differ, or results would be read as keys")
    failures, fault = 0, ""
    with Client(node) as client:
        client.status()
        watcher = Watcher(
            client=client,
            inbox=inbox,
            outbox=outbox,
            read=read,
            options=arguments,
            out_format=out_format,
            settle_seconds=settle,
        )
        while True:
            try:
                for event in watcher.poll():
                    failures += event.failed
                    (warn if event.failed or event.warning else say)(f"{event.name}: {event.message}")
                fault = ""
            except UnavailableError as error:
                if str(error) != fault:
                    warn(fault := str(error))
            if once and watcher.idle:
                break
            time.sleep(_POLL_SECONDS)
    if failures:
        raise StateError(f"{failures} of the keys failed; {outbox} has the reasons")
