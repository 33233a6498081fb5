"""`qrecon stream`: one side of a stream on a running node."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qrecon.cli.options import AsRecords, AsTags, FileOptions, KeyOptions, NodeDir, RecordOptions, with_groups
from qrecon.cli.output import note, say
from qrecon_common.base.errors import InputError, NotFoundError
from qrecon_common.base.shell import command_line

if TYPE_CHECKING:
    from qrecon.cli.stream_out import FileOut, PipeOut
    from qrecon.client import Client
    from qrecon.results import Result

_block = partial(typer.Option, rich_help_panel="Blocks", show_default=False)


@with_groups
def stream(
    node: NodeDir,
    input: Annotated[
        Path | None, typer.Argument(metavar="INPUT", help="A file, a FIFO, or - for standard input.")
    ] = None,
    *,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The stream's name, the same on both sides.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append the keys here, and erase them from the node.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="At INPUT's end, wait for more.")] = False,
    position: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=2**56 - 1, help="The bit or round of the stream at which INPUT starts."
        ),
    ] = None,
    cancel: Annotated[
        bool, typer.Option("--cancel", help="Erase the stream's waiting input, and end it for good.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each block's report as a line of JSON.")
    ] = False,
    block_bits: Annotated[
        float | None, _block(metavar="N", help="Close at so many bits; 2^24 by default.")
    ] = None,
    block_rounds: Annotated[
        float | None, _block(metavar="N", help="For records; the source's pulses, or 1e9, by default.")
    ] = None,
    block_seconds: Annotated[
        float | None, _block(metavar="S", help="Or at this age; 10 by default, and 60 for records.")
    ] = None,
    min_entropy_per_bit: Annotated[
        float | None,
        typer.Option(
            metavar="H",
            help="Amplify, given this bound for every bit.",
            rich_help_panel="Privacy amplification",
        ),
    ] = None,
    records: AsRecords = False,
    tags: AsTags = None,
    files: FileOptions,
    table: RecordOptions,
    options: KeyOptions,
) -> None:
    """Feed a node a continuous stream of sifted bits, records or time tags, which the two nodes cut into
    blocks.

    Run it again after any interruption, and it resumes. Examples:

        qrecon stream link/alice sifted.fifo --name qkd0 --format packed --out keys.bin
        qrecon stream link/bob clicks.csv --name qkd1 --follow --records --source source.toml
        qrecon stream link/bob bob.ts --name qkd2 --follow --tags tagger.toml --source source.toml
        qrecon stream link/bob --name qkd1 --cancel
    """
    from qrecon.cli.stream_run import Run
    from qrecon.client import Client
    from qrecon.formats.arriving import Arriving
    from qrecon.formats.pieces import key_pieces, record_pieces
    from qrecon.formats.records.sources import as_source
    from qrecon.formats.tags import read_tags
    from qrecon_common.base.bits import Key
    from qrecon_common.config.loading import load_config
    from qrecon_common.config.streams import DEFAULT_ROUNDS

    if cancel != (input is None):
        raise InputError("give either INPUT, which is a file, a FIFO or -, or --cancel")
    if input is None:
        with Client(node) as client:
            client.stream(name).cancel()
        say(f"Cancelled {name}. Cancel it on the other node too.")
        return
    if str(out) == "-" and as_json:
        raise InputError("the keys and the JSON reports cannot both go to standard output; give --out a file")
    if options.min_entropy is not None and (options.min_entropy > 1 or min_entropy_per_bit is not None):
        raise InputError(
            "a stream's blocks vary in length, so give one bound for each bit, as in "
            "--min-entropy-per-bit 0.8"
        )
    if files.bits is not None and files.bits < 1:
        raise InputError(f"--bits must be at least 1, not {files.bits}")
    if tags and position is not None:
        raise InputError("time tags carry their own times, so leave out --position")
    tagger = None
    if tags:
        tagger, records = replace(table, source=None).tagger(tags, records, files, load_config(node)), True
    table.check_use(records, files)
    source = (as_source(table.source, pulses=DEFAULT_ROUNDS) or load_config(node).source) if records else None
    arriving = Arriving(input, follow=follow)
    if out and arriving.regular and out.exists() and out.samefile(input):
        raise InputError("--out must not be the input")
    read: Any = partial(
        key_pieces,
        arriving,
        format=files.format,
        column=files.column,
        bit_order=files.bit_order,
        values=files.values,
    )
    if tagger:
        read = partial(
            read_tags,
            arriving if follow or input.is_fifo() or str(input) == "-" else input,
            tagger,
            stream=True,
        )
    elif records:
        intensities = source.intensities if source else ()
        read = partial(
            record_pieces,
            arriving,
            format=files.format,
            columns=table.columns,
            values=table.values,
            intensities=intensities,
        )
    with ExitStack() as cleanup:
        client = cleanup.enter_context(Client(node, connect_seconds=math.inf))
        opened = client.stream(
            name,
            block_bits=block_bits,  # type: ignore[arg-type]  # A float lets 4e6 be typed.
            block_rounds=block_rounds,  # type: ignore[arg-type]
            block_seconds=block_seconds,
            min_entropy_per_bit=min_entropy_per_bit if options.min_entropy is None else options.min_entropy,
            epsilon=options.epsilon,
            records=records,
            source=source,
            tags=tagger,
            **replace(options, min_entropy=None, epsilon=None).for_client(),
        )
        first = _acknowledged(node, name)
        if sink := _sink(client, name, out):
            if first < (first := sink.resume(first)):
                opened.acknowledge(first)
        elif not load_config(node).delivery.enabled:
            fetch = command_line(
                "qrecon", "fetch", node, "--id", f"{name}:{first}", "--out", "FILE", "--acknowledge"
            )
            note(
                f"Without --out the keys stay on the node, and hold the stream up until each is taken, as "
                f"by `{fetch}`."
            )
        run = Run(node, opened, arriving, position, files.bits)
        cleanup.callback(run.detach)
        for number, result in enumerate(run.results(read, first), first):
            if sink:
                sink.append(number, Key.from_bytes(result.packed, result.bits))
                opened.acknowledge(number + 1)
            if as_json:
                print(json.dumps(result.report), flush=True)
            else:
                (note if str(out) == "-" else say)(_describe(result))
        if sink:
            sink.close()
        if dropped := opened.status()["dropped"]:
            note(
                f"{name}: {dropped:,} {'rounds' if records else 'bits'} of this side have gone into no block."
            )


def _acknowledged(node: Path, name: str) -> int:
    """How many blocks have been read. Unlike the calls after it, this fails if the node is not running."""
    from qrecon.client import Client

    with Client(node) as client:
        client.status()
        try:
            return client.stream(name).status()["acknowledged_blocks"]
        except NotFoundError:
            return 0


def _sink(client: "Client", name: str, out: Path | None) -> "FileOut | PipeOut | None":
    from qrecon.cli.stream_out import FileOut, PipeOut

    if out is None:
        return None
    if str(out) == "-" or (out.exists() and not out.is_file()):
        return PipeOut(out)
    return FileOut(out, name, client.stream(name)._began_at)


def _describe(result: "Result") -> str:
    report = result.report
    account, parts = report["amplification"], []
    if report["verified_bits"]:
        parts.append(
            f"{report['verified_bits']:,} bits, QBER {report['qber_measured']:.2%}, "
            f"{report['leaked_bits']:,} leaked"
        )
    if account and account["secret_bits"]:
        kind = "bits of test key" if report["test_key"] else "secret"
        parts.append(f"{account['secret_bits']:,} {kind}{', now with key delivery' * account['delivered']}")
    if (
        not result.bits
        and not report["reason"]
        and (not account or (account["secret_bits"] and not account["delivered"]))
    ):
        parts.append("already erased from the node")
    said = "; ".join(filter(None, [", ".join(parts), report["reason"], *report["warnings"]]))
    return f"{report['key_id']}: {said}"
