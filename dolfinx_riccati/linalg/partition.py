"""Cut distributed matrices into blocks and join them again. No row leaves its rank.

A mask has an entry for each of this rank's rows or columns. Every function is collective.
"""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.support.arrays import Array, Mask


def part(matrix: PETSc.Mat, rows: Mask | None, columns: Mask | None) -> PETSc.Mat:
    """Return the block of some rows and columns, where None stands for all."""
    sets = []
    ranges = matrix.getOwnershipRange(), matrix.getOwnershipRangeColumn()
    for mask, own in zip((rows, columns), ranges, strict=True):
        numbers = np.arange(*own, dtype=PETSc.IntType)
        chosen = numbers if mask is None else numbers[mask]
        sets.append(PETSc.IS().createGeneral(chosen, matrix.getComm()))
    with blocks.temporary(*sets):
        return matrix.createSubMatrix(*sets)


def diagonal(comm: MPI.Intracomm, entries: Array) -> PETSc.Mat:
    """Return the diagonal matrix with these own entries."""
    layout, own = blocks.offsets(comm, len(entries)), np.arange(len(entries) + 1)
    csr = entries, own[:-1] + layout[comm.rank], own
    rows = scipy.sparse.csr_array(csr, shape=(len(entries), layout[-1]))
    return blocks.sparse(comm, rows)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose as a new matrix."""
    return matrix.transpose(PETSc.Mat())


def symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return (matrix + matrixᵀ) / 2 as a new matrix."""
    with blocks.temporary(transposed(matrix)) as other:
        return blocks.combination(0.5, matrix, 0.5, other)


def joined(
    comm: MPI.Intracomm, counts: Sequence[int], grid: Mapping[tuple[int, int], PETSc.Mat]
) -> PETSc.Mat:
    """Return a square matrix of blocks. A rank has its `counts` rows of each part in turn."""
    everyone = np.array(comm.allgather(list(counts)), dtype=np.int64)
    old = np.cumsum(everyone, axis=0) - everyone
    new = np.cumsum(everyone).reshape(everyone.shape) - everyone
    rows = scipy.sparse.csr_array((sum(counts), everyone.sum()))
    for (i, j), block in grid.items():
        entries = blocks.local_rows(block).tocoo()
        owners = np.searchsorted(old[:, j], entries.col, side="right") - 1
        where = entries.row + sum(counts[:i]), entries.col + (new - old)[owners, j]
        rows = rows + scipy.sparse.csr_array((entries.data, where), shape=rows.shape)
    return blocks.square(comm, rows)


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix of the absolute values."""
    comm, rows = blocks.communicator(matrix), abs(blocks.local_rows(matrix))
    return blocks.sparse(comm, rows, matrix.getLocalSize()[1])


def sums(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """Return the sum of the magnitudes in each own row, and in each own column."""
    rows, columns = (np.ones((count, 1)) for count in matrix.getLocalSize())
    with blocks.temporary(magnitudes(matrix)) as X:
        return blocks.times(X, columns)[:, 0], blocks.transpose_times(X, rows)[:, 0]


def scaled(matrix: PETSc.Mat, rows: Array, columns: Array) -> PETSc.Mat:
    """Return a copy whose rows and columns are multiplied by factors."""
    result = matrix.copy()
    with blocks.temporary(*result.createVecs()) as (right, left):
        left.array[:], right.array[:] = rows, columns
        result.diagonalScale(left, right)
    return result
