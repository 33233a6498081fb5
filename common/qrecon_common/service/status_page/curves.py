"""The plots of a link over time, as numbers. The page draws them, and so does `qrecon plot`."""

import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from qrecon_common.store.tables.history import AVERAGED, Bucket

#: About one for every two pixels of a plot.
POINTS = 300
#: A line breaks at a pause this many times the usual one. A choice: uneven blocks stay joined.
_PAUSE = 8
#: A rate is the mean over this many buckets, since over one it mostly shows how unevenly blocks end.
_RATE_WIDTHS = 5


class Plot(NamedTuple):
    title: str
    #: Each curve's name and label.
    curves: dict[str, str]
    #: Why it may be empty.
    absent: str


PLOTS = {
    "qber": Plot(
        "Error rate (QBER), %",
        {"qber_basis_0": "basis 0", "qber_basis_1": "basis 1", "qber": "sifted key"},
        "No error rate was measured in this time.",
    ),
    "rate": Plot(
        "Secret bits a second", {"rate": "secret"}, "A rate needs two amplified blocks, some time apart."
    ),
    "efficiency": Plot(
        "Efficiency f (1 is ideal)", {"efficiency": "f"}, "No errors were corrected in this time."
    ),
    "pool": Plot("Authentication keys left", {"pool_keys": "keys"}, "No block ended in this time."),
    "stock": Plot("Keys in stock", {"stock_keys": "keys"}, "Key delivery is off."),
}


def curves(buckets: Sequence[Bucket], width: float) -> dict[str, list[Any]]:
    """`time`, and each curve's values at those times, with None for a gap. The buckets are in order."""
    columns: dict[str, list[Any]] = {"time": []} | {
        name: [] for plot in PLOTS.values() for name in plot.curves
    }
    pauses = [after.ended_at - before.ended_at for before, after in pairwise(buckets)]
    longest = _PAUSE * max(statistics.median(pauses or [0]), width)

    def add(**values: float | None) -> None:
        for name, column in columns.items():
            column.append(values.get(name))

    resumed = 0
    for index, bucket in enumerate(buckets):
        if index and pauses[index - 1] > longest:
            add(time=bucket.ended_at - pauses[index - 1] / 2)
            resumed = index
        means = {
            name: total / count * (100 if name.startswith("qber") else 1)
            for name, total, count in zip(AVERAGED, bucket.totals, bucket.counts, strict=True)
            if count
        }
        levels = {"pool_keys": bucket.pool_keys, "stock_keys": bucket.stock_keys}
        add(time=bucket.ended_at, rate=_rate(buckets[resumed : index + 1], width), **levels, **means)
    return columns


def _rate(buckets: Sequence[Bucket], width: float) -> float | None:
    """At the last bucket: the secret bits since an earlier one, over the time since then."""
    bits, seconds = 0, 0.0
    for earlier in reversed(range(len(buckets) - 1)):
        bits += buckets[earlier + 1].secret_bits or 0
        if (seconds := buckets[-1].ended_at - buckets[earlier].ended_at) >= _RATE_WIDTHS * width:
            break
    return bits / seconds if seconds >= width and buckets[-1].secret_bits is not None else None
