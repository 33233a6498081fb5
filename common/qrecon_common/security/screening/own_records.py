"""What one side's records show by themselves: settings that are not chosen at random, and uneven outcomes."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from qrecon_common.base.bits import Bytes
from qrecon_common.base.records import BASIS, BIT, INTENSITY, from_gaps, read_gaps
from qrecon_common.jit import kernel
from qrecon_common.security.bounds.counts import Clicks
from qrecon_common.security.bounds.statistics import DEVIATIONS
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.base import Model
from qrecon_common.security.screening.loops import Integers, find_period
from qrecon_common.sifting.pages import Page
from qrecon_common.sifting.planes import count
from qrecon_common.v1 import peer_pb2 as wire

#: The rounds that are kept for the search, at nine bytes each.
_MOST_ROUNDS = 1 << 24
#: Dense records, such as those of every pulse, are thinned to this share of the rounds, which still shows a
#: loop of any length. They keep at least _FEWEST_ROUNDS.
_THINNED_DENSITY, _FEWEST_ROUNDS = 1 / 128, 1 << 21
#: A schedule is looked for in so many stretches of so many rows, spread over the block.
_STRETCH, _STRETCHES = 1 << 15, 32


def ticks_per_round(first_page: Page) -> int:
    """An index may count clock ticks, of which a round takes many."""
    return max(int(np.gcd.reduce(read_gaps(first_page.gaps, first_page.rounds)[:_STRETCH])), 1)


class OwnRecords:
    """Takes a side's pages in order, and keeps what `doubts` needs."""

    def __init__(self, model: Model, role: str, *, rounds: int, span: int) -> None:
        self._model, self._role, self._name, self._span = model, role, role.title(), span
        self._sender = model.sends(role)
        share = max(_FEWEST_ROUNDS, _THINNED_DENSITY * span) / rounds
        self._share = share if share < 0.25 else 1.0
        self._index = np.empty(min(rounds, _MOST_ROUNDS), np.int64)
        self._codes, self._kept = np.empty(self._index.size, np.uint8), 0
        #: The rounds and the ones, by basis.
        self._outcomes = np.zeros((2, 2), np.int64)
        self._crosses = 0
        #: The least step of the index so far, and its last value.
        self._closest, self._last = span, -span
        #: An index may count clock ticks, of which a round takes this many.
        self._ticks = 0

    def add(self, pages: Iterable[Page]) -> None:
        for page in pages:
            bits, bases = page.planes[:2]
            ones, in_1, ones_in_1 = count(bits), count(bases), count(bits & bases)
            crosses, gaps = count(page.crosses), read_gaps(page.gaps, page.rounds)
            self._outcomes += (page.rounds - crosses - in_1, ones - ones_in_1), (in_1, ones_in_1)
            self._crosses, self._ticks = self._crosses + crosses, self._ticks or ticks_per_round(page)
            self._closest = min(
                self._closest, page.first - self._last, int(gaps.min()) if gaps.size else self._span
            )
            self._last = page.last
            if self._kept < self._index.size:
                self._keep(page)

    def _keep(self, page: Page) -> None:
        index, codes = from_gaps(page.first, page.gaps, page.rounds), page.codes()
        if self._share < 1:
            # Any choice will do that does not follow the values and has no period of its own.
            steps = np.random.default_rng(page.first).geometric(self._share, int(self._share * page.rounds))
            picks = steps.cumsum()
            index, codes = index[picks := picks[picks < page.rounds]], codes[picks]
        size = min(index.size, self._index.size - self._kept)
        rows, self._kept = slice(self._kept, self._kept + size), self._kept + size
        self._index[rows], self._codes[rows] = index[:size].view(np.int64), codes[:size]

    def doubts(self) -> list[Doubt]:
        return [*self._patterns(), *self._uneven_outcomes(), *self._receiver()]

    def _receiver(self) -> Iterator[Doubt]:
        if not self._sender:
            key, test = (
                int(self._outcomes[basis, 0]) for basis in (self._model.key_basis, 1 - self._model.key_basis)
            )
            clicks = Clicks(
                key, test, self._crosses, -(-self._span // self._ticks), self._closest // self._ticks
            )
            yield from self._model.doubt_clicks(self._role, clicks)

    def _patterns(self) -> Iterator[Doubt]:
        """The first setting that follows a pattern. One generator usually drives them all."""
        index, codes = self._index[: self._kept], self._codes[: self._kept]
        index -= index[0]
        if (ticks := self._ticks) > 1:
            index //= ticks
        settings = {"bits": BIT, "bases": BASIS, "intensities": 3 * INTENSITY}
        for name in settings if self._sender else ["bases"]:
            values = (codes & settings[name] != 0).view(np.uint8)
            if self._model.follows_schedule(_neighbours(index, values, codes), sender=self._sender):
                pattern = "follow a schedule: each tends to equal the one before"
            elif period := find_period(index, values):
                pattern = f"repeat every {period * ticks:,} rounds, as from a pattern generator that loops"
            else:
                continue
            yield Doubt(
                f"{self._name}'s {name} {pattern}. An eavesdropper could predict them, so nothing is secret. "
                "Draw them afresh for each round from a true random source, or give --test-key to "
                "demonstrate the link",
                wire.FAULT_PATTERN,
            )
            return

    def _uneven_outcomes(self) -> Iterator[Doubt]:
        """Detectors within D of nominal give one outcome a share of (1 + D) / 2 at most, dark counts
        apart."""
        mismatch = self._model.detector_mismatch
        dark = 0.0 if self._sender else self._model.dark_excess(self._span // self._ticks)
        for basis, (rounds, ones) in enumerate(self._outcomes.tolist()):
            unevenness = abs(2 * ones - rounds) / max(rounds, 1)
            if unevenness <= self._model.outcome_unevenness + dark / max(rounds, 1) + DEVIATIONS / math.sqrt(
                max(rounds, 1)
            ):
                continue
            seen = (
                f"in basis {basis}, one value makes up about {(1 + unevenness) / 2:.0%} of {self._name}'s "
                f"{'bits' if self._sender else 'outcomes'}, far more than a detector_mismatch of "
                f"{mismatch:g} allows"
            )
            if self._sender:
                yield Doubt(f"{seen}. Check Alice's random numbers and Bob's detectors")
            else:
                yield self._model.doubt_outcomes(seen, unevenness)


@kernel
def _neighbours(index: Integers, values: Bytes, codes: Bytes) -> Integers:
    """Tables of each value by the one before.

    The first axis is for all rows, then for rows of consecutive rounds. The second is for equal bits, then
    for different ones.
    """
    tables = np.zeros((2, 2, 2, 2), np.int64)
    for start in range(1, index.size, max(_STRETCH, index.size // _STRETCHES)):
        for row in range(start, min(start + _STRETCH, index.size)):
            differs = int((codes[row - 1] ^ codes[row]) & BIT != 0)
            tables[0, differs, values[row - 1], values[row]] += 1
            if index[row] == index[row - 1] + 1:
                tables[1, differs, values[row - 1], values[row]] += 1
    return tables
