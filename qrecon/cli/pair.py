"""`qrecon demo`, `reconcile` and `distill`: both sides' data at hand, and two throwaway nodes."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from qrecon.cli.fibre_options import FibreOptions
from qrecon.cli.live import run_live
from qrecon.cli.options import (
    AsJson,
    AsTags,
    BobFileOptions,
    BobTags,
    BobValues,
    FileOptions,
    KeyOptions,
    LinkOptions,
    RecordOptions,
    open_tags,
    with_groups,
)
from qrecon.cli.output import note, warn
from qrecon.cli.pair_run import Terms, conclude, prepare, run, terms_of, write_results
from qrecon.cli.tag_demo import run_tags
from qrecon.cli.tag_link_options import TagLinkOptions
from qrecon_common.base.errors import InputError

_ResultFolder = Annotated[
    Path, typer.Option(metavar="DIR", help="Where to write alice.bin, bob.bin and report.json.")
]
_NEXT = """
Try next:
  qrecon demo --km 50    the whole chain, from pulses in a fibre to a secret key
  qrecon demo --tags     the same from time tags, on two clocks that drift apart
  qrecon demo --live     a running link with an eavesdropper, to watch in your browser
  qrecon init link       two nodes of your own"""


@with_groups
def demo(
    *,
    bits: Annotated[
        int | None, typer.Option(metavar="N", help="The length of the key; 1,000,000 by default.")
    ] = None,
    qber: Annotated[
        float | None,
        typer.Option(metavar="Q", help="The share of Bob's bits that are wrong; 0.02 by default."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", min=0, help="Simulate the same keys again.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Run a simulated link until Ctrl-C, with its status pages.")
    ] = False,
    as_json: AsJson = False,
    options: KeyOptions,
    link: LinkOptions,
    fibre: FibreOptions,
    tags: TagLinkOptions,
) -> None:
    """Reconcile a simulated key between two real nodes on this machine. With --km, start from pulses.

    Examples:

        qrecon demo
        qrecon demo --live
        qrecon demo --km 50
        qrecon demo --km 50 --eavesdropper photon-splitting
        qrecon demo --tags --drift-ppm -165 --fades 1,1.5
        qrecon demo --bits 32000000 --qber 0.05 --profile efficient
        qrecon demo --scheme paper --matrices 5 --leak-budget 1.0 --bits 50000
    """
    from qrecon.lab.simulation import simulate_keys
    from qrecon_common.config.options import check_key_bits

    terms = terms_of(replace(options, test_key=True), link)
    if tagged := tags.link(fibre, seed):
        if live or bits is not None or qber is not None:
            raise InputError(
                "--tags takes none of --live, --bits and --qber; use --seconds and --misalignment"
            )
        run_tags(tagged, terms, as_json)
        return
    if live:
        if bits is not None or qber is not None or as_json:
            raise InputError(
                "--live takes none of --bits, --qber and --json; use --detections and --misalignment"
            )
        run_live(fibre, seed, terms)
        return
    if fibre.given:
        if bits is not None or qber is not None:
            raise InputError(
                f"{fibre.given[0]} simulates a quantum link, and --bits and --qber a sifted key; "
                "use --detections and --misalignment"
            )
        _whole_chain(fibre, seed, terms, as_json)
        return
    bits, qber = 1_000_000 if bits is None else bits, 0.02 if qber is None else qber
    check_key_bits(bits)
    keys = simulate_keys(bits, qber, seed)
    note(f"Simulated a sifted key of {bits:,} bits, with about {100 * qber:g}% of Bob's wrong.")
    report, _ = run("demo", keys, terms)
    conclude(report, as_json)
    if not as_json:
        note(_NEXT)


def _whole_chain(options: FibreOptions, seed: int | None, terms: Terms, as_json: bool) -> None:
    from qrecon.quantum import record_files
    from qrecon_common.config.options import Options

    fibre, block = options.simulate(seed=seed)
    Options(records=True, **terms.arguments)
    attack = f", under the {fibre.eavesdropper} attack" if fibre.eavesdropper else ""
    note(f"Simulated {block.source.protocol} over {fibre.km:g} km of fibre ({fibre.loss_db:g} dB){attack}.")
    report, _ = run("demo", record_files(block), terms.adding(source=block.source))
    conclude(report, as_json, pulses=block.pulses)


@with_groups
def distill(
    alice_file: Annotated[
        Path, typer.Argument(metavar="ALICE_FILE", help="Alice's records or time tags; - for standard input.")
    ],
    bob_file: Annotated[Path, typer.Argument(metavar="BOB_FILE", help="Bob's records or time tags.")],
    *,
    out: _ResultFolder,
    bob_columns: Annotated[
        str | None,
        typer.Option(
            metavar="ROLE=NAME,...", help="For Bob's file alone.", rich_help_panel="Detector records"
        ),
    ] = None,
    bob_values: BobValues = None,
    tags: AsTags = None,
    bob_tags: BobTags = None,
    as_json: AsJson = False,
    table: RecordOptions,
    options: KeyOptions,
    link: LinkOptions,
) -> None:
    """Take two files of detector records or time tags to a secret key, between two real nodes on this
    machine.

    Examples:

        qrecon distill alice.csv bob.csv --source source.toml --out result
        qrecon distill tx.csv rx.csv --columns bit=tx_state,basis=tx_basis --bob-columns bit=rx --out result
        qrecon distill alice.ts bob.ts --tags tagger.toml --out result
    """
    from qrecon.formats.records.sources import read_bobs, records_for
    from qrecon.formats.tags.sides import taggers_for
    from qrecon_common.config.options import Options

    terms, source = terms_of(options, link), table.claimed()
    Options(records=True, **terms.arguments)
    if str(alice_file) == str(bob_file) == "-":
        raise InputError("only one of the two files can come from standard input")
    bobs = table if bob_values is None else replace(table, values=bob_values)
    hers = his = None
    if tags or bob_tags:
        hers, his = taggers_for(
            alice_file,
            tags,
            bob_tags,
            source,
            table=bool(table.columns or table.values),
            bob_table=bool(bob_columns or bob_values),
        )
    files: tuple[Any, Any] = (
        open_tags(alice_file, hers)
        if hers
        else records_for("alice", table.read(alice_file, source), source, None),
        open_tags(bob_file, his)
        if his
        else read_bobs(
            lambda own: replace(bobs, columns=own).read(bob_file, source), table.columns, bob_columns
        ),
    )
    same_file = alice_file.exists() and bob_file.exists() and alice_file.samefile(bob_file)
    if same_file and hers and his and set(hers.channels.values()) & set(his.channels.values()):
        raise InputError(
            "Alice's tags and Bob's are the same channels of one file; state his with --bob-tags"
        )
    if same_file and not his and bob_columns is None:
        raise InputError(
            "Alice's records and Bob's are the same columns of one file; name his with --bob-columns"
        )
    prepare(out, alice_file, bob_file, *filter(None, [table.source, tags, bob_tags]))
    report, released = run("key", files, terms.adding(source=source))
    write_results(out, report, released)
    if source is None:
        note("With no --source, both bases were reconciled, and the result is not secret.")
    conclude(report, as_json, said=[*files[0].warnings, *files[1].warnings])


@with_groups
def reconcile(
    alice_file: Annotated[
        Path, typer.Argument(metavar="ALICE_FILE", help="Alice's sifted key; - for standard input.")
    ],
    bob_file: Annotated[Path, typer.Argument(metavar="BOB_FILE", help="Bob's sifted key.")],
    *,
    out: _ResultFolder,
    as_json: AsJson = False,
    files: FileOptions,
    bobs: BobFileOptions,
    options: KeyOptions,
    link: LinkOptions,
) -> None:
    """Reconcile two key files between two real nodes on this machine.

    Examples:

        qrecon reconcile alice.txt bob.txt --out result
        qrecon reconcile alice.csv bob.csv --column bit --profile efficient --out result
    """
    from qrecon.formats.keys import diagnose
    from qrecon_common.config.options import check_key_bits

    terms = terms_of(options, link)
    if str(alice_file) == str(bob_file) == "-":
        raise InputError("only one of the two keys can come from standard input")
    _check_not_records(alice_file, files)
    _check_not_records(bob_file, bobs.over(files))
    loaded = files.read(alice_file), bobs.over(files).read(bob_file)
    keys, said = (loaded[0].key, loaded[1].key), [*loaded[0].warnings, *loaded[1].warnings]
    if keys[0] == keys[1] and loaded[0].description == loaded[1].description:
        _check_not_one_key(alice_file, bob_file, files.column is not None)
    if keys[0].length != keys[1].length:
        raise InputError(
            f"the two keys differ in length: Alice's has {keys[0].length:,} bits and "
            f"Bob's {keys[1].length:,}. {diagnose(*keys) or '--bits N takes the first N of each'}"
        )
    check_key_bits(keys[0].length)
    prepare(out, alice_file, bob_file)
    report, released = run("key", keys, terms.adding(warnings=said))
    write_results(out, report, released)
    lost_frames = any(frame["outcome"] != "verified" for frame in report["frames"])
    conclude(report, as_json, diagnose(*keys) if lost_frames else None, said)


def _check_not_one_key(alice_file: Path, bob_file: Path, by_column: bool) -> None:
    """Refuse, or warn of, two equal keys that may be one key read twice."""
    same_file = alice_file.exists() and bob_file.exists() and alice_file.samefile(bob_file)
    if same_file and by_column:
        raise InputError("Alice's key and Bob's are the same column of one file; name his with --bob-column")
    if same_file:
        warn("Alice's key and Bob's are the same file, so there is nothing to correct")
    elif by_column:
        warn("the two keys are equal; if each file holds both, name Bob's column with --bob-column")


def _check_not_records(path: Path, files: FileOptions) -> None:
    from qrecon.formats.records import looks_like_records

    if not looks_like_records(path):
        return
    if files.column is None and files.format is None:
        raise InputError(
            f"{path} holds detector records, not a sifted key; use `qrecon distill`, which sifts them "
            "(if the rows are sifted already, name the key's column with --column)"
        )
    warn(f"{path} looks like detector records; unless its rows are sifted already, use `qrecon distill`")
