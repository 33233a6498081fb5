import hashlib
from itertools import pairwise

import numpy as np
import pytest

from codes import specification
from qrecon.lab.bench.decoder import check_matrix
from qrecon_common.base.bits import Key
from qrecon_common.codes.degrees import FAMILIES, column_degrees
from qrecon_common.codes.interleave import frame_words
from qrecon_common.codes.probes import probe_edges, probe_syndrome
from qrecon_common.codes.rate_adaptive import rate_adaptive_set
from qrecon_common.codes.shape import MAX_REPAIRS, Shape, columns_for, fewest_base_rows, most_base_rows
from qrecon_common.jit import splitmix

PINS = {
    (0, 8, 3): "afc9ce446a556a4c718803a14c91e862c304afd56b721d646cb59746764a27fd",
    (1, 512, 50): "5ec80a352693499e3ffe1f5d80044bf6f01466dee05eaf850e77cf75a2092119",
    (0, 16384, 2496): "a479493844fd4cb27cb51a3a8d75ad8f981d579e0090089e05777cf9b1912b07",
    (1, 8192, 1312): "cbf565cd4f77d0add7be779d4ab1039116c31e4f773936cda86d31984ed4ec19",
    (2, 8192, 2880): "5b1a7521111f9b3a0b2312819a89376e91ba5779864fd215eb07791ca9a3c2b4",
    (3, 8192, 200): "af9ac88625cab305167558b90586da3aab8a787498139a21c84a00aa53cc2a60",
    (3, 32768, 4864): "7a3906632c0896c9475272fe0649189ca5c22db352b3f06e619c8513f9f83d73",
}


def build(family, columns, rows):
    return rate_adaptive_set(Shape(family=family, columns=columns, base_rows=rows))


def base_matrix(matrices):
    return check_matrix(matrices, np.append(0, matrices.ends[: matrices.shape.base_rows]))


def rank(matrices, runs):
    pivots = {}
    for start, end in runs:
        for lane in range(32):
            row = sum(
                1 << edge // 32 * 32 + (edge + lane) % 32 for edge in matrices.edges[start:end].tolist()
            )
            while row.bit_length() in pivots:
                row ^= pivots[row.bit_length()]
            if row:
                pivots[row.bit_length()] = row
    return len(pivots)


def test_the_generator_is_splitmix64():
    state = splitmix.seeded(0)
    assert [splitmix.next_word(state) for _ in range(2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.mark.parametrize(("shape", "expected"), PINS.items())
def test_set_ids_are_pinned(shape, expected):
    assert build(*shape).id == expected


def test_the_degree_tables_are_pinned_at_every_rate():
    counts = [
        np.bincount(column_degrees(family, 8192, rows), minlength=65)
        for family in range(3)
        for rows in range(32, 6145, 32)
    ]
    assert hashlib.sha256(np.array(counts, "<u4").tobytes()).hexdigest()[:16] == "2feb675acc5d5f9f"
    lean = [np.bincount(column_degrees(3, 8192, rows), minlength=129) for rows in range(32, 6145, 32)]
    assert hashlib.sha256(np.array(lean, "<u4").tobytes()).hexdigest()[:16] == "40a5cfc22ba6ad02"


@pytest.mark.parametrize(
    "shape", [(0, 8, 3), (1, 8, 6), (2, 36, 5), (0, 320, 50), (1, 512, 330), (2, 1024, 12), (3, 320, 160)]
)
def test_the_documented_construction_gives_the_same_ids_and_syndromes(shape):
    matrices, columns = build(*shape), shape[1]
    set_id, edges, runs, repairs = specification.build(*shape)
    assert matrices.id == set_id
    bits = np.random.default_rng(1).integers(0, 2, 32 * columns - 13).tolist()
    words = frame_words(Key.from_bits(bits), columns)
    ours = [matrices.syndrome(words, 0, 3), matrices.syndrome(words, 3, columns)]
    ours += [matrices.repair_syndrome(words, repair) for repair in range(MAX_REPAIRS)]
    assert np.concatenate(ours).tolist() == specification.syndrome(bits, columns, edges, runs + repairs)


@pytest.mark.parametrize("probe", [(8, 4, 2, 0), (8, 4, 1, 2), (320, 16, 9, 3), (1024, 512, 4, 0)])
def test_the_documented_probe_gives_the_same_syndromes(probe):
    (columns, degree, _, _), (edges, runs) = probe, specification.probe(*probe)
    assert probe_edges(*probe).tolist() == edges
    bits = np.random.default_rng(1).integers(0, 2, 32 * columns - 13).tolist()
    ours = probe_syndrome(probe_edges(*probe), degree, frame_words(Key.from_bits(bits), columns))
    assert ours.tolist() == specification.syndrome(bits, columns, edges, runs)


@pytest.mark.parametrize("family", range(len(FAMILIES)))
def test_every_valid_small_shape_has_whole_rows_with_no_column_twice(family):
    for columns in (8, 9, 13, 31, 64, 800):
        for rows in range(fewest_base_rows(columns), most_base_rows(columns) + 1, 1 + columns // 32):
            matrices = build(family, columns, rows)
            assert matrices.starts.size == columns
            assert (matrices.ends > matrices.starts).all()
            assert (np.diff(matrices.repair_bounds) > 0).all()
            sizes = (matrices.ends - matrices.starts)[:rows]
            pairs = np.repeat(np.arange(rows), sizes) * columns + matrices.edges[: sizes.sum()] // 32
            assert np.unique(pairs).size == pairs.size
            assert (np.bincount(pairs % columns) == column_degrees(family, columns, rows)).all()
            assert np.ptp(sizes) <= 2


@pytest.mark.parametrize("shape", [(0, 320, 50), (1, 256, 24), (2, 256, 90)])
def test_rows_stay_independent_through_splits_and_repairs(shape):
    matrices, rows = build(*shape), 160
    runs = [
        *zip(matrices.starts[:rows], matrices.ends[:rows], strict=True),
        *pairwise(matrices.repair_bounds),
    ]
    assert rank(matrices, runs) >= 0.998 * 32 * len(runs)


@pytest.mark.parametrize("family", range(len(FAMILIES)))
def test_columns_up_to_degree_16_share_at_most_one_check(family):
    matrix = base_matrix(build(family, 1024, 200)).astype(np.int32).tocsc()
    light = matrix[:, np.diff(matrix.indptr) <= 16]
    shared = (light[:, ::32].T @ light).tocoo()
    assert shared.data[shared.col != 32 * shared.row].max() == 1


def test_frame_lengths_round_up_by_a_sixteenth_at_most():
    for bits in (256, 257, 1025, 10_000, 105_976, 1 << 18, (3 << 18) - 1):
        assert bits <= 32 * columns_for(bits) < bits * 17 / 16 + 32
