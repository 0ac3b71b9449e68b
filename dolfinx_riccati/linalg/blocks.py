"""Sparse matrices and blocks of vectors, both distributed by rows.

A block is a NumPy array that holds this rank's rows of some column vectors.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg.parallel import known_communicator, largest, total
from dolfinx_riccati.support.arrays import Array, Indices

# From so many columns on, one rank multiplies a block faster at once than column by column.
_WIDE = 8


@contextlib.contextmanager
def temporary(*objects: Any) -> Iterator[Any]:
    """Destroy PETSc objects when the enclosed code ends."""
    try:
        yield objects if len(objects) > 1 else objects[0]
    finally:
        for item in objects:
            item.destroy()


@contextlib.contextmanager
def scope() -> Iterator[Callable[[PETSc.Mat], PETSc.Mat]]:
    """Yield a function that returns its matrix, to be destroyed when the enclosed code ends."""
    with contextlib.ExitStack() as stack:
        yield lambda matrix: stack.enter_context(temporary(matrix))


def communicator(matrix: PETSc.Mat) -> MPI.Intracomm:
    """Return a communicator of a PETSc object's ranks: the library's, which outlives it, if any."""
    inner = matrix.getComm().tompi4py()
    return known_communicator(inner) or inner


def offsets(comm: MPI.Intracomm, count: int) -> Indices:
    """Return where each rank's rows start, and their total. Collective."""
    return np.cumsum([0, *comm.allgather(count)])


def sparse(comm: MPI.Intracomm, rows: Any, local_columns: int | None = None) -> PETSc.Mat:
    """Make a PETSc matrix from this rank's rows, in SciPy form. Collective.

    Columns are distributed like the rows unless `local_columns` says otherwise.
    """
    rows = scipy.sparse.csr_array(rows)
    rows.sum_duplicates()
    count, width = rows.shape
    size = (count, PETSc.DECIDE), (count if local_columns is None else local_columns, width)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def square(comm: MPI.Intracomm, rows: scipy.sparse.csr_array) -> PETSc.Mat:
    """Like `sparse`, with a stored diagonal, which factorisations expect even if it is zero."""
    start = offsets(comm, rows.shape[0])[comm.rank]
    if not rows.diagonal(start).all():
        entries, own = rows.tocoo(), np.arange(rows.shape[0])
        where = np.r_[entries.row, own], np.r_[entries.col, own + start]
        rows = scipy.sparse.csr_array((np.r_[entries.data, 0.0 * own], where), shape=rows.shape)
    return sparse(comm, rows)


def local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Copy this rank's rows of a PETSc matrix into SciPy form, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


def combination(a: float, X: PETSc.Mat, b: float, Y: PETSc.Mat) -> PETSc.Mat:
    """Return a X + b Y as a new matrix. Collective.

    `Mat.axpy` is not safe for this. It gives X the data of the sum but keeps X's routines. If only
    the sum has i-nodes (runs of rows with one pattern), an ordering then splits them, and PETSc's
    LU, which takes them to be whole, runs out of bounds. A transpose in place has the same flaw.
    """
    rows, comm = a * local_rows(X) + b * local_rows(Y), communicator(X)
    if X.getSize()[0] == X.getSize()[1]:
        return square(comm, rows)
    return sparse(comm, rows, X.getLocalSize()[1])


def detached(product: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix product by a copy, which lacks the work arrays that PETSc keeps in it."""
    with temporary(product):
        return product.copy()


def scale_rows(rows: scipy.sparse.csr_array, factors: Array) -> scipy.sparse.csr_array:
    """Return SciPy rows, each multiplied by its factor."""
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return scipy.sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)


def redistribute(comm: MPI.Intracomm, rows: Any, layout: Indices) -> Any:
    """Move distributed rows, dense or sparse, to the ranks that `layout` names. Collective."""
    current = offsets(comm, rows.shape[0])
    if np.array_equal(current, layout):
        return rows
    cuts = np.clip(layout - current[comm.rank], 0, rows.shape[0])
    parts = comm.alltoall([rows[cuts[i] : cuts[i + 1]] for i in range(comm.size)])
    return scipy.sparse.vstack(parts, "csr") if scipy.sparse.issparse(rows) else np.vstack(parts)


def columnwise(
    action: Callable[[PETSc.Vec, PETSc.Vec], None],
    matrix: PETSc.Mat,
    block: Array,
    *,
    transposed: bool = False,
) -> Array:
    """Collect the y of `action(x, y)` for each column x; they fit y = matrix · x. Collective."""
    x, y = matrix.createVecs()[:: -1 if transposed else 1]
    result = np.empty((y.getLocalSize(), block.shape[1]), order="F")
    block = np.require(block, float, ["F", "W"])
    with temporary(x, y):
        for j in range(block.shape[1]):
            x.placeArray(block[:, j])
            y.placeArray(result[:, j])
            try:
                action(x, y)
            finally:
                x.resetArray()
                y.resetArray()
    return result


def times(matrix: PETSc.Mat, block: Array) -> Array:
    """Return matrix · block. Collective."""
    if block.shape[1] < _WIDE or matrix.getType() != "seqaij" or not all(matrix.getSize()):
        return columnwise(matrix.mult, matrix, block)
    entries = np.require(block, float, ["F", "W"])
    dense = PETSc.Mat().createDense(block.shape, array=entries, comm=matrix.getComm())
    with temporary(matrix.matMult(dense), dense) as (product, _):
        return product.getDenseArray().copy(order="F")


def transpose_times(matrix: PETSc.Mat, block: Array) -> Array:
    """Return matrixᵀ · block. Collective."""
    return columnwise(matrix.multTranspose, matrix, block, transposed=True)


def mix(block: Array, coefficients: Array) -> Array:
    """Return block · coefficients, stored by columns as PETSc wants them."""
    return (coefficients.T @ block.T).T


def inner(comm: MPI.Intracomm, left: Array, right: Array) -> Array:
    """Return leftᵀ · right on every rank. Collective."""
    return total(comm, left.T @ right)


def singular_pairs(comm: MPI.Intracomm, block: Array, weighted: Array) -> tuple[Array, Array]:
    """Return singular values, ascending, and right vectors from blockᵀ · weighted. Collective.

    `weighted` is the block times the matrix of the inner product. All ranks take rank 0's signs.
    """
    gram = inner(comm, block, weighted)
    squares, vectors = comm.bcast(np.linalg.eigh(gram) if comm.rank == 0 else None)
    return np.sqrt(np.maximum(squares, 0.0)), vectors


def column_norms(comm: MPI.Intracomm, block: Array) -> Array:
    """Return the Euclidean norm of each column. Collective."""
    return np.sqrt(total(comm, np.einsum("ij,ij->j", block, block)))


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return this rank's part of the diagonal, as a block of one column."""
    with temporary(matrix.getDiagonal()) as vector:
        return vector.array_r.copy()[:, None]


def noise(matrix: PETSc.Mat, columns: int = 1) -> Array:
    """Return a seeded random block with the rows of `matrix`."""
    start, end = matrix.getOwnershipRange()
    return np.random.default_rng(start).standard_normal((end - start, columns))


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix equals its transpose to rounding, row by row. Collective."""
    comm, x = communicator(matrix), noise(matrix, 2)
    product = times(matrix, x)
    scale = np.abs(diagonal(matrix)) + np.abs(product).sum(axis=1, keepdims=True)
    return not largest(comm, np.abs(product - transpose_times(matrix, x)) > 1e-12 * scale)
