"""The NumPy slicing of table rows against its slow twin, which uses the csv module."""

import numpy as np
import pytest

from qrecon.formats.tables.delimited import _Rows
from qrecon_common.base.errors import InputError


def content(batch):
    return batch and ([[cell.strip() for cell in column] for column in batch.columns], list(batch.lines))


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("positions", [[0], [1], [2, 0]])
def test_the_fast_path_agrees_or_declines(delimiter, positions):
    generator = np.random.default_rng(positions[0])
    rows = _Rows(stream=None, start=0, delimiter=delimiter, least=3, most=3)
    cells = ["0", "1"] * 8 + ["", "", "x", "1.0", " 1", "#", '"0"', '"0"', '"', f'"1{delimiter}0"']
    uneven = 0
    for _ in range(300):
        widths = generator.choice([0, 0, 2, 3, 3, 3, 3, 4], 3)
        ending = generator.choice(["\n", "\n", delimiter + "\n"])
        text = "".join(delimiter.join(generator.choice(cells, width)) + ending for width in widths).encode()
        try:
            expected = content(rows.parse(text, 1, positions, [], False))
        except InputError:
            expected = None
        if batch := rows.slice(text, 1, 3, positions):
            assert content(batch) == expected, text
            uneven += (widths != 3).any()
    assert uneven > 5
