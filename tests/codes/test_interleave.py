"""The permutation kernels, against plain indexing."""

import numpy as np
import pytest

from qrecon.lab.simulation import simulate_keys
from qrecon_common.codes import interleave


@pytest.mark.parametrize(("bits", "columns"), [(1024, 32), (1001, 32), (10_000, 320)])
def test_words_and_spans_follow_their_permutations(bits, columns):
    key, _ = simulate_keys(bits, 0, seed=bits)
    padded = np.pad(key.to_bits(), (0, 32 * columns - bits))
    expected = interleave.pack_words(padded[interleave.permutation(32 * columns)])
    assert np.array_equal(interleave.frame_words(key, columns), expected)
    shuffled = interleave.shuffle_spans(key)
    assert np.array_equal(shuffled.packed, key.packed[interleave.span_order(bits)])
    assert interleave.shuffle_spans(shuffled, undo=True) == key
