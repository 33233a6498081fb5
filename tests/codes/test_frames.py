import numpy as np
import pytest

from qrecon.lab.simulation import simulate_keys
from qrecon_bob.qber.forecast import Forecast, Tracker
from qrecon_bob.schemes.outcomes import GiveUp, NeedRows
from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_bob.schemes.rate_adaptive.graph import Graph
from qrecon_bob.schemes.rate_adaptive.posterior import qber_posterior
from qrecon_bob.schemes.rate_adaptive.profiles import PILOT_BITS, PROFILES, next_frame_bits, plan_opening
from qrecon_common.base.bits import Key
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.codes.interleave import frame_words, pack_words
from qrecon_common.codes.rate_adaptive import rate_adaptive_set, run_parities
from qrecon_common.codes.shape import Shape

BLIND = Tracker(None).forecast()


def known(qber):
    return Forecast(qber=qber, variance=0.0)


def reconcile(alice, bob, forecast, profile="balanced", budget=0.8):
    """(the last outcome, the decoder, rounds of syndromes)"""
    most_rows = int(budget * alice.length) // 32
    opening = plan_opening(PROFILES[profile], alice.length, forecast, most_rows)
    assert opening.shape.valid
    matrices, words = rate_adaptive_set(opening.shape), frame_words(alice, opening.shape.columns)
    decoder = RateAdaptiveDecoder(
        matrices, bob, profile=PROFILES[profile], forecast=forecast, threshold=0.11, most_rows=most_rows
    )
    outcome, rounds = NeedRows(rows=opening.rows), 0
    while isinstance(outcome, NeedRows):
        assert decoder.graph.rows < outcome.rows <= most_rows
        decoder.graph.add_rows(matrices.syndrome(words, decoder.graph.rows, outcome.rows))
        outcome, rounds = decoder.advance(), rounds + 1
    return outcome, decoder, rounds


def average(bits, qber, forecast, profile, frames):
    """(f from the syndromes alone, rounds a frame), of frames that must all decode."""
    leaked = needed = rounds = 0
    for seed in range(frames):
        alice, bob = simulate_keys(bits, qber, seed)
        outcome, decoder, taken = reconcile(alice, bob, forecast, profile)
        assert outcome.frame == alice
        leaked, rounds = leaked + 32 * decoder.graph.rows, rounds + taken
        needed += bits * binary_entropy(sum(outcome.tally.errors) / bits)
    return leaked / needed, rounds / frames


@pytest.mark.parametrize(
    ("profile", "limits", "most_rounds"),
    [
        ("efficient", (1.19, 1.11, 1.10, 1.09, 1.07, 1.07), 3),
        ("balanced", (1.24, 1.16, 1.15, 1.14, 1.13, 1.13), 1.5),
        ("fast", (1.33, 1.28, 1.26, 1.25, 1.25, 1.25), 1.5),
    ],
)
def test_each_profile_keeps_its_efficiency_across_the_range(profile, limits, most_rounds):
    for qber, limit in zip((0.002, 0.01, 0.02, 0.033, 0.07, 0.11), limits, strict=True):
        efficiency, rounds = average(PROFILES[profile].frame_bits, qber, known(qber), profile, 6)
        assert 1 < efficiency < limit, qber
        assert rounds <= most_rounds, qber


def test_a_short_key_with_a_hint():
    efficiency, rounds = average(10_000, 0.02, Tracker(0.02).forecast(), "efficient", 100)
    assert efficiency < 1.19
    assert rounds < 2.5


@pytest.mark.parametrize("bits", [256, 257, 1000, 4097, PILOT_BITS])
@pytest.mark.parametrize("qber", [0.0, 0.04])
def test_short_frames_and_identical_keys_decode_blind(bits, qber):
    alice, bob = simulate_keys(bits, qber, 2)
    outcome, _, rounds = reconcile(alice, bob, BLIND)
    assert outcome.frame == alice
    assert sum(outcome.tally.errors) == np.count_nonzero(alice.to_bits() != bob.to_bits())
    assert qber or rounds == 1


@pytest.mark.parametrize("expected", [0.0, 0.01])
def test_a_frame_far_above_its_forecast_still_decodes(expected):
    efficiency, rounds = average(1 << 17, 0.06, Tracker(expected).forecast(), "balanced", 2)
    assert efficiency < (1.45 if expected else 2)
    assert rounds <= 12


@pytest.mark.parametrize("qber", [0.37, 0.5])
def test_unrelated_keys_are_given_up_without_decoding(qber):
    outcome, decoder, rounds = reconcile(*simulate_keys(PILOT_BITS, qber, 1), BLIND)
    assert (outcome, decoder.iterations) == (GiveUp.THRESHOLD, 0)
    assert rounds <= 6
    assert decoder.estimate > 0.11


def test_a_frame_ends_at_its_budget():
    outcome, decoder, _ = reconcile(*simulate_keys(PILOT_BITS, 0.05, 1), BLIND, budget=0.25)
    assert (outcome, decoder.graph.rows) == (GiveUp.BUDGET, PILOT_BITS // 128)
    assert plan_opening(PROFILES["fast"], PILOT_BITS, BLIND, 2) is None


def test_unequal_error_rates_save_syndromes():
    generator = np.random.default_rng(1)
    bits = generator.integers(0, 2, 1 << 16)
    alice, bob = (
        Key.from_bits(bits ^ (generator.random(bits.size) < 0.005 + 0.05 * bits)),
        Key.from_bits(bits),
    )
    rows = []
    for share in (0.5, 0.055 / 0.06):
        outcome, decoder, _ = reconcile(alice, bob, Forecast(qber=0.03, variance=0.0, errors_on_ones=share))
        assert outcome.frame == alice
        rows.append(decoder.graph.rows)
    assert rows[1] < 0.93 * rows[0]


def test_the_split_form_holds_the_parity_of_the_errors_on_every_run():
    matrices = rate_adaptive_set(Shape(family=1, columns=256, base_rows=32))
    alice, bob = np.random.default_rng(1).integers(0, 2**32, (2, 256), np.uint32)
    graph = Graph(matrices, bob)
    for end in (20, 45, 46, 130, 256):
        graph.add_rows(matrices.syndrome(alice, graph.rows, end))
        if end in (45, 130):
            graph.add_repair(matrices.repair_syndrome(alice, graph.repairs))
        assert graph.targets.size == end + 2 * graph.repairs
        expected = run_parities(matrices.edges, graph.bounds[:-1], graph.bounds[1:], alice ^ bob)
        assert np.array_equal(graph.targets, expected)
    with pytest.raises(ValueError, match="256 rows"):
        graph.add_rows(np.zeros(1, np.uint32))


def test_a_chain_of_wrong_weak_columns_is_freed_without_more_rows():
    matrices = rate_adaptive_set(Shape(family=0, columns=2048, base_rows=800))
    edges, rows = (
        matrices.edges[: matrices.ends[799]],
        np.repeat(np.arange(800), (matrices.ends - matrices.starts)[:800]),
    )
    shift = {(row, edge // 32): edge % 32 for row, edge in zip(rows.tolist(), edges.tolist(), strict=True)}
    errors, check = np.zeros((2048, 32), np.uint8), 0
    for column in range(10, 17):
        lane = (check + shift[column, column]) % 32
        errors[column, lane], check = 1, (lane - shift[column + 1, column]) % 32
    words = pack_words(errors.ravel())
    graph = Graph(matrices, np.zeros_like(words))
    graph.add_rows(matrices.syndrome(words, 0, 800))
    graph.start((0.055, 0.055), graph.words)
    assert not graph.iterate(most_iterations=50, patience=50, gain=0.0)[0]
    assert graph.leave_trapping_set()[0]
    assert np.array_equal(graph.errors, words)


@pytest.mark.parametrize("profile", PROFILES)
def test_the_estimate_is_unbiased_and_its_deviation_is_honest(profile):
    bits, qber, generator = 1 << 16, 0.02, np.random.default_rng(1)
    opening = plan_opening(PROFILES[profile], bits, known(qber), bits)
    matrices, scores = rate_adaptive_set(opening.shape), []
    for _ in range(200):
        errors = generator.random(bits) < qber
        graph = Graph(matrices, pack_words(errors))
        graph.add_rows(np.zeros(opening.rows, np.uint32))
        posterior = qber_posterior(graph, bits, Forecast(qber=qber, variance=1.0), 0.11)
        scores.append((posterior.estimate - errors.mean()) / posterior.deviation)
    assert abs(np.mean(scores)) < 0.3
    assert 0.8 < np.std(scores) < 1.25


@pytest.mark.parametrize("profile", PROFILES.values())
def test_frames_cover_any_key_and_leave_no_short_tail(profile):
    for bits in (256, 3 * PILOT_BITS - 1, 3 * PILOT_BITS, profile.frame_bits + PILOT_BITS + 1, 5_000_001):
        frames = []
        while left := bits - sum(frames):
            frames.append(next_frame_bits(profile, left, pilot=not frames))
            assert plan_opening(profile, frames[-1], BLIND, frames[-1]).shape.valid
        assert min(frames) >= min(bits, PILOT_BITS)
        assert all(length % 8 == 0 for length in frames[:-1])


def test_the_fast_profile_keeps_its_set_while_that_is_a_little_short_of_rows():
    fast, bits = PROFILES["fast"], 1 << 18
    last = plan_opening(fast, bits, known(0.02), bits).shape
    again, fresh = (plan_opening(fast, bits, known(0.021), bits, shape) for shape in (last, None))
    assert again.shape == last != fresh.shape and again.rows == fresh.rows
    for size, qber in ((bits, 0.018), (bits, 0.025), (bits + 20_000, 0.02)):
        assert plan_opening(fast, size, known(qber), bits, last).shape != last
