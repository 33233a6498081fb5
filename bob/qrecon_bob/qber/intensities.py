"""What parameter estimation tells the decoder: the error rate to expect, overall and at each intensity."""

import math
from dataclasses import dataclass

from qrecon_bob.qber.memory import Guess
from qrecon_common.base.bits import Key, byte_length
from qrecon_common.codes.interleave import shuffle_spans
from qrecon_common.protocol.results import StageResult
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.sifting.rounds import Sifted

#: The least relative deviation of a guess from published bits. Those are mostly of the other basis, and the
#: two bases of a real link seldom have quite the same error rate.
_LEAST_SPREAD = 0.1
#: A weaker intensity gets a prior of its own when its announced errors are this many standard deviations from
#: what the first intensity's rate predicts.
_DISTINCT_DEVIATIONS = 2


@dataclass(frozen=True, kw_only=True)
class Intensities:
    guess: Guess | None = None
    #: For each group of bits: its share of the key, and its error rate over the key's.
    groups: tuple[tuple[float, float], ...] = ((1.0, 1.0),)
    #: Which bits of the shuffled key belong to each group but the first.
    masks: tuple[Key, ...] = ()

    def masks_of(self, offset: int, bits: int) -> list[Key]:
        part = slice(offset // 8, byte_length(offset + bits))
        return [Key(packed=mask.packed[part], length=bits) for mask in self.masks]


def from_announcements(given: StageResult) -> Intensities:
    """The priors that follow from the published bits. Choices that rest on them disclose nothing more."""
    sifted, counts = given.find(Sifted), given.find(Counts)
    if not (sifted and counts and any(bits for _, bits in counts.published)):
        return Intensities()
    (errors, bits), *weaker = counts.published
    first, shares, rates, masks = (errors + 0.5) / (bits + 1), [], [], []
    for level, (wrong, seen) in enumerate(weaker, 1):
        size = sifted.key.counts[0, level] + sifted.key.counts[1, level]
        if size and abs(wrong - seen * first) > _DISTINCT_DEVIATIONS * math.sqrt(seen * first + 0.1):
            shares.append(size / given.key_bits)
            rates.append(min((wrong + 0.5) / (seen + 1), 0.5))
            masks.append(shuffle_spans(Key(packed=sifted.key.at_level(level), length=given.key_bits)))
        else:
            errors, bits = errors + wrong, bits + seen
    shares, rates = [1 - sum(shares), *shares], [min((errors + 0.5) / (bits + 1), 0.5), *rates]
    qber = sum(share * rate for share, rate in zip(shares, rates, strict=True))
    return Intensities(
        guess=Guess(qber=qber, spread=min(max((errors + 1) ** -0.5, _LEAST_SPREAD), 0.5)),
        groups=tuple((share, rate / qber) for share, rate in zip(shares, rates, strict=True)),
        masks=tuple(masks),
    )
