"""BBM92: both sides measure halves of entangled pairs. The source needs no trust, so every round counts."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.errors import InputError
from qrecon_common.security.bounds.statistics import correlation
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.active_receiver import ActiveReceiver
from qrecon_common.security.models.base import Model

BIASED_SOURCE = "biased-source"
#: The records may hold clicks with no partner. Afterpulses among those correlate each row's basis with the
#: one before, by 0.15 in a real recording. Only a correlation above this is taken for a schedule.
_SCHEDULED = 0.5


@dataclass(frozen=True, kw_only=True)
class Entangled(ActiveReceiver):
    CHOSEN_BY: ClassVar = {"protocol": "bbm92"}
    ASSUMPTIONS: ClassVar = {
        BIASED_SOURCE: "uneven outcomes come from the entangled source, and the detectors are equal",
        **Model.ASSUMPTIONS,
    }
    UNEVEN_BITS = BIASED_SOURCE
    prepared = False

    def check_settings(self) -> None:
        if 0 < self.detector_mismatch < 1:
            raise InputError(
                f'detector_mismatch is {self.detector_mismatch}, but "bbm92" has a bound for equal detectors '
                "only: the proof for unequal ones covers one receiver, and entangled pairs have two"
            )
        super().check_settings()

    def doubt_outcomes(self, seen: str, unevenness: float) -> Doubt:
        return Doubt(
            f"the detectors are uneven, or the source is biased: {seen}. Balance the detectors. If you have "
            "measured them to be equal",
            assumption=BIASED_SOURCE,
        )

    def follows_schedule(self, neighbours: NDArray[np.int64], *, sender: bool) -> bool:
        return correlation(neighbours[0].sum(axis=0)) > _SCHEDULED
