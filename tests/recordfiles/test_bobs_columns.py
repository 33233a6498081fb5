"""Which names Bob's file is read under, when only Alice's are given."""

from functools import partial

import pytest

from qrecon import InputError
from qrecon.formats.records.sources import read_bobs, records_for

HERS = "bit=tx_bit,basis=tx_basis,intensity=mu,index="


def bobs(names, own=None):
    table = {name: [1, 1] if name.startswith("tx") else [0, 0] for name in names}
    return read_bobs(partial(records_for, "bob", table, None), HERS, own)


@pytest.mark.parametrize(
    ("names", "own", "code"),
    [
        (["tx_bit", "tx_basis", "bit", "basis"], None, 3),
        (["bit", "basis", "index"], None, 0),
        (["tx_bit", "tx_basis", "bit", "basis"], "bit=bit", 0),
    ],
)
def test_his_own_then_hers_then_the_usual(names, own, code):
    found = bobs(names, own)
    assert (next(found.batches()).codes.tolist(), found.indexed) == ([code, code], False)


def test_the_advice_names_his_flag():
    with pytest.raises(InputError, match=r"no column 'tx_b.*with --bob-columns"):
        bobs(["rx_bit", "rx_basis"])
