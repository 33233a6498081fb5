"""`qrecon tags`: what a time tagger's file holds."""

from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from qrecon.cli.options import AsJson
from qrecon.cli.output import note, print_json, results, say, warn
from qrecon.cli.plot import check_plot, save_plot
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to

_FIRST_NOTES = """\
# channels and window_seconds are guesses. Check which detector is on which channel, and make the window about
# six times the rms width of the coincidence peak. Measure each detector's delay with a local source:
# delay_seconds = { H = 0, V = 0, D = 0, A = 0 }
"""


def tags(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A tagger's file, or a folder with one for each channel.")
    ],
    format: Annotated[
        str | None, typer.Option(metavar="FORM", help="The form, such as a1, if the content does not tell.")
    ] = None,
    tick_seconds: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The unit of a table's times, such as 1e-12.")
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="ROLE=NAME,...", help="A table's columns, as in time=2,channel=1.")
    ] = None,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it in a .png, .svg or .pdf.")
    ] = None,
    write: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a first tagger.toml.")] = None,
) -> None:
    """Show what a file of time tags holds: its form, and each channel's rate, dead time and echoes.

    Examples:

        qrecon tags alice.ts --plot alice.png
        qrecon tags bob.csv --tick-seconds 1e-12 --write tagger.toml
    """
    from qrecon.formats.tags import read_raw
    from qrecon.lab.tag_survey import Survey

    if plot:
        check_plot(plot, "--plot")
    if write and write.exists():
        raise InputError(f"{write} exists, and may hold measured settings; give --write another name")
    reading: dict[str, Any] = {"format": format, "tick_seconds": tick_seconds, "columns": columns}
    recording = read_raw(file, **reading)
    for warning in recording.warnings:
        warn(warning)
    survey = Survey(recording)
    report = survey.report()
    if as_json:
        print_json({"files": [report]})
    else:
        _show(report)
    if plot:
        from matplotlib.figure import Figure

        survey.draw(figure := Figure(figsize=(9, 3.5), layout="constrained"))
        save_plot(figure, plot)
    if write:
        text = _first_tagger(report, reading)
        with trying_to(f"write {write}"):
            write.write_text(text, encoding="utf-8")
        note(f"Wrote {write}. Check its channels and its window, which are guesses")


def _show(report: dict[str, Any]) -> None:
    say(f"{report['name']}: {report['form']}", "bold")
    say(f"{report['tags']:,} tags in {report['seconds']:,.6g} s")
    table = Table(box=None, pad_edge=False)
    for heading in ("Channel", "Tags", "A second", "Dead time", "Echoes"):
        table.add_column(heading, justify="right")
    for each in report["channels"]:
        dead, echo = each["dead_seconds"], each["echo_seconds"]
        table.add_row(
            str(each["channel"]),
            f"{each['tags']:,}",
            f"{each['rate_hz']:,.0f}",
            "not seen" if dead is None else f"about {dead * 1e9:,.0f} ns",
            "not seen" if echo is None else f"{each['echo_share']:.2%} of tags, within {echo * 1e9:,.0f} ns",
        )
    results.print(table)


def _first_tagger(report: dict[str, Any], reading: dict[str, Any]) -> str:
    """Takes the four busiest channels for the detectors, in the order of their numbers."""
    from qrecon.formats.tags import as_tagger

    busiest = sorted(report["channels"], key=lambda each: -each["tags"])[:4]
    if len(busiest) < 4:
        raise InputError(f"a tagger.toml needs four detectors, and only {len(busiest)} of them clicked")
    channels = dict(zip("HVDA", sorted(each["channel"] for each in busiest), strict=True))
    recovery = max(each[name] or 0 for each in busiest for name in ("dead_seconds", "echo_seconds"))
    settings = {"channels": channels, "window_seconds": 10e-9, "recovery_seconds": recovery or None}
    return _FIRST_NOTES + as_tagger(settings | reading).to_toml()
