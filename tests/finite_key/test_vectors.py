"""The bound against key lengths from other people's code."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.bounds.decoy import Decoys
from qrecon_common.security.bounds.tails import FLOATS, Tails
from qrecon_common.security.source import Source


@pytest.fixture(scope="module")
def vectors():
    path = Path(__file__).parents[3] / "shared" / "records" / "key-lengths.json"
    if not path.exists():
        pytest.skip("the published key lengths are not beside this checkout")
    return json.loads(path.read_text())


def source_of(vector, **changes):
    settings = {"detector_mismatch": 0, "epsilon": vector["eps_sec"]} | changes
    return Source(protocol="decoy-bb84", intensities=vector["mu"], probabilities=vector["p"], **settings)


def counts_of(vector):
    return Counts(vector["n_key"], vector["n_test"], vector["m_test"])


@pytest.mark.parametrize("name", ["tupkary2024", "tupkary2024_1pct"])
def test_two_decoys_with_the_published_inequalities(vectors, name):
    for vector in vectors["two_decoy"]:
        expected = vector["expected"][name]
        each = expected["eps_each"]
        source = source_of(
            vector,
            inequalities="published",
            epsilon=4 * math.sqrt(12) * each,
            detector_mismatch=expected["detector_tolerance"],
            dark_count_probability=expected["dark_count_probability"],
        )
        found = source.model.estimate(counts_of(vector))
        assert found.epsilons["decoy"] == pytest.approx(each, rel=1e-12, abs=0)
        assert [
            found.single_photon_key,
            found.single_photon_test,
            found.single_photon_errors,
            found.phase_error,
        ] == pytest.approx(
            [expected[key] for key in ("s1_key", "s1_test", "v1_test", "phase_error")], rel=1e-8
        )
        length = found.min_entropy_bits - vector["leak"] + 2 * math.log2(2 * each)
        length = max(0, math.floor(length - math.log2(2 / vector["eps_cor"])))
        assert 0 <= expected["length"] - length <= 1  # the entropy is rounded down on its own

        tight = replace(source, inequalities="tight").model.estimate(counts_of(vector))
        assert tight.min_entropy_bits > found.min_entropy_bits


def test_one_decoy_with_the_published_inequalities(vectors):
    """That paper counts the key's errors after correction, so its last step is taken here."""
    for vector in vectors["one_decoy"]:
        expected = vector["expected"]["wiesemann"]
        exponent = math.log(15 / vector["eps_sec"])
        source = source_of(vector)
        decoys = Decoys(source.intensities, source.probabilities, Tails(FLOATS, exponent, tight=False))
        vacuum = decoys.vacuum_above(vector["n_key"], vector["m_key"])
        key = decoys.single_photons(vector["n_key"], vector["m_key"])
        test = decoys.single_photons(vector["n_test"], vector["m_test"])
        errors = decoys.single_photon_part(vector["m_test"])
        assert [vacuum, key, test, errors] == pytest.approx(
            [expected[name] for name in ("s0_key_upper", "s1_key", "s1_test", "v1_test")], rel=1e-9
        )
        phase_error = errors / test + math.sqrt((key + test) * (key + 1) * exponent / (key**2 * test))
        length = key * (1 - FLOATS.entropy(phase_error) / math.log(2)) - vector["leak"]
        length += 1 - math.log2(2 / vector["eps_cor"]) - 4 * exponent / math.log(2)
        assert math.floor(length) == expected["length"]


def test_the_default_comes_close_to_the_tightest_published_code(vectors):
    for vector in vectors["two_decoy"]:
        if "long-link" in vector["name"]:  # that code also credits empty pulses
            continue
        length = source_of(vector).model.estimate(counts_of(vector)).min_entropy_bits - vector["leak"]
        length = max(0, length + 2 * math.log2(vector["eps_sec"]) - math.log2(2 / vector["eps_cor"]))
        best = vector["expected"]["satquma_chernoff"]["length"]
        assert 0.9 * best <= length <= best
