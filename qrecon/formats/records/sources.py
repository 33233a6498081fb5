"""A source, and the records that go with it, in whichever form a caller gives them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from qrecon.formats.records import RecordFile, as_records
from qrecon.formats.records.columns import parse_columns
from qrecon.formats.tables.values import Values
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import CROSS_CLICK, Records
from qrecon_common.security.source import Source, read_source

GivenSource = Source | str | PathLike[str] | None
Columns = str | Mapping[str, str] | None


def as_source(source: GivenSource, **defaults: Any) -> Source | None:
    """`defaults` are settings for a file that does not state them."""
    if source is None or isinstance(source, Source):
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"source is a qrecon.Source or the path of a source.toml, not {type(source).__name__}"
        )
    return read_source(Path(source), **defaults)


def records_for(
    role: str, data: Any, source: Source | None, columns: Columns, values: Values = None
) -> RecordFile:
    records = as_records(
        data, intensities=source.intensities if source else (), columns=columns, values=values
    )
    if role == "alice" and source and source.levels > 1 and not records.has_intensity:
        raise InputError(
            f"{records.name or 'her table'}: there is no intensity column, which Alice's records need under "
            f"{source.protocol}; name it with intensity=NAME in the columns. Or are these Bob's?"
        )
    if role == "alice" and (source.model.sends(role) if source else records.has_intensity):
        return replace(records, _read=partial(_prepared, records._read))
    return records


def _prepared(read: Callable[[], Iterator[Records]]) -> Iterator[Records]:
    """The records of a side that sends, which cannot have been in two bases at once."""
    for batch in read():
        if batch.codes.max() >= CROSS_CLICK:
            raise InputError(
                "a round is marked as a cross click, or rows with one index differ in basis, but Alice sends "
                "one state in each round; check that the index numbers the rounds. Or are these Bob's "
                "records?"
            )
        yield batch


def read_bobs(read: Callable[[Any], RecordFile], shared: Columns, own: Columns) -> RecordFile:
    """Under his own column names. Without any, under Alice's if they fit, and else under the usual ones."""
    inherited = {role: name for role, name in parse_columns(shared).items() if role != "intensity"}
    tries = [inherited if own is None else own]
    if own is None and any(inherited.values()):
        # A column that is ignored at Alice stays ignored.
        tries.append({role: name for role, name in inherited.items() if not name})
    errors = []
    for columns in tries:
        try:
            found = read(columns or None)
        except InputError as error:
            errors.append(_for_bob(str(error)))
        else:
            return replace(found, warnings=tuple(map(_for_bob, found.warnings)))
    raise InputError(errors[0])


def _for_bob(message: str) -> str:
    return message.replace("--columns", "--bob-columns").replace("--values", "--bob-values")
