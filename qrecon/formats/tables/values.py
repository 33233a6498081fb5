"""--values: the user's own spellings of what a column holds, such as basis:RL=1,bit:2=1."""

from collections.abc import Collection, Mapping
from typing import Any

from qrecon.formats.tables.cells import Value, value_of
from qrecon_common.base.errors import InputError

#: The text of --values, or the same as {"basis": {"RL": 1}}.
Values = str | Mapping[str, Mapping[Any, Any]] | None
#: For each role, what a value in the file stands for.
ValueMaps = dict[str, dict[Value, Value]]
#: The code of a value that means nothing in its column.
UNKNOWN = 128


def parse_values(values: Values, roles: Collection[str]) -> ValueMaps:
    entries: list[tuple[str, object, object]] = []
    if isinstance(values, str):
        for entry in filter(str.strip, values.split(",")):
            role, colon, rest = entry.partition(":")
            spelling, equals, meaning = rest.rpartition("=")
            if not (colon and equals and meaning.strip()):
                raise InputError(f"--values takes ROLE:VALUE=MEANING, as in bit:H=0,bit:V=1, not {entry!r}")
            entries.append((role, spelling, meaning))
    elif values is not None:
        if not isinstance(values, Mapping) or not all(isinstance(each, Mapping) for each in values.values()):
            raise InputError("values is a text such as 'basis:RL=1', or a dict such as {'basis': {'RL': 1}}")
        entries = [(str(role), *pair) for role, pairs in values.items() for pair in pairs.items()]
    maps: ValueMaps = {}
    for role, given, meant in entries:
        if (role := role.strip().lower()) not in roles:
            raise InputError(f"--values knows {', '.join(roles)} before a colon here, not {role!r}")
        if maps.setdefault(role, {}).setdefault(value_of(given), value_of(meant)) != value_of(meant):
            raise InputError(f"--values gives {role}:{given} two meanings")
    return maps


class Codebook:
    """The codes of one column's values, by the user's map and otherwise by the `usual` spellings.

    A bit or a basis has two codes, its `pair`. If the map gives only one of them, the column's other value
    has the other: under bit:2=1, a 1 is bit 0. A third value is then UNKNOWN, since either could be meant.
    That other value may be one of `ambiguous`, which then loses its usual meaning.
    """

    def __init__(
        self,
        role: str,
        usual: Mapping[Value, int],
        given: Mapping[Value, Value],
        pair: Collection[int] = (),
        ambiguous: Collection[Value] = (),
    ) -> None:
        if not all(meaning in usual for meaning in given.values()):
            raise InputError(
                f"--values gives a meaning that no {role} has; write the file's value before the ="
            )
        mapped = {value: usual[meaning] for value, meaning in given.items()}
        left = set(pair) - set(mapped.values())
        self._other = left.pop() if len(left) == 1 else None
        kept = {
            value: code
            for value, code in usual.items()
            if self._other is None or (code not in pair and value not in ambiguous)
        }
        self._codes = kept | mapped

    def code(self, value: Value) -> int:
        if value not in self._codes and value != "" and self._other is not None:
            self._codes[value], self._other = self._other, None
        return self._codes.get(value, UNKNOWN)
