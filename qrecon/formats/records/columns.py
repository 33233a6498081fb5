"""Which column of a table holds what."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from qrecon.formats.records.spelling import CIRCULAR, is_value
from qrecon.formats.tables.cells import Value, value_of
from qrecon.formats.tables.table import Request, Table, matches
from qrecon_common.base.errors import InputError

ROLES = ("index", "basis", "bit", "state", "intensity", "click")
ColumnMap = str | Mapping[str, str | int | None] | None
#: For a role, a name, a number counted from 1, or "" to do without it.
Wanted = dict[str, str]

_EXAMPLE = "--columns bit=tx_state,basis=tx_basis"
# Leaving out such a column changes what the rows mean, so it gets a warning.
_SUGGESTIVE = {
    "index": re.compile(r"ind[ei]|idx|pulse|round|slot|seq|(\b|_)id\b"),
    "intensity": re.compile(r"intens|decoy|signal|level|photon|(\b|_)mu\b"),
    "click": re.compile(r"click|cross|detected|valid|lost"),
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    positions: dict[str, int]
    """The column of each role that is present, counted from 0."""
    labels: dict[str, str]
    """How messages name these columns."""
    warnings: tuple[str, ...]


def parse_columns(columns: ColumnMap) -> Wanted:
    if isinstance(columns, str):
        parts = [part.partition("=") for part in columns.split(",") if part.strip()]
        if not all(equals for _, equals, _ in parts):
            raise InputError(f"--columns takes ROLE=COLUMN pairs, as in {_EXAMPLE}, not {columns!r}")
        pairs = [(role, column) for role, _, column in parts]
    else:
        pairs = [(str(role), "" if name is None else str(name)) for role, name in (columns or {}).items()]
    wanted: Wanted = {}
    for role, column in pairs:
        if (role := role.strip().lower()) not in ROLES:
            raise InputError(f"--columns knows {', '.join(ROLES)} before an =, not {role!r}")
        if role in wanted:
            raise InputError(f"--columns gives {role} twice")
        wanted[role] = column.strip()
    if wanted.get("state") and (wanted.get("bit") or wanted.get("basis")):
        raise InputError("--columns takes either state, which gives both, or basis and bit")
    return wanted


def request_for(wanted: Wanted, *, mapped: Collection[Value] = ()) -> Request:
    def is_data(_: bytes, cells: list[str]) -> bool:
        return any(map(is_value, cells)) or set(map(value_of, cells)) <= CIRCULAR

    by_number = [role for role, column in wanted.items() if column.isdecimal()]
    headless = set(outcome_roles([], wanted)) <= set(by_number)
    return Request(
        # Columns that are given by number must all keep their places, so then none is left unread.
        names=[] if by_number else [wanted.get(role, role) for role in ROLES],
        is_header=None if headless else lambda cells: heads_records(cells, wanted),
        is_data=is_data,
        mapped=mapped,
    )


def heads_records(names: Sequence[str], wanted: Wanted) -> bool:
    """Whether `names` and the numbers in `wanted` are enough to find basis and bit."""
    return all(
        wanted.get(role, "").isdecimal() or matches(names, wanted.get(role, role))
        for role in outcome_roles(names, wanted)
    )


def outcome_roles(names: Sequence[str], wanted: Wanted) -> tuple[str, ...]:
    """The roles that give basis and bit."""
    apart = wanted.get("bit") or wanted.get("basis") or matches(names, wanted.get("bit", "bit"))
    together = wanted.get("state") or (not apart and matches(names, wanted.get("state", "state")))
    return ("state",) if together else ("basis", "bit")


def choose_columns(table: Table, wanted: Wanted) -> Layout:
    table = replace(table, shown={at: name for at, name in table.shown.items() if not _is_outcome(name)})
    required = outcome_roles(table.names, wanted)
    positions: dict[str, int] = {}
    for role in sorted((*required, "index", "intensity", "click"), key=lambda role: role not in wanted):
        column = wanted.get(role, role)
        found = table.find(column)
        if role not in wanted:
            found = [position for position in found if position not in positions.values()]
        if len(found) == 1 and found[0] in positions.values():
            raise InputError(f"--columns gives column {found[0] + 1} two roles")
        if len(found) == 1:
            positions[role] = found[0]
        elif found or role in required or wanted.get(role):
            raise InputError(
                f"{table.why_not(column or role)}; say which holds the {role} with --columns {role}=COLUMN, "
                f"which is {table.choices()}"
            )
    positions = {role: positions[role] for role in ROLES if role in positions}
    warnings = [
        f"the column {name!r} is not read; if it holds the {role}, give --columns {role}={name}, "
        f"and otherwise {role}= with nothing after it"
        for role, pattern in _SUGGESTIVE.items()
        for position, name in table.shown.items()
        if role not in (*positions, *wanted) and position not in positions.values()
        if pattern.search(name.lower()) and not name.rpartition("/")[2].isdecimal()
    ]
    labels = {role: table.label(position) for role, position in positions.items()}
    return Layout(positions=positions, labels=labels, warnings=tuple(warnings))


def _is_outcome(name: str) -> bool:
    """Whether a name could be a measured value, as when a row of data was taken for the header."""
    return is_value(name) or bool(re.fullmatch(r"[HVDARLhvdarl\W]+", name))
