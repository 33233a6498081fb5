import itertools
import math
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from qrecon import paper
from qrecon_common.base.errors import InputError

FIRST = np.array([[1, 1, 0, 1, 0, 0, 1], [0, 1, 1, 0, 1, 0, 0], [1, 0, 0, 0, 1, 1, 0]])
SECOND = np.array([[1, 0, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 0, 0]])
KEY = np.array([1, 0, 1, 1, 0, 0, 1])


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        scipy.sparse.csc_array,
        scipy.sparse.lil_matrix,
        paper.SparseMatrix.from_dense,
    ],
)
def test_matrices_and_syndromes_come_in_any_form(form):
    expected = [(dense @ KEY % 2).tolist() for dense in (FIRST, SECOND)]
    bob = KEY ^ (np.arange(7) == 4)
    assert [part.tolist() for part in paper.syndromes(form(FIRST), KEY)] == expected[:1]
    assert paper.decode(form(FIRST), expected[0], KEY, 0.1).iterations == 0
    for syndromes in (expected, expected[0] + expected[1], np.concatenate(expected)):
        assert np.array_equal(paper.decode([form(FIRST), form(SECOND)], syndromes, bob, 0.1).bits, KEY)
    twice = np.array([expected[0]] * 2)
    assert paper.estimate_from_syndromes(np.array([FIRST, FIRST]), twice, KEY).qber == 0


@pytest.mark.parametrize("schedule", ["flooding", "shuffled", "layered"])
def test_no_function_changes_its_inputs(schedule):
    unsorted = scipy.sparse.csr_matrix(([1, 0, 1], [5, 3, 0], [0, 3]), shape=(1, 7))
    matrices = [FIRST.astype(np.uint8), unsorted]
    alice, bob, known = KEY.astype(np.uint8), (KEY ^ (np.arange(7) == 0)).astype(np.uint8), np.arange(7) == 6
    syndromes = paper.syndromes(matrices, alice)
    inputs = [matrices[0], unsorted.data, unsorted.indices, alice, bob, known, *syndromes]
    before = [array.copy() for array in inputs]
    results = [
        paper.decode(matrices, syndromes, bob, 0.1, schedule=schedule, known=known).bits,
        next(paper.iterate(matrices, syndromes, bob, 0.1, schedule=schedule)).bits,
        paper.drop_pivot_bits(matrices, alice),
        *paper.candidate_keys(matrices, syndromes),
    ]
    paper.estimate_from_syndromes(matrices, syndromes, bob, known=known)
    paper.estimate_from_sample(alice, bob)
    paper.appendix_b(matrices[0], 3)
    paper.leak_after_dropping(matrices)
    for result in results:
        result ^= 1
    assert all(map(np.array_equal, inputs, before))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_leaks_equal_the_information_counted_over_all_keys(count):
    matrices = paper.appendix_b(FIRST, count)
    keys = list(itertools.product((0, 1), repeat=7))
    heard = [np.concatenate(paper.syndromes(matrices, key)).tobytes() for key in keys]
    kept = [paper.drop_pivot_bits(matrices, key).tobytes() for key in keys]
    # Linear maps of a uniform key are uniform on their images, so an entropy is the log of a count.
    entropies = [math.log2(len(set(values))) for values in (heard, kept, zip(heard, kept, strict=True))]
    assert paper.rank(matrices) == entropies[0]
    assert paper.leak_after_dropping(matrices) == entropies[0] + entropies[1] - entropies[2]
    assert (paper.leak_after_dropping(matrices) > 0) == (count > 1)
    assert len(kept[0]) == 7 - paper.pivot_bits(matrices).size == 4


def test_a_clean_key_is_estimated_at_zero_and_that_estimate_decodes():
    syndromes = paper.syndromes([FIRST, SECOND], KEY)
    for found in (
        paper.estimate_from_syndromes([FIRST, SECOND], syndromes, KEY),
        paper.estimate_from_sample(KEY, KEY),
    ):
        assert found.qber == found.low == 0 < found.high <= 1
        assert paper.decode([FIRST, SECOND], syndromes, KEY, found.qber).converged


@pytest.mark.parametrize(
    ("matrices", "syndromes", "message"),
    [
        ([], [], "at least one matrix"),
        ("h.alist", [0], "two-dimensional array"),
        (2 * FIRST, [0, 0, 0], "holds 2"),
        (FIRST, None, "the syndrome is not a bit string"),
        (FIRST, [0, 0], "2 bits where 3"),
        ([FIRST, SECOND], [[0, 0, 0]], "2 matrices need as many"),
        ([FIRST, SECOND], [[0, 0], [0, 0, 0]], "syndrome 1 has 2 bits"),
    ],
)
def test_bad_arguments_are_named(matrices, syndromes, message):
    with pytest.raises(InputError, match=message):
        paper.decode(matrices, syndromes, KEY, 0.1)


def test_the_example_in_the_docs_prints_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised
