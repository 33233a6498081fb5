"""Telling time tags from the other things that a side may give, and which side gives which."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from qrecon.formats.records import as_records
from qrecon.formats.tables.arrays import numpy_form
from qrecon.formats.tables.content import open_content
from qrecon.formats.tables.text import TextStream, is_text
from qrecon.formats.tags.reader import read_raw
from qrecon.formats.tags.tagger import Tagger, as_tagger
from qrecon.formats.tags.text import hex_form
from qrecon_common.base.errors import InputError
from qrecon_common.security.source import Source

_ADVICE = "give --tags and a tagger.toml; `qrecon tags FILE --write tagger.toml` writes a first one"


def taggers_for(
    alice: Any, tags: Any, bob_tags: Any, source: Source | None, *, table: bool, bob_table: bool
) -> tuple[Tagger | None, Tagger]:
    """Each side's tagger. Alice has none if she prepares the states, and then `alice` is her records.

    `table` and `bob_table` say whether options for a table of records were given for that side.
    """
    hers = None if tags is None else as_tagger(tags)
    his = hers if hers and bob_tags is None else as_tagger(bob_tags)
    if bob_table:
        raise InputError("--bob-columns and --bob-values are for records; state columns in his tagger.toml")
    if hers and not (source.prepared if source else _holds_records(alice)):
        if source and _holds_records(alice):
            raise InputError(f"Alice's file holds records, but under {source.protocol} both sides give tags")
        if table:
            raise InputError(
                "--columns and --values are for records; for time tags, state columns in tagger.toml. If "
                "Alice's file does hold her records, give --bob-tags in place of --tags"
            )
        if not hers.timing.agrees_with(his.timing):
            raise InputError(
                "the two sides' tagger.toml differ in how tags become rounds; give both the same "
                "window_seconds, opening_seconds, segment_seconds, pulse_hz and beacon settings"
            )
        return hers, his
    if source and not source.prepared:
        raise InputError(f"under {source.protocol} both sides give time tags; add --tags for Alice's")
    if hers and bob_tags is not None:
        raise InputError("Alice prepares the states and gives her records, so leave out --tags")
    if holds_vendors_tags(alice):
        raise InputError(
            f"Alice's file holds time tags, but under {source.protocol} she gives records, a row for each "
            f"pulse"
            if source
            else "Alice's file holds time tags, and --bob-tags is for Bob's alone; add --tags"
        )
    if his.timing.pulse_hz is None:
        raise InputError(
            "pairing Bob's tags with Alice's records needs the rate of her pulses; state pulse_hz in "
            "tagger.toml"
        )
    return None, his


@contextmanager
def expecting_no_tags(source: Any, *, form_stated: bool = False) -> Iterator[None]:
    """Surrounds the reading of a key or of records. A vendor's tags could even pass for a key's bits."""
    if not form_stated and holds_vendors_tags(source):
        raise InputError(f"{source} holds time tags; {_ADVICE}")
    try:
        yield
    except InputError as error:
        if _reads_as_tags(source):
            raise InputError(f"{error}. If these are time tags, {_ADVICE}") from None
        raise


def holds_vendors_tags(source: Any) -> bool:
    """Whether this is a file of tags in a form other than a table."""
    with suppress(InputError, OSError):
        if isinstance(source, str | os.PathLike) and os.path.isfile(source):
            content = open_content(os.fspath(source))
            if not (numpy_form(head := content.head()) or content.container()):
                return bool(not is_text(head) or hex_form(TextStream(content.open))) and _reads_as_tags(
                    source
                )
    return False


def _reads_as_tags(source: Any) -> bool:
    """Several channels must click, mostly over a nanosecond apart. That leaves out lopsided or counting
    bits."""
    for tick_seconds in (None, 1e-12) if _can_peek(source) else ():
        with suppress(InputError, OSError):
            tags = next(read_raw(source, tick_seconds=tick_seconds).batches())
            return np.unique(tags.channels).size > 1 and bool(np.median(np.diff(tags.times)) > 1000)
    return False


def _holds_records(source: Any) -> bool:
    with suppress(InputError):
        return _can_peek(source) and bool(as_records(source))
    return False


def _can_peek(source: Any) -> bool:
    """A pipe can be read only once."""
    return not isinstance(source, str | os.PathLike) or os.path.isfile(source) or os.path.isdir(source)
