"""The program that `containers.run_library` starts: a file on standard input, CSV or an .npz on output."""

import csv
import io
import math
import posixpath
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any
from xml.etree.ElementTree import iterparse

import numpy as np

from qrecon.formats.tables.arrays import is_stacked
from qrecon.formats.tables.containers import MAX_UNPACKED_BYTES, REFUSED
from qrecon.formats.tables.nested import UNREAD, to_npz
from qrecon.formats.tables.table import is_asked
from qrecon_common.base.errors import InputError

# Room for a file at the limit, its arrays and their copy in the .npz.
_MAX_MEMORY_BYTES = 6 * MAX_UNPACKED_BYTES
_HEADER_ROWS = 32


#: A variable's size in bytes, and the function that loads it.
_Variable = tuple[int, Callable[[], Any]]


def _load(variables: dict[str, _Variable], names: list[str]) -> dict[str, Any]:
    """Load the variables that `names` ask for, or all if none has such a name."""
    chosen = [path for path in variables if is_asked(path, names)] or list(variables)
    if sum(variables[path][0] for path in chosen) > MAX_UNPACKED_BYTES:
        raise InputError(
            "its arrays take more than 1 GiB; name a smaller one as the column, or save it alone"
        )
    # A single number is no column, so messages need not name it.
    loaded = {path: UNREAD for path, (size, _) in variables.items() if size > 8 or path in chosen}
    for path in chosen:
        try:
            loaded[path] = variables[path][1]()
        except OSError:
            raise InputError(
                "a variable in it is damaged, or compressed by a plugin that is not installed; "
                "name the column that you need, or save it again with gzip"
            ) from None
    return loaded


def _characters(rows: list[str]) -> Any:
    """A MATLAB character array, row by row. A few long rows may be different things, so they stay apart."""
    if len(rows) > 1 and is_stacked((len(rows), len(rows[0]))):
        return np.array([list(row) for row in rows])
    return rows[0] if len(rows) == 1 else np.array(rows)


def _matlab(file: io.BytesIO, names: list[str]) -> dict[str, Any]:
    import scipy.io

    def load(name: str, kind: str) -> Any:
        value = scipy.io.loadmat(file, variable_names=[name], simplify_cells=True)[name]
        return _characters(np.atleast_1d(value).tolist()) if kind == "char" else value

    if file.getvalue().startswith(b"MATLAB 7.3"):
        return _hdf5(file, names)
    widths = {"sparse": 0, "logical": 1, "uint8": 1, "int8": 1}
    listed = [each for each in scipy.io.whosmat(file) if not each[0].startswith("__")]
    if names and not all(any(is_asked(name, [asked]) for name, _, _ in listed) for asked in names):
        # The names that are missing may be fields, which only loading a struct shows.
        structs = [name for name, _, kind in listed if kind in ("struct", "cell")]
        names = [*names, *structs]
    variables: dict[str, _Variable] = {
        name: (math.prod(shape) * widths.get(kind, 8), partial(load, name, kind))
        for name, shape, kind in listed
    }
    return _load(variables, names)


def _hdf5(file: io.BytesIO, names: list[str]) -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}
    variables: dict[str, _Variable] = {}
    with h5py.File(file, "r") as root:
        root.visititems(found.__setitem__)
        for path, each in found.items():
            if "MATLAB_sparse" in each.attrs:
                variables[path] = (0, partial(_sparse, each))
            elif isinstance(each, h5py.Dataset) and _is_variable(each):
                variables[path] = (each.nbytes, partial(_dataset, each))
        # A soft link is a second name, which counts only if it is asked for. It is resolved here and not by
        # the library, which would follow it into other files.
        for folder, group in {"": root, **found}.items():
            for name in group if isinstance(group, h5py.Group) else ():
                if isinstance(link := group.get(name, getlink=True), h5py.SoftLink):
                    target = posixpath.normpath(posixpath.join("/", folder, link.path))[1:]
                    for path in [path for path in variables if f"{path}/".startswith(f"{target}/")]:
                        alias = posixpath.join(folder, name) + path.removeprefix(target)
                        if alias in names or (path == target and is_asked(alias, names)):
                            variables[alias] = variables[path]
        return _load(variables, names)


def _is_variable(dataset: Any) -> bool:
    # The data of external and virtual sets lies in other files, which the user did not name.
    elsewhere = dataset.external or dataset.is_virtual
    return bool(dataset.size) and not elsewhere and "MATLAB_sparse" not in dataset.parent.attrs


def _dataset(dataset: Any) -> Any:
    if dataset.chunks:
        chunks = math.prod(
            -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
        )
        complete = dataset.id.get_num_chunks() >= chunks
    else:
        complete = dataset.id.get_storage_size() > 0 or dataset.size == 1
    if not complete:
        raise InputError(
            "part of a dataset was never written, and would read as zeros; resize it to the rows that were "
            "written, or name another as the column"
        )
    value, kind = dataset[()], dataset.attrs.get("MATLAB_class")
    # MATLAB stores its arrays transposed.
    if kind == b"char":
        return _characters(
            [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(value.T)]
        )
    return value.T if kind and isinstance(value, np.ndarray) else value


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    # MATLAB leaves out the entries and their rows if the matrix is all zeros.
    data, rows, starts = (
        group[part][()] if part in group else np.empty(0, int) for part in ("data", "ir", "jc")
    )
    return csc_array((data, rows, starts), shape=(int(group.attrs["MATLAB_sparse"]), len(starts) - 1))


def _parquet(file: io.BytesIO, names: list[str]) -> dict[str, Any]:
    import pyarrow.parquet

    def load(name: str) -> Any:
        column = source.read(columns=[name], use_threads=False).column(0)
        if pyarrow.types.is_timestamp(column.type) or pyarrow.types.is_duration(column.type):
            column = column.cast(pyarrow.int64())
        # NumPy would turn integers with gaps into floats, and lose digits.
        return np.array(column.to_pylist(), dtype=object) if column.null_count else column.to_numpy()

    source = pyarrow.parquet.ParquetFile(file)
    return _load(
        {name: (source.metadata.num_rows, partial(load, name)) for name in source.schema_arrow.names}, names
    )


def _excel(file: io.BytesIO, names: list[str]) -> bytes:
    import openpyxl

    heads, asked = {}, set(map(str.casefold, names))
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
        # Some writers state a wrong extent, which would cut the rows short.
        sheet.reset_dimensions()
        rows = [
            ["" if cell is None else str(cell).strip().casefold() for cell in row]
            for row in islice(sheet.values, _HEADER_ROWS)
        ]
        if any(map(any, rows)):
            # The sheet's header is the row with the most names that were asked for, if it has any.
            header = max(rows, key=lambda row: (len(asked.intersection(row) - {""}), sum(map(bool, row))))
            heads[sheet] = header if asked.intersection(header) - {""} else []
    sheets = [sheet for sheet in heads if len(heads) == 1 or heads[sheet]]
    if len(sheets) != 1:
        raise InputError(
            f"the workbook has {len(heads)} sheets with data; name a column that only one has, "
            "or save that sheet alone"
        )
    header = heads[sheets[0]]
    _check_sheet(sheets[0], {at for at, name in enumerate(header, 1) if name and name in asked})
    # What stands to the right of the header is a note beside the table.
    last = max((at for at, name in enumerate(header, 1) if name), default=None)
    text = io.StringIO()
    writer, empty, width = csv.writer(text, lineterminator="\n"), 0, 0
    for cells in sheets[0].values:
        row = [cell.replace("\n", " ") if isinstance(cell, str) else cell for cell in cells[:last]]
        if all(cell is None for cell in row):
            empty += bool(width)
            continue
        width = max(width, len(row))
        writer.writerows([[None] * width] * empty + [[*row, *[None] * (width - len(row))]])
        empty = 0
        if text.tell() > MAX_UNPACKED_BYTES:
            raise InputError("the sheet holds more than 1 GiB of text")
    return text.getvalue().encode()


def _check_sheet(sheet: Any, columns: set[int]) -> None:
    """Refuse hidden rows, and formulas without a result in `columns` (from 1; all if there are none).

    openpyxl shows neither while it streams a sheet, so this reads the sheet's XML.
    """
    from openpyxl.utils.cell import coordinate_to_tuple

    for _, row in iterparse(sheet._get_source()):
        if not row.tag.endswith("}row"):
            continue
        if row.get("hidden") in ("1", "true") and "".join(row.itertext()).strip():
            raise InputError(
                "the sheet has hidden rows, as under a filter, which may or may not be data; "
                "copy the rows that you mean to a new workbook, or show them all"
            )
        for at, cell in enumerate(row, 1):
            # A formula of type "str" may have given empty text.
            if cell.find("{*}f") is None or cell.findtext("{*}v") or cell.get("t") == "str":
                continue
            if not columns or (coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else at) in columns:
                raise InputError(
                    "the sheet has formulas with no stored value; open it in a spreadsheet program and "
                    "save it"
                )
        row.clear()


def _matrix(variables: dict[str, Any]) -> bytes:
    import scipy.sparse

    matrices = {name: each for name, each in variables.items() if getattr(each, "ndim", 0) == 2}
    matrices = {name: each for name, each in matrices.items() if min(each.shape) > 1}
    if len(matrices) != 1 and "H" not in matrices:
        raise InputError(f"it holds {len(matrices)} matrices; save one alone, or name it H")
    matrix = matrices.get("H", next(iter(matrices.values())))
    buffer = io.BytesIO()
    scipy.sparse.save_npz(buffer, matrix if scipy.sparse.issparse(matrix) else scipy.sparse.coo_array(matrix))
    return buffer.getvalue()


def _convert(container: str, purpose: str, *names: str) -> bytes:
    file = io.BytesIO(sys.stdin.buffer.read())
    try:
        if container == "Excel":
            return _excel(file, list(names))
        arrays = {"MATLAB": _matlab, "HDF5": _hdf5, "Parquet": _parquet}[container](file, list(names))
    except ModuleNotFoundError as error:
        raise InputError(f'reading it needs {error.name}; run: pip install "qrecon[files]"') from None
    return _matrix(arrays) if purpose == "matrix" else to_npz(arrays)


def main() -> None:
    if sys.platform != "win32":
        import resource

        # A core dump would put key bits on the disk.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    try:
        sys.stdout.buffer.write(_convert(*sys.argv[1:]))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        sys.exit(REFUSED)


if __name__ == "__main__":
    main()
