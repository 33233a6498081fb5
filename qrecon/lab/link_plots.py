"""Drawing a ledger's figures over time, with matplotlib."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qrecon.results import Record
from qrecon_common.base.errors import InputError
from qrecon_common.service.status_page.curves import PLOTS, POINTS, curves
from qrecon_common.store.tables.history import Bucket, Summary


def link_figure(entries: Sequence[Record], names: Sequence[str], seconds: float | None) -> Figure:
    """Those of the named plots that have data, over the `seconds` up to the last block."""
    columns = _columns(entries, seconds)
    held = {name for name, column in columns.items() if any(each is not None for each in column)}
    plots = [PLOTS[name] for name in names if held.intersection(PLOTS[name].curves)]
    if not plots:
        raise InputError(f"there is nothing to plot. {' '.join(PLOTS[name].absent for name in names)}")
    figure = Figure(figsize=(7, 0.6 + 1.7 * len(plots)), layout="constrained")
    panels = figure.subplots(len(plots), sharex=True, squeeze=False)[:, 0]
    times: Any = [datetime.fromtimestamp(each, UTC) for each in columns["time"]]
    for axes, plot in zip(panels, plots, strict=True):
        for name in filter(held.__contains__, plot.curves):
            values = [math.nan if each is None else each for each in columns[name]]
            axes.plot(times, values, marker=".", markersize=3, linewidth=1, label=plot.curves[name])
        axes.set_title(plot.title, fontsize=10, loc="left")
        axes.ticklabel_format(axis="y", useOffset=False)
        if set(plot.curves) <= {"pool_keys", "stock_keys"}:
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
        if len(plot.curves) > 1:
            axes.legend(fontsize=8)
    locator = AutoDateLocator(tz=UTC)
    panels[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=UTC))
    panels[-1].set_xlabel("time, UTC")
    return figure


def _columns(entries: Sequence[Record], seconds: float | None) -> dict[str, list[Any]]:
    blocks = [
        Summary._make(entry.get(name) for name in Summary._fields)
        for entry in entries
        if entry.get("ended_at") is not None
    ]
    if not blocks:
        raise InputError(
            "there is nothing to plot: no block has ended, or the ledger is from an earlier qrecon"
        )
    end = max(block.ended_at for block in blocks)
    blocks = [block for block in blocks if seconds is None or block.ended_at >= end - seconds]
    width = (end - min(block.ended_at for block in blocks)) / POINTS or 1.0
    buckets: dict[int, Bucket] = {}
    for block in blocks:
        index, new = int(block.ended_at / width), Bucket.of(block)
        buckets[index] = buckets[index].plus(new) if index in buckets else new
    return curves([buckets[index] for index in sorted(buckets)], width)
