"""The energy balance of M x' = A x: the energy xᵀ M x / 2 falls at the rate xᵀ H x.

H = −(A + Aᵀ)/2. An eigenvalue λ with the unit eigenvector v has Re λ = −v* H v.
"""

import math
from typing import NamedTuple

from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, definite, partition
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.support.arrays import EPS, Array, Mask

#: A row sum that should vanish is left with up to this many rounding errors.
ROW_ROUNDING = 16.0


class EnergyBalance(NamedTuple):
    """What H + rate · M shows."""

    #: The number of directions in which the norm grows faster than the rate, or infinity if it is
    #: not known. With none, no mode does. For a symmetric A it is the number of such modes.
    growing: float
    #: About the least eigenvalue of that matrix on the `damped` unknowns, or 0 if it proves no
    #: decay: where it is rounding, or where the other unknowns can oscillate among themselves.
    margin: float = 0.0
    #: Whether H acts on all unknowns. In a structure it leaves out the displacements.
    damped: bool = False


UNKNOWN = EnergyBalance(math.inf)


def balance(A: PETSc.Mat, M: PETSc.Mat, rate: float, factorise: bool) -> EnergyBalance:
    """Examine H + rate · M, by one factorisation or by conjugate gradients. Collective."""
    comm = blocks.communicator(M)
    with blocks.scope() as kept:
        H = kept(blocks.combination(-0.5, A, -0.5, kept(partition.transposed(A))))
        lossless = _lossless(A, H)
        if not largest(comm, ~lossless):
            return EnergyBalance(0)
        damped, oscillating = not largest(comm, lossless), False
        coupled = not damped and bool(kept(partition.part(M, lossless, ~lossless)).norm())
        if not damped and not (coupled and rate):
            oscillating = coupled or bool(kept(partition.part(A, lossless, lossless)).norm())
            H, M = (kept(partition.part(X, ~lossless, ~lossless)) for X in (H, M))
        # The diagonal gains the rounding of its row, so that a singular H counts as semidefinite.
        rounding = _row_rounding(H)
        H = kept(blocks.combination(1.0, H, rate, M))
        padded = kept(blocks.combination(1.0, H, 1.0, kept(partition.diagonal(comm, rounding))))
        growing, x = definite.signs(padded, M, factorise)
        if x is None or oscillating:
            return EnergyBalance(growing)
        least = blocks.inner(comm, x, blocks.times(H, x) - rounding[:, None] * x).item()
    return EnergyBalance(growing, max(least, 0.0), damped)


def least_rate(H: PETSc.Mat, x: Array) -> float:
    """Return xᵀ H x, less what the rounding of the rows of H could add. Collective."""
    rounding = _row_rounding(H)[:, None]
    return float(blocks.inner(blocks.communicator(H), x, blocks.times(H, x) - rounding * x).item())


def is_flutter_free(K: PETSc.Mat, D: PETSc.Mat, M: PETSc.Mat) -> bool:
    """Tell whether only real modes of M q'' + D q' + K q = 0 can grow. Collective.

    With K and D symmetric, a complex eigenvalue has Re λ = −q*Dq / 2q*Mq. With K ⪰ 0 and a
    semidefinite symmetric part of D, the energy q'ᵀM q' + qᵀK q cannot grow at all.
    """

    def is_semidefinite(X: PETSc.Mat) -> bool:
        with blocks.temporary(blocks.combination(-1.0, X, 0.0, X)) as negated:
            return not balance(negated, M, 0.0, factorise=True).growing

    if not (blocks.is_symmetric(K) and is_semidefinite(D)):
        return False
    return blocks.is_symmetric(D) or is_semidefinite(K)


def _row_rounding(H: PETSc.Mat) -> Array:
    """Return how far rounding may have moved the sum of each own row. Collective."""
    return ROW_ROUNDING * EPS * partition.sums(H)[0]


def _lossless(A: PETSc.Mat, H: PETSc.Mat) -> Mask:
    """Tell which own rows have no diagonal in A, and have cancelled in H."""
    cancelled = partition.sums(H)[0] <= ROW_ROUNDING**2 * EPS * partition.sums(A)[0]
    return cancelled & (blocks.diagonal(A)[:, 0] == 0)
