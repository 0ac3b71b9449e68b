"""A mass E that is not the inner product M: one that is not symmetric, or that varies.

E x' = A x is read as M x' = M E⁻¹ A x. Under constraints Gᵀ x = 0, E⁻¹ stands for the solve with
[[E, G], [Gᵀ, 0]]. Every method is collective.
"""

import functools
import math
from typing import Any

from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.precise import extended_times
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.linalg.saddle import Bordered, Constraint, bordered
from dolfinx_riccati.linalg.solvers import LinearSolver, SolverError, mass_solver
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import Array, by_parts

# Each refinement of a solve adds the digits of one double.
_REFINEMENTS = 2


class MassSolver(Bordered):
    """Solves with the mass E of the unknowns at one time."""

    def __init__(self, E: PETSc.Mat, M: PETSc.Mat, constraint: Constraint | None = None) -> None:
        self.matrix, self._M = E, M
        self._whole = E if constraint is None else bordered(E, constraint.G)
        super().__init__(self._whole, M.getLocalSize()[0])

    def load(self, block: Array) -> Array:
        """Return M E⁻¹ · block."""
        return blocks.times(self._M, self.split(block)[0])

    def dual(self, block: Array) -> Array:
        """Return E⁻ᵀ M · block."""
        return self.split(blocks.times(self._M, block), transposed=True)[0]

    def split(self, load: Array, transposed: bool = False) -> tuple[Array, Array]:
        """Return x and p with load = E x + G p and Gᵀ x = 0, or the same for Eᵀ."""
        try:
            return super().split(load, transposed)
        except SolverError as error:
            raise ValueError(
                f"A solve with the mass failed ({error.cause}). Check whether the mass is singular."
            ) from None

    def extended_load(self, block: DoubleDouble) -> DoubleDouble:
        """Return `load` in extended precision."""
        rate = self._extended_solve(block, False)
        return extended_times(self._M, rate.high) + blocks.times(self._M, rate.low)

    def extended_dual(self, matrix: Products, block: Array) -> DoubleDouble:
        """Return matrix · `dual` in extended precision."""
        state = self._extended_solve(extended_times(self._M, block), True)
        return matrix.extended_times(state.high) + matrix.times(state.low)

    def _extended_solve(self, load: DoubleDouble, transposed: bool) -> DoubleDouble:
        whole = self._transposed if transposed else self._whole
        left = self._padded(load)
        found = 0.0 * left
        for _ in range(1 + _REFINEMENTS):
            change = self._inverse(left.high, transposed)
            found, left = found + change, left - extended_times(whole, change)
        return found[: self._rows]

    @functools.cached_property
    def _transposed(self) -> PETSc.Mat:
        return partition.transposed(self._whole)


class MassInverseOperator(Dynamics):
    """M E⁻¹ A, from the operations of A. The adjoint is Aᵀ E⁻ᵀ M."""

    def __init__(self, base: Dynamics, E: MassSolver, transposed: bool = False) -> None:
        """Take the operations of Aᵀ for the adjoint."""
        super().__init__(base._matrix, base._M, base._options, base.width, base._constraint)
        self._base, self._E, self._transposed = base, E, transposed
        self.symmetric = False

    @functools.cached_property
    def adjoint(self) -> Dynamics:
        """The same for the transposed matrix. Its solvers are freed with this object's."""
        return MassInverseOperator(self._base.adjoint, self._E, not self._transposed)

    @functools.cached_property
    def pencil(self) -> Pencil:
        """The solvers for σE − A, or for its transpose."""
        E = self._E.matrix
        symmetric = self._base.symmetric and blocks.is_symmetric(E)
        return self._base.pencil_with(partition.transposed(E) if self._transposed else E, symmetric)

    def destroy(self) -> None:
        """Free the solvers and the adjoint."""
        for name in "pencil", "adjoint", "_M_solver":
            if (item := vars(self).pop(name, None)) is not None:
                item.destroy()

    def times(self, block: Array, precise: bool = False) -> Array:
        """Return M E⁻¹ A · block, or Aᵀ E⁻ᵀ M · block for the adjoint."""
        if precise:
            return self.extended_times(block).high
        if self._transposed:
            return self._base.times(self._E.dual(block))
        return self._E.load(self._base.times(block))

    def transpose_times(self, block: Array) -> Array:
        """Return the same for the adjoint."""
        if self._transposed:
            return self._E.load(self._base.transpose_times(block))
        return self._base.transpose_times(self._E.dual(block))

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return `times` in extended precision."""
        if self._transposed:
            return self._E.extended_dual(self._base, block)
        return self._E.extended_load(self._base.extended_times(block))

    def solve(self, pole: complex, load: Array, tolerance: float) -> tuple[Any, Any]:
        """Return σ and the solution, by (σM − M E⁻¹ A)⁻¹ = (σE − A)⁻¹ E M⁻¹."""
        shift, state = self.pencil.solve(pole, self._before(load), tolerance)
        return shift, self._after(state)

    def solve_at(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return the solution at exactly this pole."""
        return self._after(self.pencil.solve_at(pole, self._before(load), tolerance))

    def mass_solve(self, load: Array, tolerance: float = 1e-14) -> Array:
        """Return M⁻¹ · load. Every shifted solve needs that, so the solver is kept."""
        if self._constraint is not None or not load.shape[1]:
            return super().mass_solve(load, tolerance)
        return self._M_solver.solve(load, tolerance)

    @functools.cached_property
    def _M_solver(self) -> LinearSolver:
        return mass_solver(self._M)

    def growth_bound(self) -> float:
        """Return infinity, since Gershgorin's discs of A say nothing of M E⁻¹ A."""
        return math.inf

    def _before(self, load: Array) -> Array:
        if self._transposed:
            return load
        return blocks.times(self._E.matrix, self.mass_solve(load))

    def _after(self, state: Any) -> Any:
        if not self._transposed:
            return state
        E = self._E.matrix
        return by_parts(lambda x: self.mass_solve(blocks.transpose_times(E, x)), state)


class TransformedIntensity(Products):
    """M E⁻¹ Q E⁻ᵀ M: the intensity Q of a random load on E x', as that of one on M x'."""

    def __init__(self, Q: PETSc.Mat, E: MassSolver) -> None:
        super().__init__(Q)
        self._E, self.symmetric = E, True

    def times(self, block: Array, precise: bool = False) -> Array:
        """Return the product with a block."""
        if precise:
            return self.extended_times(block).high
        return self._E.load(blocks.times(self._matrix, self._E.dual(block)))

    def transpose_times(self, block: Array) -> Array:
        """Return the same, as the matrix is symmetric."""
        return self.times(block)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return the product in extended precision."""
        return self._E.extended_load(self._E.extended_dual(Products(self._matrix), block))
