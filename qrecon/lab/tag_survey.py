"""What one recording of time tags holds: each channel's rate, dead time and echoes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from qrecon.formats.tags import RawFile, RawTags
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND, Times

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

#: The bins, in ps, of the gaps between a channel's consecutive tags: 16 a decade, from 1 ns to 10 us.
_EDGES = np.geomspace(1e3, 1e7, 65).round().astype(np.int64)
_MOST_CHANNELS = 256
#: The first tags are kept for a match with the other side: those of so many ps, up to about so many.
_KEPT_SPAN, _KEPT_TAGS = 3 * SECOND // 2, 1 << 23


@dataclass(repr=False)
class _Channel:
    tags: int = 0
    last: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    shortest: int = SECOND
    #: The number of gaps below each of _EDGES and not below the edge before.
    gaps: Times = field(default_factory=lambda: np.zeros(_EDGES.size, np.int64))

    def add(self, times: Times) -> None:
        gaps = np.diff(np.concatenate([self.last, times]))
        self.tags, self.last = self.tags + times.size, times[-1:]
        self.shortest = int(gaps.min(initial=self.shortest))
        self.gaps += np.bincount(_EDGES.searchsorted(gaps[gaps < _EDGES[-1]], "right"), minlength=_EDGES.size)

    def by_chance(self, span: int, gap: Any) -> Any:
        """How many gaps would be shorter than `gap` if the tags came at random."""
        return -self.tags * np.expm1(-self.tags / span * gap)

    def report(self, span: int) -> dict[str, Any]:
        below = self.by_chance(span, _EDGES)
        chance = np.diff(below, prepend=0)
        # A pulsed source also crowds some bins, but has no more short gaps in all than chance gives.
        echoes = (self.gaps > 2 * chance + 5 * np.sqrt(chance) + 5) & (self.gaps.cumsum() > 2 * below)
        excess = (self.gaps - chance) * echoes
        # Within a dead time there are almost no gaps, where chance would have given many.
        empty = _EDGES[(below >= 5) & (self.gaps.cumsum() <= below / 10)]
        dead = max(int(empty.max(initial=0)), self.shortest) if empty.size or echoes.any() else None
        return {
            "tags": self.tags,
            "rate_hz": self.tags * SECOND / span,
            "dead_seconds": None if dead is None else dead / SECOND,
            "echo_share": float(excess.sum()) / self.tags,
            "echo_seconds": int(_EDGES[echoes][-1]) / SECOND if echoes.any() else None,
        }


class Survey:
    """One pass over a recording."""

    def __init__(self, recording: RawFile) -> None:
        self._recording, self._channels, start = recording, dict[int, _Channel](), None
        self._first: list[RawTags] = []
        for tags in recording.batches():
            start = int(tags.times[0]) if start is None else start
            self._span = max(int(tags.times[-1]) - start, 1)
            if tags.times[0] < start + _KEPT_SPAN and sum(map(len, self._first)) < _KEPT_TAGS:
                self._first.append(tags[: int(np.searchsorted(tags.times, start + _KEPT_SPAN))])
            for number in np.unique(tags.channels).tolist():
                self._channels.setdefault(number, _Channel()).add(tags.times[tags.channels == number])
                if len(self._channels) > _MOST_CHANNELS:
                    raise InputError(
                        f"{recording.name}: it has hundreds of channels; check format and columns"
                    )

    def detectors(self) -> list[int]:
        """The four busiest channels, in the order of their numbers."""
        if (count := len(self._channels)) < 4:
            raise InputError(
                f"{self._recording.name}: a receiver has four detectors, and only {count} clicked"
            )
        return sorted(sorted(self._channels, key=lambda number: -self._channels[number].tags)[:4])

    def first_tags(self) -> RawTags:
        """Those of the four detectors in the first second and a half."""
        times, channels = (
            np.concatenate([getattr(each, name) for each in self._first]) for name in ("times", "channels")
        )
        if not np.isin(self.detectors(), channels).all():
            raise InputError(f"{self._recording.name}: a detector is silent at first; cut off the start")
        return RawTags(times, channels)[np.flatnonzero(np.isin(channels, self.detectors()))]

    def report(self) -> dict[str, Any]:
        channels = sorted(self._channels.items())
        return {
            "name": self._recording.name,
            "form": self._recording.description,
            "seconds": self._span / SECOND,
            "tags": sum(each.tags for _, each in channels),
            "channels": [{"channel": number, **each.report(self._span)} for number, each in channels],
        }

    def draw(self, figure: "FigureBase") -> None:
        """Each channel's rate, beside its short gaps. Dead time is an empty stretch, and an echo a peak."""
        rates, gaps = figure.subplots(1, 2, width_ratios=(1, 2))
        for number, each in sorted(self._channels.items()):
            rates.bar(str(number), each.tags * SECOND / self._span)
            chance = np.diff(each.by_chance(self._span, _EDGES))
            gaps.stairs(each.gaps[1:] / np.maximum(chance, 1e-9), _EDGES / 1000, label=str(number))
        rates.set(xlabel="Channel", ylabel="Tags a second")
        gaps.set(xscale="log", xlabel="Gap to the channel's next tag (ns)", ylabel="Gaps, relative to chance")
        gaps.set_yscale("symlog", linthresh=1)
        gaps.legend(title="Channel")
