"""The smooth min-entropy of Alice's key-basis bits, from what sifting announced.

H = s (1 - h(phi)), where at least s key bits came from single photons and phi bounds their phase error
(Tupkary, Nahar, Sinha and Lütkenhaus, arXiv:2408.17349). docs/sources.md gives the argument. The smoothing
is the root of the probability that any bound fails, so every tail is taken at a squared epsilon.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from decimal import ROUND_HALF_EVEN, Context, localcontext

from qrecon_common.security.bounds.decoy import Decoys
from qrecon_common.security.bounds.tails import DECIMALS, FLOATS, Arithmetic, Number, Tails
from qrecon_common.security.source import Source

MAX_SAMPLE = 2**18
_DIGITS = 38
_ROUNDING_MARGIN = 1e-6  # bits; far above the error of _DIGITS digits, so the floor is never too high
_DECOY_SHARES = 9  # the proof allows 18 one-sided tails, each at half of the squared decoy epsilon


@dataclass(frozen=True)
class Counts:
    """Sifted detections and errors by intensity, strongest first. `key` leaves out the `sample`."""

    key: tuple[int, ...]
    test: tuple[int, ...]
    test_errors: tuple[int, ...]
    sample: tuple[int, ...] = ()
    sample_errors: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, tuple(getattr(self, each.name)))

    @property
    def detections(self) -> int:
        return sum(self.key) + sum(self.test) + sum(self.sample)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Lower bounds on the entropy and the single-photon detections, and upper bounds on their errors.

    `epsilons` holds the `smoothing` of the entropy, and the epsilon of each kind of bound that it rests on.
    """

    min_entropy_bits: int
    single_photon_key: float
    single_photon_test: float
    single_photon_errors: float
    phase_error: float
    epsilons: dict[str, float]


def sample_size(source: Source, key_basis_detections: int) -> int:
    """How many key-basis bits to announce, so that one decoy can bound that basis's empty pulses.

    A sample of k among n costs k / n of the key, and its margin about 9 / sqrt(k) at 1% errors and the usual
    intensities. The sum is least near k = 3 n^(2/3).
    """
    if source.levels != 2:
        return 0
    detections = int(key_basis_detections)
    best = bisect_right(range(MAX_SAMPLE + 1), 27 * detections**2, key=lambda size: size**3) - 1
    return min(best, detections // 8)


def estimate(source: Source, counts: Counts) -> Estimate:
    """The bound, smoothed by source.epsilon / 4. It is the same on every platform."""
    context = Context(
        prec=_DIGITS, rounding=ROUND_HALF_EVEN, Emin=-999_999, Emax=999_999, clamp=0, flags=[], traps=[]
    )
    with localcontext(context):
        found = _estimate(source, counts, DECIMALS)
    return replace(found, min_entropy_bits=0) if contradicts_intensities(source, counts, found) else found


def contradicts_intensities(source: Source, counts: Counts, found: Estimate) -> bool:
    """Whether a basis's lower bound on single photons reached all of its detections.

    The stated source all but never gives such counts, on any channel, so its bound says nothing of them.
    """
    bases = (counts.key, found.single_photon_key), (counts.test, found.single_photon_test)
    return bool(source.intensities) and any(0 < sum(detections) <= single for detections, single in bases)


def forecast(source: Source, counts: Counts) -> Estimate:
    """`estimate` in floats, for planning: faster, and the counts may be means. Never size a key by it."""
    return _estimate(source, counts, FLOATS)


def _estimate(source: Source, counts: Counts, maths: Arithmetic) -> Estimate:
    tight = source.inequalities == "tight"
    shares = _shares(source)
    epsilon = maths.number(source.epsilon)
    parts = maths.sqrt(maths.number(16 * sum(shares.values())))
    exponent = 2 * (maths.ln(parts) - maths.ln(epsilon))
    tails = Tails(maths, exponent, tight)
    ln2 = maths.ln(maths.number(2))

    if source.intensities:
        key, test, errors = _from_decoys(source, counts, Tails(maths, exponent + ln2, tight))
    else:
        key, test, errors = _from_single_photons(source, counts, tails)
    phase_error = _phase_error(source, tails, key, test, errors)
    entropy = key * (1 - maths.entropy(phase_error) / ln2) if 2 * phase_error < 1 else 0
    return Estimate(
        min_entropy_bits=max(0, math.floor(entropy - maths.number(_ROUNDING_MARGIN))),
        single_photon_key=float(key),
        single_photon_test=float(test),
        single_photon_errors=float(errors),
        phase_error=float(phase_error),
        epsilons={"smoothing": source.epsilon / 4} | dict.fromkeys(shares, float(epsilon / parts)),
    )


def _shares(source: Source) -> dict[str, int]:
    """How many times each epsilon's square counts in the smoothing's square. The epsilons are equal."""
    shares = {"sampling": 1}
    if source.intensities:
        shares["decoy"] = _DECOY_SHARES
    if source.multi_photon_probability:
        shares["multi_photon"] = 1
    if _charges_mismatch(source):
        shares |= {"mismatch_errors": 1, "mismatch_losses": 1}
    return shares


def _charges_mismatch(source: Source) -> bool:
    return source.detector_mismatch > 0 or source.inequalities == "published"


def _from_decoys(source: Source, counts: Counts, tails: Tails) -> tuple[Number, Number, Number]:
    def numbers(values: Sequence[int]) -> list[Number]:
        return [tails.maths.number(value) for value in values or (0,) * source.levels]

    key, test, errors = numbers(counts.key), numbers(counts.test), numbers(counts.test_errors)
    key_errors = key
    if source.levels == 2:
        key_errors = [
            kept * min(tails.unseen_rate_above(wrong, seen, kept), 1) if kept and seen else kept
            for kept, seen, wrong in zip(
                key, numbers(counts.sample), numbers(counts.sample_errors), strict=True
            )
        ]
    decoys = Decoys(source, tails)
    return (
        decoys.single_photons(key, key_errors),
        decoys.single_photons(test, errors),
        decoys.single_photon_errors(errors),
    )


def _from_single_photons(source: Source, counts: Counts, tails: Tails) -> tuple[Number, Number, Number]:
    """Every multi-photon pulse sent is taken from both bases, since how Alice chose hers is not known."""
    number = tails.maths.number
    key, test, errors = (number(sum(values)) for values in (counts.key, counts.test, counts.test_errors))
    if not source.multi_photon_probability:
        return key, test, errors
    pulses, zero = number(source.pulses), number(0)
    if key + test > pulses:
        return zero, zero, errors
    several = tails.count_above(pulses * number(source.multi_photon_probability), pulses)
    return max(key - several, zero), max(test - several, zero), errors


def _phase_error(source: Source, tails: Tails, key: Number, test: Number, errors: Number) -> Number:
    """An upper bound, or 1/2 where there is none below that."""
    maths = tails.maths
    half = maths.number(0.5)
    if key < 1 or test < 1:
        return half
    rate = tails.unseen_rate_above(errors, test, key)
    if _charges_mismatch(source):
        added, lost = _mismatch_deltas(source, maths)
        margin = maths.sqrt(tails.exponent / (2 * math.floor(key)))
        kept = 1 - lost - margin
        if kept <= 0:
            return half
        rate = (rate + added + margin) / kept
    return min(rate, half)


def _mismatch_deltas(source: Source, maths: Arithmetic) -> tuple[Number, Number]:
    """The paper's delta 1 and delta 2: how far unequal detectors can add phase errors and remove rounds."""
    mismatch = maths.number(source.detector_mismatch)
    if not mismatch:
        return mismatch, mismatch
    dark = maths.number(source.dark_count_probability)
    least, most = dark * (1 - mismatch), dark * (1 + mismatch)
    ratio = (1 - mismatch) / (1 + mismatch)
    if source.detectors_swapped:
        lost = (1 - least) ** 2 * (1 - ratio) ** 2 / 2
        return 4 * (1 - maths.sqrt(1 - lost)), lost
    lost = (1 - least) ** 2 * (1 - ratio)
    dark_lost = 1 - ratio * (2 - least) / (2 - most)
    return max(dark_lost / ratio, 4 * (1 - maths.sqrt(1 - lost))), max(dark_lost, lost)
