"""Tables as other programs save them give the same key, and the same records."""

import bz2
import gzip
import io
import json
import lzma

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io

from harness.packages import compiled_package
from qrecon.formats.keys import read_key
from qrecon.formats.records import read_records
from qrecon.formats.tables import content as opening
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError

BASES, BITS = np.random.default_rng(1).integers(0, 2, (2, 1000))
KEY = Key.from_bits(BITS)
COLUMNS = {"basis": BASES, "bit": BITS}
ROWS = np.c_[BASES, BITS].tolist()
CSV = ("basis,bit\n" + "".join(f"{basis},{bit}\n" for basis, bit in ROWS)).encode()
LINES = "".join(f"{bit}\n" for bit in BITS)


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def hdf5(file, **options):
    with compiled_package("h5py").File(file, "w", **options) as root:
        root["run/basis"], root["run/bit"], root["run/qber"] = BASES, BITS, 0.02


def workbook(file):
    book = openpyxl.Workbook()
    book.active.append(["Measured on Monday"])
    sheet = book.create_sheet()
    for row in [["Run seven"], [], list(COLUMNS), *ROWS]:
        sheet.append(row)
    book.save(file)


def lvm():
    header = "\t\nChannels\t2\t\nSamples\t500\t500\n***End_of_Header***\t\t\nX_Value\tbasis\tbit\tComment\n"
    rows = [f"\t{basis},000000\t{bit},000000\n" for basis, bit in ROWS]
    parts = ["LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n", header, *rows[:500], header]
    return "".join(parts + rows[500:]).replace("\n", "\r\n").encode()


TABLES = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV, 1),
    "xz": lambda: lzma.compress(CSV),
    "JSON object": lambda: json.dumps({"n": 1000, "basis": BASES.tolist(), "bit": BITS.tolist()}).encode(),
    "JSON rows": lambda: json.dumps([{"basis": "ZX"[basis], "bit": bit} for basis, bit in ROWS]).encode(),
    "structured": lambda: saved(np.save, np.rec.fromarrays([BASES, BITS], names=list(COLUMNS))),
    "lvm": lvm,
    "MATLAB 4": lambda: saved(scipy.io.savemat, COLUMNS, format="4"),
    "MATLAB struct": lambda: saved(scipy.io.savemat, {"run": COLUMNS}, do_compression=True),
    "HDF5": lambda: saved(hdf5),
    "Excel": lambda: saved(workbook),
    "Parquet": lambda: saved(lambda file: pyarrow.parquet.write_table(pyarrow.table(COLUMNS), file)),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return write


@pytest.mark.parametrize("form", TABLES)
def test_a_table_serves_keys_and_records(file, form):
    path = file(TABLES[form]())
    assert read_key(path, column="bit").key == KEY
    codes = np.concatenate([batch.codes for batch in read_records(path).batches()])
    assert np.array_equal(codes, BITS + 2 * BASES)


def test_forms_that_need_no_option(file):
    for content in (
        *(BITS.astype(kind).tobytes() for kind in ("<i8", ">i4", "<i2", "<f8", "<f4")),
        LINES.replace("\n", ",000\n"),
        LINES.replace("\n", ",0;"),
        LINES + "# end of run 1\n\n",
        LINES.replace("\n", "") + "  # 1000 bits",
        json.dumps({"qber": 0.02, "key": LINES.replace("\n", "")}),
    ):
        loaded = read_key(file(content))
        assert (loaded.key, loaded.warnings) == (KEY, ())


def matlab_7(buffer):
    with compiled_package("h5py").File(buffer, "w", userblock_size=512) as root:
        root["key"] = BITS[:, None].astype(float)
        root["key"].attrs["MATLAB_class"] = np.bytes_("double")


def test_nor_does_a_matlab_7_file(file):
    loaded = read_key(file(b"MATLAB 7.3" + saved(matlab_7)[10:]))
    assert (loaded.key, loaded.warnings) == (KEY, ())


def test_the_only_column_of_bits_is_taken_and_named(file):
    numbered = "".join(f"{row},{bit}\n" for row, bit in enumerate(BITS))
    for content in (",0\n" + numbered, '"","x"\n' + numbered, saved(np.save, [np.arange(1000), BITS])):
        loaded = read_key(file(content))
        assert loaded.key == KEY and "the only one that holds bits" in loaded.description


@pytest.mark.parametrize("order", "CF")
def test_a_row_of_stacked_sequences(file, order):
    assert read_key(file(saved(np.save, np.array([BASES, BITS], order=order))), column=2).key == KEY


def test_the_header_of_pandas_gets_a_warning(file):
    assert "header=False" in read_key(file("0\n" + LINES)).warnings[0]


@pytest.mark.parametrize("delimiter", ";\t ")
def test_rows_with_words_wherever_the_first_64_kib_end(file, delimiter):
    rows = "".join(f"{row};diagonal;{bit}\n" for row, bit in enumerate(np.tile(BITS, 5)))
    for padding in range(17):
        text = ("\n" * padding + "index;basis;bit\n" + rows).replace(";", delimiter)
        assert read_key(file(text), column="bit").key == Key.from_bits(np.tile(BITS, 5))


def test_unpacking_stops_at_the_limit(file, monkeypatch):
    monkeypatch.setattr(opening, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_key(file(gzip.compress(CSV)))


def test_a_damaged_file_and_a_missing_library_are_named(file, tmp_path, monkeypatch):
    path = file(saved(hdf5)[:900])
    with pytest.raises(InputError, match="not a readable HDF5 file"):
        read_key(path)
    (tmp_path / "h5py.py").write_text("raise ModuleNotFoundError(name='h5py')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=r"needs h5py.*qrecon\[files\]"):
        read_key(path)
