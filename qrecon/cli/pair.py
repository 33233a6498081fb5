"""`qrecon demo` and `qrecon reconcile`: both sifted keys at hand, and two throwaway nodes."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from qrecon.cli.options import AsJson, BobFileOptions, FileOptions, KeyOptions, LinkOptions, with_groups
from qrecon.cli.output import key_progress, note, print_json, progress, warn
from qrecon.cli.summary import print_summary
from qrecon_common.errors import InputError, StateError

if TYPE_CHECKING:
    from qrecon_common.bits import Key
    from qrecon_common.codes.explicit import ExplicitSet

_KEY_FILES = ("alice.bin", "bob.bin")
_REPORT_FILE = "report.json"


class _Terms(NamedTuple):
    arguments: dict[str, Any]
    settings: dict[str, dict[str, object]]
    own_set: "ExplicitSet | None"


@with_groups
def demo(
    *,
    bits: Annotated[int, typer.Option(metavar="N", help="The length of the key.")] = 1_000_000,
    qber: Annotated[float, typer.Option(metavar="Q", help="The share of Bob's bits that are wrong.")] = 0.02,
    seed: Annotated[
        int | None, typer.Option(metavar="S", min=0, help="Simulate the same keys again.")
    ] = None,
    as_json: AsJson = False,
    options: KeyOptions,
    link: LinkOptions,
) -> None:
    """Reconcile a simulated key between two real nodes on this machine.

    Examples:

        qrecon demo
        qrecon demo --bits 32000000 --qber 0.05 --profile efficient
        qrecon demo --scheme paper --matrices 5 --leak-budget 1.0 --bits 50000
    """
    from qrecon.simulation import simulate_keys
    from qrecon_common.options import check_key_bits

    check_key_bits(bits)
    terms = _terms(replace(options, test_key=True), link)
    keys = simulate_keys(bits, qber, seed)
    note(f"Simulated a sifted key of {bits:,} bits, with about {100 * qber:g}% of Bob's wrong.")
    report, _ = _run("demo", keys, terms)
    _conclude(report, as_json)


@with_groups
def reconcile(
    alice_file: Annotated[
        Path, typer.Argument(metavar="ALICE_FILE", help="Alice's sifted key; - for standard input.")
    ],
    bob_file: Annotated[Path, typer.Argument(metavar="BOB_FILE", help="Bob's.")],
    *,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write alice.bin, bob.bin and report.json.")
    ],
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
    from qrecon.keyfiles import diagnose, write_key
    from qrecon.overwriting import holds_other_data
    from qrecon_common.files import write_private
    from qrecon_common.options import check_key_bits

    terms = _terms(options, link)
    if str(alice_file) == str(bob_file) == "-":
        raise InputError("only one of the two keys can come from standard input")
    _check_not_records(alice_file, files)
    _check_not_records(bob_file, bobs.over(files))
    loaded = files.read(alice_file), bobs.over(files).read(bob_file)
    keys, said = (loaded[0].key, loaded[1].key), [*loaded[0].warnings, *loaded[1].warnings]
    if keys[0].length != keys[1].length:
        raise InputError(
            f"the two keys differ in length: Alice's has {keys[0].length:,} bits and "
            f"Bob's {keys[1].length:,}; {diagnose(*keys) or '--bits N takes the first N of each'}"
        )
    check_key_bits(keys[0].length)
    _prepare(out, alice_file, bob_file)
    report, released = _run("key", keys, terms._replace(arguments={**terms.arguments, "warnings": said}))
    if released or not any((out / name).exists() for name in _KEY_FILES):
        for name, key in zip(_KEY_FILES, released, strict=False):
            if holds_other_data(out / name, key, format="packed"):
                warn(f"{out / name} held another key, which has been replaced")
            write_key(out / name, key, format="packed")
        write_private(out / _REPORT_FILE, (json.dumps(report, indent=2) + "\n").encode())
        note(f"Wrote {', '.join(str(out / name) for name in (*_KEY_FILES[: len(released)], _REPORT_FILE))}")
    else:
        note(f"No key was released, so the earlier results in {out} are left as they were.")
    lost_frames = any(frame["outcome"] != "verified" for frame in report["frames"])
    _conclude(report, as_json, diagnose(*keys) if lost_frames else None, said)


def _check_not_records(path: Path, files: FileOptions) -> None:
    from qrecon.recordfiles import looks_like_records

    if not looks_like_records(path):
        return
    if files.column is None and files.format is None:
        raise InputError(
            f"{path} holds detector records, not a sifted key; use `qrecon distill`, which sifts them "
            "(if the rows are sifted already, name the key's column with --column)"
        )
    warn(f"{path} looks like detector records; unless its rows are sifted already, use `qrecon distill`")


def _prepare(out: Path, *inputs: Path) -> None:
    import tempfile

    for target in (out / name for name in (*_KEY_FILES, _REPORT_FILE)):
        if target.exists() and any(each.exists() and target.samefile(each) for each in inputs):
            raise InputError(f"the result would overwrite the input {target}; choose another --out")
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        reason = "it is a file" if out.is_file() else error.strerror
        raise InputError(f"cannot use {out} as the folder for --out: {reason}") from None


def _run(key_id: str, keys: tuple["Key", "Key"], terms: _Terms) -> tuple[dict[str, Any], list["Key"]]:
    """Bob's report, and the key that each node released, if any."""
    from qrecon.results import with_alices_warnings
    from qrecon.throwaway import throwaway_link
    from qrecon_common.bits import Key

    if amplification := terms.arguments["amplification"]:
        amplification.check(keys[0].length)
    with (
        progress("Starting Alice and Bob (the first run compiles the decoder)") as update,
        throwaway_link(terms.settings, matrix_set=terms.own_set) as link,
    ):
        report = link.run(key_id, keys, key_progress(update), **terms.arguments)
        report = with_alices_warnings(report, link.alice.status(key_id)["warnings"])
        if link.bob.status(key_id)["state"] != "done":
            return report, []
        results = [client.fetch(key_id) for client in (link.alice, link.bob)]
    released = [Key.from_bytes(result.packed, result.bits) for result in results]
    if released[0] != released[1]:
        raise StateError("the two nodes released different keys, which should never happen; please report it")
    return report, released


def _terms(options: KeyOptions, link: LinkOptions) -> _Terms:
    own_set = _read_set(options.matrix_set) if options.matrix_set else None
    arguments = replace(options, matrix_set=own_set.id if own_set else None).for_client()
    return _Terms(arguments, link.settings(), own_set)


def _read_set(source: str) -> "ExplicitSet":
    from qrecon.matrixfiles import read_set

    if not Path(source).exists():
        raise InputError(
            f"unknown matrix set {source}: these nodes are new, so give --matrix-set a matrix file"
        )
    return read_set(source)


def _conclude(
    report: dict[str, Any], as_json: bool, cause: str | None = None, said: Collection[str] = ()
) -> None:
    if as_json:
        print_json(report)
    elif report["frames"]:
        print_summary(report, said)
    if report["reason"]:
        raise StateError(f"{report['reason']}. {cause}" if cause else report["reason"])
