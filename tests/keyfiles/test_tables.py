"""The vectorised reader of table rows against its slow twin, which uses the csv module."""

import numpy as np
import pytest

from qrecon.formats.keys.tables import _any_rows, _plain_rows, _Table
from qrecon_common.base.errors import InputError


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("index", [0, 1, 2])
def test_the_fast_path_agrees_or_declines(delimiter, index):
    generator = np.random.default_rng(index)
    table = _Table(delimiter=delimiter, names=["a", "b", "c"], shown={}, width=3, aligned=True, start=0)
    cells = ["0", "1"] * 8 + ["", "", "x", "1.0", '"0"', f'"1{delimiter}0"']
    uneven = 0
    for _ in range(150):
        widths = generator.choice([0, 2, 3, 3, 3, 3, 4], 3)
        ending = generator.choice(["\n", delimiter + "\n"])
        text = "".join(delimiter.join(generator.choice(cells, width)) + ending for width in widths).encode()
        try:
            expected = _any_rows(text, 1, table, index).tolist()
        except InputError:
            expected = None
        if (bits := _plain_rows(text, 3, table, index)) is not None:
            assert bits.tolist() == expected, text
            uneven += (widths != 3).any()
    assert uneven > 5
