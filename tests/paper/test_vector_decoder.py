"""The vector decoders that nodes run, against the exact ones."""

import numpy as np
import pytest

from harness.codes import both_ways, quasi_cyclic
from qrecon.lab.simulation import simulate_keys
from qrecon_bob.schemes import fixed_rate as sparse
from qrecon_bob.schemes.fixed_rate.decoding import Received, decode_frames
from qrecon_bob.schemes.fixed_rate.folding import fold
from qrecon_bob.schemes.outcomes import GiveUp
from qrecon_common.codes import interleave
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.sparse import SparseMatrix

every_schedule = pytest.mark.parametrize("schedule", ["flooding", "shuffled", "layered"])
DEGREES = [2] * 10 + [3] * 26 + [12] * 6


@every_schedule
@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize(("count", "qber"), [(1, 0.047), (3, 0.05)])
def test_the_same_frames_are_lost_in_the_same_iterations(schedule, count, qber, folded):
    matrices = quasi_cyclic(14, DEGREES, 24, matrices=count)
    exact, vector = both_ways(matrices, schedule, qber, 64, 40, folded=folded)
    assert 4 <= exact[:, 0].sum() <= 62
    assert np.count_nonzero(exact[:, 0] != vector[:, 0]) <= 1
    assert np.count_nonzero(exact[:, 1] != vector[:, 1]) <= 2


@every_schedule
def test_each_frame_of_a_batch_has_its_own_estimate_and_outcome(schedule):
    blocks = quasi_cyclic(14, [*DEGREES, 3], 49, matrices=2)
    # An empty row, and a column in no check.
    matrices = ExplicitSet(
        matrices=[SparseMatrix.from_dense(np.pad(each.to_dense(), (0, 1))) for each in blocks.matrices]
    )
    size, cases = matrices.columns, [(2104, 0.01), (2104, 0.4), (2104, 0), (2104, 0.075), (301, 0.05)]
    keys, frames = [simulate_keys(bits, qber, seed=3) for bits, qber in cases], []
    syndromes = [matrices.syndromes(interleave.frame_bits(alice, size)) for alice, _ in keys]
    for (_, bob), hers in zip(keys, syndromes, strict=True):
        frames.append(Received(bob, np.packbits(hers, bitorder="little").tobytes()))
    rounds = decode_frames(matrices, frames, schedule, 0.08)
    outcomes = [getattr(each.outcome, "frame", each.outcome) for each in rounds]
    assert outcomes == [keys[0][0], GiveUp.THRESHOLD, keys[2][0], GiveUp.UNDECODED, keys[4][0]]
    assert [each.iterations for each in rounds[1:4]] == [0, 0, 100]
    for frame, hers, found in zip(frames, syndromes, rounds, strict=True):
        assert decode_frames(matrices, [frame], schedule, 0.08) == [found]
        bits, known = interleave.frame_bits(frame.bits, size), interleave.padding(frame.bits.length, size)
        exact = sparse.estimate_from_syndromes(matrices.matrices, matrices.split(hers), bits, known=known)
        assert found.estimate == exact.qber


def test_only_shifted_identities_are_folded():
    [matrix] = quasi_cyclic(14, DEGREES, 16).matrices
    assert fold(matrix, matrix.columns).lifting_size == 16
    dense = matrix.to_dense()
    swapped, doubled = dense[:, [1, 0, *range(2, matrix.columns)]], dense.copy()
    doubled[:16, :16] = np.eye(16) + np.roll(np.eye(16), 2, axis=1)
    [odd] = quasi_cyclic(16, DEGREES[2:], 27).matrices
    for other in (SparseMatrix.from_dense(swapped), SparseMatrix.from_dense(doubled), odd):
        assert fold(other, other.columns) is None
