"""PETSc binary files, with either width of integer.

PETSc's own loader allocates what a header claims and cannot tell a complex file from a real
one, so the few fields are read here.
"""

from typing import IO, Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.io.variables import compressed, require_within_limits

_MATRIX, _VECTOR, _DENSE = 1211216, 1211214, -1


def integer_type(start: bytes) -> str | None:
    """Return the integer type of a PETSc file that starts like this, or None for another file."""
    for width in 4, 8:
        if int.from_bytes(start[:width], "big") in (_MATRIX, _VECTOR):
            return f">i{width}"
    return None


def read(file: IO[bytes], integer: str) -> Any:
    """Read the one matrix or vector of a file."""

    def integers(count: int) -> Any:
        size = count * np.dtype(integer).itemsize
        data = b"".join(file.read(min(2**24, size - done)) for done in range(0, size, 2**24))
        if len(data) < size:
            raise ValueError("it is truncated")
        return np.frombuffer(data, integer).astype(np.int64)

    kind, rows = integers(2).tolist()
    columns, stored = (1, _DENSE) if kind == _VECTOR else integers(2).tolist()
    require_within_limits((rows, columns), None if stored == _DENSE else stored)
    if stored == _DENSE:
        return _scalars(file.read(), rows * columns).reshape(rows, columns)
    starts, indices = np.r_[0, np.cumsum(integers(rows))], integers(stored)
    if starts[-1] != stored:
        raise ValueError("its row lengths do not add up to its number of entries")
    return compressed("csr", _scalars(file.read(), stored), indices, starts, (rows, columns))


def _scalars(data: bytes, count: int) -> Any:
    if len(data) == 8 * count:
        return np.frombuffer(data, ">f8").astype(float)
    if len(data) == 16 * count:
        raise ValueError("it is complex; only real data are supported")
    if len(data) < 8 * count:  # half of a file in double precision would pass for single
        raise ValueError("it is truncated, or was written by a PETSc in single precision")
    raise ValueError("it is ambiguous: more data follow its first matrix")


def looks_like_sbaij(matrix: Any) -> bool:
    """Tell whether a matrix from `read` may be the upper triangle of a symmetric one.

    SBAIJ stores the blocks on and above the diagonal, with their zeros, under the header of any
    other matrix. So the entry farthest below the diagonal gives the size of the blocks.
    """
    if not scipy.sparse.issparse(matrix):
        return False
    entries = matrix.tocoo()
    offsets = (entries.col - entries.row)[entries.data != 0]
    if offsets.any() and offsets.min() >= 0:  # the blocks on the diagonal may be half filled too
        return True
    size = 1 + int(np.max(entries.row - entries.col, initial=0))
    above = entries.col // size - entries.row // size
    return bool(
        matrix.shape[0] % size == 0 and np.all(above >= 0) and entries.data[above > 0].any()
    )
