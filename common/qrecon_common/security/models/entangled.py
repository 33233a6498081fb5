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
class EntangledPairs(Model):
    """The light source's part, for any receivers."""

    ASSUMPTIONS: ClassVar = {
        BIASED_SOURCE: "uneven outcomes come from the entangled source, and not from the detectors",
        **Model.ASSUMPTIONS,
    }
    UNEVEN_BITS = BIASED_SOURCE
    prepared = False

    @property
    def key_bias(self) -> float:
        """Both sides' detectors may favour the same bit."""
        return self.detector_mismatch

    def doubt_outcomes(self, seen: str, unevenness: float) -> Doubt:
        return Doubt(
            f"the detectors are uneven, or the source is biased: {seen}. Balance the detectors. If you have "
            "measured them to be equal",
            assumption=BIASED_SOURCE,
        )

    def follows_schedule(self, neighbours: NDArray[np.int64], *, sender: bool) -> bool:
        return correlation(neighbours[0].sum(axis=0)) > _SCHEDULED


@dataclass(frozen=True, kw_only=True)
class Entangled(EntangledPairs, ActiveReceiver):
    CHOSEN_BY: ClassVar = {"protocol": "bbm92"}

    def check_settings(self) -> None:
        if 0 < self.detector_mismatch < 1:
            raise InputError(
                f'detector_mismatch is {self.detector_mismatch}, but with active receivers "bbm92" has a '
                "bound for equal detectors only. If beam splitters choose the bases, state "
                'receiver = "passive"'
            )
        super().check_settings()
