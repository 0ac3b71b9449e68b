"""The action of the matrix exponential, by SLEPc MFN on the shift-inverted operator.

The number of steps then does not depend on the mesh (van den Eshof and Hochbruck, 2006).
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, phase, total
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.shell import Shell
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

#: The pole for a step τ is this over τ.
POLE_TIMES_STEP = 10.0
_RESTART, _MAX_RESTARTS = 7, 60


def _function(comm: Any, scale: float) -> tuple[SLEPc.FN, ...]:
    """Return z ↦ exp(scale · z / (1 + z)), followed by its two parts."""
    composed, rational, exponential = (SLEPc.FN().create(comm) for _ in range(3))
    rational.setType(SLEPc.FN.Type.RATIONAL)
    rational.setRationalNumerator([scale, 0.0])
    rational.setRationalDenominator([1.0, 1.0])
    exponential.setType(SLEPc.FN.Type.EXP)
    composed.setType(SLEPc.FN.Type.COMBINE)
    composed.setCombineChildren(SLEPc.FN.CombineType.COMPOSE, rational, exponential)
    return composed, rational, exponential


@phase("Exponential")
def propagate(dynamics: Dynamics, tau: float, block: Array, tolerances: Array) -> Array:
    """Return e^{τ M⁻¹A} · block for M-normalised columns, each to its tolerance. Collective."""
    if not block.shape[1]:
        return block
    M = dynamics.M
    comm, accuracy = M.getComm(), max(0.1 * tolerances.min(), 1e-14)
    pole, _ = dynamics.solve(POLE_TIMES_STEP / tau, blocks.times(M, block[:, :1]), accuracy)
    A, load = dynamics.operator, M.createVecLeft()

    def shift_inverted(x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply Z = (σM − A)⁻¹ A = σ (σM − A)⁻¹ M − I.

        Subtracting I moves the singularity of the function away from zero, which is the Ritz
        value that a breakdown of the Arnoldi process leaves behind.
        """
        M.mult(x, load)
        if isinstance(A, Pencil):  # it solves on PETSc's vectors, without copies
            A.solver(pole).solve_vector(load, y, accuracy)
        else:
            y.array[:] = A.solve(pole, load.array_r[:, None], accuracy)[:, 0]
        y.axpby(-1.0, pole, x)

    shell = Shell(shift_inverted)
    operator = shell.matrix(M)
    mfn, functions, product = SLEPc.MFN().create(comm), _function(comm, tau * pole), M.copy()
    basis = mfn.getBV()
    # MFN normalises its first vector in the Euclidean norm. Scaling the inner product to agree
    # on that vector gives Arnoldi in L², whose Ritz values stay in the numerical range.
    squares = total(dynamics.comm, np.sum(block**2, axis=0))
    columns = iter(zip(squares / np.r_[1.0, squares[:-1]], tolerances, strict=True))

    def solve(x: PETSc.Vec, y: PETSc.Vec) -> None:
        rescale, tolerance = next(columns)
        product.scale(rescale)
        basis.setMatrix(product, False)
        mfn.setTolerances(tolerance, _MAX_RESTARTS)
        converged = shell.run(lambda: mfn.solve(x, y)) and mfn.getConvergedReason() > 0
        if not converged or largest(dynamics.comm, ~np.isfinite(y.array_r)):
            raise ConvergenceError(
                f"The exponential did not reach {tolerance:.1e} in {_MAX_RESTARTS} restarts: "
                "the plant grows or travels too far in one step. Try more steps."
            )

    with blocks.temporary(basis, mfn, *functions, operator, product, load):
        mfn.setOperator(operator)
        mfn.setFN(functions[0])
        mfn.setDimensions(min(_RESTART, M.getSize()[0]))
        return blocks.columnwise(solve, M, block)
