"""Whole keys under fixed-rate sets: frames decoded in batches, and sets too large for a rank."""

import pytest

from harness.codes import quasi_cyclic
from harness.table import Table
from qrecon.formats.matrices import read_matrices, write_matrices
from qrecon.lab.simulation import simulate_keys
from qrecon_bob.schemes.fixed_rate import moves as fixed_rate
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.library import SetLibrary

SMALL = quasi_cyclic(12, [3] * 30, 17)


def table_with(matrices, folder):
    for role in ("alice", "bob"):
        SetLibrary(folder / role / "matrices").add(matrices)
    return Table(folders=folder)


@pytest.mark.parametrize("frames", [1, 5, 61])
def test_frames_are_batched_and_none_is_left_waiting(tmp_path, monkeypatch, frames):
    batches, real = [], fixed_rate.decode_frames
    monkeypatch.setattr(
        fixed_rate, "decode_frames", lambda *given: batches.append(len(given[1])) or real(*given)
    )
    table, keys = table_with(SMALL, tmp_path), simulate_keys(504 * frames - 5, 0.01, seed=1)
    table.reconcile(keys, matrix_set=SMALL.id)
    assert table.bob.key("key") == keys[0]
    assert sum(batches) == frames
    assert len(batches) <= frames // 8 + 2


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.parametrize("steps", [4, 8, 11, 14])
def test_a_crash_in_the_middle_of_a_batch_loses_nothing(tmp_path, victim, steps):
    table, keys = table_with(SMALL, tmp_path), simulate_keys(504 * 20, 0.01, seed=2)
    table.submit("key", keys, matrix_set=SMALL.id)
    assert all(table.step() for _ in range(steps))
    table.seats[victim].crash()
    table.reconnect()
    table.run()
    assert table.agreed("key")["leakage"]["syndromes"] == 20 * SMALL.rank
    assert table.bob.key("key") == keys[0]


def test_a_set_of_ldpc4qkds_size_is_charged_its_rows(tmp_path):
    write_matrices(tmp_path / "h.qccsc.json", quasi_cyclic(50, [3] * 200, 4096).matrices)
    matrices = ExplicitSet(matrices=read_matrices(tmp_path / "h.qccsc.json"))
    table, keys = table_with(matrices, tmp_path), simulate_keys(819_200 + 1000, 0.01, seed=3)
    report = table.reconcile(keys, matrix_set=matrices.id, schedule="layered")
    assert [frame["bits"] for frame in report["frames"]] == [819_200, 1000]
    assert report["leakage"]["syndromes"] == 204_800 + 1000
    assert table.bob.key("key") == keys[0]


def test_dependent_rows_are_free_wherever_the_rank_can_be_found():
    twice = ExplicitSet(matrices=2 * SMALL.matrices)
    assert twice.charged_bits == SMALL.rank < twice.rows
