"""What an experiment yields: labelled figures for a CSV file, and a description of their plot."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from qrecon.lab.studies.intervals import Interval

Label = str | int | float


@dataclass(frozen=True, kw_only=True)
class Point:
    measure: str
    labels: Mapping[str, Label]
    interval: Interval


@dataclass(frozen=True, kw_only=True)
class Panel:
    """The points of one `measure` whose labels match `where`: a curve over `x` for each value of `series`."""

    title: str
    measure: str
    x: str
    series: str
    where: Mapping[str, Label] = field(default_factory=dict)
    log: bool = False
    last_x: float | None = None


@dataclass(kw_only=True)
class Result:
    panels: Sequence[Panel]
    points: list[Point] = field(default_factory=list)
    #: The finding in a line, to set beside the paper's.
    summary: str = ""

    def add(self, measure: str, interval: Interval, **labels: Label) -> None:
        self.points.append(Point(measure=measure, labels=labels, interval=interval))

    def select(self, measure: str, **labels: Label) -> list[Point]:
        return [
            point
            for point in self.points
            if point.measure == measure and labels.items() <= point.labels.items()
        ]

    def values(self, measure: str, **labels: Label) -> list[float]:
        return [point.interval.value for point in self.select(measure, **labels)]

    def to_csv(self) -> str:
        names = list(dict.fromkeys(name for point in self.points for name in point.labels))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*names, "measure", "value", "low", "high", "bound", "frames"])
        for point in self.points:
            found = point.interval
            labels = [point.labels.get(name, "") for name in names]
            figures = [f"{figure:.6g}" for figure in (found.value, found.low, found.high)]
            writer.writerow([*labels, point.measure, *figures, found.bound, found.frames])
        return text.getvalue()
