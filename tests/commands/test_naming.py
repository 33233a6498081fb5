"""An error names arguments in Python, and flags in a command."""

import numpy as np
import pytest
from typer.testing import CliRunner

import qrecon
from qrecon import Amplification, Client, InputError
from qrecon.cli import app
from qrecon.lab.throwaway import free_ports
from qrecon.provision import init_link
from qrecon_common.base.naming import naming_arguments

BITS = np.random.default_rng(1).integers(0, 2, 1000)


@pytest.mark.parametrize(
    ("written", "reworded"),
    [
        ("--matrices belongs to --scheme paper; add", "matrices belongs to scheme='paper'; add"),
        ("with --retry-of k7, which adds", "with retry_of='k7', which adds"),
        ("as in --columns bit=a,basis=b, not", "as in columns='bit=a,basis=b', not"),
        ("the key's --epsilon, or Bob's --model.", "the key's epsilon, or Bob's model."),
        ("--retry-of names 'a --model'", "retry_of names 'a --model'"),
        ("run `qrecon demo --profile fast` on --source.csv", None),
    ],
)
def test_only_options_are_reworded(written, reworded):
    with pytest.raises(InputError) as caught, naming_arguments():
        raise InputError(written)
    assert str(caught.value) == (reworded or written)


def test_python_names_arguments(tmp_path):
    with Client(init_link(tmp_path, ports=free_ports(8), pool_keys=1)[0]) as client:
        for call in (
            lambda: client.submit(7, BITS, qber_hint=2),
            lambda: qrecon.reconcile(BITS, BITS, qber_hint=2),
            lambda: qrecon.distill({}, {}, qber_hint=2),
        ):
            with pytest.raises(InputError, match=r"^qber_hint is a fraction"):
                call()
        for wrong in (True, 1.0, None):
            with pytest.raises(InputError, match="a key ID is"):
                client.cancel(wrong)


def test_a_command_names_flags():
    result = CliRunner().invoke(app, ["demo", "--min-entropy", "0.5"])
    assert str(result.exception).startswith("--min-entropy is a number of bits")
    with pytest.raises(InputError, match=r"^min_entropy_bits is a number of bits"):
        Amplification(min_entropy_bits=0.5)
