import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from qrecon.cli.options import FileOptions
from qrecon.cli.pair import _check_not_records
from qrecon.formats.keys import read_key
from qrecon.formats.records import as_records, looks_like_records, read_records, write_records
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import MAX_INDEX, MAX_ROWS, Records

THREE = (0.5, 0.2, 0.0002)


def codes(found):
    return np.concatenate([batch.codes for batch in found.batches()]).tolist()


def index(found):
    return np.concatenate([batch.index for batch in found.batches()]).tolist()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "records.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("basis,bit\n0,0\n0,1\n1,0\n1,1", None),
        ("Run 5\n\nBit;Basis\r\n0,0;Z\r\n1,0;z\r\n0;X\r\n1;X\r\n;\r\n", None),
        ("# basis and bit of Bob\n# basis bit\n +  0\n +  1\n# pause\n x  0\n x  1\n", None),
        ('"basis","bit","note"\n"H/V",False,"a, b"\nrectilinear,True,\ndiagonal,0,\nD/A,1,\n', None),
        ("basis,bit\n# bit,basis\n0,0\n0,1\n1,0\n1,1\n", None),
        ("state\nH\nV\nD\nA\n\n", None),
        ("basis\tbit\n0\t0\n0\t1\n1\t0\n1\t1\n".encode("utf-16"), None),
        ("index,b,s\n9,0,0\n9,0,1\n9,1,0\n9,1,1\n", "bit=s,basis=b,index="),
        ("Z,0\nZ,1\nX,0\nX,1\n", {"basis": 1, "bit": 2}),
        ("H\nV\nD\nA\n", "state=1"),
        (",0,1\n0,0,0\n1,0,1\n2,1,0\n3,1,1\n", "basis=2,bit=3"),
    ],
)
def test_spellings_of_the_four_states(saved, text, columns):
    assert codes(read_records(saved(text), columns=columns)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("basis,bit\n1,\n,no click\n0,-1\n1,double\n0,0\n", [18, 16, 16, 34, 0]),
        ("basis,bit,click\n1,1,0\n1,7,2\n1,1,1\n", [18, 34, 3]),
        ("state,click\n,0\nA,2\nV,1\n", [16, 34, 1]),
    ],
)
def test_clicks(saved, text, expected):
    assert codes(read_records(saved(text))) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("basis,bit\n0,0\n0,2\n", r"records.dat: row 2 \(line 3\), column 'bit': expected 0 or 1"),
        ("basis,bit\n0,0\n\nY,1\n", r"row 2 \(line 4\), column 'basis'"),
        ("basis,bit\n0,1\n0,-1\n", "-1 may be an outcome"),
        ("basis,bit\n0,1\n,double\n", "row 2.*needs its basis"),
        ("basis,bit,click\n0,,1\n", "row 1.*marked as a click"),
        ("state,click\n,2\n", "row 1.*marked as a click"),
        ("basis,bit\n0,1\n,\n0,1\n", "line 3 is empty"),
        ("state\nH\n\nV\n", "line 3 is empty"),
        ("basis,bit\n0,1\n0", "line 3 does not have"),
        ("basis bit\n1 0 1\n2 0 0\n", "the header and the rows differ"),
        ("index,basis,bit,intensity\n4,0,1,0\n4,0,1,1\n", "one index differ in intensity"),
        ("index,basis,bit\n4,0,1\n3,0,1\n", "row 2.*lower"),
        ("index,basis,bit\n1.23457E+11,0,1\n", "row 1.*all its digits"),
        ("index,basis,bit\n-1,0,1\n", "row 1.*whole number"),
        (f"index,basis,bit\n{MAX_INDEX + 1},0,1\n", "row 1.*past"),
        ("tx_basis,bit\n0,1\n", "no column 'basis'.*'tx_basis'"),
        ("basis,bit,bit\n0,1,1\n", "more than one column 'bit'"),
        ("basis,bit\n", "no rows"),
        ("", "empty"),
        (b"\x89QREC\1\0\0\0\x30", "row 2: the code"),
        (b"\x89QREC\1\0\0\0\4", "row 2: expected no intensity"),
        (b"\x89QREC\1\0\1\0\x0c", "row 2: expected an intensity level"),
        (b"\x89QREC\1\1\0" + bytes(16), "row 2.*repeats"),
        (b"\x89QREC\1\1\0" + bytes(9), "row 2 is cut short"),
        (b"\x89QREC\3\0\0\0", "version 3"),
    ],
)
def test_refusals_name_the_place(saved, text, message):
    with pytest.raises(InputError, match=message):
        codes(read_records(saved(text)))


@pytest.mark.parametrize("text", ["basis,bit\n0,0110100\n", "basis,bit\n0,HVVHD\n", "HVVHD,Z\n1,Z\n"])
def test_errors_show_no_cell(saved, text):
    with pytest.raises(InputError) as raised:
        codes(read_records(saved(text)))
    message = str(raised.value).partition("records.dat")[2].upper()
    assert message and "0110100" not in message and "HVVHD" not in message


def with_intensities(values, source):
    zeros = [0] * len(values)
    return as_records({"basis": zeros, "bit": zeros, "intensity": values}, intensities=source)


@pytest.mark.parametrize(
    ("values", "source", "levels", "warns"),
    [
        ([0, 1, 2], THREE, [0, 1, 2], False),
        ([0, 0, 1], (0.5, 0.0), [0, 0, 1], False),
        ([0, 1, 1], (0.5, 0.1), [0, 1, 1], True),
        (np.float32([0.2, 0.0002, 0.5]), THREE, [1, 2, 0], False),
        ([0, 0.5, 0.2], THREE, [2, 0, 1], False),
        ([0] * 70_000 + [0.5], THREE, [2] * 70_000 + [0], False),
        ([0, 0, 1, 0.2], (1.0, 0.2, 0.0), [2, 2, 0, 1], False),
        (["Vacuum", "signal", "decoy"], THREE, [2, 0, 1], False),
        (["vacuum", "signal"], (0.5, 0.0), [1, 0], False),
        ([0.1, 0.6, 0], (), [1, 0, 2], True),
    ],
)
def test_intensities(values, source, levels, warns):
    found = with_intensities(values, source)
    assert [code // 4 for code in codes(found)] == levels
    assert bool(found.warnings) == warns


@pytest.mark.parametrize(
    ("values", "source", "message"),
    [
        ([0, 1], (1.0, 0.0), "levels or mean photon numbers"),
        ([0, 0], THREE, "levels or mean photon numbers"),
        ([1, 2], THREE, "count from 1"),
        ([1, 2, 3], THREE, "row 3.*level from 0"),
        ([0, 1, 2], (0.5, 0.1), "row 3.*level from 0"),
        ([0.5, 0.1], THREE, "row 2.*source's intensities"),
        ([0.5, 0], (0.5, 0.1), "row 2.*source's intensities"),
        (["signal", "vacuum"], (0.5, 0.1), "row 2"),
        (["signal", "decoy", "vacuum"], (0.5, 0.0), "row 3"),
        ([True, False], (0.5, 0.1), "row 1"),
    ],
)
def test_doubtful_intensities_are_refused(values, source, message):
    with pytest.raises(InputError, match=message):
        codes(with_intensities(values, source))


@pytest.mark.parametrize("suffix", [".csv", ".qrec"])
@pytest.mark.parametrize("indexed", [False, True])
def test_round_trip(tmp_path, suffix, indexed):
    rng = np.random.default_rng(1)
    written = rng.choice(np.uint8([*range(12), 16, 18, 32, 38]), 70_000)
    numbers = np.cumsum(rng.integers(1, 999, written.size), dtype=np.uint64)
    numbers[-1] = MAX_INDEX
    parts = [Records(codes=written[at], index=numbers[at] if indexed else None) for at in np.s_[:9, 9:]]
    write_records(path := tmp_path / f"alice{suffix}", parts, intensity=True)
    found = read_records(path, intensities=THREE)
    assert (found.indexed, found.has_intensity, found.warnings) == (indexed, True, ())
    assert codes(found) == written.tolist()
    assert not indexed or index(found) == numbers.tolist()
    assert path.stat().st_mode & 0o777 == 0o600
    assert looks_like_records(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "bob.qrec").write_text("old")
    batch = Records(codes=np.uint8([1]), index=np.uint64([5]))
    with pytest.raises(InputError, match=r"row 2.*repeats"):
        write_records(path, [batch, batch], intensity=False)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_arrays(tmp_path):
    plain = {"index": [3.0, 5.0, 9.0], "basis": ["Z", "X", "X"], "bit": [1, np.nan, 0]}
    structured = np.rec.fromarrays(list(plain.values()), names=list(plain))
    np.savez_compressed(tmp_path / "named.npz", **plain, seed=4)
    np.savez(tmp_path / "one.npz", structured)
    np.save(tmp_path / "structured.npy", structured)
    masked = {**plain, "bit": np.ma.array([1, 1, 0], mask=[0, 1, 0])}
    for data in (plain, structured, masked, {**plain, "bit": [1, None, 0]}, *tmp_path.iterdir()):
        found = as_records(data)
        assert (codes(found), index(found), found.rows) == ([1, 18, 2], [3, 5, 9], 3)
    for order in "CF":
        np.save(tmp_path / "matrix.npy", np.array([[0, 1], [1, 1], [1, 0]], order=order))
        assert codes(read_records(tmp_path / "matrix.npy", columns="basis=1,bit=2")) == [1, 3, 2]
    assert codes(as_records(Records(codes=np.uint8([7, 16])))) == [7, 16]
    with pytest.raises(InputError, match="row 3 is incomplete"):
        as_records({**plain, "bit": [0, 1]})
    np.savez(tmp_path / "pickled.npz", basis=[0], bit=[None])
    with pytest.raises(InputError, match="never unpickled"):
        codes(read_records(tmp_path / "pickled.npz"))


def test_too_many_rows_are_refused_from_the_size(saved):
    os.truncate(path := saved(b"\x89QREC\1\0\0"), 8 + MAX_ROWS + 1)
    with pytest.raises(InputError, match="split it"):
        read_records(path)


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"state\nA\nH\n")))
    found = read_records("-")
    assert codes(found) == codes(found) == [3, 0]


def test_a_file_that_changes_is_refused(saved):
    found = read_records(saved("state\nA\n"))
    saved("state\nA\nH\n")
    with pytest.raises(InputError, match="changed"):
        codes(found)


def test_an_unread_column_that_may_matter_gets_a_warning(saved):
    path = saved("pulse,basis,bit\n1,0,1\n")
    assert "--columns index=pulse" in read_records(path).warnings[0]
    assert not read_records(path, columns="index=").warnings


def test_records_are_not_taken_for_a_key(saved, capsys):
    with pytest.raises(InputError, match=r"\.qrec.*distill"):
        read_key(saved(b"\x89QREC\1\0\0\1\2"))
    with pytest.raises(InputError, match="qrecon distill"):
        _check_not_records(path := saved("basis,bit\n0,1\n1,1\n"), FileOptions())
    _check_not_records(path, FileOptions(column="bit"))
    assert "distill" in capsys.readouterr().err
    for key in (
        "index,bit\n0,1\n",
        "0101\n",
        "# basis Z bit values\n0 1 1 0 1 1 0\n",
        "state\n0\n1\n",
        "# basis Z, one bit a line\n0\n1\n",
        bytes(range(256)),
    ):
        assert not looks_like_records(saved(key))


def test_real_records():
    folder = Path(__file__).parents[3] / "shared/records/kwiat-bbm92"
    if not folder.exists():
        pytest.skip("the real records are not at hand")
    alice, bob = (read_records(folder / name) for name in ("alice.csv", "bob.csv"))
    hers, his = np.array(codes(alice))[np.searchsorted(index(alice), index(bob))], np.array(codes(bob))
    kept = (hers < 2) & (his < 2)
    assert (kept.sum(), (hers != his)[kept].sum()) == (7365, 375)
