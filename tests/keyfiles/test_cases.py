"""Files in the layouts that labs use, which are easy to misread. All in cases/ hold seeded random bits."""

import pickle
import textwrap
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow
import pyarrow.feather
import pytest
import typer

import qrecon
from harness.packages import compiled_package
from qrecon.cli.options import BobFileOptions, FileOptions, RecordOptions, with_groups
from qrecon.formats.keys import read_key
from qrecon.formats.records import as_records, read_records
from qrecon.formats.tables.cells import whole_numbers
from qrecon.formats.tables.content import open_content
from qrecon.formats.tables.table import Request
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import DOUBLE_CLICK

CASES = Path(__file__).with_name("cases")
TRUTH = Key.from_bits([int(digit) for digit in (CASES / "truth_4000_bits.txt").read_text().strip()])
_, BASES, BITS = np.loadtxt(CASES / "plain_alice.csv", int, delimiter=",", skiprows=1).T


def case(name):
    if name.startswith(("h5", "m73")):
        compiled_package("h5py")
    return CASES / name


def codes(records):
    return np.concatenate([batch.codes for batch in records.batches()])


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("commented_rows.csv", "bit"),
        ("m73_char_matrix.mat", None),
        ("m5_char_matrix.mat", None),
        ("m73_with_zero_sparse.mat", "key"),
        ("h5_blosc_other.h5", "key"),
        ("pq_ts_null.parquet", "bit"),
        ("h5_userblock512.h5", None),
        ("h5_softlink.h5", "latest"),
        ("x_side_note.xlsx", "bit"),
        ("bytes_in_column.csv", "key"),
    ],
)
def test_keys(name, column):
    assert read_key(case(name), column=column).key == TRUTH


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("h5_unwritten_tail.h5", "never written"),
        ("x_formula_tail.xlsx", "formulas with no stored value"),
        ("x_hidden_rows.xlsx", "hidden rows"),
    ],
)
def test_what_a_file_does_not_show_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        read_key(case(name))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("row_per_block_alice.csv", {}),
        ("circular_alice.csv", {}),
        ("circular_alice.csv", {"columns": "state=state"}),
        ("basis_x_h_alice.csv", {"values": "basis:X=0,basis:H=1"}),
        ("basis_x_h_alice.csv", {"values": {"basis": {"X": 0}}}),
    ],
)
def test_alices_records(name, options):
    assert np.array_equal(codes(read_records(CASES / name, **options)), BITS + 2 * BASES)


def test_bobs_records():
    his = codes(read_records(CASES / "circular_bob.csv"))
    sifted = his // 2 == BASES
    assert np.mean(his[sifted] % 2 != BITS[sifted]) < 0.06
    for values in ("bit:1=0,bit:2=1", "bit:2=1"):
        assert np.array_equal(
            codes(read_records(CASES / "channel_bob.csv", columns="bit=channel", values=values)), his
        )
    merged = codes(read_records(CASES / "repeated_index_bob.csv"))
    double = merged >= DOUBLE_CLICK
    assert double.sum() == 20
    assert np.array_equal(merged, np.where(double, DOUBLE_CLICK + (his & 2), his))


def test_keys_and_records_name_a_matrix_alike():
    path = CASES / "table_and_list_text.json"
    with pytest.raises(InputError, match="'table/1', 'table/2'"):
        read_records(path)
    records = read_records(path, columns="index=table/1,basis=table/2,bit=table/4")
    assert read_key(path, column="table/4").key == Key.from_bits(codes(records) % 2)


def test_a_round_may_span_batches():
    index = np.r_[np.arange(2**16), 2**16 - 1, 2**16, 2**16, 2**16 + 1, 2**16 + 1]
    bits = np.r_[np.zeros(2**16), 1, 1, 1, np.nan, 1]
    records = as_records({"index": index, "basis": np.zeros(index.size), "bit": bits})
    assert codes(records)[2**16 - 2 :].tolist() == [0, DOUBLE_CLICK, 1, 1]


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("bit\nH\nV\nV\n", "bit:H=0,bit:V=1", [0, 1, 1]),
        ("down\ndown\nup\ndown\nup\n", "bit:up=1", [0, 0, 1, 0, 1]),
        ("-1\n1\n1\n", "bit:-1=0", [0, 1, 1]),
        ("1\n2\n0\n", "bit:2=1", "line 3"),
        ("1\n2\n", "bit:2=7", "no bit has"),
        ("1\n2\n", "2=1", "ROLE:VALUE=MEANING"),
        ("1\n2\n", "bit:2=1,bit:2=0", "two meanings"),
    ],
)
def test_values_for_keys(tmp_path, text, values, expected):
    (path := tmp_path / "key").write_text(text)
    if isinstance(expected, list):
        assert read_key(path, values=values).key == Key.from_bits(expected)
    else:
        with pytest.raises(InputError, match=expected):
            read_key(path, values=values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("basis,bit\nHV,0\nDA,1\nRL,1\n", "both the diagonal and the circular"),
        ("basis,bit\n0110,0110\n011,011\n0110,0110\n", "leading zeros"),
        ("basis,bit\n0110,01101\n", "unequal length"),
    ],
)
def test_doubtful_records_are_refused(tmp_path, text, cause):
    (path := tmp_path / "records").write_text(text)
    with pytest.raises(InputError, match=cause):
        codes(read_records(path))


def test_padded_numbers_are_not_strings_of_bits():
    assert codes(as_records({"basis": ["0001", "0000"], "bit": ["0000", "0001"]})).tolist() == [2, 1]


def test_the_commands_share_one_values_option():
    seen = []

    def command(files: FileOptions, bobs: BobFileOptions, table: RecordOptions):
        seen.extend([files.values, table.values, bobs.over(files).values])
        seen.append(codes(table.load(CASES / "channel_bob.csv", None)).size)

    app = typer.Typer()
    app.command()(with_groups(command))
    app(["--values", "bit:2=1", "--bob-values", "", "--columns", "bit=channel"], standalone_mode=False)
    assert seen == ["bit:2=1", "bit:2=1", "", 2000]


@pytest.mark.parametrize("cell", ["{}", '"{}"', " {}"])
def test_64_bit_times_stay_exact(tmp_path, cell):
    times = [2**63 - 1, 2**53 + 1, 7]
    (path := tmp_path / "tags").write_text(
        "channel,time\n" + "".join(f"1,{cell.format(time)}\n" for time in times)
    )
    request = Request(names=["time"], is_header=lambda cells: "time" in cells, is_data=lambda *_: False)
    table = open_content(path).table(request)
    assert whole_numbers(next(table.batches(table.find("time"))).columns[0]).tolist() == times


@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("form", ["pickle", "feather", "own"])
def test_the_python_in_a_refusal_runs(tmp_path, monkeypatch, form, records):
    path, columns = tmp_path / "data", {"basis": BASES, "bit": BITS}
    rows = np.rec.fromarrays([BASES, BITS], names=list(columns))
    if form == "pickle":
        path.write_bytes(pickle.dumps(columns if records else BITS))
    elif form == "feather":
        pyarrow.feather.write_feather(pyarrow.table(columns), path)
    else:
        path.write_bytes(b"QKD1\0\7\0\0" + (rows if records else BITS * 1.0).tobytes())
    with pytest.raises(InputError) as refusal:
        (read_records if records else read_key)(path)
    got = []
    monkeypatch.setattr(qrecon.Client, "__init__", lambda self, node_dir: None)
    monkeypatch.setattr(qrecon.Client, "close", lambda self: None)
    monkeypatch.setattr(
        qrecon.Client, "submit", lambda _, key_id, bits: got.append(Key.from_bits(bits).to_bits())
    )
    monkeypatch.setattr(
        qrecon.Client, "submit_records", lambda _, key_id, data: got.append(codes(as_records(data)) % 2)
    )
    given = SimpleNamespace(
        FILE=path,
        NODE_DIR="",
        KEY_ID="k",
        COLUMN="bit",
        HEADER_BYTES=8,
        DTYPE=rows.dtype if records else float,
    )
    exec(textwrap.dedent(str(refusal.value).partition("\n")[2]), vars(given))
    assert np.array_equal(got, [BITS])
