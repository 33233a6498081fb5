"""Bob's work on one frame: estimate from all its syndromes, then decode or ask for more."""

import math
from collections.abc import Sequence

import numpy as np

from qrecon_bob.qber.estimation import inverted
from qrecon_bob.qber.forecast import Forecast
from qrecon_bob.schemes.outcomes import GiveUp, NeedRows, Outcome, Solved, judge
from qrecon_bob.schemes.rate_adaptive.graph import Graph
from qrecon_bob.schemes.rate_adaptive.posterior import Posterior, qber_posterior, sure_estimate
from qrecon_bob.schemes.rate_adaptive.profiles import Profile
from qrecon_common.base.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.rate_adaptive import RateAdaptiveSet, Words
from qrecon_common.codes.shape import LIFTING_SIZE

_MOST_ITERATIONS = 600
#: A set whose rows were doubled by splitting needs this share more of them than one built at that size.
_MISFIT = 0.06
#: The standard deviations by which a rate at the threshold should differ from that of unrelated keys. The
#: threshold test asks for four, and this leaves two for chance.
_SIGNIFICANT_DEVIATIONS = 6


class RateAdaptiveDecoder:
    """Feed syndromes to `graph`, and call `advance` after each syndrome increment."""

    def __init__(
        self,
        matrices: RateAdaptiveSet,
        frame: Key,
        *,
        profile: Profile,
        forecast: Forecast,
        threshold: float,
        most_rows: int,
        groups: Sequence[Key] = (),
    ) -> None:
        """`groups` mark the bits of each of the forecast's groups but the first."""
        self._groups = [interleave.frame_words(each, matrices.shape.columns) for each in groups]
        self.graph = Graph(
            matrices,
            interleave.frame_words(frame, matrices.shape.columns),
            exact=profile.exact,
            coarse=profile.coarse,
        )
        #: The maximum-likelihood error rate from all syndromes so far.
        self.estimate = 0.0
        self.iterations = 0
        self._frame = frame
        self._size = matrices.shape.columns * LIFTING_SIZE
        self._profile = profile
        self._forecast = forecast
        self._threshold = threshold
        self._probed = matrices.probe_rows
        self._most_rows = min(most_rows + self._probed, matrices.starts.size)
        self._stalls = 0
        self._prior = 0.0

    def advance(self) -> Outcome:
        outcome = self._attempt()
        # A frame that no probe saw may be inverted, which its checks of even degree take for a good one.
        if (
            not isinstance(outcome, Solved)
            and (inverse := self.graph.inverted_histogram(self._padding())) is not None
        ):
            self.estimate = 1 - sure_estimate(self.graph, inverse, self._frame.length).qber
            return GiveUp.THRESHOLD
        return outcome

    def rates(self) -> tuple[float, float]:
        """The lowest and the highest error rate that the syndromes so far allow."""
        graph, bits = self.graph, self._frame.length
        if (inverse := graph.inverted_histogram(self._padding())) is None:
            found = sure_estimate(graph, graph.histogram(), bits)
        else:
            found = inverted(sure_estimate(graph, inverse, bits))
        return found.low, found.high

    def _padding(self) -> Words:
        bits = self._frame.length
        return (
            interleave.padding_words(bits, self._size)
            if bits < self._size
            else np.zeros_like(self.graph.words)
        )

    def _attempt(self) -> Outcome:
        graph, profile, bits = self.graph, self._profile, self._frame.length
        posterior = qber_posterior(graph, bits, self._forecast, self._threshold)
        self.estimate = posterior.estimate
        if posterior.past_threshold:
            return GiveUp.THRESHOLD
        room = self._most_rows - graph.repairs * graph.matrices.shape.repair_rows
        wanted = self._wanted(posterior)
        if graph.rows < room and graph.rows + 1 < wanted * (1 - profile.most_shortfall):
            at_least = posterior.qber if posterior.jumped else None
            if posterior.saturated and graph.rows < (resolving := self._rows_to_resolve()):
                wanted = min(wanted, resolving)
            return NeedRows(rows=min(round(wanted), room) - self._probed, qber_at_least=at_least)

        last_chance = graph.rows >= room
        if self._decode(posterior.qber, last_chance):
            candidate = interleave.corrected(self._frame, graph.errors, self._size)
            return judge(self._frame, candidate, self._threshold)
        if last_chance:
            return GiveUp.THRESHOLD if self.estimate > self._threshold else GiveUp.BUDGET
        return NeedRows(rows=min(graph.rows + self._next_step(posterior), room) - self._probed)

    def _wanted(self, posterior: Posterior) -> float:
        """The rows that the frame would have been opened with, had its rate been known."""
        qber = (
            posterior.qber
            if posterior.jumped
            else self._profile.cautious(posterior.qber, posterior.deviation / 2)
        )
        rows = self._profile.rows_for(self._frame.length, self._forecast.entropy(qber))
        return rows * (1 + self._misfit(rows))

    def _rows_to_resolve(self) -> int:
        """The rows at which checks are short enough to tell the threshold from a key that does not match.

        That takes about half the rows that decoding at the threshold would.
        """
        rows, edges = self.graph.matrices.shape.base_rows + self._probed, int(self.graph.bounds[-1])
        bias = 1 - 2 * self._threshold * self._frame.length / self._size
        while (
            rows < self._most_rows
            and bias ** (edges / rows) * math.sqrt(LIFTING_SIZE * rows) < _SIGNIFICANT_DEVIATIONS
        ):
            rows = math.ceil(1.05 * rows)
        return rows

    def _misfit(self, rows: float) -> float:
        """The extra share of rows that a set needs when it was made for a lower rate, and is split far."""
        return _MISFIT * max(math.log2(rows / (self.graph.matrices.shape.base_rows + self._probed)), 0.0)

    def _decode(self, qber: float, last_chance: bool) -> bool:
        graph, bits = self.graph, self._frame.length
        if not graph.started or not 0.8 < qber / self._prior < 1.25:
            self._prior = qber
            first, *others = (self._forecast.rates(qber * factor) for _, factor in self._forecast.groups)
            graph.start(first, self._padding(), list(zip(self._groups, others, strict=True)))
        patience, gain = self._profile.patience, self._profile.gain
        if last_chance:
            patience, gain = 40, 0.01
        elif bits < self._profile.short_bits:
            patience, gain = max(2 * patience, self._profile.short_patience), min(gain, 0.01)
        solved, iterations, unsatisfied = graph.iterate(
            most_iterations=_MOST_ITERATIONS, patience=patience, gain=gain
        )
        self.iterations += iterations
        # Under one check in 32 is left: not a lack of rows, but a few bits caught in a trapping set.
        if not solved and unsatisfied < graph.rows:
            solved, iterations, _ = graph.leave_trapping_set()
            self.iterations += iterations
        return solved

    def _next_step(self, posterior: Posterior) -> int:
        """Rows to add after a stall: more when the frame's needs are less well known, and more each time."""
        share = max(
            self._profile.step,
            self._profile.deviation_step
            * max(posterior.deviation / posterior.qber, self._misfit(self.graph.rows) / 1.4),
        )
        share *= self._profile.step_growth**self._stalls
        self._stalls += 1
        return math.ceil(min(share, 0.5) * self.graph.rows)
