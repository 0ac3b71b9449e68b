"""The inertia and the lowest mode of a sparse symmetric pencil (H, M)."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.options import Recipe, SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.solvers import COUNTING, LinearSolver, SolverError
from dolfinx_riccati.support.arrays import Array

#: Conjugate gradients that reduce a random load this far have met no direction with xᵀHx ≤ 0.
TOLERANCE = 1e-9
# After so many steps of inverse iteration, twice the least eigenvalue is damped 2⁻¹⁰ times in xᵀMx.
_STEPS = 5
_OPTIONS = SolverOptions(prefix="energy_riccati_")


class Signs(NamedTuple):
    """The number of eigenvalues ≤ 0, or infinity if it is not known."""

    negative: float
    #: If there are none, a vector with xᵀMx = 1 that is near the eigenvector of the least.
    lowest: Array | None = None


UNKNOWN = Signs(math.inf)


def signs(H: PETSc.Mat, M: PETSc.Mat, factorise: bool) -> Signs:
    """Count the negative pivots of H = L D Lᵀ (Sylvester's law of inertia). Collective.

    Without a factorisation, conjugate gradients can show only that there are none.
    """
    comm, diagonal = blocks.communicator(H), blocks.diagonal(H)
    if largest(comm, diagonal <= 0):
        return UNKNOWN
    units = diagonal**-0.5
    with blocks.temporary(partition.scaled(H, units[:, 0], units[:, 0])) as scaled:
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        offered = recipes.Recipes(scaled, True, recipes.COUNTLESS, {}).at(0.0) if factorise else []
        direct: list[Recipe] = [{**r, **COUNTING} for r in offered if recipes.has_inertia(r)]
        solver = LinearSolver(scaled, direct or [recipes.JACOBI_CG], _OPTIONS)
        with blocks.temporary(solver), contextlib.suppress(SolverError):

            def solve(load: Array) -> Array:
                return units * solver.solve(units * load, TOLERANCE)

            first = solve(blocks.noise(H) / units)
            if direct and (count := solver.nonpositive_pivots()):
                return Signs(count)
            return Signs(0, lowest_mode(solve, M, first))
    return UNKNOWN


def lowest_mode(solve: Callable[[Array], Array], M: PETSc.Mat, first: Array | None = None) -> Array:
    """Return x with xᵀMx = 1 by inverse iteration, whose `first` step may be given. Collective."""
    x = solve(blocks.noise(M) * np.sqrt(blocks.diagonal(M))) if first is None else first
    for step in range(_STEPS):
        load = blocks.times(M, x)
        norm = math.sqrt(blocks.inner(blocks.communicator(M), x, load).item())
        x = solve(load / norm) if step < _STEPS - 1 else x / norm
    return x
