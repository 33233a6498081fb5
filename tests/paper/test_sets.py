import hashlib
import struct

import numpy as np
import pytest
import scipy.sparse

from qrecon_common.base.errors import InputError, NotFoundError
from qrecon_common.codes import gf2, peg
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.library import SetLibrary
from qrecon_common.codes.paper import paper_set
from qrecon_common.codes.sparse import SparseMatrix, stack

DENSE = np.array([[1, 1, 0, 1], [0, 0, 0, 0], [0, 1, 1, 0]])
SMALL = ExplicitSet(matrices=(SparseMatrix.from_dense(DENSE), SparseMatrix.from_dense([[1, 0, 1, 1]])))


def test_every_constructor_gives_the_same_frozen_matrix():
    matrix = SparseMatrix.from_dense(DENSE)
    for form in (scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array):
        assert SparseMatrix.from_scipy(form(DENSE.astype(float))) == matrix
    assert SparseMatrix.from_entries([2, 0, 0, 2, 0], [2, 3, 0, 1, 1], shape=(3, 4)) == matrix
    assert np.array_equal(matrix.to_scipy().toarray(), DENSE)
    assert np.array_equal(matrix.transposed().to_dense(), DENSE.T)
    assert matrix.syndrome([1, 0, 1, 1]).tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="read-only"):
        matrix.indices[0] = 99


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SparseMatrix.from_dense([[0, 2]]), "row 0, column 1 holds 2"),
        (lambda: SparseMatrix.from_dense([[0, np.nan]]), "holds nan"),
        (lambda: SparseMatrix.from_dense([0, 1]), "two-dimensional"),
        (lambda: SparseMatrix.from_dense([[0, 1], [1]]), "same length"),
        (lambda: SparseMatrix.from_dense(np.zeros((0, 3))), "not 0 x 3"),
        (lambda: SparseMatrix.from_entries([0], [4], shape=(1, 4)), "column index 4"),
        (lambda: SparseMatrix.from_entries([-1], [0], shape=(1, 4)), "row index -1"),
        (lambda: SparseMatrix.from_entries([0, 0], [1, 1], shape=(1, 4)), "column 1 twice"),
        (lambda: SparseMatrix(columns=4, starts=[0, 3], indices=[1]), "row starts"),
        (lambda: SMALL.syndromes([1, 0, 1]), "3 bits where 4"),
        (lambda: SMALL.syndromes([1, 0, 1, 2]), "element 3"),
        (lambda: ExplicitSet(matrices=()), "at least one"),
        (lambda: ExplicitSet(matrices=(*SMALL.matrices, SparseMatrix.from_dense([[1]]))), r"\[4, 4, 1\]"),
        (lambda: ExplicitSet(matrices=SMALL.matrices * 9), "16 matrices"),
        (lambda: ExplicitSet(matrices=(SparseMatrix.from_entries([], [], shape=(1, 2**23)),)), "columns"),
        (lambda: paper_set(0), "from 1 to 8"),
        (lambda: paper_set(2, waves="near"), "'separated' or 'compact'"),
        (lambda: peg.grow(4, {5: 1}), "column degrees"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_the_id_is_the_hash_of_the_documented_form():
    words = (1, 4, 2, *(3, 3, 0, 2, 0, 1, 3, 1, 2), *(1, 3, 0, 2, 3))
    data = b"QRMATSET" + struct.pack(f"<{len(words)}I", *words)
    assert SMALL.id == hashlib.sha256(data).hexdigest()
    assert ExplicitSet.from_bytes(data) == SMALL
    for damaged in (*(data[:end] for end in range(len(data))), data + b"\0", data[:8] + b"\2" + data[9:]):
        with pytest.raises(InputError):
            ExplicitSet.from_bytes(damaged)


def test_a_set_is_charged_its_rank_and_not_its_rows():
    assert (SMALL.rows, SMALL.rank) == (4, 2)
    assert [part.tolist() for part in SMALL.split(SMALL.syndromes([1, 0, 0, 0]))] == [[1, 0, 0], [1]]


def test_the_paper_sets_are_the_same_everywhere():
    assert paper_set(1).id == "6462dd0f472b8f15743c27993d17b578f0b050bacf145b2916b5c27c0f16e28e"
    assert paper_set(5).id == "7d6acd6ce708637eb252980da494e263b7568a618eeb641b47f06d82317da844"
    assert (
        paper_set(5, waves="compact").id == "dc71b283688daf117913331467b83b543333a8b0bf57b3860421521cf4bd8d97"
    )
    assert paper_set(3).matrices == paper_set(5).matrices[:3]


def test_the_first_matrix_has_rate_four_fifths_and_no_four_cycle():
    first = paper_set(1).matrices[0].to_scipy().astype(int)
    assert first.shape == (2000, 10_000)
    assert scipy.sparse.triu(first @ first.T, k=1).max() == 1


@pytest.mark.parametrize("waves", ["separated", "compact"])
def test_appendix_b_keeps_the_pivot_columns_independent(waves):
    first, second = paper_set(2, waves=waves).matrices
    pivots = gf2.pivots(first)
    assert gf2.rank(SparseMatrix.from_scipy(second.to_scipy()[:, pivots])) == 2000
    columns = [sorted(map(tuple, matrix.to_scipy().T.tolil().rows)) for matrix in (first, second)]
    assert first != second
    assert columns[0] == columns[1]
    strong = [matrix.column_degrees() == 24 for matrix in (first, second)]
    assert np.count_nonzero(strong[0] & strong[1]) == (1000 if waves == "compact" else 0)


def test_the_paper_sets_leak_far_more_than_the_paper_says():
    assert [paper_set(count).rank for count in (1, 2)] == [2000, 4000]
    assert 9990 < gf2.rank(stack(paper_set(5).matrices)) <= 10_000


def test_the_library_finds_a_set_by_id_or_prefix(tmp_path):
    reader = SetLibrary(tmp_path / "matrices")
    assert reader.list() == []
    assert SetLibrary(tmp_path / "matrices").add(SMALL) == SMALL.id
    assert reader.list() == [SMALL.id]
    assert reader.get(SMALL.id) == SMALL
    assert reader.get(SMALL.id[:8].upper()) is reader.get(SMALL.id)
    (tmp_path / "matrices" / f"{SMALL.id[:8]}{'0' * 56}.qrset").touch()
    with pytest.raises(NotFoundError, match="2 matrix sets start with"):
        reader.get(SMALL.id[:8])


@pytest.mark.parametrize("name", ["", "../" + SMALL.id, SMALL.id + "\n", SMALL.id[:3], "*" * 8, "f" * 64])
def test_the_library_refuses_other_names_and_shows_no_path(tmp_path, name):
    library = SetLibrary(tmp_path)
    library.add(SMALL)
    with pytest.raises(NotFoundError) as caught:
        library.get(name)
    assert str(tmp_path) not in str(caught.value)


def test_a_changed_file_is_noticed_and_mended_by_adding_again(tmp_path):
    library = SetLibrary(tmp_path)
    library.add(SMALL)
    (tmp_path / f"{SMALL.id}.qrset").write_bytes(ExplicitSet(matrices=SMALL.matrices[:1]).to_bytes())
    with pytest.raises(NotFoundError, match="damaged"):
        library.get(SMALL.id)
    library.add(SMALL)
    assert library.get(SMALL.id) == SMALL
