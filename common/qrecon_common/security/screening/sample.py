"""A stated sample that is far cleaner than the key which it should describe."""

from fractions import Fraction

#: ln(1e11), so that chance alone stops a key less than once in 10^10.
_EXPONENT = Fraction(2533, 100)


def is_far_cleaner(sample_bits: int, sample_qber: float, errors: int, key_bits: int) -> bool:
    """Whether the key's error rate is over twice the sample's, by more than chance allows.

    Two bases may differ somewhat, hence the factor. Both nodes must decide alike, so the arithmetic is exact.
    Given the errors of both, the sample's share of them falls short of its mean m by sqrt(2 m L) with a
    chance of exp(-L) at most.
    """
    sampled = Fraction(sample_qber) * sample_bits
    mean = (sampled + errors) * sample_bits / (sample_bits + key_bits)
    beyond_chance = sampled < mean and (mean - sampled) ** 2 > 2 * mean * _EXPONENT
    return beyond_chance and Fraction(errors, key_bits) > 2 * Fraction(sample_qber)
