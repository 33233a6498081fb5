"""Which keys are refused or warned about, and that the ceiling on their entropy is a true one."""

import itertools
import math
import re
from collections import Counter

import numpy as np
import pytest

from qrecon.formats.keys import read_key
from qrecon_common.base.bits import Key
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.base.errors import InputError
from qrecon_common.security.amplification import Amplification, secret_length
from qrecon_common.security.screening import descriptions, repeats
from qrecon_common.security.screening.randomness import examine

SIZE = 200_000


def random_bits(size, ones=0.5, seed=1):
    return (np.random.default_rng(seed).random(size) < ones).astype(np.uint8)


def noisy(bits, rate=0.05):
    return bits ^ random_bits(bits.size, rate, seed=99)


def periodic(period, size=SIZE):
    return np.resize(random_bits(period), size)


def twice(change):
    half = random_bits(SIZE // 2 + 1)
    return np.concatenate([half, change(half)])


def as_text(ending):
    text = "".join(f"{bit}{ending}" for bit in random_bits(SIZE // 8 // (1 + len(ending))))
    return np.unpackbits(np.frombuffer(text.encode(), np.uint8))


def stuck(start, stop, value=0):
    bits = random_bits(SIZE)
    bits[start:stop] = value
    return bits


def shuffled_copy():
    half = random_bits(SIZE // 2)
    pieces = np.array_split(half, 47)
    order = np.random.default_rng(2).permutation(47)
    return np.concatenate([half, *(pieces[at] ^ np.uint8(at % 2) for at in order)])


def examined(bits):
    return examine(Key.from_bits(bits))


def warnings(bits):
    return " ".join(examined(bits).warnings())


def refusal(bits, bound, prepared=False):
    with pytest.raises(InputError) as caught:
        examined(bits).check(bound=bound, prepared=prepared)
    return str(caught.value)


# The bits, the source's entropy, a claim to refuse (both as shares of the length), and the cause.
POOR = {
    "zeros": (lambda: np.zeros(SIZE, np.uint8), 0, 0.001, "biased"),
    "bias": (lambda: random_bits(SIZE, 0.37), binary_entropy(0.37), 0.955, "about 63%"),
    "stuck": (lambda: stuck(30_011, 50_011), 0.9, 0.902, "stretches"),
    "opposite biases": (
        lambda: random_bits(SIZE, 0.3) ^ (np.arange(SIZE) // 9000 % 2),
        0.88,
        0.9,
        "stretches",
    ),
    "sticky": (lambda: np.cumsum(random_bits(SIZE, 0.3)) % 2, binary_entropy(0.3), 0.885, "neighbouring"),
    "alternating": (lambda: np.arange(SIZE) % 2, 0, 0.001, "neighbouring"),
    "text": (lambda: as_text(""), 1 / 8, 0.128, "bytes are uneven"),
    "lines": (lambda: as_text("\r\n"), 1 / 24, 0.046, "bytes are uneven"),
    "unpacked": (lambda: np.unpackbits(random_bits(SIZE // 8)), 1 / 8, 0.128, "bytes are uneven"),
    "period 37": (lambda: periodic(37), 37 / SIZE, 0.002, "distance of 37 bits"),
    "period 1754": (lambda: periodic(1754), 1754 / SIZE, 0.011, "distance of 1,754 bits"),
    "period 30011": (lambda: periodic(30_011), 0.15, 0.152, "distance of 30,011 bits"),
    "noisy period": (lambda: noisy(periodic(1754), 0.2), binary_entropy(0.2), 0.91, "of 1,754 bits"),
    "inverted copy": (lambda: twice(lambda half: 1 - half), 0.5, 0.502, "distance of 100,001 bits"),
    "noisy copy": (lambda: twice(lambda half: noisy(half, 0.1)), 0.734, 0.74, "distance of 100,001 bits"),
    "many copies": (shuffled_copy, 0.5, 0.56, "among others"),
}


@pytest.mark.parametrize("name", POOR)
def test_the_ceiling_is_just_above_a_poor_sources_entropy(name):
    make, entropy, claim, cause = POOR[name]
    bits = make()
    message = refusal(bits, int(claim * bits.size))
    assert cause in message and "without amplification" in message and "format" in message
    assert cause in warnings(bits)
    # A typical key's surprise strays from the entropy by a few of its standard deviations.
    examined(bits).check(bound=int(entropy * bits.size) - 800 * (entropy > 0.7), prepared=False)


@pytest.mark.parametrize(
    "bits", [np.zeros(SIZE), periodic(1754, 50_000), noisy(periodic(1754, 50_000), 0.02)]
)
def test_the_bb84_model_does_not_certify_a_dead_or_looping_source(bits):
    model = Amplification(model="bb84-finite", sample_bits=20_000, sample_qber=0.02)
    bound = secret_length(model, key_bits=bits.size, discarded_bits=0, leaked_bits=0).min_entropy_bits
    assert "cannot hold" in refusal(bits, bound, prepared=True)


def test_random_keys_pass_at_their_full_length_without_a_warning():
    for seed, size in enumerate([0, 1, 63, 64, 72, 128, 256, 539, 4096, 10_000] * 30 + [1_000_000]):
        examination = examined(random_bits(size, seed=seed))
        examination.check(bound=size, prepared=True)
        assert not examination.warnings()
        assert examination.ceiling >= size + 30


def test_a_bound_above_the_length_is_refused():
    assert "key of 100 bits" in refusal(random_bits(100), 101)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_prepared_key_is_refused_at_hoeffdings_limit(sign):
    size = 10_007
    most = math.floor(size / 2 + math.sqrt(size * math.log(2**41) / 2))
    within, beyond = (
        np.random.default_rng(1).permutation(np.arange(size) < ones)[::sign] ^ (sign < 0)
        for ones in (most, most + 1)
    )
    examined(within).check(bound=size // 2, prepared=True)
    examined(beyond).check(bound=size // 2, prepared=False)
    assert "needs unbiased bits" in refusal(beyond, size // 2, prepared=True)


@pytest.mark.parametrize("bits", [np.zeros(SIZE, np.uint8), random_bits(SIZE, 0.2), stuck(0, 90_000)])
def test_messages_do_not_tell_a_key_from_its_inverse(bits):
    assert warnings(bits) == warnings(1 - bits)
    assert refusal(bits, SIZE) == refusal(1 - bits, SIZE)
    assert refusal(bits, 1, prepared=True) == refusal(1 - bits, 1, prepared=True)


def test_the_ceiling_is_shown_only_coarsely():
    first, second = periodic(1754) ^ stuck(50_000, SIZE), periodic(1754) ^ stuck(50_500, SIZE)
    assert examined(first).ceiling != examined(second).ceiling
    assert refusal(first, SIZE) == refusal(second, SIZE)
    assert "30% of its length" in refusal(first, SIZE)
    assert not re.search(r"\b\d+\b", repr(examined(first)))


def test_a_flaw_too_slight_for_a_warning_is_named_in_a_refusal():
    bits = random_bits(SIZE, 0.52)
    assert not warnings(bits)
    assert "biased" in refusal(bits, SIZE)


def test_real_keys_pass_with_a_modest_bound(shared_keys):
    files = [path for path in shared_keys.glob("*/*") if path.name != "SOURCE.txt"]
    assert files
    for path in files:
        key = read_key(path).key
        examination = examine(key)
        examination.check(bound=int(0.8 * key.length), prepared=False)
        assert bool(examination.warnings()) == (path.name == "Bob_Sifted_File.txt"), path.name


@pytest.mark.parametrize("ones", [0.37, 0.9, 0.01])
def test_bias_is_not_taken_for_anything_else(ones):
    (warning,) = examined(random_bits(SIZE, ones)).warnings()
    assert f"about {max(ones, 1 - ones):.0%}" in warning


@pytest.mark.parametrize("period", [5003, 17_001, 4_500_001])
def test_a_long_key_that_repeats_is_refused(period):
    first = np.unpackbits(np.frombuffer(np.random.default_rng(1).bytes(period // 8 + 1), np.uint8))[:period]
    assert f"distance of {period:,} bits" in refusal(np.resize(first, 9_000_000), period + 1000)


def test_short_repeats_warn():
    assert "distance of 1,001 bits" in warnings(noisy(periodic(1001, 5005)))
    bits = random_bits(1_000_000)
    bits[900_003:901_003] = bits[200_000:201_000]
    assert "distance of 700,003 bits" in warnings(bits)


@pytest.mark.parametrize("value", [0, 1])
def test_a_short_stuck_stretch_warns(value):
    assert "stretches of one value" in warnings(stuck(5000, 5200, value))


def slow_by_blocks(weights, span):
    size, weight = 64 * len(weights), sum(weights)
    options = [math.log2(4 / 3) + size, 3 + math.log2((size + 1) * math.comb(size, weight))]
    if span > 1:
        part = span // 8
        options.append(
            3 + sum(slow_by_blocks(weights[at : at + part], part) for at in range(0, len(weights), part))
        )
    return min(options)


@pytest.mark.parametrize(("words", "span"), [(1, 8), (8, 8), (9, 64), (64, 64), (203, 512)])
def test_blocks_match_their_definition(words, span):
    random = np.random.default_rng(words)
    for run in (1, 5, 20, 300):
        rates = np.repeat(random.choice([0, 0.2, 0.5, 0.5, 1], words), run)[:words]
        weights = random.binomial(64, rates).astype(np.uint8)
        assert descriptions.by_blocks(weights) == pytest.approx(slow_by_blocks(weights.tolist(), span))


def test_blocks_obey_krafts_inequality():
    total = sum(
        math.comb(64, first) * math.comb(64, second) * 2 ** -descriptions.by_blocks(np.uint8([first, second]))
        for first, second in itertools.product(range(65), repeat=2)
    )
    assert 0.7 < total <= 1


@pytest.mark.parametrize("mask", [0, 0xFF])
def test_bytes_match_their_definition(mask):
    data = np.packbits(random_bits(8000, 0.8)).tobytes()
    seen, totals, length = Counter(), Counter(), 0.0
    for before, byte in itertools.pairwise(b"\0" + data):
        length -= math.log2((seen[before & mask, byte] + 1 / 16) / (totals[before & mask] + 16))
        seen[before & mask, byte] += 1
        totals[before & mask] += 1
    assert descriptions.by_bytes(np.frombuffer(data, np.uint8), mask) == pytest.approx(length)


def test_residues_match_their_definition():
    bits = random_bits(640)
    words = np.frombuffer(np.packbits(bits).tobytes(), "<u8")
    for distance in range(1, 640):
        residue = bits ^ np.pad(bits, (distance, 0))[:640]
        assert np.array_equal(repeats.residue_weights(words, distance), residue.reshape(-1, 64).sum(axis=1))


def test_a_copy_never_draws_on_later_bits():
    found = 0
    for period in range(8, 64):
        words = np.frombuffer(np.packbits(periodic(period, 4096)).tobytes(), "<u8")
        copies, distance = repeats.find_copies(words, np.bitwise_count(words), 30.0)
        found += copies
        assert distance > 0 or not copies
    assert found


def test_read_only_unaligned_and_strided_keys_need_no_more_compiling():
    packed = np.packbits(periodic(301, 4096))
    forms = [np.frombuffer(packed.tobytes(), np.uint8), np.pad(packed, (1, 0))[1:], np.repeat(packed, 2)[::2]]
    assert len({examine(Key(packed=form, length=4096)).ceiling for form in [packed, *forms]}) == 1
    assert packed.flags.writeable
    for kernel in (
        descriptions.by_blocks,
        descriptions.by_bytes,
        repeats.find_copies,
        repeats.residue_weights,
    ):
        assert len(kernel.signatures) == 1
