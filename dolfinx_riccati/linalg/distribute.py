"""Turn a user's NumPy, SciPy or PETSc data into checked, distributed rows.

NumPy and SciPy data are global and the same on every rank; PETSc data are distributed already.
Every function is collective and raises on every rank.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, Indices


def require_same(comm: MPI.Intracomm, values: Array, name: str) -> None:
    """Raise unless every rank holds the same values, to rounding."""
    flat = np.ravel(values)
    mine = values.shape, np.abs(flat).sum(), flat @ np.cos(np.arange(flat.size))
    everyone = comm.allgather(mine)
    shape, size, mix = everyone[0]
    if any(s != shape or abs(a - size) + abs(m - mix) > 1e-9 * size for s, a, m in everyone):
        raise ValueError(f"{name} differs between the ranks; it must be the same on all of them.")


def layout_of(comm: MPI.Intracomm, matrix: Any, name: str) -> Indices:
    """Return where each rank's rows start: as in a PETSc matrix, and evenly otherwise."""
    if isinstance(matrix, PETSc.Mat):
        _require_communicator(comm, matrix, name)
        return np.array(matrix.getOwnershipRanges(), dtype=np.int64)
    with together(comm):
        shape = matrix.shape if scipy.sparse.issparse(matrix) else checks.array(matrix, name).shape
    return np.arange(comm.size + 1) * comm.bcast(shape[0] if shape else 1) // comm.size


def square_matrix(comm: MPI.Intracomm, value: Any, layout: Indices, name: str) -> PETSc.Mat:
    """Return a copy of an n × n matrix, with its rows distributed as in `layout`."""
    n = int(layout[-1])
    if isinstance(value, PETSc.Mat):
        _require_shape(value.getSize(), (n, n), name)
        rows = blocks.redistribute(comm, _petsc_rows(comm, value, name), layout)
    else:
        with together(comm):
            if not scipy.sparse.issparse(value):
                value = np.atleast_2d(checks.array(value, name))
            _require_shape(value.shape, (n, n), name)
            whole = scipy.sparse.csr_array(value)
            entries = checks.array(whole.data, name)
        require_same(comm, entries, name)
        rows = whole[layout[comm.rank] : layout[comm.rank + 1]].astype(float)
    return blocks.square(comm, rows)


def columns(
    comm: MPI.Intracomm, value: Any, layout: Indices, name: str, *, transposed: bool = False
) -> Array:
    """Return the block of an n × m matrix, or of the transpose of an m × n one.

    A vector or a list of PETSc vectors also serves.
    """
    n = int(layout[-1])
    expected = (None, n) if transposed else (n, None)
    if isinstance(value, PETSc.Vec):
        value = [value]
    if isinstance(value, list | tuple) and all(isinstance(item, PETSc.Vec) for item in value):
        empty = np.empty((layout[comm.rank + 1] - layout[comm.rank], 0))
        return np.hstack([empty, *(_petsc_vector(comm, item, layout, name) for item in value)])
    if isinstance(value, PETSc.Mat):
        _require_shape(value.getSize(), expected, name)
        if not transposed:
            return blocks.redistribute(comm, _petsc_rows(comm, value, name).toarray(), layout)
        with blocks.temporary(value.transpose(PETSc.Mat())) as transpose:
            return columns(comm, transpose, layout, name)
    with together(comm):
        whole = checks.array(value, name)
        if whole.ndim < 2:
            whole = whole.reshape((1, -1) if transposed else (-1, 1))
        _require_shape(whole.shape, expected, name)
    require_same(comm, whole, name)
    return np.array((whole.T if transposed else whole)[layout[comm.rank] : layout[comm.rank + 1]])


def _petsc_vector(comm: MPI.Intracomm, vector: PETSc.Vec, layout: Indices, name: str) -> Array:
    _require_communicator(comm, vector, name)
    _require_shape((vector.getSize(),), (int(layout[-1]),), name)
    with together(comm):
        part = checks.array(vector.array_r.copy(), name)
    return blocks.redistribute(comm, part[:, None], layout)


def _petsc_rows(comm: MPI.Intracomm, matrix: PETSc.Mat, name: str) -> scipy.sparse.csr_array:
    _require_communicator(comm, matrix, name)
    if not matrix.isAssembled():
        raise ValueError(f"{name} is not assembled; call its assemble() first.")
    if matrix.getType() in ("python", "shell"):
        raise TypeError(f"{name} is matrix-free; its entries are needed.")
    with blocks.temporary(matrix.convert("aij", PETSc.Mat())) as plain:
        rows = blocks.local_rows(plain)
    with together(comm):
        checks.array(rows.data, name)
    return rows


def _require_communicator(comm: MPI.Intracomm, value: PETSc.Object, name: str) -> None:
    with together(comm):
        if blocks.communicator(value) is not comm:
            raise ValueError(f"{name} is distributed over another communicator than the system.")


def _require_shape(shape: tuple[int, ...], expected: tuple[int | None, ...], name: str) -> None:
    pairs = zip(shape, expected, strict=False)
    if len(shape) != len(expected) or any(wanted not in (None, found) for found, wanted in pairs):
        text = ", ".join("any" if size is None else str(size) for size in expected)
        raise ValueError(f"{name} has shape {tuple(shape)}; it must have shape ({text}).")
