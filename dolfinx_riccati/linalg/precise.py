"""Distributed products in extended precision.

A smooth vector loses ε‖A‖ to cancellation in A v. With a coefficient that jumps by 1e6 that is
more than rtol allows in the slow modes, so A and v are cut into slices with exact products.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.dense import extended
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.support.arrays import Array

# The slices are work arrays, so a large block is multiplied this many columns at a time.
_COLUMNS = 16


def extended_times(matrix: PETSc.Mat, block: Array) -> extended.DoubleDouble:
    """Return matrix · block in extended precision. Collective."""
    comm, rows = blocks.communicator(matrix), blocks.local_rows(matrix)
    lengths = np.diff(rows.indptr)
    bits = extended.slice_bits(int(largest(comm, lengths)))
    row = np.repeat(np.arange(rows.shape[0]), lengths)
    parts = [
        blocks.sparse(comm, scipy.sparse.csr_array((data, rows.indices, rows.indptr), rows.shape))
        for data in extended.slices(rows.data, np.bincount(row, np.abs(rows.data))[row], bits)
    ]
    bounds = total(comm, np.abs(block).max(axis=0, initial=0.0), MPI.MAX)
    high, low = np.empty(block.shape, order="F"), np.empty(block.shape, order="F")
    with blocks.temporary(*parts):
        for start in range(0, block.shape[1], _COLUMNS):
            some = slice(start, start + _COLUMNS)
            factor = extended.slices(block[:, some], bounds[some], bits)
            product = extended.sliced_product(blocks.times, parts, factor)
            high[:, some], low[:, some] = product.high, product.low
    return extended.DoubleDouble(high, low)


def extended_inner(
    comm: MPI.Intracomm, left: Array, right: extended.Matrix
) -> extended.DoubleDouble:
    """Return leftᵀ · right in extended precision, on every rank. Collective."""
    return comm.allreduce(left.T @ extended.to_extended(right))
