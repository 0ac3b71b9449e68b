"""The energy inner product diag(S, M) of M q'' + D q' + K q, with S = (K + Kᵀ)/2 + ω² M."""

import bisect
import math

from mpi4py import MPI

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.solvers import (
    LinearSolver,
    definite_solver,
    definiteness,
    has_positive_pivots,
)
from dolfinx_riccati.support.arrays import Array, symmetric

# A mode is rigid if its energy is below this part of what the diagonal of K alone gives it:
# rounding leaves it fewer than four digits.
_RIGID = 1e-12
# Conjugate gradients can tell a negative energy from zero down to this part, in so many steps.
_NEGATIVE, _SEARCH_STEPS = 1e-10, 20_000
# A block holds the six rigid modes of a solid and some elastic ones. It is doubled for several
# bodies, up to _MAX_WIDTH.
_WIDTH, _MAX_WIDTH = 12, 192
# Inverse iteration brings out rigid modes within _MIN_SWEEPS.
_MIN_SWEEPS, _MAX_SWEEPS = 3, 40
# An eigenvalue that has settled this well is rounded alike on any number of ranks.
_SETTLED = 1e-6
# Eigenvalues are rounded to the powers of 4 from here on. No tidy number lies on such a border.
_BORDER = math.pi / 7
# The powers of 4 among which ω² is sought for a stiffness that is not semidefinite.
_POWERS = range(-100, 100)
_TOLERANCE = 1e-10


def energy_shift(K: PETSc.Mat, M: PETSc.Mat) -> float:
    """Return an ω² that makes K + ω² M safely definite, for a symmetric K. Collective.

    It is zero if K is definite. For a free body ω is about the lowest elastic frequency: a lower
    one hides the rigid modes in the product, and a higher one lets the norm grow, at the rate ω/2.
    It is a power of 4 whatever the partition, since a stored basis is orthonormal in the product.
    """
    comm = blocks.communicator(M)
    if not blocks.is_symmetric(M) or definiteness(M, _SEARCH_STEPS) is False:
        raise ValueError(
            "The mass of a second-order system must be symmetric positive definite. Give every "
            "unknown some inertia, rotations too."
        )
    if not K.norm():
        return 1.0
    own, masses = np.abs(blocks.diagonal(K)), blocks.diagonal(M)
    scale = np.where(own > 0, own, (largest(comm, own / masses) or 1.0) * masses)
    with (
        blocks.temporary(_stiffened(K, _RIGID * scale)) as matrix,
        blocks.temporary(definite_solver(matrix)) as solver,
    ):
        if not has_positive_pivots(solver):  # which rounding can cause too
            with blocks.temporary(_stiffened(K, _NEGATIVE * scale)) as stiffer:
                if definiteness(stiffer, _SEARCH_STEPS) is False:
                    return _above_buckling(K, M)
        lowest = _lowest_elastic(K, M, solver, scale)
    return 4.0 ** math.floor(math.log(lowest / _BORDER, 4)) if lowest else 0.0


def _stiffened(K: PETSc.Mat, springs: Array) -> PETSc.Mat:
    """Return K + diag(springs)."""
    matrix = K.copy()
    with blocks.temporary(K.createVecLeft()) as diagonal:
        diagonal.array[:] = springs[:, 0]
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return matrix


def _above_buckling(K: PETSc.Mat, M: PETSc.Mat) -> float:
    """Return the least power of 4 that is over twice as large as any negative eigenvalue."""

    def suffices(power: int) -> bool:
        with blocks.temporary(blocks.combination(1.0, K, _BORDER * 4.0**power, M)) as matrix:
            return definiteness(matrix, _SEARCH_STEPS) is not False

    return 4.0 ** (_POWERS.start + bisect.bisect_left(_POWERS, True, key=suffices))


def _lowest_elastic(K: PETSc.Mat, M: PETSc.Mat, solver: LinearSolver, scale: Array) -> float:
    """Return the lowest eigenvalue above the rigid modes, or zero if there are none of those."""
    comm, limit = blocks.communicator(M), min(M.getSize()[0], _MAX_WIDTH)
    root = np.sqrt(blocks.diagonal(M))
    loads, previous = root * blocks.noise(M, min(_WIDTH, limit)), math.inf
    for sweep in range(1, _MAX_SWEEPS + 1):
        modes = _orthonormal(comm, root * solver.solve(loads, _TOLERANCE)) / root
        forces, loads = blocks.times(K, modes), blocks.times(M, modes)
        pencil = (symmetric(blocks.inner(comm, modes, block)) for block in (forces, loads))
        values, vectors = comm.bcast(scipy.linalg.eigh(*pencil))
        modes, loads = modes @ vectors, loads @ vectors
        rounding = comm.bcast(_RIGID * blocks.column_norms(comm, np.sqrt(scale) * modes) ** 2)
        elastic = values[values > rounding]
        if len(elastic) == len(values):
            if sweep >= _MIN_SWEEPS:
                return 0.0
        elif len(elastic) < _WIDTH // 2 and len(values) < limit:
            loads = root * blocks.noise(M, min(2 * len(values), limit))
        else:
            lowest = elastic[0] if len(elastic) else rounding.max() / math.sqrt(_RIGID)
            if abs(lowest - previous) < _SETTLED * lowest:
                break
            previous = lowest
    # A mode that is slightly negative must not cancel the shift.
    return float(max(previous, -values[0] / _BORDER**2))


def _orthonormal(comm: MPI.Intracomm, block: Array) -> Array:
    """Return Q of block = Q R, with all its columns however nearly they are dependent."""
    Q, R = np.linalg.qr(block)
    triangles = comm.allgather(R)
    start = sum(map(len, triangles[: comm.rank]))
    return Q @ np.linalg.qr(np.vstack(triangles))[0][start : start + len(R)]
