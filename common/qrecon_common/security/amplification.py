"""How many secret bits privacy amplification may keep.

Both nodes must reach the same length, so nothing here depends on the platform's maths library: the hash
penalty is found in rationals, and the model in decimals, whose logarithm and root are correctly rounded.
"""

import math
from dataclasses import dataclass
from decimal import ROUND_HALF_EVEN, Context, Decimal, localcontext
from fractions import Fraction
from numbers import Real

from qrecon_common.base.errors import InputError
from qrecon_common.base.naming import naming_arguments

BB84_FINITE = "bb84-finite"
_MAX_SAMPLE_BITS = 2**53
_DIGITS = 60
_ROUNDING_MARGIN = Decimal("1e-20")  # far above the error of _DIGITS digits, so the floor is never too high


@dataclass(frozen=True, kw_only=True)
class Amplification:
    """A request to amplify a key, and the grounds for believing it secret.

    Give either `min_entropy_bits`, a bound on the smooth min-entropy of the whole sifted key before error
    correction, or `model="bb84-finite"` with the size and error rate of the parameter-estimation sample.
    """

    min_entropy_bits: float | None = None
    model: str | None = None
    sample_bits: int | None = None
    sample_qber: float | None = None
    epsilon: float = 1e-10

    @naming_arguments()
    def __post_init__(self) -> None:
        if not 0 < self._number("epsilon", "--epsilon") < 1:
            raise InputError(f"--epsilon must lie between 0 and 1, such as 1e-10, not {self.epsilon}")
        if self.min_entropy_bits is None and self.model is None:
            raise InputError(
                "privacy amplification needs a bound on the key's secrecy: give --min-entropy from your own "
                f"security analysis, or --model {BB84_FINITE} with --sample-bits and --sample-qber. "
                "Detector records take both the bound and epsilon from their source.toml"
            )
        if self.model is None:
            self._validate_bound()
        else:
            self._validate_model()

    def check(self, key_bits: int) -> None:
        """Refuse a bound that a key of this length cannot have."""
        if self.min_entropy_bits is not None and self.min_entropy_bits > key_bits:
            raise InputError(
                f"--min-entropy is {self.min_entropy_bits:.15g} bits, but the key has only {key_bits}; "
                "give the bound for this one sifted key"
            )

    def _validate_bound(self) -> None:
        if self.sample_bits is not None or self.sample_qber is not None:
            raise InputError(
                "--sample-bits and --sample-qber belong to --model; leave them out with --min-entropy"
            )
        bound = self._number("min_entropy_bits", "--min-entropy")
        if bound < 0 or 0 < bound < 1:
            raise InputError(
                f"--min-entropy is a number of bits for the whole key, such as 85000, not {bound}; "
                "multiply a rate per bit by the key's length"
            )

    def _validate_model(self) -> None:
        if self.min_entropy_bits is not None:
            raise InputError("give either --min-entropy or --model, not both")
        if self.model != BB84_FINITE:
            raise InputError(
                f"--model {self.model!r:.60} is unknown; use {BB84_FINITE}, or give --min-entropy instead"
            )
        if self.sample_bits is None or self.sample_qber is None:
            raise InputError(
                f"--model {BB84_FINITE} needs --sample-bits and --sample-qber: the size and error rate of "
                "the parameter-estimation sample"
            )
        size = self._number("sample_bits", "--sample-bits")
        if not (size.is_integer() and 1 <= size <= _MAX_SAMPLE_BITS):
            raise InputError(f"--sample-bits must be a whole number from 1 to 2^53, not {size:.15g}")
        object.__setattr__(self, "sample_bits", int(size))
        if not 0 <= self._number("sample_qber", "--sample-qber") <= 0.5:
            raise InputError(
                f"--sample-qber must be a fraction from 0 to 0.5, such as 0.02 for 2%, not {self.sample_qber}"
            )

    def _number(self, field: str, flag: str) -> float:
        """Turn a field into a plain finite float, which is what the other node will receive."""
        value = getattr(self, field)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{flag} must be a number, not {type(value).__name__}")
        try:
            number = float(value) + 0.0  # the sum turns -0.0 into 0.0
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            raise InputError(f"{flag} must be a finite number, not {number}")
        object.__setattr__(self, field, number)
        return number


@dataclass(frozen=True, kw_only=True)
class Account:
    """output_bits = min_entropy_bits - discarded bits - leaked bits - hash_penalty_bits, or 0 if less.

    `min_entropy_bits` is the bound for the whole sifted key, before anything is taken off.
    """

    min_entropy_bits: int
    hash_penalty_bits: int
    output_bits: int


def secret_length(
    amplification: Amplification, *, key_bits: int, discarded_bits: int, leaked_bits: int
) -> Account:
    """The account of a sifted key of `key_bits`, which includes the `discarded_bits` of failed frames."""
    if not 0 <= discarded_bits <= key_bits or leaked_bits < 0:
        raise InputError(
            f"a key of {key_bits} bits cannot have {discarded_bits} discarded and {leaked_bits} leaked"
        )
    amplification.check(key_bits)
    if amplification.sample_bits is not None and amplification.sample_qber is not None:
        bound = _bb84_bound(
            int(key_bits), amplification.sample_bits, amplification.sample_qber, amplification.epsilon
        )
    else:
        bound = math.floor(amplification.min_entropy_bits or 0)
    penalty = _hash_penalty(amplification.epsilon)
    return Account(
        min_entropy_bits=bound,
        hash_penalty_bits=penalty,
        output_bits=max(0, bound - int(discarded_bits) - int(leaked_bits) - penalty),
    )


def _hash_penalty(epsilon: float) -> int:
    """ceil(2 log2(1 / epsilon)), which leaves the hash within epsilon / 2 of uniform."""
    return (math.ceil(1 / Fraction(epsilon) ** 2) - 1).bit_length()


def _bb84_bound(key_bits: int, sample_bits: int, sample_qber: float, epsilon: float) -> int:
    """floor(n (1 - h(Q + mu))) with mu^2 = (n + k) / (n k) * (k + 1) / k * ln(4 / epsilon).

    This bounds the min-entropy smoothed by epsilon / 4 (Tomamichel, Lim, Gisin and Renner, 2012).
    """
    if key_bits == 0:
        return 0
    with localcontext(Context(prec=_DIGITS, rounding=ROUND_HALF_EVEN, traps=[])):
        spread = Decimal((key_bits + sample_bits) * (sample_bits + 1)) / (key_bits * sample_bits**2)
        rate = Decimal(sample_qber) + (spread * (4 / Decimal(epsilon)).ln()).sqrt()
        if 2 * rate >= 1:
            return 0
        entropy = -(rate * rate.ln() + (1 - rate) * (1 - rate).ln()) / Decimal(2).ln()
        return max(0, math.floor(key_bits * (1 - entropy) - _ROUNDING_MARGIN))
