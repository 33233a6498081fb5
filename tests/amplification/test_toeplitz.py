import numpy as np
import pytest

from qrecon_common.bits import Key
from qrecon_common.crypto import convolution, toeplitz
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS, seed_bits, toeplitz_hash
from qrecon_common.errors import InputError


def draw(input_bits, output_bits):
    rng = np.random.default_rng([input_bits, output_bits])
    return (
        rng.integers(0, 2, input_bits, np.uint8),
        rng.integers(0, 2, seed_bits(input_bits, output_bits), np.uint8),
    )


def fast(key, seed, output_bits):
    return toeplitz_hash(Key.from_bits(key), Key.from_bits(seed), output_bits)


def naive_bit(key, seed, output_bits, row):
    """One output bit, straight from the specification."""
    columns = key.size - output_bits
    diagonals = seed[(row - np.arange(columns)) % max(seed.size, 1)]
    return (np.count_nonzero(diagonals & key[:columns]) + int(key[columns + row])) % 2


def naive(key, seed, output_bits):
    return Key.from_bits([naive_bit(key, seed, output_bits, row) for row in range(output_bits)])


def test_the_documented_example():
    key, seed = [1, 0, 1, 1, 0, 0, 1, 0], [1, 1, 0, 1, 0, 0, 1]
    assert fast(key, seed, 3).to_bits().tolist() == [1, 1, 0]


def test_every_small_shape_matches_the_naive_product():
    for input_bits in [*range(20), 32, 33, 34, 64, 65, 66]:
        for output_bits in range(input_bits + 1):
            key, seed = draw(input_bits, output_bits)
            assert fast(key, seed, output_bits) == naive(key, seed, output_bits)


@pytest.mark.parametrize("output_bits", [1, 7, 100, 129, 500, 871, 993, 1000])
def test_a_tiled_product_matches_the_naive_product(monkeypatch, output_bits):
    monkeypatch.setattr(convolution, "MAX_LENGTH", 256)
    monkeypatch.setattr(toeplitz, "_PIECE_BITS", 24)
    key, seed = draw(1001, output_bits)
    assert fast(key, seed, output_bits) == naive(key, seed, output_bits)


@pytest.mark.parametrize("input_bits", [256, 257, 258, 259])
def test_tiling_starts_as_soon_as_the_seed_outgrows_the_transform(monkeypatch, input_bits):
    monkeypatch.setattr(convolution, "MAX_LENGTH", 256)
    key, seed = draw(input_bits, 100)
    assert fast(key, seed, 100) == naive(key, seed, 100)


def test_matches_randextract():
    from galois import GF2
    from randextract import ModifiedToeplitzHashing

    for input_bits, output_bits in [(8, 3), (1025, 1), (4097, 4000), (100_003, 61_234)]:
        key, seed = draw(input_bits, output_bits)
        reference = ModifiedToeplitzHashing(input_bits, output_bits)
        assert reference.seed_length == seed.size
        expected = np.asarray(reference.extract(GF2(key), GF2(seed)))
        assert fast(key, seed, output_bits) == Key.from_bits(expected)


def test_a_long_key_matches_the_naive_product_on_sampled_rows():
    output_bits = 1_500_001
    key, seed = draw(2_200_003, output_bits)
    output = fast(key, seed, output_bits).to_bits()
    rows = [0, 2**20 - 1, 2**20, output_bits - 1, *np.random.default_rng(1).integers(0, output_bits, 36)]
    assert output[rows].tolist() == [naive_bit(key, seed, output_bits, row) for row in rows]


def test_the_longest_transform_counts_exactly():
    """Ones against nearly all ones gives the largest counts that can occur."""
    convolver = convolution.Convolver(convolution.MAX_LENGTH)
    convolver.left[:] = convolver.right[:] = 1
    convolver.left[[5, 20_000_001]] = convolver.right[777] = 0
    convolver.run()
    # Three terms drop out of each sum, but only two where a pair of zeros meets.
    assert np.flatnonzero(convolver.left != convolution.MAX_LENGTH - 3).tolist() == [782, 20_000_778]
    assert convolver.left[782] == convolver.left[20_000_778] == convolution.MAX_LENGTH - 2


def test_the_family_is_two_universal():
    """By linearity, two keys collide when their difference hashes to zero: for at most 2^-m of the seeds."""
    seeds = [[(value >> bit) & 1 for bit in range(4)] for value in range(16)]
    for difference in range(1, 32):
        key = [(difference >> bit) & 1 for bit in range(5)]
        assert sum(not fast(key, seed, 2).packed.any() for seed in seeds) <= 4


def test_inputs_are_left_alone():
    key, seed = (Key.from_bits(bits) for bits in draw(999, 400))
    toeplitz_hash(key, seed, 400)
    assert [key, seed] == [Key.from_bits(bits) for bits in draw(999, 400)]


def test_wrong_lengths_are_refused():
    key, seed = draw(100, 40)
    with pytest.raises(InputError, match="seed of 99 bits, not 98"):
        fast(key, seed[:-1], 40)
    for output_bits in (-1, 101):
        with pytest.raises(InputError, match="ask for 0 to 100 bits"):
            fast(key, seed, output_bits)
    huge = Key(packed=np.zeros(MAX_INPUT_BITS // 8 + 1, np.uint8), length=MAX_INPUT_BITS + 1)
    with pytest.raises(InputError, match="too long to amplify"):
        toeplitz_hash(huge, huge, 5)
