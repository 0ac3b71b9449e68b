"""Read a huge diagonal entry of A as the Dirichlet condition that it stands for."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.model.reduction import Full
from dolfinx_riccati.model.space import Elimination
from dolfinx_riccati.support.arrays import EPS, Array, Mask

# What an output gets from the yielding of a penalty is rounding below this fraction of the rest.
_UNREAD = 100 * EPS


class Walls(NamedTuple):
    """The elimination of penalty rows, and the value that a unit load gives to each row."""

    elimination: Elimination
    yielding: Array


def walls(A: PETSc.Mat, M: PETSc.Mat, full: Full) -> Walls | None:
    """Find the penalty rows of a constant plant.

    Returns None if there are none, or if an output reads the flux in one. Collective.
    """
    comm, weights = blocks.communicator(A), -blocks.diagonal(A)
    if full.A_varies or full.mass or full.B.varies or full.C.varies:
        return None
    fixed, yielding = _penalties(A, M)
    if not largest(comm, fixed):
        return None
    inverse = np.divide(1.0, weights, out=np.zeros_like(weights), where=fixed[:, None])
    C, shapes = np.abs(full.C.latest), inverse * full.B.latest
    elsewhere = total(comm, np.where(fixed, np.abs(shapes).sum(axis=1), 1.0) @ C)
    if largest(comm, (yielding[fixed, None] * C[fixed] > _UNREAD * elsewhere)):
        return None
    with blocks.temporary(partition.diagonal(comm, np.ones(len(fixed)))) as identity:
        K = partition.part(identity, None, ~fixed)
    elimination = Elimination(
        K, np.flatnonzero(~fixed), partition.diagonal(comm, fixed.astype(float))
    )
    return Walls(elimination, inverse)


def _penalties(A: PETSc.Mat, M: PETSc.Mat) -> tuple[Mask, Array]:
    """Tell which own rows are penalties, and by what fraction each yields to its neighbours.

    The diagonal of such a row drowns the rest of its row and its column in its rounding, and its
    rate drowns those of all other rows. The row is coupled, or it could be a mode of its own.
    """
    comm, weights = blocks.communicator(A), -blocks.diagonal(A)[:, 0]
    rows = blocks.local_rows(A)
    own = np.repeat(np.arange(*A.getOwnershipRange()), np.diff(rows.indptr))
    rows.data[rows.indices == own] = 0.0
    with blocks.temporary(blocks.sparse(comm, rows)) as couplings:
        across, down = partition.sums(couplings)
    masses, coupled = blocks.diagonal(M)[:, 0], across + down
    drowning = (coupled > 0) & (EPS * weights > coupled) & (masses > 0)
    others = ~drowning & (masses > 0)
    fastest = largest(comm, (np.abs(weights) + across)[others] / masses[others])
    fixed = drowning & (EPS * weights > fastest * masses) & (fastest > 0)
    return fixed, across / np.where(fixed, weights, np.inf)
