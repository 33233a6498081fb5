"""Forms that qrecon recognises and does not read, each with the Python that submits it instead."""

#: For each form: its first bytes, what it is, and lines of Python that leave the file's content in `data`.
_FORMS = (
    (
        (b"\x80\x04\x95", b"\x80\x05\x95", b"\x80\x02cnumpy", b"\x80\x03cnumpy"),
        "a Python pickle, which can run code and is never loaded",
        ("import pickle", "data = pickle.load(open(FILE, 'rb'))  # only if you trust the file"),
    ),
    (
        (b"TDSm",),
        "a TDMS file",
        ("import nptdms", "data = nptdms.TdmsFile(FILE).as_dataframe(){column}"),
    ),
    (
        (b"\xd0\xcf\x11\xe0",),
        "an .xls workbook or another old Office document",
        ("import pandas", "data = pandas.read_excel(FILE){column}"),
    ),
    (
        (b"ARROW1",),
        "an Arrow or Feather file",
        ("import pyarrow.feather", "data = pyarrow.feather.read_table(FILE).to_pydict(){column}"),
    ),
)
_YOUR_OWN = ("import numpy", "data = numpy.fromfile(FILE, dtype=DTYPE, offset=HEADER_BYTES)")


def unread_form(head: bytes, *, records: bool) -> str | None:
    """What to tell the user, if a file that starts with `head` is in one of these forms."""
    for signatures, kind, lines in _FORMS:
        if head.startswith(signatures):
            override = "" if records else " (if it is packed bits, give --format packed)"
            return f"this looks like {kind}{override}. {python_advice(lines, records=records)}"
    return None


def python_advice(load: tuple[str, ...] = _YOUR_OWN, *, records: bool) -> str:
    """How to submit a file from Python. By default it is taken for raw binary in a layout of the lab's
    own."""
    submit = "submit_records" if records else "submit"
    lines = [line.format(column="" if records else "[COLUMN]") for line in load]
    lines += ["import qrecon", "with qrecon.Client(NODE_DIR) as node:", f"    node.{submit}(KEY_ID, data)"]
    holds = "columns named basis and bit" if records else "zeros and ones"
    return f"To submit it from Python, with {holds} in `data`:\n" + "\n".join(f"    {line}" for line in lines)
