"""`qrecon plan`: the secret rate to expect, and the settings that give it."""

import functools
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Column, Table

from qrecon.cli.fibre_options import DeviceOptions, flag_of, parse_numbers
from qrecon.cli.options import AsJson, _option, with_groups
from qrecon.cli.output import note, print_json, progress, results, say
from qrecon_common.base.errors import InputError
from qrecon_common.base.shell import command_line

if TYPE_CHECKING:
    from qrecon.quantum import Fibre
    from qrecon.quantum.observed import Observed
    from qrecon.quantum.planning import Plan
    from qrecon_common.security.source import Source

_seen = functools.partial(_option, "Observed counts")
_DISTANCES, _BLOCKS = "0,50,100,150,175,200", "1e5,1e6,1e7,1e8"
_SETTINGS = {
    "splitter": "splitter",
    "key basis": "key_basis_probability",
    "intensities": "intensities",
    "probabilities": "probabilities",
    "pairs": "pairs_per_pulse",
}


@dataclass(frozen=True, kw_only=True)
class ObservedOptions:
    report: Annotated[Path | None, _seen("FILE", "The report.json of a distilled block.")] = None
    key_counts: Annotated[str | None, _seen("N,N,N", "Or the key basis's sifted counts, by intensity.")] = (
        None
    )
    test_counts: Annotated[str | None, _seen("N,N,N", "The test basis's sifted counts, by intensity.")] = None
    test_errors: Annotated[str | None, _seen("N,N,N", "The test basis's errors, by intensity.")] = None
    cross_counts: Annotated[
        str | None,
        _seen(
            "N,N,N", "Cross clicks when Alice had the key basis, by intensity; for bbm92 hers, then Bob's."
        ),
    ] = None

    def load(self, source: "Source") -> "Observed":
        from qrecon.quantum.observed import from_counts, from_report

        flags = {
            "--key-counts": self.key_counts,
            "--test-counts": self.test_counts,
            "--test-errors": self.test_errors,
        }
        if source.model.passive or self.cross_counts:
            flags["--cross-counts"] = self.cross_counts
        if self.report and not any(flags.values()):
            return from_report(source, self.report)
        if self.report or not all(flags.values()):
            raise InputError(f"give either --report, or all of {', '.join(flags)}")
        key, test, errors, *cross = (
            [round(each) for each in parse_numbers(flag, text or "", 0, 1e14)] for flag, text in flags.items()
        )
        return from_counts(source, key=key, test=test, test_errors=errors, cross=cross[0] if cross else ())


@with_groups
def plan(
    devices: DeviceOptions,
    counts: ObservedOptions,
    km: Annotated[
        str | None, typer.Option("--km", metavar="KM,KM", help=f"The distances; {_DISTANCES} by default.")
    ] = None,
    detections: Annotated[
        str | None, typer.Option(metavar="N,N", help=f"The block sizes; {_BLOCKS} by default.")
    ] = None,
    pulses: Annotated[str | None, typer.Option(metavar="N,N", help="Or the block sizes in pulses.")] = None,
    source: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your source.toml, for its protocol, receiver and epsilon."),
    ] = None,
    efficiency: Annotated[
        float | None, typer.Option(metavar="F", help="Leakage over the Shannon limit; 1.14 by default.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw a .png, .svg or .pdf; needs matplotlib.")
    ] = None,
    write_source: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the source.toml for one distance and block size."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the expected secret rate against distance and block size, with the best settings.

    Given observed counts and their --source, show what other block sizes would give. Examples:

    \b
      qrecon plan --plot rates.png
      qrecon plan --km 80 --detections 1e6 --misalignment 0.02
      qrecon plan --receiver passive --km 50 --pulses 1e9 --write-source planned.toml
      qrecon plan --report result/report.json --source source.toml
    """
    from qrecon.quantum.expected import EFFICIENCY
    from qrecon_common.base.records import MAX_DETECTIONS, MAX_INDEX

    efficiency = EFFICIENCY if efficiency is None else efficiency
    if not 1 <= efficiency <= 10:
        raise InputError(f"--efficiency is a ratio from 1 to 10, not {efficiency:g}")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot takes a .png, .svg or .pdf file, not {plot}")
    if plot and find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; install qrecon with its extra, qrecon[plots]")
    if pulses is not None and detections is not None:
        raise InputError("--pulses and --detections both set the block's length; give one of them")
    unit, text, most = (
        ("detections", detections or _BLOCKS, MAX_DETECTIONS)
        if pulses is None
        else ("pulses", pulses, MAX_INDEX)
    )
    blocks = sorted({round(each) for each in parse_numbers(f"--{unit}", text, 1, most)})
    fibre, claimed = devices.link(source)
    if counts == ObservedOptions():
        distances = sorted(set(parse_numbers("--km", km or _DISTANCES, 0, 1000)))
        if write_source and len(distances) * len(blocks) > 1:
            raise InputError("--write-source needs one plan; give one --km, and one --pulses or --detections")
        if write_source and write_source.exists():
            raise InputError(f"{write_source} exists; give --write-source another file")
        # A splitter that is given is hardware.
        free = source is None and devices.splitter is None
        plans = _search(
            fibre,
            claimed,
            distances,
            blocks,
            efficiency=efficiency,
            in_pulses=bool(pulses),
            choose_splitter=free,
        )
        _show_plans(plans, unit, efficiency, plot, as_json)
        if write_source:
            _write_source(write_source, plans[0], devices, simulated=source is None or claimed.simulated)
    elif source is None:
        raise InputError("observed counts need the --source that they came from")
    elif km or pulses or write_source or devices != DeviceOptions():
        raise InputError("observed counts stand for the link; drop --km and the other options that model it")
    else:
        _plan_observed(claimed, counts.load(claimed), blocks, efficiency, plot, as_json)
    if plot:
        note(f"Wrote {plot}")


def _search(
    fibre: "Fibre", source: "Source", distances: list[float], blocks: list[int], **terms: Any
) -> list["Plan"]:
    from qrecon.quantum.planning import plan_grid
    from qrecon_common.base.records import MAX_DETECTIONS

    replace(fibre, km=distances[-1])  # Refuses too much loss before the search.
    plans: list[Plan] = []
    with progress("Searching") as update:
        for each in plan_grid(fibre, source, distances, blocks, **terms):
            if each.forecast.detections > MAX_DETECTIONS:
                raise InputError(
                    f"at {each.fibre.km:g} km, {each.forecast.pulses:,} pulses give more than a block's "
                    f"limit of {MAX_DETECTIONS:,} detections; give fewer --pulses, or a longer --km"
                )
            plans.append(each)
            update("Searching", len(plans) / len(distances) / len(blocks))
    return sorted(plans, key=lambda each: (each.fibre.km, each.forecast.detections))


def _show_plans(plans: list["Plan"], unit: str, efficiency: float, plot: Path | None, as_json: bool) -> None:
    fibre, source = plans[0].fibre, plans[0].source
    detectors = " ".join(f"{each:g}" for each in fibre.detector_efficiencies or [fibre.detector_efficiency])
    title = (
        f"{source.protocol} at {fibre.pulse_rate / 1e6:g} MHz, {fibre.loss_db_per_km:g} dB/km, "
        f"{'passive receiver, ' * source.model.passive}detector efficiency {detectors}, misalignment "
        f"{fibre.misalignment:g}"
    )
    rows = [_row(each) for each in plans]
    if as_json:
        print_json({"protocol": source.protocol, "efficiency": efficiency, "rows": rows})
    else:
        say(title)
        settings = {header: key for header, key in _SETTINGS.items() if rows[0][key]}
        table = _table("km", unit, "seconds", "QBER", "secret bits", "bit/s", *settings)
        for row in rows:
            cells = [f"{row['km']:g}", f"{row[unit]:,}"]
            if row["secret_bits"]:
                cells += [_figure(row["seconds"]), f"{row['qber']:.2%}", f"{row['secret_bits']:,}"]
                cells += [_figure(row["bits_per_second"]), *(_setting(row[key]) for key in settings.values())]
            else:
                cells += ["", "", "no key"]
            table.add_row(*cells)
        results.print(table)
    if plot:
        from qrecon.quantum.plots import rate_figure

        rate_figure(plans, title, unit).savefig(plot)


def _write_source(path: Path, plan: "Plan", devices: DeviceOptions, *, simulated: bool) -> None:
    """Only a source that came from the user's own file may vouch for real hardware."""
    if not plan.forecast.secret_bits:
        raise InputError(f"no settings give a key, so {path} is not written; try a longer block")
    model, row = plan.source.model, _row(plan)
    chosen = {name: row[name] for name in _SETTINGS.values() if row[name]}
    for name, value in chosen.items():
        chosen[name] = (
            [float(f"{each:.4g}") for each in value] if isinstance(value, tuple) else float(f"{value:.4g}")
        )
    stated = {name: chosen.pop(name) for name in list(chosen) if hasattr(model, name)}
    if model.counts_pulses or plan.source.pulses:
        stated["pulses"] = row["pulses"]
    if getattr(model, "singles", ()):
        stated["singles"] = ()
    path.write_text(replace(plan.source, simulated=simulated, **stated).to_toml(), encoding="utf-8")
    flags = {"km": f"{row['km']:g}", "pulses": row["pulses"], **chosen}
    flags |= {
        name: value
        for name, value in asdict(devices).items()
        if value is not None and hasattr(plan.fibre, name)
    }
    words = [word for name, value in flags.items() for word in (flag_of(name), str(value))]
    note(f"Wrote {path}. To simulate this link:")
    note(f"  {command_line('qrecon', 'simulate', '--source', path, *words, '--out', 'run')}")


def _row(plan: "Plan") -> dict[str, Any]:
    chooses = plan.source.prepared or not plan.source.model.passive
    return {
        "km": plan.fibre.km,
        **asdict(plan.forecast),
        "seconds": (plan.forecast.pulses or 0) / plan.fibre.pulse_rate,
        "bits_per_pulse": plan.bits_per_pulse,
        "bits_per_second": plan.bits_per_pulse * plan.fibre.pulse_rate,
        "key_basis_probability": plan.fibre.key_basis_probability if chooses else None,
        "splitter": getattr(plan.source.model, "splitter", None),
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


def _table(*headers: str) -> Table:
    columns = (Column(header, justify="right", overflow="fold") for header in headers)
    return Table(*columns, box=None, padding=(0, 1, 0, 0))


def _figure(value: float) -> str:
    """Three significant digits, without an exponent for large values."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _setting(value: float | tuple[float, ...]) -> str:
    values = value if isinstance(value, tuple) else (value,)
    return " ".join(f"{each:.3f}" if each >= 0.001 else f"{each:g}" for each in values)
