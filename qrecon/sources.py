"""A source, and the records that go with it, in whichever form a caller gives them."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from qrecon.recordfiles import RecordFile, as_records
from qrecon_common.errors import InputError
from qrecon_common.finite_key.source import Source, read_source

GivenSource = Source | str | PathLike[str] | None
Columns = str | Mapping[str, str] | None


def as_source(source: GivenSource) -> Source | None:
    if source is None or isinstance(source, Source):
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"source is a qrecon.Source or the path of a source.toml, not {type(source).__name__}"
        )
    return read_source(Path(source))


def records_for(role: str, data: Any, source: Source | None, columns: Columns) -> RecordFile:
    records = as_records(data, intensities=source.intensities if source else (), columns=columns)
    if role == "alice" and source and source.levels > 1 and not records.has_intensity:
        raise InputError(
            f"{records.name or 'her table'} has no intensity column, which Alice's records need under "
            f"{source.protocol}; name it with intensity=NAME in the columns. Or are these Bob's?"
        )
    return records


def bobs_columns(shared: Columns, own: Columns) -> Columns:
    """Bob's own names if he has any, and otherwise the shared ones, of which he lacks the intensity."""
    if own is not None or shared is None:
        return own
    if isinstance(shared, str):
        return (
            ",".join(each for each in shared.split(",") if each.partition("=")[0].strip() != "intensity")
            or None
        )
    return {role: name for role, name in shared.items() if role != "intensity"}
