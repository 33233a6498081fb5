import decimal
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import hypergeom

from qrecon_common.base.entropy import binary_entropy
from qrecon_common.base.errors import InputError
from qrecon_common.security.amplification import Account, Amplification, secret_length

MODEL = {"model": "bb84-finite", "sample_bits": 100_000, "sample_qber": 0.02}


def account(key_bits=1_000_000, discarded_bits=0, leaked_bits=0, **request):
    return secret_length(
        Amplification(**request), key_bits=key_bits, discarded_bits=discarded_bits, leaked_bits=leaked_bits
    )


def test_discards_leakage_and_the_penalty_come_off_the_bound():
    assert account(min_entropy_bits=800_000.9, discarded_bits=10_000, leaked_bits=160_000) == Account(
        min_entropy_bits=800_000, hash_penalty_bits=67, output_bits=629_933
    )


@pytest.mark.parametrize(("leaked_bits", "output_bits"), [(932, 1), (933, 0), (5000, 0)])
def test_the_output_stops_at_nothing(leaked_bits, output_bits):
    assert account(min_entropy_bits=1000, leaked_bits=leaked_bits).output_bits == output_bits


@pytest.mark.parametrize(
    ("epsilon", "penalty"), [(2.0**-32, 64), (math.nextafter(2.0**-32, 0), 65), (0.9, 1), (5e-324, 2148)]
)
def test_the_penalty_rounds_up_exactly(epsilon, penalty):
    assert account(min_entropy_bits=0, epsilon=epsilon).hash_penalty_bits == penalty


def test_the_model_follows_the_published_formula():
    rng = np.random.default_rng(6)
    for _ in range(100):
        key, sample = (int(10 ** rng.uniform(2, 8)) for _ in range(2))
        qber, epsilon = rng.uniform(0, 0.12), 10 ** -rng.uniform(3, 20)
        deviation = math.sqrt((key + sample) / (key * sample) * (sample + 1) / sample * math.log(4 / epsilon))
        exact = key * (1 - binary_entropy(min(0.5, qber + deviation)))
        found = account(key, model="bb84-finite", sample_bits=sample, sample_qber=qber, epsilon=epsilon)
        assert found.min_entropy_bits == math.floor(exact)


def test_the_model_covers_unlucky_samples():
    """The sample passes while the key is worse than assumed with probability under (epsilon / 4)^2."""
    key, sample, seen, epsilon = 20_000, 5000, 100, 1e-3
    found = account(key, model="bb84-finite", sample_bits=sample, sample_qber=seen / sample, epsilon=epsilon)
    assumed_errors = math.floor(
        key * brentq(lambda rate: binary_entropy(rate) - 1 + found.min_entropy_bits / key, 0, 0.5)
    )
    assert 0 < hypergeom.cdf(seen, key + sample, assumed_errors + seen, sample) < (epsilon / 4) ** 2


def test_the_documented_example_whatever_the_decimal_context():
    with decimal.localcontext(prec=3, rounding=decimal.ROUND_UP, traps=[decimal.FloatOperation]):
        assert account(**MODEL, discarded_bits=10_000, leaked_bits=160_000) == Account(
            min_entropy_bits=774_525, hash_penalty_bits=67, output_bits=604_458
        )


def test_a_hopeless_sample_or_an_empty_key_gives_nothing():
    assert account(**MODEL | {"sample_bits": 3}).min_entropy_bits == 0
    assert account(**MODEL | {"sample_qber": 0.5}).min_entropy_bits == 0
    assert account(0, **MODEL).min_entropy_bits == 0
    assert account(min_entropy_bits=0).min_entropy_bits == 0


def test_numpy_numbers_become_plain_ones():
    request = Amplification(model="bb84-finite", sample_bits=np.int64(9), sample_qber=np.float32(0.25))
    assert (type(request.sample_bits), type(request.sample_qber)) == (int, float)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "give min_entropy_bits .* or model"),
        ({"sample_bits": 5, "sample_qber": 0.1}, "give min_entropy_bits .* or model"),
        (MODEL | {"min_entropy_bits": 5}, "not both"),
        ({"min_entropy_bits": 5, "sample_bits": 5}, "belong to model"),
        ({"min_entropy_bits": 0.8}, "rate per bit"),
        *[({"min_entropy_bits": bad}, "min_entropy_bits") for bad in (-1, math.nan, 10**400, "9", True)],
        *[(MODEL | {"model": bad}, "is unknown; use bb84-finite") for bad in ("", "decoy")],
        *[(MODEL | {"sample_bits": bad}, "sample_bits") for bad in (None, 0, 1.5, math.inf, 2**64)],
        *[(MODEL | {"sample_qber": bad}, "sample_qber") for bad in (None, -0.1, 0.51, 2, math.nan)],
        *[(MODEL | {"epsilon": bad}, "epsilon") for bad in (None, 0, 1, -1e-9, math.nan)],
    ],
)
def test_a_bad_request_names_its_argument(fields, message):
    with pytest.raises(InputError, match=message):
        Amplification(**fields)


def test_impossible_accounts_are_refused():
    Amplification(min_entropy_bits=100).check(100)
    with pytest.raises(InputError, match="the key has only 100"):
        account(100, min_entropy_bits=100.5)
    for counts in ({"discarded_bits": -1}, {"discarded_bits": 101}, {"leaked_bits": -1}):
        with pytest.raises(InputError, match="cannot have"):
            account(100, min_entropy_bits=50, **counts)


def test_importing_loads_neither_numba_nor_scipy():
    code = "import sys, qrecon_common.security.amplification; print({'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
