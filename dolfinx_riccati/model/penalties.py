"""Read rows that stand for Dirichlet conditions as those conditions.

Such rows Z reduce to 0 = A_ZZ x_Z + load_Z. They are penalties beyond double precision, on the
diagonal or from a boundary integral, or they have a zero row in M and only a diagonal entry in A.
Every function is collective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.octaves import Octaves
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.linalg.saddle import Inverse
from dolfinx_riccati.linalg.solvers import definiteness
from dolfinx_riccati.model.elimination import Full
from dolfinx_riccati.model.space import Elimination
from dolfinx_riccati.support.arrays import EPS, Array, Mask

# A penalty row is eliminated only if that changes the outputs by less than this fraction.
_NEGLIGIBLE = 100 * EPS
# Conjugate gradients solve with the mass matrix of a boundary in far fewer steps than these.
_STEPS = 200


class DirichletRows(NamedTuple):
    """Own rows that are Dirichlet conditions, and the mass to use with them."""

    fixed: Mask
    #: Returns the boundary values that some loads bring about, with zeros elsewhere.
    values: Callable[[Array], Array]
    mass: PETSc.Mat

    def elimination(self) -> Elimination:
        """Return the elimination of these rows from a plant that has no other constraints."""
        comm, free = blocks.communicator(self.mass), ~self.fixed
        with blocks.temporary(partition.diagonal(comm, np.ones(len(free)))) as identity:
            K = partition.part(identity, None, free)
        T = partition.diagonal(comm, self.fixed.astype(float))
        return Elimination(K, np.flatnonzero(free), T)


def walls(
    A: PETSc.Mat, M: PETSc.Mat, full: Full, known: Mask | None = None
) -> DirichletRows | None:
    """Find such rows in a constant plant, besides those that are `known` to be fixed.

    Returns None if there are none, or if an output reads the flux in a penalty.
    """
    comm = blocks.communicator(A)
    if full.A_varies or full.mass or full.B.varies or full.C.varies:
        return None
    (penalties, yielding), zeroed = _penalties(A, M), _zeroed(A, M)
    fixed = (penalties | zeroed) if known is None else (penalties | zeroed) & ~known
    if not largest(comm, fixed):
        return None
    block = partition.part(A, fixed, fixed)
    block.scale(-1.0)
    with blocks.temporary(block):
        if not largest(comm, zeroed) and not definiteness(block, _STEPS):
            return None
        inverse = Inverse(block)

    def values(load: Array) -> Array:
        found = np.zeros_like(load)
        if largest(comm, load[fixed]):
            found[fixed] = inverse(load[fixed])
        return found

    C, shapes = np.abs(full.C.latest), values(full.B.latest)
    elsewhere = total(comm, np.where(fixed, np.abs(shapes).sum(axis=1), 1.0) @ C)
    if largest(comm, yielding[fixed, None] * C[fixed] > _NEGLIGIBLE * elsewhere):
        return None
    return DirichletRows(fixed, values, _with_rows(M, zeroed))


def supports(yielding: Array, M: PETSc.Mat, full: Full) -> DirichletRows | None:
    """Return the rows of a structure that penalties hold, given the `yielding` of each of those.

    Returns None if there are none, if an output reads the force in one, or if a load moves one.
    """
    comm, fixed = blocks.communicator(M), yielding > 0

    def acts_on_penalty(block: Array) -> bool:
        elsewhere = total(comm, np.abs(block[~fixed]).sum(axis=0))
        return bool(largest(comm, yielding[:, None] * np.abs(block) > _NEGLIGIBLE * elsewhere))

    acting = (term.varies or acts_on_penalty(term.latest) for term in (full.B, full.C, full.f))
    if not largest(comm, fixed) or any(acting):
        return None

    def at_rest(load: Array) -> Array:
        if acts_on_penalty(load):
            raise ValueError("A disturbance moves a support that a penalty holds. Use a force.")
        return 0 * load

    return DirichletRows(fixed, at_rest, M)


def held(K: PETSc.Mat, M: PETSc.Mat) -> Array:
    """Return the fraction by which each own penalty in a stiffness yields, and 0 in other rows."""
    with blocks.temporary(K.copy()) as A:
        A.scale(-1.0)
        if not may_have_penalties(A, M):
            return np.zeros(K.getLocalSize()[0])
        fixed, yielding = _penalties(A, M)
    if largest(blocks.communicator(K), fixed):
        with blocks.temporary(partition.part(K, fixed, fixed)) as block:
            fixed &= bool(definiteness(block, _STEPS))
    return np.where(fixed, np.maximum(yielding, np.finfo(float).tiny), 0.0)


def may_have_penalties(A: PETSc.Mat, M: PETSc.Mat) -> bool:
    """Tell from the diagonals alone whether some rows are 1/ε times as fast as others."""
    return bool(largest(blocks.communicator(A), _fast(A, M)))


def _fast(A: PETSc.Mat, M: PETSc.Mat) -> Mask:
    """Tell which own rows have a rate |Aᵢᵢ|/Mᵢᵢ above the lowest gap of 1/ε among the rates."""
    weights, masses = np.abs(blocks.diagonal(A)[:, 0]), blocks.diagonal(M)[:, 0]
    rates = np.divide(weights, masses, out=np.zeros_like(weights), where=masses > 0)
    octaves = Octaves(blocks.communicator(A), rates)
    return octaves.own > (gaps[0][0] if (gaps := octaves.gaps(1 / EPS)) else np.inf)


def _couplings(A: PETSc.Mat) -> PETSc.Mat:
    """Return the magnitudes of the entries off the diagonal."""
    rows = abs(blocks.local_rows(A))
    row_of_entry = np.repeat(np.arange(*A.getOwnershipRange()), np.diff(rows.indptr))
    rows.data[rows.indices == row_of_entry] = 0
    return blocks.sparse(blocks.communicator(A), rows)


def _penalties(A: PETSc.Mat, M: PETSc.Mat) -> tuple[Mask, Array]:
    """Tell which own rows are penalties, and their couplings to the others over |Aᵢᵢ|.

    In such a row ε|Aᵢᵢ| exceeds the sums of the row and the column over all ordinary unknowns, and
    ε times its rate exceeds those of all other rows. It is coupled, or it could be a mode.
    """
    comm, weights, fast = blocks.communicator(A), -blocks.diagonal(A)[:, 0], _fast(A, M)
    counted = np.column_stack([np.ones(len(fast)), ~fast])
    with blocks.temporary(_couplings(A)) as X:
        rows, columns = blocks.times(X, counted), blocks.transpose_times(X, counted)
    across, down = (np.where(fast, sums[:, 1], sums[:, 0]) for sums in (rows, columns))
    masses, coupled = blocks.diagonal(M)[:, 0], rows[:, 0] + columns[:, 0] > 0
    dominant = coupled & (EPS * weights > across + down) & (masses > 0)
    others = ~dominant & (masses > 0)
    fastest = largest(comm, (np.abs(weights) + across)[others] / masses[others])
    fixed = dominant & (EPS * weights > fastest * masses) & (fastest > 0)
    if not largest(comm, (across + down)[fixed]):  # they are a plant of their own
        fixed[:] = False
    return fixed, across / np.where(fixed, weights, np.inf)


def _zeroed(A: PETSc.Mat, M: PETSc.Mat) -> Mask:
    """Tell which own rows are zero in M and diagonal in A, if M has kept any of their columns."""
    rows, columns = partition.sums(M)
    if not largest(blocks.communicator(M), columns[rows == 0]):
        return np.zeros(len(rows), bool)
    with blocks.temporary(_couplings(A)) as X:
        return (rows == 0) & (partition.sums(X)[0] == 0) & (blocks.diagonal(A)[:, 0] != 0)


def _with_rows(M: PETSc.Mat, zeroed: Mask) -> PETSc.Mat:
    """Return M with the transposes of their columns in the place of some rows of zeros."""
    if not largest(comm := blocks.communicator(M), zeroed):
        return M
    with blocks.temporary(partition.transposed(M)) as other:
        missing = blocks.scale_rows(blocks.local_rows(other), zeroed.astype(float))
    return blocks.square(comm, blocks.local_rows(M) + missing)
