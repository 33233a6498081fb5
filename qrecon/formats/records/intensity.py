"""Reading an intensity column, which may hold levels, names or mean photon numbers."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from qrecon.formats.records.spelling import meanings
from qrecon.formats.tables.cells import Value, distinct, value_of
from qrecon.formats.tables.table import Cells
from qrecon.formats.tables.values import UNKNOWN
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import INTENSITY, LEVELS

_NAMES = (
    meanings(0, "signal sig s mu mu1 \N{GREEK SMALL LETTER MU}")
    | meanings(1, "decoy decoy1 d nu nu1 mu2 \N{GREEK SMALL LETTER NU}")
    | meanings(2, "decoy2 nu2 mu3 omega")
)
_VACUUM_NAMES = ("vacuum", "vac", "v")
# A modulator with 20 dB of extinction leaves this much of a pulse of one photon.
_NEARLY_VACUUM = 0.01
# Allows for a mean that was saved with four digits.
_TOLERANCE = 1e-3
_USE_NAMES = "write signal, decoy and vacuum"


@dataclass(frozen=True, kw_only=True)
class IntensityReading:
    form: str
    expected: str
    levels: dict[Value, int]
    warnings: tuple[str, ...] = ()

    def code(self, value: Value) -> int:
        level = self.levels.get(value)
        if level is None and isinstance(value, float):
            means = [mean for mean in self.levels if isinstance(mean, float)]
            nearest = min(means, key=lambda mean: abs(mean - value), default=math.nan)
            level = self.levels[nearest] if math.isclose(nearest, value, rel_tol=_TOLERANCE) else None
        return UNKNOWN if level is None else INTENSITY * level


def choose_reading(
    columns: Iterable[Cells], intensities: Sequence[float], given: dict[Value, Value]
) -> IntensityReading:
    """Decide once for a whole file, from as many batches as it takes to see every intensity.

    `given` is the user's map of values.
    """
    count = min(len(intensities), LEVELS) or LEVELS
    seen: dict[Value, int] = {}
    for column in columns:
        values, which = distinct(column)
        for number, value in enumerate(map(value_of, values[:64])):
            if (value := given.get(value, value)) != "":
                seen[value] = seen.get(value, 0) + int((which == number).sum())
        if len(seen) >= count:
            break
    # The commonest value decides, so that a stray one is the one reported.
    commonest = max(seen, key=seen.__getitem__, default="")
    if isinstance(commonest, str):
        return _by_name(seen, intensities, count)
    numbers = {value: rows for value, rows in seen.items() if isinstance(value, float)}
    whole = sum(rows for value, rows in numbers.items() if value.is_integer())
    if whole == sum(numbers.values()):
        return _whole_numbers(numbers, intensities, count)
    if intensities:
        by_mean = _by_mean(intensities)
        fitting = sum(rows for value, rows in numbers.items() if by_mean.code(value) != UNKNOWN)
        return _by_level(count) if whole > fitting and numbers.keys() >= {0, 1} else by_mean
    means = sorted((value for value in numbers if value >= 0), key=numbers.__getitem__)[-LEVELS:]
    means.sort(reverse=True)
    return IntensityReading(
        form="mean photon numbers",
        expected=f"one of at most {LEVELS} mean photon numbers",
        levels={mean: level for level, mean in enumerate(means)},
        warnings=("with no source to check them against, the mean photon numbers were only ranked",),
    )


def _by_name(seen: dict[Value, int], intensities: Sequence[float], count: int) -> IntensityReading:
    levels = {name: level for name, level in _NAMES.items() if level < count}
    if count == LEVELS:
        levels |= dict.fromkeys(_VACUUM_NAMES, 2)
    elif count == 2 and intensities[1] < _NEARLY_VACUUM and all(levels.get(name) != 1 for name in seen):
        levels = {name: level for name, level in levels.items() if not level}
        levels |= dict.fromkeys(_VACUUM_NAMES, 1)
    names = ", ".join(("signal", "decoy", "vacuum")[:count])
    return IntensityReading(
        form="names", expected=f"a name for one of {count} intensities ({names})", levels=levels
    )


def _by_level(count: int, *warnings: str) -> IntensityReading:
    return IntensityReading(
        form="levels from 0 for the strongest",
        expected=f"a level from 0 for the strongest to {count - 1}",
        levels={level: level for level in range(count)},
        warnings=warnings,
    )


def _by_mean(intensities: Sequence[float]) -> IntensityReading:
    levels: dict[Value, int] = {float(mean): level for level, mean in enumerate(intensities[:LEVELS])}
    if intensities[-1] < _NEARLY_VACUUM:
        levels[0.0] = len(levels) - 1
    listed = ", ".join(f"{mean:g}" for mean in intensities)
    return IntensityReading(
        form="mean photon numbers", expected=f"one of the source's intensities ({listed})", levels=levels
    )


def _whole_numbers(seen: dict[float, int], intensities: Sequence[float], count: int) -> IntensityReading:
    by_level = _by_level(count)
    if intensities and UNKNOWN not in map((by_mean := _by_mean(intensities)).code, seen):
        if UNKNOWN in map(by_level.code, seen):
            return by_mean
        if any(by_mean.code(value) != by_level.code(value) for value in seen):
            raise InputError(
                f"the intensities may be levels or mean photon numbers, which differ here; {_USE_NAMES}"
            )
    if 0 not in seen and max(seen) < count:
        raise InputError(
            "no row has intensity level 0, the strongest; if the levels count from 1, subtract 1, "
            f"or {_USE_NAMES}"
        )
    if seen.keys() == {0, 1} and seen[1] > seen[0]:
        return _by_level(
            count, f"intensity 0 was read as the strongest, though it is the rarer; if 1 is, {_USE_NAMES}"
        )
    return by_level
