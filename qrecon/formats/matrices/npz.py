"""The files of `scipy.sparse.save_npz`. Nothing is ever unpickled."""

import io
import zipfile

import scipy.sparse

from qrecon.formats.matrices.source import MAX_FILE_ONES, FormatError, check_size
from qrecon_common.base.errors import InputError
from qrecon_common.codes.sparse import SparseMatrix

# Each nonzero entry of a matrix takes at most two 8-byte indices and an 8-byte value.
_MAX_UNPACKED_BYTES = 24 * MAX_FILE_ONES


def parse(data: bytes) -> SparseMatrix:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise FormatError(f"the archive unpacks to more than {_MAX_UNPACKED_BYTES:,} bytes")
            if "format.npy" not in archive.namelist():
                raise FormatError("the archive holds no sparse matrix; write it with scipy.sparse.save_npz")
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        rows, columns = matrix.shape
        check_size("shape", rows, columns, matrix.data.size)
        # SciPy's conversions trust the indices, and loading checks only some of them.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return SparseMatrix.from_scipy(matrix)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and SciPy each have their own ways to say "damaged".
        raise FormatError(f"this is not a sound scipy.sparse.save_npz file ({error})") from None


def render(matrix: SparseMatrix) -> bytes:
    buffer = io.BytesIO()
    scipy.sparse.save_npz(buffer, matrix.to_scipy())
    return buffer.getvalue()
