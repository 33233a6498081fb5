"""Keys that plainly lack the entropy claimed for them. Passing proves nothing.

Let L(x) be the length of a prefix-free description of the key x, so that the sum of 2^-L(x) is at most 1.
A source with H bits of min-entropy gives each x a chance of at most 2^-H. So the keys with L(x) + s < H
have a chance of at most 2^-s together, whatever the source, and L(x) + s is a ceiling on the claim. Here
s is 40. A bound on the smooth min-entropy adds its own smoothing to that chance.

L is the shortest of six descriptions, and three bits to say which:

- the weights of blocks, at every scale from 64 bits to the whole key;
- the same for the key XOR itself one bit earlier,
- or one period earlier, with the period;
- or, stretch by stretch, any distance earlier, with the list of stretches;
- the frequencies of bytes, alone
- or given the byte before.

A prepare-and-measure model also needs fair, independent bits. By Hoeffding's inequality their share of ones
is further than sqrt(ln(2^41) / 2n) from half with a chance of at most 2^-40. So a key that is what it is
claimed to be is refused with a chance of at most 2^-39, which is under 2e-12.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.base.errors import InputError
from qrecon_common.security.amplification import Amplification, secret_length
from qrecon_common.security.doubts import Doubt
from qrecon_common.security.models.base import Model
from qrecon_common.security.screening.descriptions import by_blocks, by_bytes
from qrecon_common.security.screening.repeats import (
    Weights,
    Words,
    find_copies,
    probe_period,
    residue_weights,
)

_SLACK_BITS = 40
_CHOICE_BITS = 3
_ROUNDING_BITS = 1
# Real detectors leave a bias of a percent or two. No even flaw warns until it costs as much as this one.
_PLAIN_BIAS = 0.03
_PLAIN_LOSS = 1 - binary_entropy(0.5 + _PLAIN_BIAS)
_BIAS_DEVIATIONS = 6

_STRETCHES = "the key has stretches of one value, or mostly of one"
_NEIGHBOURS = "the key's neighbouring bits depend on each other"
_BYTES = "the key's bytes are uneven, as when text or one byte a bit is read as packed bits"
_CONSEQUENCE = "it holds less secret randomness than its length suggests"
_CHECK_HARDWARE = "Check the random numbers, the detectors and how the records were written"
_REMEDY = "Check the source and the file's format. The key can still be reconciled without amplification"


@dataclass(frozen=True, kw_only=True)
class _Flaw:
    cause: str
    saved_bits: float
    """How much it shortens the description, beyond the simpler flaws."""
    plain: bool
    """Whether it deserves a warning."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Examination:
    """What a key's bits show. The numbers depend on the key, so only the sentences may be passed on."""

    length: int
    bias: float
    """How far the share of ones is from half, in either direction."""
    ceiling: int
    flaws: tuple[_Flaw, ...]
    """The bias, the stretches of one value, and the structure that explains most."""

    def warnings(self) -> list[str]:
        return [f"{flaw.cause}; {_CONSEQUENCE}" for flaw in self.flaws if flaw.plain]

    def check(self, *, bound: int, prepared: bool) -> None:
        """Refuse a claim of `bound` bits of min-entropy, or a `prepared` (prepare-and-measure) model."""
        if bound > self.length:
            raise InputError(f"a key of {self.length:,} bits cannot hold {bound:,} bits of min-entropy")
        if bound > self.ceiling:
            flaws = [flaw for flaw in self.flaws if flaw.plain]
            flaws = flaws or [max(self.flaws, key=lambda flaw: flaw.saved_bits)]
            # Rounded up to a tenth: an exact ceiling, given back as the bound, would cross the link.
            tenths = 10 * self.ceiling // self.length + 1
            limit = f", nor even {10 * tenths}% of its length" if tenths * self.length < 10 * bound else ""
            raise InputError(
                f"{' and '.join(flaw.cause for flaw in flaws)}, so it cannot hold the {bound:,} bits of "
                f"min-entropy claimed{limit}. {_REMEDY}"
            )
        if prepared and self._is_biased():
            raise InputError(
                f"{_biased(self.bias)}, but a prepare-and-measure model needs unbiased bits; give "
                f"--min-entropy from an analysis that allows for the bias. {_REMEDY}"
            )
        if prepared and (flaw := next((flaw for flaw in self.flaws[1:] if flaw.plain), None)):
            raise InputError(
                f"{flaw.cause}, but a prepare-and-measure model needs independent bits. {_REMEDY}"
            )

    def doubts(self, model: Model, *, bound: int, sender: bool) -> Iterator[Doubt]:
        """Where a key sifted from records contradicts its source, or the `bound` on its min-entropy."""
        bias, stretches, structure = self.flaws
        if structure.plain or (stretches.plain and not model.UNEVEN_BITS):
            cause = (structure if structure.plain else stretches).cause
            yield Doubt(f"{cause}, but the source's rounds must be independent. {_CHECK_HARDWARE}")
        elif bound > self.ceiling:
            cause = max(self.flaws, key=lambda flaw: flaw.saved_bits).cause
            yield Doubt(
                f"{cause}, so it cannot hold the min-entropy that the source implies. {_CHECK_HARDWARE}"
            )
        elif model.UNEVEN_BITS and (
            stretches.plain or (bias.plain and self._is_biased(beyond=model.key_bias))
        ):
            cause = (stretches if stretches.plain else bias).cause
            yield Doubt(
                f"{cause}. Check the detectors. If you have measured them to be equal",
                assumption=model.UNEVEN_BITS,
            )
        elif sender and self._is_biased(beyond=model.key_bias):
            yield Doubt(
                f"{bias.cause}, which neither fair bits nor a detector_mismatch of "
                f"{model.detector_mismatch:g} allow. {_CHECK_HARDWARE}"
            )

    def _is_biased(self, beyond: float = 0.0) -> bool:
        return 2 * self.length * max(self.bias - beyond, 0) ** 2 > (_SLACK_BITS + 1) * math.log(2)


def screen(key: Key, terms: Amplification | None) -> list[str]:
    """The warnings about a key, or InputError if it cannot have the entropy that `terms` claim."""
    found = examine(key)
    if terms:
        bound = secret_length(terms, key_bits=key.length, discarded_bits=0, leaked_bits=0).min_entropy_bits
        found.check(bound=bound, prepared=terms.model is not None)
    return found.warnings()


def examine(key: Key) -> Examination:
    """Look at a key once, for both its warnings and its check. Any key compiles all the kernels."""
    whole = np.require(key.packed[: key.length // 64 * 8], requirements=("C", "A")).view()
    whole.flags.writeable = False  # so that every key has one type for the kernels
    words, size = whole.view("<u8"), 8 * whole.size
    weights = np.bitwise_count(words)
    ones = int(weights.sum()) + int.from_bytes(key.packed[whole.size :].tobytes()).bit_count()
    bias = abs(ones / key.length - 0.5) if key.length else 0.0
    biased = bias > _PLAIN_BIAS and 4 * key.length * bias**2 > _BIAS_DEVIATIONS**2
    stuck = not biased and size > 0 and (weights.min() == 0 or weights.max() == 64)
    plain_bits = _SLACK_BITS + _PLAIN_LOSS * size

    independent = size * binary_entropy(0.5 + bias)
    blocks = by_blocks(weights)
    simple = min(independent, blocks)
    structures = [
        (by_blocks(residue_weights(words, 1)), _NEIGHBOURS, plain_bits),
        (*_by_period(words), plain_bits),
        (*_by_copies(words, weights), _SLACK_BITS),
        (_by_bytes(whole), _BYTES, plain_bits),
    ]
    # One structure shows in several descriptions, so only the one that explains most is named.
    plain = [(length, cause) for length, cause, least in structures if simple - length > least]
    shortest = min((length, cause) for length, cause, _ in structures)
    length, cause = min(plain, default=shortest)
    drift = independent - blocks
    flaws = (
        _Flaw(cause=_biased(bias), saved_bits=size - independent, plain=biased),
        _Flaw(cause=_STRETCHES, saved_bits=drift, plain=bool(stuck) or drift > plain_bits),
        _Flaw(cause=cause, saved_bits=simple - length, plain=bool(plain)),
    )
    described = _CHOICE_BITS + math.ceil(min(blocks, shortest[0])) + _ROUNDING_BITS + key.length - size
    return Examination(length=key.length, bias=bias, ceiling=described + _SLACK_BITS, flaws=flaws)


def _by_period(words: Words) -> tuple[float, str]:
    period = probe_period(words)
    length = math.log2(64 * words.size + 1) + by_blocks(residue_weights(words, period))
    return length, f"the key repeats itself, at a distance of {period:,} bits"


def _by_copies(words: Words, weights: Weights) -> tuple[float, str]:
    """Each copy takes a bit to announce it, its two ends and its distance. One more bit ends the list."""
    copy_bits = 1 + 2 * math.log2(words.size + 1) + math.log2(64 * words.size + 1)
    residues = weights.copy()
    copies, distance = find_copies(words, residues, copy_bits)
    cause = f"the key repeats itself, at a distance of {distance:,} bits{' among others' * (copies > 1)}"
    return (copies * copy_bits + 1 + by_blocks(residues) if copies else math.inf), cause


def _by_bytes(data: Bytes) -> float:
    """Counting pairs of bytes is slow, so it waits for single bytes to show something."""
    alone = by_bytes(data, 0)
    return min(alone, by_bytes(data, 0xFF)) if alone < 8 * data.size else alone


def _biased(bias: float) -> str:
    percent = round(100 * (0.5 + bias))
    share = f"about {percent}%" if percent > 50 else "slightly over half"
    return f"the key is biased: its commoner value makes up {share} of it"
