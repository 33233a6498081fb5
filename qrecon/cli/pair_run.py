"""Running one block on two throwaway nodes, and writing and showing what comes of it."""

import json
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qrecon.cli.options import KeyOptions, LinkOptions
from qrecon.cli.output import key_progress, note, notes, print_json, progress, warn
from qrecon.cli.summary import print_summary
from qrecon_common.base.errors import InputError, StateError

if TYPE_CHECKING:
    from qrecon.lab.throwaway import Link
    from qrecon_common.base.bits import Key
    from qrecon_common.codes.explicit import ExplicitSet

_KEY_FILES = ("alice.bin", "bob.bin")
_REPORT_FILE = "report.json"
#: Off a terminal there is no bar, so a slow start prints a line this often.
_NOTE_SECONDS = 15


class Terms(NamedTuple):
    """How to run a block: the client's keyword arguments, the nodes' settings, and any matrices to import."""

    arguments: dict[str, Any]
    settings: dict[str, dict[str, object]]
    own_set: "ExplicitSet | None"

    def adding(self, **arguments: Any) -> "Terms":
        return self._replace(arguments={**self.arguments, **arguments})


def write_results(out: Path, report: dict[str, Any], released: list["Key"]) -> None:
    from qrecon.formats.keys import write_key
    from qrecon.formats.keys.overwriting import holds_other_data
    from qrecon_common.base.files import write_private

    if released or not any((out / name).exists() for name in _KEY_FILES):
        for name, key in zip(_KEY_FILES, released, strict=False):
            if holds_other_data(out / name, key, format="packed"):
                warn(f"{out / name} held another key, which has been replaced")
            write_key(out / name, key, format="packed")
        write_private(out / _REPORT_FILE, (json.dumps(report, indent=2) + "\n").encode())
        note(f"Wrote {', '.join(str(out / name) for name in (*_KEY_FILES[: len(released)], _REPORT_FILE))}")
    else:
        note(f"No key was released, so the earlier results in {out} are left as they were.")


def prepare(out: Path, *inputs: Path) -> None:
    """Check, before any work, that the folder `out` can be written and that no result would replace an
    input.
    """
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


@contextmanager
def started_link(terms: Terms, **options: Any) -> Iterator["Link"]:
    """A throwaway link, with progress shown while it starts."""
    from qrecon.lab.throwaway import throwaway_link

    began, noted = time.monotonic(), 0

    def waiting(doing: str) -> None:
        nonlocal noted
        text = doing + " (later runs will find the kernels in a cache)" * ("compiling" in doing)
        update(text)
        if not notes.is_terminal and (seconds := time.monotonic() - began) > (noted + 1) * _NOTE_SECONDS:
            noted += 1
            note(f"After {seconds:.0f} s: {text}")

    with ExitStack() as cleanup:
        with progress("Starting Alice and Bob") as update:
            link = cleanup.enter_context(
                throwaway_link(terms.settings, matrix_set=terms.own_set, waiting=waiting, **options)
            )
        yield link


def run(key_id: str, keys: Any, terms: Terms) -> tuple[dict[str, Any], list["Key"]]:
    """Bob's report, and the key that each node released, if any."""
    from qrecon.results import with_alices_status
    from qrecon_common.base.bits import Key

    if isinstance(keys[0], Key) and (amplification := terms.arguments["amplification"]):
        amplification.check(keys[0].length)
    with started_link(terms) as link, progress("Submitting") as update:
        report = link.run(key_id, keys, key_progress(update), **terms.arguments)
        report = with_alices_status(report, link.alice.status(key_id))
        if link.bob.status(key_id)["state"] != "done":
            return report, []
        results = [client.fetch(key_id) for client in (link.alice, link.bob)]
    released = [Key.from_bytes(result.packed, result.bits) for result in results]
    if released[0] != released[1]:
        raise StateError("the two nodes released different keys, which should never happen; please report it")
    return report, released


def terms_of(options: KeyOptions, link: LinkOptions) -> Terms:
    own_set = _read_set(options.matrix_set) if options.matrix_set else None
    arguments = replace(options, matrix_set=own_set.id if own_set else None).for_client()
    return Terms(arguments, link.settings(), own_set)


def _read_set(source: str) -> "ExplicitSet":
    from qrecon.formats.matrices import read_set

    if not Path(source).exists():
        raise InputError(
            f"unknown matrix set {source}: these nodes are new, so give --matrix-set a matrix file"
        )
    return read_set(source)


def conclude(
    report: dict[str, Any],
    as_json: bool,
    cause: str | None = None,
    said: Collection[str] = (),
    pulses: int | None = None,
) -> None:
    """Print the report, and raise StateError if it says that the block failed.

    `cause` is a likely cause to add to that error. `said` are the warnings that the user has already seen.
    """
    if as_json:
        print_json(report)
    elif report["frames"] or report["sifting"] or report["pairing"]:
        print_summary(report, said, pulses)
    if report["reason"]:
        raise StateError(f"{report['reason']}. {cause}" if cause else report["reason"])
