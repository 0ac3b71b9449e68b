"""The inertia and the lowest mode of a sparse symmetric pencil (H, M)."""

import contextlib
import math
from typing import NamedTuple

from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.options import Recipe, SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.solvers import LinearSolver, SolverError
from dolfinx_riccati.support.arrays import Array

# Conjugate gradients that reduce a random load this far have met no direction with xᵀHx ≤ 0.
_TOLERANCE = 1e-9
# After so many steps of inverse iteration, twice the least eigenvalue is damped 2⁻¹⁰ times in xᵀMx.
_STEPS = 5
# PETSc asks for these before it reports the inertia from MUMPS: no ScaLAPACK, and null pivots.
_COUNTING = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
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
        direct: list[Recipe] = [{**r, **_COUNTING} for r in offered if r["pc_type"] == "cholesky"]
        solver = LinearSolver(scaled, direct or [recipes.JACOBI_CG], _OPTIONS)
        with blocks.temporary(solver), contextlib.suppress(SolverError):
            load = blocks.noise(H) / units
            for step in range(_STEPS):
                x = units * solver.solve(units * load, _TOLERANCE)
                if direct and not step and (count := solver.nonpositive_pivots()):
                    return Signs(count)
                load = blocks.times(M, x)
                norm = math.sqrt(blocks.inner(comm, x, load).item())
                load /= norm
            return Signs(0, x / norm)
    return UNKNOWN
