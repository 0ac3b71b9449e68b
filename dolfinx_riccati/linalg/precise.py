"""Sparse products with about 25 more bits than double precision.

A smooth vector loses ε‖A‖ to cancellation in A v. With a coefficient that jumps by 1e6 that is
more than the slow modes can bear, so A and v are split into leading bits, whose product is
exact, and small remainders.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import total

# Relative to the sum of a row's magnitudes, so that its products add up without rounding.
_BITS = 25


def _leading(values: Array, bound: Array) -> Array:
    """Round to multiples of 2^-_BITS times the power of two above `bound`."""
    quantum = np.ldexp(1.0, np.maximum(np.frexp(bound)[1] - _BITS, -1000))
    return np.round(values / quantum) * quantum


def precise_times(matrix: PETSc.Mat, block: Array) -> Array:
    """Return matrix · block, accurate relative to the result and not just to ‖A‖. Collective."""
    comm, rows = blocks.communicator(matrix), blocks.local_rows(matrix)
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    high = _leading(rows.data, np.bincount(row, np.abs(rows.data))[row])
    first, rest = (
        blocks.sparse(comm, scipy.sparse.csr_array((data, rows.indices, rows.indptr), rows.shape))
        for data in (high, rows.data - high)
    )
    v = _leading(block, total(comm, np.abs(block).max(axis=0, initial=0.0), MPI.MAX))
    with blocks.temporary(first, rest):
        return blocks.times(first, v) + (blocks.times(first, block - v) + blocks.times(rest, block))
