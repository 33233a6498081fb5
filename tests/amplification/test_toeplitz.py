import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from amplification.hash_fingerprint import fingerprint
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError
from qrecon_common.crypto import convolution, toeplitz
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS, seed_bits, toeplitz_hash
from qrecon_common.jit.target import CARRYLESS_PATH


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


@pytest.mark.parametrize("output_bits", [1, 7, 100, 129, 1024, 1500, 2871, 2993, 3000])
@pytest.mark.parametrize(("module", "limit"), [(convolution, "MAX_LENGTH"), (toeplitz, "_UNCUT_WORDS")])
def test_a_tiled_product_matches_the_naive_product(monkeypatch, module, limit, output_bits):
    monkeypatch.setattr(module, limit, 16)
    key, seed = draw(3001, output_bits)
    assert fast(key, seed, output_bits) == naive(key, seed, output_bits)


@pytest.mark.parametrize("output_bits", [96, 100])
@pytest.mark.parametrize("input_bits", [484, 485, 511, 512, 513, 514])
def test_tiling_starts_as_soon_as_the_seed_outgrows_the_transform(monkeypatch, input_bits, output_bits):
    monkeypatch.setattr(convolution, "MAX_LENGTH", 16)
    key, seed = draw(input_bits, output_bits)
    assert fast(key, seed, output_bits) == naive(key, seed, output_bits)


@pytest.mark.parametrize("rows", [1, 2**12, 2**23 + 1, 2**24, 2**25 - 5000])
def test_the_longest_keys_tiles_cover_its_matrix_and_fit_their_transforms(rows):
    columns = MAX_INPUT_BITS // convolution.WORD_BITS + 1 - rows
    tiles = list(toeplitz._tiles(rows, columns))
    assert sum(height * width for _, height, _, width, _ in tiles) == rows * columns
    for top, height, first, width, length in tiles:
        assert top + height <= rows and first + width <= columns
        assert height + width <= length <= convolution.MAX_LENGTH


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


def test_the_longest_transform_adds_up_the_columns_that_the_key_selects():
    bits = convolution.MAX_LENGTH * convolution.WORD_BITS
    size, chosen = bits // 16, [0, 1_234_567, bits // 16 - 1]
    seed = Key.from_bytes(np.random.default_rng(2).bytes(2 * size), bits - 1)
    key = np.zeros(2 * size, np.uint8)
    key[chosen] = 1
    # Column 8c + 7 starts 8c + 7 bits before the seed's end, which is a whole byte, and wraps round.
    late = seed.packed >> 7, seed.packed << 1
    wrapped = np.concatenate([seed.packed[size:], late[1][:size] | late[0][1 : size + 1]])
    wrapped[size - 1] |= late[0][0]
    expected = np.bitwise_xor.reduce([wrapped[size - 1 - byte :][:size] for byte in chosen])
    assert toeplitz_hash(Key(packed=key, length=bits), seed, bits // 2) == Key(
        packed=expected, length=bits // 2
    )


def test_the_output_is_the_first_releases():
    assert fingerprint() == "abefe930767517b7"


@pytest.mark.parametrize(("cpu", "path"), [("haswell", "pclmulqdq"), ("generic", "generic")])
def test_every_carryless_path_gives_the_same_bytes(cpu, path):
    if CARRYLESS_PATH in ("generic", path) or (CARRYLESS_PATH, cpu) == ("pmull", "haswell"):
        pytest.skip(f"this machine's own path is {CARRYLESS_PATH}")
    script = Path(__file__).with_name("hash_fingerprint.py")
    output = subprocess.check_output([sys.executable, script], env=os.environ | {"NUMBA_CPU_NAME": cpu})
    assert json.loads(output) == [path, fingerprint()]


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


def test_any_array_of_key_bytes_takes_the_one_compiled_kernel():
    key, seed = (Key.from_bits(bits) for bits in draw(999, 400))
    strided = Key(packed=key.packed.repeat(2)[::2], length=999)
    read_only = Key(packed=np.frombuffer(seed.packed.tobytes(), np.uint8), length=998)
    assert toeplitz_hash(strided, read_only, np.int32(400)) == toeplitz_hash(key, seed, 400)
    assert len(convolution.add_tile.signatures) == 1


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
