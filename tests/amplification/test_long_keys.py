"""A node checks a claim of entropy against all of a key, however long."""

import numpy as np
import pytest

from harness.table import Table
from qrecon import Amplification, InputError
from qrecon_common.base.bits import Key
from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.config.options import MAX_KEY_BITS
from qrecon_common.crypto.toeplitz import MAX_INPUT_BITS
from qrecon_common.intake import keys as intake


def test_any_key_that_a_node_takes_can_be_hashed():
    assert MAX_KEY_BITS <= MAX_INPUT_BITS


@pytest.mark.parametrize(("second", "cause"), [("copy", "repeats itself"), ("zeros", "biased|stretches")])
def test_a_flaw_past_the_part_examined_for_warnings_refuses_the_claim(monkeypatch, second, cause):
    monkeypatch.setattr(intake, "_WARNED_BITS", SPAN_BITS)
    sound = np.random.default_rng(1).bytes(SPAN_BITS // 4)
    first = sound[: SPAN_BITS // 8]
    flawed = first + (first if second == "copy" else bytes(len(first)))
    claim, alice = Amplification(min_entropy_bits=3 * SPAN_BITS // 2), Table().alice
    with pytest.raises(InputError, match=cause):
        alice.submit("flawed", Key.from_bytes(flawed, 2 * SPAN_BITS), amplification=claim)
    alice.submit("sound", Key.from_bytes(sound, 2 * SPAN_BITS), amplification=claim)
