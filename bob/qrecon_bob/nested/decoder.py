"""Bob's work on one frame: estimate from all its syndromes, then decode or ask for more."""

import math

import numpy as np

from qrecon_bob.estimation import estimate_qber
from qrecon_bob.forecast import LEAST_QBER, SURPRISE, Forecast
from qrecon_bob.nested.graph import Graph
from qrecon_bob.nested.profiles import Profile
from qrecon_bob.outcomes import THRESHOLD_CONFIDENCE, GiveUp, NeedRows, Outcome, judge
from qrecon_common.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.nested import NestedSet
from qrecon_common.codes.shape import LANES

_MOST_SWEEPS = 400
#: Checks share bits, and a heavy column sways many of them, so the estimate varies more than if they did not.
_DISPERSION = 1.5


class NestedDecoder:
    """Feed syndromes to `graph`, and call `advance` after each lot."""

    def __init__(
        self,
        matrices: NestedSet,
        frame: Key,
        *,
        profile: Profile,
        forecast: Forecast,
        threshold: float,
        most_rows: int,
    ) -> None:
        self.graph = Graph(matrices, interleave.frame_words(frame, matrices.shape.columns))
        #: The maximum-likelihood error rate from all syndromes so far.
        self.estimate = 0.0
        self.iterations = 0
        self._frame = frame
        self._size = matrices.shape.columns * LANES
        self._profile = profile
        self._forecast = forecast
        self._threshold = threshold
        self._most_rows = min(most_rows, matrices.starts.size)
        self._stalls = 0
        self._prior = 0.0

    def advance(self) -> Outcome:
        graph, profile, bits = self.graph, self._profile, self._frame.length
        qber, surprising = self._believe()
        if qber is None:
            return GiveUp.THRESHOLD
        room = self._most_rows - graph.repairs * graph.matrices.shape.repair_rows
        wanted = profile.rows_for(bits, self._forecast.entropy(qber))
        if graph.rows < room and graph.rows + 1 < wanted * (1 - profile.hopeless):
            return NeedRows(rows=min(round(wanted), room), qber_at_least=qber if surprising else None)

        if not graph.started or not 0.8 < qber / self._prior < 1.25:
            self._prior = qber
            known = np.zeros_like(graph.words)
            if bits < self._size:
                known = interleave.pack_words(interleave.padding(bits, self._size))
            graph.start(self._forecast.rates(qber), known)
        last_chance = graph.rows >= room
        solved, sweeps, _ = graph.iterate(
            most_sweeps=_MOST_SWEEPS, patience=40 if last_chance else profile.patience, gain=profile.gain
        )
        self.iterations += sweeps
        if solved:
            return judge(
                self._frame, interleave.corrected(self._frame, graph.errors, self._size), self._threshold
            )
        if last_chance:
            return GiveUp.THRESHOLD if self.estimate > self._threshold else GiveUp.BUDGET
        # A short frame's needs vary more, so its steps are larger.
        share = max(profile.step, 0.15 / math.sqrt(graph.rows)) * profile.growth**self._stalls
        self._stalls += 1
        return NeedRows(rows=min(graph.rows + math.ceil(share * graph.rows), room))

    def _believe(self) -> tuple[float | None, bool]:
        """The rate to act on (None if it is past the threshold), and whether it overrules the forecast."""
        histogram, forecast = self.graph.histogram(), self._forecast
        # Padding never errs, so the checks see the rate diluted by this factor.
        fill = self._frame.length / self._size
        found = estimate_qber(*histogram, dispersion=_DISPERSION)
        qber, low, high = found.qber / fill, found.low / fill, found.high / fill
        self.estimate = min(qber, 0.5)
        if low > self._threshold:
            sure = estimate_qber(*histogram, confidence=THRESHOLD_CONFIDENCE, dispersion=_DISPERSION)
            if sure.low / fill > self._threshold:
                return None, True
        expected = forecast.frame_variance(self._frame.length)
        if high > 2 * low and found.high > 0.25:
            # The checks are saturated, and say only "at least `low`".
            return max(low, forecast.qber), low > forecast.qber
        spread = ((qber - low if qber > forecast.qber else high - qber) / 2) ** 2
        if (qber - forecast.qber) ** 2 > SURPRISE**2 * (spread + min(expected, forecast.qber**2 / 100)):
            return max((qber + low) / 2, LEAST_QBER), True
        return max(forecast.qber + (qber - forecast.qber) * expected / (expected + spread), LEAST_QBER), False
