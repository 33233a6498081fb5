"""`qrecon tags`: what a time tagger's file holds, and how two sides' files fit together."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from qrecon.cli.options import AsJson
from qrecon.cli.output import note, print_json, results, say, warn
from qrecon.cli.plot import check_plot, save_plot
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to

if TYPE_CHECKING:
    from qrecon.lab.tag_survey import Survey

_SIDES = ("alice", "bob")
_FOUND_NOTES = """\
# The coincidences show which channels belong together, but not which basis is H and V. If the source has
# key_basis = 0, those two must be the detectors of the key arm.
"""
_DELAY_WARNING = """\
# For a secret, delays must come from a separate recording that never becomes key, made with a local source
# while the channel is blocked. An eavesdropper can falsify those that are measured over the link.
"""
_FIRST_NOTES = """\
# channels and window_seconds are guesses. Check which detector is on which channel, and make the window about
# six times the rms width of the coincidence peak. Measure each detector's delay with a local source:
# delay_seconds = { H = 0, V = 0, D = 0, A = 0 }
"""


def tags(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A tagger's file, or a folder with one for each channel.")
    ],
    bob_file: Annotated[
        str | None, typer.Argument(metavar="[BOB_FILE]", help="Bob's half of the same entangled pairs.")
    ] = None,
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

    With Alice's file and Bob's, also find their clocks and their coincidence peak, and suggest settings.

    Examples:

        qrecon tags alice.ts --plot alice.png
        qrecon tags bob.csv --tick-seconds 1e-12 --write tagger.toml
        qrecon tags alice.ts bob.ts --write tagger.toml
    """
    from qrecon.formats.tags import read_raw
    from qrecon.lab.tag_match import Match
    from qrecon.lab.tag_survey import Survey

    if plot:
        check_plot(plot, "--plot")
    targets = (
        [write, write.with_stem(f"{write.stem}-bob")][: 1 + bool(bob_file)] if write and write.name else []
    )
    for target in targets:
        if target.exists():
            raise InputError(f"{target} exists, and may hold measured settings; give --write another name")
    if bob_file and Path(file).resolve() == Path(bob_file).resolve():
        raise InputError("the two files are the same; give Alice's and then Bob's")
    reading: dict[str, Any] = {"format": format, "tick_seconds": tick_seconds, "columns": columns}
    surveys = []
    for each in [file] if bob_file is None else [file, bob_file]:
        recording = read_raw(each, **reading)
        for warning in recording.warnings:
            warn(warning)
        surveys.append(Survey(recording))
        if not as_json:
            _show(surveys[-1].report())
    match = Match(*(each.first_tags() for each in surveys)) if bob_file else None
    found = match.report() if match else None
    if as_json:
        print_json({"files": [each.report() for each in surveys]} | ({"pairing": found} if found else {}))
    elif found:
        _show_pairing(found)
    if plot:
        from matplotlib.figure import Figure

        parts: list[Any] = [*surveys, match] if match else surveys
        figure = Figure(figsize=(9, 3.2 * len(parts)), layout="constrained")
        for part, row in zip(parts, figure.subfigures(len(parts), squeeze=False)[:, 0], strict=True):
            part.draw(row)
        save_plot(figure, plot)
    if write:
        _write(_first_taggers(surveys, found, reading), targets or [write])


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


def _show_pairing(found: dict[str, Any]) -> None:
    alice, bob = found["alice"]["channels"], found["bob"]["channels"]
    say("The two together", "bold")
    say(
        f"Bob's clock less Alice's: {found['offset_seconds']:,.9f} s, drifting by "
        f"{found['drift_ppm']:.3f} ppm"
    )
    say(
        f"The peak is {found['peak_width_seconds'] * 1e9:,.3f} ns rms wide, with about "
        f"{found['qber']:.1%} errors"
    )
    table = Table(box=None, pad_edge=False)
    for heading in ("Pairs", *(f"Bob's {number} ({name})" for name, number in bob.items())):
        table.add_column(heading, justify="right")
    for (name, number), counts in zip(alice.items(), found["coincidences"], strict=True):
        table.add_row(f"Alice's {number} ({name})", *(f"{count:,}" for count in counts))
    results.print(table)
    say("Suggested settings", "bold")
    print(f"channels = {_inline(alice)}")
    if bob != alice:
        print(f"# At Bob's: channels = {_inline(bob)}")
    print(
        *(f"{name} = {value:g}" for name, value in found["settings"].items()),
        _delay_notes(found),
        sep="\n",
        end="",
    )


def _inline(values: dict[str, float]) -> str:
    return f"{{ {', '.join(f'{name} = {value + 0:g}' for name, value in values.items())} }}"


def _delay_notes(found: dict[str, Any]) -> str:
    return _DELAY_WARNING + "".join(
        f"# At {side.title()}'s: delay_seconds = {_inline(found[side]['delay_seconds'])}\n" for side in _SIDES
    )


def _first_taggers(
    surveys: list["Survey"], found: dict[str, Any] | None, reading: dict[str, Any]
) -> list[str]:
    """The text of a tagger.toml, and of a second if Bob's channels differ from Alice's."""
    from qrecon.formats.tags import as_tagger

    channels = [
        each
        for survey in surveys
        for each in survey.report()["channels"]
        if each["channel"] in survey.detectors()
    ]
    recovery = max(each[name] or 0 for each in channels for name in ("dead_seconds", "echo_seconds"))
    settings = {"window_seconds": 10e-9, "recovery_seconds": recovery or None, **reading}
    if not found:
        guessed = dict(zip("HVDA", surveys[0].detectors(), strict=True))
        return [_FIRST_NOTES + as_tagger(settings | {"channels": guessed}).to_toml()]
    taggers = [
        as_tagger(settings | found["settings"] | {"channels": found[side]["channels"]}) for side in _SIDES
    ]
    return list(dict.fromkeys(_FOUND_NOTES + each.to_toml() + _delay_notes(found) for each in taggers))


def _write(texts: list[str], targets: list[Path]) -> None:
    for text, target in zip(texts, targets, strict=False):
        with trying_to(f"write {target}"):
            target.write_text(text, encoding="utf-8")
        note(f"Wrote {target}. Read its comments, and check its channels against your cables")
    if len(texts) > 1:
        note(f"Bob's channels differ from Alice's, so give `qrecon distill` --bob-tags {targets[1]} too")
