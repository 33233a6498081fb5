"""What is said about two halves that do not line up."""

import numpy as np
import pytest

from qrecon.formats.keys import diagnose
from qrecon_common.base.bits import Key


def random_bits(size, ones=0.5, seed=1):
    return (np.random.default_rng(seed).random(size) < ones).astype(np.uint8)


def noisy(bits, rate=0.05):
    return bits ^ random_bits(bits.size, rate, seed=99)


def diagnosis(alice, bob):
    return diagnose(Key.from_bits(alice), Key.from_bits(bob))


MISTAKES = {
    "inverted": lambda bits: 1 - bits,
    "--bit-order lsb.": lambda bits: bits.reshape(-1, 8)[:, ::-1].ravel(),
    "--bit-order msb32le": lambda bits: bits.reshape(-1, 4, 8)[:, ::-1].ravel(),
    "--bit-order lsb32be": lambda bits: bits.reshape(-1, 32)[:, ::-1].ravel(),
    "reverse order": lambda bits: bits[::-1],
    "offset by 1 bit, so drop that many from the start of Bob's": lambda bits: np.roll(bits, 1),
    "offset by 37 bits, so drop that many from the start of Alice's": lambda bits: bits[37:],
    "Alice's; and one side's bits are inverted": lambda bits: 1 - bits[3:],
    "Bob's has 5 bits more at the end": lambda bits: np.pad(bits, (0, 5)),
    "then offset by 1 bit: Bob's side lost": lambda bits: np.delete(bits, bits.size // 2),
    "eight times": np.unpackbits,
}


@pytest.mark.parametrize("expected", MISTAKES)
@pytest.mark.parametrize(("size", "ones"), [(1024, 0.5), (20_000, 0.37)])
def test_mistakes_are_named(expected, size, ones):
    alice = random_bits(size, ones)
    assert expected in diagnosis(alice, MISTAKES[expected](noisy(alice)))


def test_keys_longer_than_the_window():
    alice = random_bits(400_000)
    assert "offset by 200,000 bits" in diagnosis(alice, noisy(alice)[200_000:])
    assert "reverse order" in diagnosis(alice, noisy(alice)[::-1])


@pytest.mark.parametrize("size", [0, 3, 256, 10_000])
@pytest.mark.parametrize("ones", [0.5, 0.1, 0.0])
def test_no_cause_is_invented(size, ones):
    alice = random_bits(size, ones)
    for bob in (alice, noisy(alice), noisy(alice, 0.2), noisy(alice, 0.37), random_bits(size, ones, seed=2)):
        assert diagnosis(alice, bob) is None
