"""What earlier keys say about the link.

Only their totals are kept. Those were disclosed and charged, so acting on them tells nothing new.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

REMEMBERED_KEYS = 8
#: Without two keys that agree, the next is not assumed to be cleaner than this: a set built for far too few
#: errors decodes badly.
_LEAST_UNSTEADY_QBER = 0.005
#: The relative standard deviation of a guess: the least that is ever claimed, and that from a single key.
_LEAST_SPREAD, _UNSTEADY_SPREAD = 0.03, 0.1


@dataclass(frozen=True, kw_only=True)
class Guess:
    """The error rate to expect of a key before any of it is decoded. `qber` is None if nothing is known."""

    qber: float | None = None
    #: The standard deviation of `qber`, as a share of it.
    spread: float = _LEAST_SPREAD
    #: Two or more recent keys agree on `qber`, so the next is likely to have it too.
    steady: bool = False


def guess_from(history: Sequence[Sequence[int]]) -> Guess:
    """The next key's rate: that of the newest keys, pooled as far back as their rates agree.

    `history` holds (errors, bits) for each key, newest first.
    """
    if not history:
        return Guess()
    (errors, bits), pooled = history[0], 1
    for older_errors, older_bits in history[1:]:
        rate = (errors + older_errors + 1) / (bits + older_bits)
        allowed = 3 * math.sqrt(rate / bits + rate / older_bits) + _LEAST_SPREAD * rate
        if abs(errors / bits - older_errors / older_bits) > allowed:
            break
        errors, bits, pooled = errors + older_errors, bits + older_bits, pooled + 1
    if pooled == 1:
        return Guess(qber=max(errors / bits, _LEAST_UNSTEADY_QBER), spread=_UNSTEADY_SPREAD)
    return Guess(
        qber=(errors + 1) / bits, spread=min(max((errors + 1) ** -0.5, _LEAST_SPREAD), 0.5), steady=True
    )
