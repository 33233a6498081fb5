"""Drawing plans, with matplotlib."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrecon.quantum.expected import Forecast
from qrecon.quantum.planning import Plan


def rate_figure(plans: Sequence[Plan], title: str, unit: str) -> Figure:
    """`unit` is what measures a block: "detections" or "pulses"."""
    figure, axes = _frame(title, "fibre length, km", "secret bits a second")
    for length in sorted({getattr(plan.forecast, unit) for plan in plans}, reverse=True):
        curve = [plan for plan in plans if getattr(plan.forecast, unit) == length and plan.bits_per_pulse]
        axes.plot(
            [plan.fibre.km for plan in curve],
            [plan.bits_per_pulse * plan.fibre.pulse_rate for plan in curve],
            marker="o",
            markersize=4,
            label=f"{length:,}" + ("" if curve else " (no key)"),
        )
    if any(plan.bits_per_pulse for plan in plans):
        axes.set_yscale("log")
    axes.legend(title=f"{unit} in a block")
    figure.supxlabel("Each point has its own best settings. A line ends at its last key.", fontsize=8)
    return figure


def block_figure(forecasts: Sequence[Forecast], observed: Forecast, title: str) -> Figure:
    figure, axes = _frame(title, "sifted detections in a block", "secret bits for each sifted detection")
    axes.semilogx(
        [each.detections for each in forecasts], [each.secret_bits / each.detections for each in forecasts]
    )
    axes.plot(
        observed.detections, observed.secret_bits / observed.detections, "o", label="the observed block"
    )
    axes.legend()
    return figure


def _frame(title: str, across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    axes = figure.add_subplot(xlabel=across, ylabel=up)
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)
    return figure, axes
