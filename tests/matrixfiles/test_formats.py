import gzip
import io
import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from qrecon.formats.matrices import read_matrices, read_set, write_matrices
from qrecon.formats.matrices.summary import four_cycles, summarise
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix

SHARED = Path(__file__).parents[3] / "shared" / "matrices"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public matrix files are absent")

DENSE = [[1, 1, 0, 1], [0, 1, 1, 0]]
ALIST = "4 2\n2 3\n1 2 1 1\n3 2\n1 0\n1 2\n2 0\n1 0\n1 2 4\n2 3 0\n"
BINCSC = {
    "format": "BINCSCJSON",
    "n_rows": 2,
    "n_columns": 4,
    "colptr": [0, 1, 3, 4, 5],
    "rowval": [0, 0, 1, 1, 0],
}

EYE = np.eye(3, dtype=int)
CIRCULANT = np.block([[EYE, np.roll(EYE, 1, axis=1), 0 * EYE], [0 * EYE, np.roll(EYE, 2, axis=1), EYE]])
QC = "3 2 3\n\n0 1 -1\n-1 2 0\n"
QCCSC = {
    "format": "COMPRESSED_SPARSE_COLUMN",
    "n_rows": 2,
    "n_columns": 3,
    "qc_expansion_factor": 3,
    "colptr": [0, 1, 3, 4],
    "rowval": [0, 0, 1, 1],
    "nzval": [3, 1, 2, 3],
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="h"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        (matrix,) = read_matrices(tmp_path / name)
        return matrix.to_dense().tolist()

    return read


def with_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


def one_field_a_line(fields, **changes):
    pairs = (f'"{key}": {json.dumps(value)}' for key, value in (fields | changes).items())
    return "{\n" + ",\n".join(pairs) + "\n}"


def npz(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        ALIST,
        ALIST.replace(" 0", "").rstrip(),
        "# made by Zoë\n" + ALIST.replace("\n", "  # note\n\n").replace(" ", "\t"),
        ALIST.replace("\n", "\r\n"),
        ALIST.replace("\n", "\r"),
        ALIST.replace(" ", ","),
        ALIST.replace("1 2 1 1", "1 2\n1 1"),
        re.sub(r"\d", r"\g<0>.000000000000000000e+00", ALIST),
        *(
            ("# Zoë\n" + ALIST).encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        json.dumps(BINCSC),
        json.dumps(BINCSC | {"format": " bincscjson"}, indent=1).encode("utf-16"),
        *(
            npz(scipy.sparse.save_npz, form(np.array(DENSE, dtype=kind)))
            for form, kind in (
                (scipy.sparse.csr_array, bool),
                (scipy.sparse.csc_matrix, float),
                (scipy.sparse.coo_array, int),
                (scipy.sparse.dia_matrix, int),
                (scipy.sparse.bsr_matrix, int),
            )
        ),
    ],
    ids=itertools.count(),
)
def test_a_matrix_is_read_however_it_was_saved(read, content):
    assert read(content) == DENSE


@pytest.mark.parametrize("content", [QC, QC + "\n1 1 0\n", json.dumps(QCCSC)])
def test_a_shift_moves_the_ones_to_the_right(read, content):
    assert read(content) == CIRCULANT.tolist()


def test_the_writers_give_the_documented_forms(tmp_path):
    for name, dense in (
        ("h.alist", DENSE),
        ("h.json", DENSE),
        ("h.qc", CIRCULANT),
        ("h.qccsc.json", CIRCULANT),
    ):
        write_matrices(tmp_path / name, [SparseMatrix.from_dense(dense)])
    assert (tmp_path / "h.alist").read_text() == ALIST
    assert (tmp_path / "h.qc").read_text() == QC
    assert json.loads((tmp_path / "h.json").read_text()).items() >= BINCSC.items()
    assert json.loads((tmp_path / "h.qccsc.json").read_text()).items() >= QCCSC.items()


@pytest.mark.parametrize("ending", [".alist", ".bincsc.json", ".npz", ".qrset"])
def test_any_matrix_survives_a_round_trip(tmp_path, ending):
    rng = np.random.default_rng(1)
    for rows, columns, density in itertools.product((1, 2, 9), (1, 3, 20), (0, 0.15, 1)):
        matrices = tuple(SparseMatrix.from_dense(rng.random((rows, columns)) < density) for _ in range(2))
        files = write_matrices(tmp_path / f"h{ending}", matrices, overwrite=True)
        assert read_matrices(*files) == matrices


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: the file holds no numbers"),
        ("0 1 1 0 1\n", "line 1: expected the header"),
        ("# a\n99999999999 2\n", "line 2: rows and columns must be"),
        (with_line(ALIST, 3, "1 2 1"), "line 3: the header promises 4 column degrees"),
        (with_line(ALIST, 4, "3 7"), "line 4: a row degree of 7"),
        (with_line(ALIST, 6, "1 3"), "line 6: column 2 lists row 3, but rows run from 1 to 2"),
        (with_line(ALIST, 6, "1 1"), "line 6: column 2 lists the same row twice"),
        (with_line(ALIST, 6, "0 1"), "line 6: .* indices start at 1"),
        (with_line(ALIST, 7, "2 x"), "line 7: item 2 is not a whole number"),
        (with_line(ALIST, 7, "1.5"), "line 7: item 1 is not a whole number"),
        (with_line(ALIST, 7, "2\0"), "line 7: there is a zero byte"),
        (with_line(ALIST, 9, "1 2 3"), "line 9: row 1 lists column 3, but .* on line 7"),
        (with_line(ALIST, 10, ""), "line 9: the file ends here, before the list of row 2"),
        (ALIST + "1\n", "line 11: the matrix is complete"),
        (with_line(QC, 1, "3 2 0"), "line 1: .* positive"),
        (with_line(QC, 3, "0 1"), "line 3: expected 3 numbers"),
        (with_line(QC, 4, "-1 3 0"), "line 4: a shift runs from 0 to 2"),
        (QC + "0 2 1\n", "line 5: only a puncturing mask"),
        ("[1]", "line 1: expected a JSON object"),
        ("[" * 100_000, "line 1: the JSON is nested too deeply"),
        ("{}", "line 1: n_rows is missing"),
        (one_field_a_line(BINCSC)[:-2], "line 6, column .*: bad JSON"),
        (one_field_a_line(BINCSC, format="CSR"), "line 2: format must be"),
        (one_field_a_line(BINCSC, n_rows="2"), "line 3: n_rows must be a number, without quotes"),
        (one_field_a_line(BINCSC, colptr=[0, 3, 1, 4, 5]), r"line 5: colptr\[2\] breaks the rise"),
        (one_field_a_line(BINCSC, colptr=[0, 5]), "line 5: colptr has 2 entries where 5"),
        (one_field_a_line(BINCSC, rowval=[0, 1, 1, 1, 0]), r"line 6: rowval\[2\] repeats row 1"),
        (one_field_a_line(BINCSC, n_stored_entries=4), "line 7: n_stored_entries disagrees"),
        (json.dumps(BINCSC | {"rowval": [0, 0, 1, 2, 0]}, indent=1), r"line 16: rowval\[3\] .* 0 to 1"),
        (one_field_a_line(QCCSC, nzval=[3, 1, 2, 4]), r"line 8: nzval\[3\] .* 1 to 3"),
        (one_field_a_line(QCCSC, qc_expansion_factor=2**24), "line 5: rows and columns must be"),
        ('{"a": "表示"}'.encode("cp932"), "line 1, .* save the file as UTF-8"),
        (gzip.compress(ALIST.encode(), mtime=0), "unpack it first"),
        (npz(np.save, DENSE)[:-1], "cut short"),
        ("1,0,,1,1\n0,1,,1,0\n", "line 1: a value is missing"),
        ("1,0,1,1\n#REF!,1,1,0\n0,1,1,0\n", "line 2: a value is missing"),
        ("1 0 1 1\n0 1 1\n", "line 2: this row has 3 values"),
        (npz(np.savez, h=DENSE), "holds no sparse matrix"),
        (npz(scipy.sparse.save_npz, scipy.sparse.csr_array([[0, 2]])), "row 0, column 1 holds 2"),
        (npz(scipy.sparse.save_npz, scipy.sparse.csr_array(DENSE))[:-30], "not a sound"),
        (npz(np.savez, format="csr", shape=(1, 2), data=[1], indices=[7], indptr=[0, 1]), "not a sound"),
        (npz(np.savez, format=np.array(["csr"], dtype=object)), "not a sound"),
        (b"QRMATSET\1\0\0\0", "cut short"),
    ],
    ids=itertools.count(),
)
def test_a_malformed_file_is_refused_with_its_name_and_line(read, content, message):
    with pytest.raises(InputError, match=rf"broken: .*{message}"):
        read(content, "broken")


def test_a_comment_before_json_is_named(read):
    with pytest.raises(InputError, match=r"line 1, column 1: .* no comments"):
        read("// mine\n" + json.dumps(BINCSC), "h.json")


def test_no_changed_number_in_an_alist_gives_another_matrix(read):
    refused = 0
    for at, wrong in itertools.product(re.finditer(r"\d", ALIST), ("", "0", "1", "2", "3", "5", "-1", "1 1")):
        try:
            assert read(ALIST[: at.start()] + wrong + ALIST[at.end() :], "h.alist") == DENSE
        except InputError as error:
            assert re.search(r"h\.alist: line \d+: ", str(error))
            refused += 1
    assert refused > 100


def test_a_key_file_given_by_mistake_is_not_quoted(read):
    with pytest.raises(InputError) as caught:
        read("0110100111010010" * 8)
    assert "01101001" not in str(caught.value)


def test_a_refused_write_changes_nothing(tmp_path):
    matrix = SparseMatrix.from_dense(DENSE)
    (tmp_path / "h-2.alist").write_text("mine")
    for name, message in (
        ("h.alist", "h-2.alist exists"),
        ("h.qc", "not quasi-cyclic"),
        ("h.txt", "a format"),
    ):
        with pytest.raises(InputError, match=message):
            write_matrices(tmp_path / name, [matrix, matrix])
    with pytest.raises(InputError, match="cannot write"):
        write_matrices(tmp_path / "h-2.alist" / "h.npz", [matrix])
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("h-2.alist", "mine")]


def test_four_cycles_match_a_count_of_blocks_of_ones():
    rng = np.random.default_rng(2)
    for shape in ((5, 12), (12, 5), (1, 4)):
        dense = rng.random(shape) < 0.5
        pairs = (itertools.combinations(range(side), 2) for side in shape)
        blocks = sum(dense[np.ix_(rows, columns)].all() for rows, columns in itertools.product(*pairs))
        assert four_cycles(SparseMatrix.from_dense(dense)) == blocks


def test_a_matrix_too_large_for_a_rank_is_still_described():
    summary = summarise([SparseMatrix.from_entries([0], [0], shape=(50_000, 60_000))])
    assert (summary["rows"], summary["rank"], len(summary["id"])) == (50_000, None, 64)
    assert any("too large" in note for note in summary["notes"])


@needs_shared
@pytest.mark.parametrize(
    ("pattern", "figures", "endings"),
    [
        ("*/10GBPS*", (384, 2048, 325), []),
        ("*/DEBUG*", (3, 6, 3), []),
        ("*/MACKAY*", (504, 1008, 504), []),
        ("*/Peeling*", (600, 3000, 600), []),
        ("*/WIFI*", (108, 648, 108), [".qc"]),
        ("*/AR4JA*", (6144, 10_240, 6144), [".qc", ".qccsc.json"]),
        ("*/*.qccsc.json", (2048, 6144, 2048), [".qc", ".qccsc.json"]),
    ],
)
def test_public_files_are_read_and_converted(tmp_path, pattern, figures, endings):
    found = read_set(*SHARED.glob(pattern))
    assert (found.rows, found.columns, found.rank) == figures
    for ending in (".alist", ".bincsc.json", ".npz", *endings):
        assert read_set(*write_matrices(tmp_path / f"h{ending}", found.matrices)) == found


@needs_shared
def test_the_two_public_json_files_hold_the_same_matrix():
    first, second = read_matrices(*SHARED.glob("ldpc4qkd/*.json"))
    assert first == second


def test_dense_matrices_and_matlab_files(tmp_path):
    for content in (
        b"1101\n0110\n",
        npz(np.savetxt, DENSE),
        b"# H\r\n1,1,0,1\r\n0,1,1,0\r\n",
        npz(np.save, np.asfortranarray(DENSE)),
        npz(scipy.io.savemat, {"n": 4, "code": scipy.sparse.csc_array(np.array(DENSE, dtype=float))}),
    ):
        (tmp_path / "h").write_bytes(content)
        assert read_matrices(tmp_path / "h")[0].to_dense().tolist() == DENSE
