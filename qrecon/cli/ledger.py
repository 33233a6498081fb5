"""`qrecon ledger`: what each key leaked, as a table, an export or a comparison."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from qrecon.cli.options import AsJson
from qrecon.cli.output import note, print_json, results, say
from qrecon.cli.status import key_table
from qrecon_common.base.errors import InputError, StateError


def ledger(
    source: Annotated[
        Path,
        typer.Argument(metavar="NODE_DIR", help="A running node's folder; with --compare, an export too."),
    ],
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the export here: CSV for .csv, or else JSON.")
    ] = None,
    compare: Annotated[
        Path | None, typer.Option(metavar="OTHER", help="Check it against the other side's export or folder.")
    ] = None,
) -> None:
    """Show or export what every key has leaked, or compare Alice's account with Bob's.

    Examples:

        qrecon ledger link/alice
        qrecon ledger link/bob --out bob.csv
        qrecon ledger link/alice --compare bob.csv
    """
    from qrecon.formats import ledgers
    from qrecon_common.base.files import trying_to, write_private

    if (as_json and as_csv) or (compare and (as_csv or out)):
        raise InputError("--csv goes with neither --json nor --compare, and --out does not go with --compare")
    if compare:
        _compare(source, compare, as_json)
        return
    entries = read_ledger(source)
    if out or as_json or as_csv:
        as_csv = as_csv or (not as_json and out is not None and out.suffix.lower() == ".csv")
        text = ledgers.to_csv(entries) if as_csv else ledgers.to_json(entries)
        if out and str(out) != "-":
            with trying_to(f"write {out}"):
                write_private(out, text.encode())
            note(f"Wrote {len(entries):,} entries to {out}")
        else:
            sys.stdout.buffer.write(text.encode())
        return
    if entries:
        results.print(key_table(entries))
    verified, leaked = (sum(entry[name] for entry in entries) for name in ("verified_bits", "leaked_bits"))
    say(f"Keys: {len(entries):,}. Bits verified: {verified:,}. Bits leaked: {leaked:,}.", "bold")


def read_ledger(folder: Path) -> list[dict[str, Any]]:
    from qrecon.client import Client

    with Client(folder) as client:
        return client.ledger()


def _compare(first: Path, second: Path, as_json: bool) -> None:
    from qrecon.formats import ledgers

    found = ledgers.compare(
        *(read_ledger(each) if each.is_dir() else ledgers.read_export(each) for each in (first, second))
    )
    if as_json:
        print_json(asdict(found))
    else:
        for key_id, difference in found.unreleased:
            say(f"{key_id} (released by neither side): {difference}")
        for key_id, difference in found.conflicts:
            say(f"{key_id}: {difference}", "red")
        say(f"Keys on which the ledgers agree: {found.agreed:,}.", "bold")
    if found.conflicts:
        raise StateError(f"the ledgers differ on {len(found.conflicts):,} of the released keys")
