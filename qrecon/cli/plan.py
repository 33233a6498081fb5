"""`qrecon plan`: the secret rate to expect, and the settings that give it."""

import functools
import math
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Column, Table

from qrecon.cli.fibre_options import DeviceOptions
from qrecon.cli.options import AsJson, _option, with_groups
from qrecon.cli.output import note, print_json, progress, results, say
from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.quantum import Fibre
    from qrecon.quantum.observed import Observed
    from qrecon.quantum.planning import Plan
    from qrecon_common.security.source import Source

_seen = functools.partial(_option, "Observed counts")
_DISTANCES, _BLOCKS = "0,50,100,150,175,200", "1e5,1e6,1e7,1e8"


@dataclass(frozen=True, kw_only=True)
class ObservedOptions:
    report: Annotated[Path | None, _seen("FILE", "The report.json of a distilled block.")] = None
    key_counts: Annotated[str | None, _seen("N,N,N", "Or the key basis's sifted counts, by intensity.")] = (
        None
    )
    test_counts: Annotated[str | None, _seen("N,N,N", "The test basis's sifted counts, by intensity.")] = None
    test_errors: Annotated[str | None, _seen("N,N,N", "The test basis's errors, by intensity.")] = None

    def load(self, source: "Source") -> "Observed":
        from qrecon.quantum.observed import from_counts, from_report

        flags = {
            "--key-counts": self.key_counts,
            "--test-counts": self.test_counts,
            "--test-errors": self.test_errors,
        }
        if self.report and not any(flags.values()):
            return from_report(source, self.report)
        if self.report or not all(flags.values()):
            raise InputError(f"give either --report, or all of {', '.join(flags)}")
        key, test, errors = (
            [round(each) for each in _numbers(flag, text or "", 0, 1e14)] for flag, text in flags.items()
        )
        return from_counts(source, key=key, test=test, test_errors=errors)


@with_groups
def plan(
    devices: DeviceOptions,
    counts: ObservedOptions,
    km: Annotated[
        str | None, typer.Option("--km", metavar="KM,KM", help=f"The distances; {_DISTANCES} by default.")
    ] = None,
    detections: Annotated[str, typer.Option(metavar="N,N", help="The block sizes.")] = _BLOCKS,
    source: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your source.toml, for its protocol, mismatch and epsilon."),
    ] = None,
    efficiency: Annotated[
        float | None, typer.Option(metavar="F", help="Leakage over the Shannon limit; 1.14 by default.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw a .png, .svg or .pdf; needs matplotlib.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the expected secret rate against distance and block size, with the best settings.

    Given observed counts and their --source, show what other block sizes would give. Examples:

    \b
      qrecon plan --plot rates.png
      qrecon plan --km 80 --detections 1e6 --misalignment 0.02
      qrecon plan --report result/report.json --source source.toml
    """
    from qrecon.quantum.expected import EFFICIENCY
    from qrecon_common.base.records import MAX_DETECTIONS

    efficiency = EFFICIENCY if efficiency is None else efficiency
    if not 1 <= efficiency <= 10:
        raise InputError(f"--efficiency is a ratio from 1 to 10, not {efficiency:g}")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot takes a .png, .svg or .pdf file, not {plot}")
    if plot and find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; install qrecon with its extra, qrecon[plots]")
    blocks = sorted({round(each) for each in _numbers("--detections", detections, 1, MAX_DETECTIONS)})
    fibre, claimed = devices.link(source)
    if counts == ObservedOptions():
        distances = sorted(set(_numbers("--km", km or _DISTANCES, 0, 1000)))
        _plan_link(fibre, claimed, distances, blocks, efficiency, plot, as_json)
    elif source is None:
        raise InputError("observed counts need the --source that they came from")
    elif km or devices != DeviceOptions():
        raise InputError("observed counts stand for the link; drop --km and the other options that model it")
    else:
        _plan_observed(claimed, counts.load(claimed), blocks, efficiency, plot, as_json)
    if plot:
        note(f"Wrote {plot}")


def _plan_link(
    fibre: "Fibre",
    source: "Source",
    distances: list[float],
    blocks: list[int],
    efficiency: float,
    plot: Path | None,
    as_json: bool,
) -> None:
    from qrecon.quantum.planning import plan_grid

    replace(fibre, km=distances[-1])  # Refuses too much loss before the search.
    plans: list[Plan] = []
    with progress("Searching") as update:
        for each in plan_grid(fibre, source, distances, blocks, efficiency=efficiency):
            plans.append(each)
            update("Searching", len(plans) / len(distances) / len(blocks))
    plans.sort(key=lambda each: (each.fibre.km, each.forecast.detections))
    title = (
        f"{source.protocol} at {fibre.pulse_rate / 1e6:g} MHz, {fibre.loss_db_per_km:g} dB/km, "
        f"detector efficiency {fibre.detector_efficiency:g}, misalignment {fibre.misalignment:g}"
    )
    rows = [_row(each) for each in plans]
    if as_json:
        print_json({"protocol": source.protocol, "efficiency": efficiency, "rows": rows})
    else:
        say(title)
        settings = {"key basis": "key_basis_probability"}
        if source.intensities:
            settings |= {"intensities": "intensities", "probabilities": "probabilities"}
        elif not source.prepared:
            settings |= {"pairs": "pairs_per_pulse"}
        table = _table("km", "detections", "seconds", "QBER", "secret bits", "bit/s", *settings)
        for row in rows:
            cells = [f"{row['km']:g}", f"{row['detections']:,}"]
            if row["secret_bits"]:
                cells += [_figure(row["seconds"]), f"{row['qber']:.2%}", f"{row['secret_bits']:,}"]
                cells += [_figure(row["bits_per_second"]), *(_setting(row[key]) for key in settings.values())]
            else:
                cells += ["", "", "no key"]
            table.add_row(*cells)
        results.print(table)
    if plot:
        from qrecon.quantum.plots import rate_figure

        rate_figure(plans, title).savefig(plot)


def _row(plan: "Plan") -> dict[str, Any]:
    return {
        "km": plan.fibre.km,
        **asdict(plan.forecast),
        "seconds": (plan.forecast.pulses or 0) / plan.fibre.pulse_rate,
        "bits_per_pulse": plan.bits_per_pulse,
        "bits_per_second": plan.bits_per_pulse * plan.fibre.pulse_rate,
        "key_basis_probability": plan.fibre.key_basis_probability,
        "intensities": plan.source.intensities,
        "probabilities": plan.source.probabilities,
        "pairs_per_pulse": None if plan.source.prepared else plan.fibre.pairs_per_pulse,
    }


def _plan_observed(
    source: "Source", seen: "Observed", blocks: list[int], efficiency: float, plot: Path | None, as_json: bool
) -> None:
    from qrecon.quantum.expected import forecast
    from qrecon.quantum.observed import shortest_block

    at = functools.partial(forecast, source, seen.rates, efficiency=efficiency)
    rows = [at(size) for size in sorted({*blocks, seen.sifted})]
    shortest = shortest_block(source, seen.rates, efficiency=efficiency)
    title = f"{source.protocol} with the observed proportions, QBER {seen.rates.qber:.2%}"
    if as_json:
        head = {"protocol": source.protocol, "efficiency": efficiency, "observed_detections": seen.sifted}
        print_json({**head, "shortest_block": shortest, "rows": [asdict(row) for row in rows]})
    else:
        say(title)
        table = _table("sifted detections", "key bits", "min-entropy", "leakage", "secret bits", "")
        for row in rows:
            sizes = (row.detections, row.key_bits, row.min_entropy_bits, row.leaked_bits, row.secret_bits)
            table.add_row(*(f"{size:,}" for size in sizes), "observed" * (row.detections == seen.sifted))
        results.print(table)
        say(
            f"A secret needs about {_figure(shortest)} sifted detections or more."
            if shortest
            else "Even the longest block gives no secret with these counts and this source."
        )
    if plot:
        from qrecon.quantum.plots import block_figure

        low, high = rows[0].detections, rows[-1].detections
        curve = [at(round(low * (high / low) ** (step / 60))) for step in range(61)]
        block_figure(curve, at(seen.sifted), title).savefig(plot)


def _numbers(flag: str, text: str, least: float, most: float) -> list[float]:
    try:
        numbers = [float(each) for each in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(least <= each <= most for each in numbers):
        raise InputError(
            f"{flag} takes numbers from {least:,.0f} to {most:,.0f} with commas between, not {text!r}"
        )
    return numbers


def _table(*headers: str) -> Table:
    columns = (Column(header, justify="right", overflow="fold") for header in headers)
    return Table(*columns, box=None, padding=(0, 1, 0, 0))


def _figure(value: float) -> str:
    """Three significant digits, without an exponent for large values."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _setting(value: float | tuple[float, ...]) -> str:
    values = value if isinstance(value, tuple) else (value,)
    return " ".join(f"{each:.3f}" if each >= 0.001 else f"{each:g}" for each in values)
