"""Clicks in both bases, in every form of records."""

from itertools import product

import numpy as np
import pytest

from harness.passive_links import passive_link
from qrecon import InputError, distill
from qrecon.formats.records import as_records, read_records, write_records
from qrecon.formats.records.sources import records_for
from qrecon_common.base.records import CROSS_CLICK, DOUBLE_CLICK, NO_CLICK, Records


def codes(found):
    return np.concatenate([batch.codes for batch in found.batches()]).tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "records").write_bytes(content.encode() if isinstance(content, str) else content)
        return codes(read_records(path, **options))

    return read


@pytest.mark.parametrize(
    "text",
    [
        "basis,bit\n,cross\ncross,\nX,Cross\ncross click,1\nX,1\n",
        "basis,bit,click\n,,3\n1,1,cross\n,cross,1\ncross,,2\n1,1,1\n",
        "state\ncross\nCROSS\ncross-click\ncross_click\nA\n",
        "state,click\n,3\nV,3.0\ncross,2\nnone,cross\nA,1\n",
    ],
)
def test_any_column_may_mark_one(read, text):
    assert read(text) == [*4 * [CROSS_CLICK], 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("basis,bit,click\n0,1,1\n,cross,0\n", "row 2 .* both as a cross click and as no click"),
        ("basis,bit,click\n,,4\n", "3 for a click in both bases"),
        ("basis,bit,click\n,,2\n", "a click in both bases is 'cross'"),
        (b"\x89QREC\1\0\0\0\x40", "row 2: .* version 1 .* write 2"),
        (b"\x89QREC\2\0\0\x40\x50", "row 2: .* at most one of"),
        (b"\x89QREC\2\0\0\x40\x60", "row 2: .* at most one of"),
        (b"\x89QREC\2\0\0\x40\x30", "row 2: .* at most one of"),
        (b"\x89QREC\0\0\0\0", "version 0"),
    ],
)
def test_doubtful_marks_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_basis_may_still_be_called_cross(read):
    for values in ("basis:plus=0", "basis:plus=0,basis:cross=1"):
        assert read("basis,bit\nplus,1\ncross,1\n", values=values) == [1, 3]


def test_a_column_of_flags_is_pointed_out_and_can_be_mapped(read):
    assert "'cross' is not read" in as_records({"basis": [0], "bit": [1], "cross": [0]}).warnings[0]
    options = {"columns": "click=cross", "values": "click:0=single,click:1=cross"}
    assert read("basis,bit,cross\n0,1,0\n0,1,1\n", **options) == [1, CROSS_CLICK]


def test_the_rows_of_one_index_are_one_round():
    fired = {"0,0": "H", "0,1": "V", "1,0": "D", "1,1": "A", "1,double": "DA", "0,cross": "HD", "0,none": ""}
    rounds, expected = list(product(fired, repeat=3)), []
    for cells in rounds:
        seen = {"HVDA".index(state) for each in cells for state in fired[each]}
        if len({each // 2 for each in seen}) == 2:
            expected.append(CROSS_CLICK)
        else:
            expected.append(min(seen, default=NO_CLICK) + DOUBLE_CLICK * (len(seen) == 2))
    basis, bit = zip(*(each.split(",") for cells in rounds for each in cells), strict=True)
    assert codes(as_records({"index": np.arange(len(bit)) // 3, "basis": basis, "bit": bit})) == expected


def test_a_cross_click_may_span_batches():
    index = np.r_[np.arange(2**16), 2**16 - 1, 2**16]
    table = {"index": index, "basis": np.arange(index.size) >= 2**16, "bit": 0 * index}
    assert codes(as_records(table))[-3:] == [0, CROSS_CLICK, 2]


def test_only_a_side_that_detects_has_them():
    table = {"index": [4, 4], "basis": [0, 1], "bit": [1, 1]}
    prepared, entangled = passive_link("bb84")[1], passive_link("bbm92", pulses=1000)[1]
    for role, source in ("bob", prepared), ("alice", entangled), ("alice", None):
        assert codes(records_for(role, table, source, None)) == [CROSS_CLICK]
    for data, source in (table, prepared), (table | {"intensity": [0, 0]}, None):
        with pytest.raises(InputError, match="Alice sends one state in each round"):
            codes(records_for("alice", data, source, None))


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("suffix", [".csv", ".qrec"])
@pytest.mark.parametrize(("last", "version"), [(DOUBLE_CLICK, 1), (CROSS_CLICK, 2)])
def test_they_are_written_and_read_back(tmp_path, suffix, indexed, last, version):
    batches = [
        Records(codes=np.array(each, np.uint8), index=np.array(each, np.uint64) if indexed else None)
        for each in ([0, 3], [NO_CLICK, last])
    ]
    write_records(path := tmp_path / f"bob{suffix}", batches, intensity=False)
    assert codes(read_records(path)) == [0, 3, NO_CLICK, last]
    assert suffix == ".csv" or path.read_bytes()[5] == version


def test_a_row_for_each_detector_gives_a_secret():
    (hers, his), source = passive_link("bb84")
    his_rows = [(at, code) for at, code in zip(his.index.tolist(), his.codes.tolist(), strict=True)]
    his_rows = [(at, code) for at, code in his_rows if code < NO_CLICK]
    crossed = [at for at, _ in his_rows[:3]]
    index, code = np.array(sorted(his_rows + [(at, code ^ 2) for at, code in his_rows[:3]])).T
    report = distill(hers, {"index": index, "basis": code // 2, "bit": code % 2}, source=source).report
    assert report["sifting"]["cross_clicks"] == len(crossed)
    assert report["amplification"]["secret_bits"] > 0
