"""What each imperfection cost a block, why one left no secret key, and about how long a block would leave
one.

The counts are scaled up at the rates observed. This is advice, computed in floats; no key depends on it.
"""

import math
from collections.abc import Sequence
from typing import Any

from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.bounds.tails import FLOATS, Tails
from qrecon_common.security.models.base import Model, Shortfall

_EFFICIENCY = 1.15  # leakage over the Shannon limit, where none was measured; a cautious round figure
_FIXED_LEAKAGE = 128  # bits; an allowance for the verification tags
_SIGNIFICANT_KEY = 4096  # a shorter key's leakage is mostly overhead, and says little of a longer one's
_SIGNIFICANT_COUNT = 200  # a count's standard deviation is then 7% of it
_LONGEST = 1e13  # sifted detections; a block that needs more is taken to give no key at any length
_ERROR_LIMIT = 0.11  # where 1 - 2 h(e) reaches 0
_UNRELATED = 0.4  # far more errors than intercept-resend causes
MISALIGNED = "check that both sides number the rounds alike, and name the bases alike"


def costs(model: Model, counts: Counts) -> dict[str, int]:
    """The min-entropy that the block would gain without each imperfection alone. The gains do not add up."""
    bits = model.forecast(counts).min_entropy_bits
    return {
        name: max(ideal.forecast(ideal_counts).min_entropy_bits - bits, 0)
        for name, (ideal, ideal_counts) in model.without_imperfections(counts).items()
    }


def explain(model: Model, counts: Counts, leaked_bits: int | None) -> Shortfall:
    """What to blame for a block without a secret. `leaked_bits` is None if it was not reconciled."""
    if contradiction := _contradiction(model, counts):
        return contradiction
    key = sum(counts.key)
    leak_rate = _EFFICIENCY * _entropy(_error_rate(counts))
    leaked = leak_rate * key + _FIXED_LEAKAGE if leaked_bits is None else leaked_bits
    if key >= _SIGNIFICANT_KEY:
        leak_rate = max(leaked - _FIXED_LEAKAGE, 0) / key

    if _secret(model, counts, leaked) > 0:
        return Shortfall(
            "reconciliation",
            "the counts allow a secret key, but error correction did not deliver enough of the block",
        )
    needed = _needed(model, counts, leak_rate)
    advice = (
        f"about {needed:,} sifted detections would give a key" if needed else "a longer block would not help"
    )
    if model.detector_mismatch:
        equal = model.altered(detector_mismatch=0.0)
        if _secret(equal, counts, leaked) > 0 or (not needed and _needed(equal, counts, leak_rate)):
            return Shortfall(
                "mismatch",
                f"a detector_mismatch of {model.detector_mismatch:g} takes the key that equal detectors "
                f"would leave; {advice}",
                needed,
            )
    if needed:
        return Shortfall(
            "block size",
            f"the block is too short: at {counts.detections:,} sifted detections the statistical margins "
            f"take the whole key; at the same rates, {advice}",
            needed,
        )
    return _at_any_length(model, counts, leak_rate)


def _contradiction(model: Model, counts: Counts) -> Shortfall | None:
    if not counts.detections:
        return Shortfall("missing basis", f"no round was sifted; {MISALIGNED}")
    for name, basis, detections, consequence in (
        ("key", model.key_basis, counts.key, "there are no bits to make a key of; check key_basis"),
        ("test", 1 - model.key_basis, counts.test, "nothing bounds what an eavesdropper knows"),
    ):
        if not sum(detections):
            text = f"the {name} basis ({basis}) has no sifted detections, so {consequence}"
            return Shortfall("missing basis", text)
    return model.contradiction(counts)


def _at_any_length(model: Model, counts: Counts, leak_rate: float) -> Shortfall:
    rate = _error_rate(counts)
    tested = sum(counts.test) + sum(counts.sample)
    surely = Tails(FLOATS, math.log(100), tight=True).mean_below(rate * tested, tested) / tested
    if surely > _ERROR_LIMIT:
        return Shortfall(
            "errors",
            f"{rate:.1%} of the announced bits are errors; no block gives a key above {_ERROR_LIMIT:.0%}. "
            + _likely_cause(rate),
        )
    # With too few detections at some intensity, their rates say nothing of a longer block.
    significant = counts.detections * model.rarest_share >= _SIGNIFICANT_COUNT
    _, long_counts = _scaled(model, counts, _LONGEST)
    lost = model.lost_photons(long_counts, lambda other: _needed(other, counts, leak_rate) is not None)
    if lost and significant:
        return lost
    if not significant or tested < _SIGNIFICANT_COUNT:
        return Shortfall(
            "block size",
            f"the block is too short: {counts.detections:,} sifted detections, {sum(counts.test):,} of them "
            "in the test basis, are too few even to forecast how many would give a key",
        )
    return Shortfall(
        "errors",
        f"the errors are too many: with {rate:.1%} in the announced bits, correction discloses about "
        f"{leak_rate:.2f} bits for each key bit, more than is secret; a longer block would not help. "
        "Misalignment, dark counts or an intercept-resend attack on some of the pulses can cause them",
    )


def _likely_cause(error_rate: float) -> str:
    if error_rate > 1 - _UNRELATED:
        return "One side's bits seem to be inverted, at least in the test basis"
    if error_rate > _UNRELATED:
        return f"The two sides' bits seem unrelated; {MISALIGNED}"
    return "An intercept-resend attack on every pulse causes 25%; misalignment and dark counts add errors"


def _needed(model: Model, counts: Counts, leak_rate: float) -> int | None:
    """The shortest longer block that gives a key, rounded up to two digits."""

    def gives_key(detections: float) -> bool:
        longer, scaled = _scaled(model, counts, detections)
        return _secret(longer, scaled, leak_rate * sum(scaled.key) + _FIXED_LEAKAGE) > 0

    short, long = float(counts.detections), _LONGEST
    if short >= long or not gives_key(long):
        return None
    while long > 1.01 * short:
        middle = math.sqrt(short * long)
        short, long = (short, middle) if gives_key(middle) else (middle, long)
    unit = int(10 ** max(len(str(int(long))) - 2, 0))
    return math.ceil(long / unit) * unit


def _scaled(model: Model, counts: Counts, detections: float) -> tuple[Model, Counts]:
    """A block of another length. Both bases get the intensities' overall shares, which are less noisy."""
    factor = detections / counts.detections
    nothing = (0,) * model.levels
    sample, sample_errors = counts.sample or nothing, counts.sample_errors or nothing
    shares = [sum(level) / counts.detections for level in zip(counts.key, counts.test, sample, strict=True)]
    rates = [
        (wrong + more_wrong) / max(seen + more_seen, 1)
        for wrong, more_wrong, seen, more_seen in zip(
            counts.test_errors, sample_errors, counts.test, sample, strict=True
        )
    ]
    error_shares = [share * rate for share, rate in zip(shares, rates, strict=True)]

    def spread(total: float, weights: Sequence[float]) -> Any:
        return tuple(total * weight for weight in weights)

    test = factor * sum(counts.test)
    drawn = model.sample_size(int(detections - test))
    return model.lengthened(factor), Counts(
        spread(factor * (sum(counts.key) + sum(sample)) - drawn, shares),
        spread(test, shares),
        spread(test, error_shares),
        spread(drawn, shares),
        spread(drawn, error_shares),
        *(spread(factor, each) for each in (counts.cross, counts.alice_cross, counts.key_arm)),
    )


def _secret(model: Model, counts: Counts, leaked: float) -> float:
    return model.forecast(counts).min_entropy_bits - leaked - math.ceil(-2 * math.log2(model.epsilon))


def _error_rate(counts: Counts) -> float:
    errors = sum(counts.test_errors) + sum(counts.sample_errors)
    return min(errors / (sum(counts.test) + sum(counts.sample)), 1.0)


def _entropy(rate: float) -> float:
    return float(FLOATS.entropy(min(rate, 0.5))) / math.log(2)
