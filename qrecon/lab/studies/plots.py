"""Drawing a result, with matplotlib."""

import io
import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from qrecon.lab.studies.results import Panel, Point, Result

# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_MARKERS = "osDPX"
_PANELS_ACROSS = 3
_AXIS_NAMES = {
    "qber": "error rate",
    "matrices": "matrices, u",
    "rms_error": "RMS error",
    "ber": "bit error rate",
    "success": "share of keys corrected",
    "soft_value": "log odds that the bit is right",
    "key_found": "share of keys found",
}


def figure_of(result: Result, title: str) -> Figure:
    across = min(len(result.panels), _PANELS_ACROSS)
    down = -(-len(result.panels) // across)
    figure = Figure(figsize=(max(3.8 * across, 6.4), 3.1 * down + 0.6), layout="constrained")
    figure.suptitle(title)
    drawn = []
    for number, panel in enumerate(result.panels, start=1):
        points = result.select(panel.measure, **panel.where)
        _draw_panel(figure.add_subplot(down, across, number), panel, points)
        drawn += [point.interval for point in points]
    frames = max(interval.frames for interval in drawn)
    note = (
        f"{frames:,} keys a point. Bars are 95% intervals." if frames else "Exact values: nothing is sampled."
    )
    if any(interval.bound for interval in drawn):
        note += " A triangle is a 95% bound, where a count was zero."
    figure.supxlabel(note, fontsize=8)
    return figure


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90, metadata={"Software": None})
    return buffer.getvalue()


def _draw_panel(axes: Axes, panel: Panel, points: Sequence[Point]) -> None:
    names = list(dict.fromkeys(point.labels[panel.series] for point in points))
    places = list(dict.fromkeys(point.labels[panel.x] for point in points))
    categories = isinstance(places[0], str)
    handles = []
    for index, (name, colour, marker) in enumerate(
        zip(names, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    ):
        curve = [point for point in points if point.labels[panel.series] == name]
        xs = [
            places.index(x) + 0.15 * (index - (len(names) - 1) / 2) if categories else float(x)
            for x in (point.labels[panel.x] for point in curve)
        ]
        width = 0 if categories else 1.2
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": width}
        _draw_curve(axes, xs, curve, style, log=panel.log)
        handles.append(Line2D([], [], label=str(name), **style))
    if categories:
        axes.set_xticks(range(len(places)), [str(place) for place in places])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=isinstance(places[0], int)))
    if panel.last_x is not None:
        axes.set_xlim(-0.5, panel.last_x + 0.5)
    if panel.log:
        axes.set_yscale("log")
    elif panel.measure in ("iterations", "rms_error", "success", "bits_disclosed"):
        axes.update_datalim([(0, 0)], updatex=False)
        axes.autoscale_view(scalex=False)
    axes.set_title(panel.title, fontsize=10)
    axes.set_xlabel(_AXIS_NAMES.get(panel.x, panel.x))
    axes.set_ylabel(_AXIS_NAMES.get(panel.measure, panel.measure.replace("_", " ")))
    axes.grid(alpha=0.25)
    axes.legend(handles=handles, fontsize=8)


def _draw_curve(
    axes: Axes, xs: Sequence[float], curve: Sequence[Point], style: dict[str, Any], *, log: bool
) -> None:
    """A zero has no place on a logarithmic axis, so there its bound stands in for it."""
    intervals = [point.interval for point in curve]
    heights = [found.high if log and found.bound else found.value for found in intervals]
    axes.plot(xs, heights, color=style["color"], linewidth=style["linewidth"])
    for x, height, found in zip(xs, heights, intervals, strict=True):
        if found.bound:
            end, triangle = (found.high, "v") if found.bound == "upper" else (found.low, "^")
            axes.plot([x, x], [height, end], color=style["color"], linewidth=1)
            axes.plot(x, end, marker=triangle, color=style["color"], markerfacecolor="white", markersize=5)
            if not log:
                axes.plot(x, height, **style)
        else:
            bars = [[max(height - found.low, 0)], [max(found.high - height, 0)]]
            axes.errorbar(x, height, bars if found.frames else None, elinewidth=1, capsize=3, **style)
