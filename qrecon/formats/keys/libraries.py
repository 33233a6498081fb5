"""The program that `conversion.run_library` starts: a file on standard input, CSV or an .npz on output."""

import csv
import io
import math
import sys
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from qrecon.formats.keys.formats import MAX_UNPACKED_BYTES, REFUSED
from qrecon.formats.keys.nested import to_npz
from qrecon_common.base.errors import InputError

# Room for a file at the limit, its arrays and their copy in the .npz.
_MAX_MEMORY_BYTES = 6 * MAX_UNPACKED_BYTES
_HEADER_ROWS = 32


def _affordable(sizes: dict[str, int], names: list[str]) -> list[str]:
    """Every array if they fit in the limit together, or else those that were asked for."""
    asked = [path for path in sizes if path in names or path.rpartition("/")[2] in names]
    for chosen in (list(sizes), asked):
        if sum(sizes[path] for path in chosen) <= MAX_UNPACKED_BYTES and (chosen or not sizes):
            return chosen
    raise InputError("its arrays take more than 1 GiB; name a smaller one as the column, or save it alone")


def _matlab(file: io.BytesIO, names: list[str]) -> dict[str, Any]:
    import scipy.io

    if file.getvalue().startswith(b"MATLAB 7.3"):
        return _hdf5(file, names)
    widths = {"sparse": 0, "logical": 1, "uint8": 1, "int8": 1}
    sizes = {name: math.prod(shape) * widths.get(kind, 8) for name, shape, kind in scipy.io.whosmat(file)}
    chosen = _affordable(sizes, names)
    variables = scipy.io.loadmat(file, variable_names=chosen, simplify_cells=True)
    return {name: variables[name] for name in chosen if not name.startswith("__")}


def _hdf5(file: io.BytesIO, names: list[str]) -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}
    arrays = {}
    with h5py.File(file, "r") as root:
        root.visititems(found.__setitem__)
        # The data of external and virtual sets lies in other files, which the user did not name.
        sets = {
            path: each
            for path, each in found.items()
            if isinstance(each, h5py.Dataset) and each.size and not (each.external or each.is_virtual)
        }
        for path in _affordable({path: each.nbytes for path, each in sets.items()}, names):
            value, kind = sets[path][()], sets[path].attrs.get("MATLAB_class")
            if kind == b"char":
                value = value.astype("<u2").tobytes().decode("utf-16-le")
            arrays[path] = value.T if kind and isinstance(value, np.ndarray) else value
        for path, group in found.items():
            if rows := group.attrs.get("MATLAB_sparse"):
                from scipy.sparse import csc_array

                data, down, starts = (arrays.pop(f"{path}/{part}") for part in ("data", "ir", "jc"))
                arrays[path] = csc_array((data, down, starts), shape=(int(rows), starts.size - 1))
    return arrays


def _parquet(file: io.BytesIO, names: list[str]) -> dict[str, Any]:
    import pyarrow.parquet

    source = pyarrow.parquet.ParquetFile(file)
    chosen = _affordable(dict.fromkeys(source.schema_arrow.names, source.metadata.num_rows), names)
    table = source.read(columns=chosen, use_threads=False)
    return {
        name: np.array(column.to_pylist(), dtype=object) if column.null_count else column.to_numpy()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def _excel(file: io.BytesIO, names: list[str]) -> bytes:
    import openpyxl

    heads = {}
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
        # Some writers state a wrong extent, which would cut the rows short.
        sheet.reset_dimensions()
        rows = islice(sheet.values, _HEADER_ROWS)
        if cells := {str(cell).strip().casefold() for row in rows for cell in row if cell is not None}:
            heads[sheet] = cells
    sheets = [sheet for sheet in heads if len(heads) == 1 or heads[sheet] & set(map(str.casefold, names))]
    if len(sheets) != 1:
        raise InputError(
            f"the workbook has {len(heads)} sheets with data; name a column that only one has, "
            "or save that sheet alone"
        )
    text = io.StringIO()
    writer, empty = csv.writer(text, lineterminator="\n"), 0
    width = 0
    for row in sheets[0].values:
        if all(cell is None for cell in row):
            empty += bool(width)
            continue
        width = max(width, len(row))
        writer.writerows([[None] * width] * empty + [[*row, *[None] * (width - len(row))]])
        empty = 0
        if text.tell() > MAX_UNPACKED_BYTES:
            raise InputError("the sheet holds more than 1 GiB of text")
    return text.getvalue().encode()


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
