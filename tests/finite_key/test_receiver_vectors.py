"""The bounds for passive and unequal receivers, against reference values and against their formulas."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from qrecon import Source
from qrecon_common.security.bounds import receivers
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.bounds.dependent import DependentTails
from qrecon_common.security.bounds.tails import FLOATS

VECTORS = json.loads(Path(__file__).with_name("receiver_vectors.json").read_text())
PASSIVE = {"receiver": "passive", "assume": ["no-detector-memory"]}
_, TAILS = receivers.tails_for(1e-10, FLOATS)
cnt, up, low = TAILS.count_above, TAILS.mean_above, TAILS.mean_below


def of_model(name):
    return [each for each in VECTORS["models"] if each["model"] == name]


def decoy_case(vector, **changes):
    given = vector["inputs"]
    ranges = list(zip(given["intensities_low"], given["intensities_high"], strict=True))
    settings = {
        "protocol": "decoy-bb84",
        "intensities": [(least + most) / 2 for least, most in ranges],
        "intensity_tolerance": round((ranges[0][1] - ranges[0][0]) / sum(ranges[0]), 9),
        "probabilities": given["probabilities"],
        "detector_mismatch": given["D"],
        "dark_count_probability": given["dark"],
        "epsilon": given["epsilon"],
    }
    if vector["model"] == "passive":
        settings |= PASSIVE | {
            "splitter": given["q"],
            "key_basis_probability": given["a"],
            "pulses": given["pulses"],
        }
    names = "key", "test", "test_errors", "sample", "sample_errors", "cross"
    return Source(**settings | changes).model, Counts(*(given[name] for name in names))


def phase_error(rho, ratio, errors, rounds, sampled=0):
    a, b = (rho**-0.5 + 1) / 2, (rho**-0.5 - 1) / 2
    return cnt((a * math.sqrt(ratio * up(errors)) + b * math.sqrt(up(rounds + sampled))) ** 2) / rounds


def beta(rho, q):
    return (1 - rho * (1 - q)) ** 2 / (2 * rho**2 * q * (1 - q))


def assert_gives(found, expected):
    """Chernoff's bounds are iterated to a ten-thousandth of their margin, and always stop on the safe
    side."""
    assert found.good_rounds == pytest.approx(expected["s"], rel=1e-6)
    assert found.phase_error == pytest.approx(expected["phi"], rel=1e-5)
    assert expected["H"] - 5 <= found.min_entropy_bits <= expected["H"]


@pytest.mark.parametrize("vector", VECTORS["tails"])
def test_the_tails(vector):
    tails, x = DependentTails(FLOATS, vector["L"]), vector["x"]
    found = tails.count_above(x), tails.mean_above(x), tails.mean_below(x)
    assert found == pytest.approx((vector["cnt"], vector["up"], vector["low"]), rel=1e-9)


@pytest.mark.parametrize("vector", of_model("active") + of_model("passive"))
def test_decoy_states(vector):
    model, counts = decoy_case(vector)
    given, expected = vector["inputs"], vector["outputs"]
    if not model.own_proof:
        # Equal detectors and exact intensities keep the published proof, which gives more.
        assert expected["H"] < model.estimate(counts).min_entropy_bits < 1.03 * expected["H"]
        model = replace(model, detector_mismatch=1e-15)
    found = model.estimate(counts)
    assert found.single_photon_key == pytest.approx(vector["intermediate"]["s1K"], rel=1e-6)
    assert found.single_photon_errors == pytest.approx(vector["intermediate"]["v1"], rel=1e-5)
    assert model.forecast(counts).min_entropy_bits == pytest.approx(found.min_entropy_bits, abs=1)
    if not given["sigma"]:
        assert_gives(found, expected)
        return
    # The reference samples each round independently. A sample of fixed size costs a little more.
    rho, ratio = 0.95 / 1.05, given["a"] * given["q"] / (1 - given["a"]) / (1 - given["q"])
    rounds, errors = found.good_rounds, found.single_photon_errors
    assert rounds == pytest.approx(expected["s"], rel=1e-6)
    assert phase_error(rho, ratio * (1 - given["sigma"]), errors, rounds) == pytest.approx(
        expected["phi"], rel=1e-5
    )
    assert found.phase_error == pytest.approx(phase_error(rho, ratio, errors, rounds, sum(counts.sample)))
    assert found.min_entropy_bits < expected["H"]


def pairs_case(given, **changes):
    settings = {"detector_mismatch": given["DA"], "splitter": [given["qA"], given["qB"]], **PASSIVE}
    source = Source(protocol="bbm92", dark_count_probability=given["dark"], **settings | changes)
    crosses = {"cross": [given["xB"]], "alice_cross": [given["xA"]], "key_arm": [given["WA"], given["WB"]]}
    return source.model, Counts([given["nK"]], [10**6], [given["mT"]], **crosses)


@pytest.mark.parametrize("vector", of_model("pairs"))
def test_entangled_pairs(vector):
    model, counts = pairs_case(vector["inputs"])
    assert_gives(model.estimate(counts), vector["outputs"])


def test_two_unlike_receivers_and_stated_singles():
    given = of_model("pairs")[1]["inputs"] | {"qA": 0.8, "qB": 0.4}
    model, counts = pairs_case(given, singles=[1e9, 1])
    rho = 0.95 / 1.05
    good = given["nK"] - cnt(2 * 6e-7 * 1e9) - cnt(2 * 6e-7 * given["WB"])
    good -= cnt(beta(rho, 0.8) * up(given["xA"])) + cnt(beta(rho, 0.4) * up(given["xB"]))
    found = model.estimate(counts)
    assert found.good_rounds == pytest.approx(good)
    assert found.phase_error == pytest.approx(phase_error(rho**2, 4 * 0.4 / 0.6, given["mT"], good))


def test_single_photons_at_a_polarising_splitter():
    source = Source(
        protocol="bb84",
        multi_photon_probability=0,
        detector_mismatch=0.05,
        dark_count_probability=1e-6,
        pulses=10**8,
        splitter=0.7,
        splitter_polarisation_ratio=0.9,
        key_basis_probability=0.8,
        **PASSIVE,
    )
    found, rho = source.model.estimate(Counts([10**6], [10**5], [1000], cross=[40])), 0.9 * 0.95 / 1.05
    good = 10**6 - cnt(2 * 1e-6 * 0.8 * 10**8) - cnt(beta(rho, 0.7) * up(40))
    assert found.good_rounds == pytest.approx(good)
    assert found.phase_error == pytest.approx(phase_error(rho, 4 * 7 / 3, 1000, good))


def test_single_photons_at_an_active_receiver():
    source = Source(
        protocol="bb84", multi_photon_probability=0, detector_mismatch=0.05, dark_count_probability=1e-6
    )
    found, rho = source.model.estimate(Counts([10**6], [10**5], [1000])), 0.95 / 1.05
    assert found.phase_error == pytest.approx(phase_error(rho, up(10**6) / (rho * low(10**5)), 1000, 10**6))


def test_an_older_peer_and_the_published_inequalities_keep_the_published_mismatch_term():
    model, counts = decoy_case(of_model("active")[2])
    older = model.agreed(["records"]).estimate(counts).min_entropy_bits
    published = replace(model, inequalities="published").estimate(counts).min_entropy_bits
    assert published < older < 0.5 * model.agreed(["records", "receivers"]).estimate(counts).min_entropy_bits


@pytest.mark.parametrize("vector", [*of_model("active")[1:], *of_model("passive")])
@pytest.mark.parametrize("emptied", ["key", "test", "all"])
def test_missing_counts_give_no_entropy_that_is_not_there(vector, emptied):
    model, counts = decoy_case(vector)
    nothing = (0,) * model.levels
    names = {"key": ["key"], "test": ["test", "test_errors"], "all": ["key", "test", "test_errors", "cross"]}
    found = model.estimate(replace(counts, **dict.fromkeys(names[emptied], nothing)))
    # A passive receiver's bound needs no test detections: the stated split says how many errors would show.
    assert found.min_entropy_bits == 0 or (emptied == "test" and model.passive)
