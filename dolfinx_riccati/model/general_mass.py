"""A mass E that is not the inner product M: one that is not symmetric, or that varies.

E x' = A x is read as M x' = M E⁻¹ A x. Under constraints Gᵀ x = 0, E⁻¹ stands for the solve with
[[E, G], [Gᵀ, 0]]. Every method is collective.
"""

import functools
from typing import Any, Self

from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.pencil import PencilOperator
from dolfinx_riccati.linalg.precise import extended_times
from dolfinx_riccati.linalg.products import LinearMap, Products
from dolfinx_riccati.linalg.saddle import Bordered, Constraint, bordered
from dolfinx_riccati.linalg.solvers import LinearSolver, SolverError, mass_solver
from dolfinx_riccati.support.arrays import Array, by_parts

# Each refinement of a solve adds the digits of one double.
_REFINEMENTS = 2


class MassSolver(Bordered):
    """Solves with the mass E of the unknowns at one time."""

    def __init__(self, E: PETSc.Mat, M: PETSc.Mat, constraint: Constraint | None = None) -> None:
        self.matrix, self.M, self.constraint = E, M, constraint
        self._whole = E if constraint is None else bordered(E, constraint.G)
        super().__init__(self._whole, M.getLocalSize()[0])

    def load(self, block: Array) -> Array:
        """Return M E⁻¹ · block."""
        return blocks.times(self.M, self.split(block)[0])

    def dual(self, block: Array) -> Array:
        """Return E⁻ᵀ M · block."""
        return self.split(blocks.times(self.M, block), transposed=True)[0]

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
        return extended_times(self.M, rate.high) + blocks.times(self.M, rate.low)

    def extended_dual(self, matrix: LinearMap, block: Array) -> DoubleDouble:
        """Return matrix · `dual` in extended precision."""
        state = self._extended_solve(extended_times(self.M, block), True)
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


class MassInverseOperator:
    """The `PencilOperator` M E⁻¹ A. Its adjoint is Aᵀ E⁻ᵀ M."""

    symmetric = assembled = False

    def __init__(
        self,
        base: PencilOperator,
        E: MassSolver,
        transposed: bool = False,
        solver: LinearSolver | None = None,
    ) -> None:
        """Take A with the solves of σE − A, or their transposes, and a solver for M to share."""
        self._base, self._E, self._transposed = base, E, transposed
        self.matrix, self.pencil = base.matrix, base.pencil
        self._M_solver = solver or mass_solver(E.M)

    @property
    def adjoint(self) -> Self:
        """The same for the transposed matrix."""
        return type(self)(self._base.adjoint, self._E, not self._transposed, self._M_solver)

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own."""
        return type(self)(self._base.with_solvers(options, width), self._E, self._transposed)

    def destroy(self) -> None:
        """Free the solvers."""
        self._base.destroy()
        self._M_solver.destroy()

    def times(self, block: Array) -> Array:
        """Return M E⁻¹ A · block, or Aᵀ E⁻ᵀ M · block for the adjoint."""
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

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Solve by (σM − M E⁻¹ A)⁻¹ = (σE − A)⁻¹ E M⁻¹, or by its transpose."""
        E = self._E.matrix
        if not self._transposed:
            return self._base.solve(pole, blocks.times(E, self._state(load)), tolerance)
        state = self._base.solve(pole, load, tolerance)
        return by_parts(lambda x: self._state(blocks.transpose_times(E, x)), state)

    def _state(self, load: Array) -> Array:
        """Return M⁻¹ · load."""
        if self._E.constraint is not None:
            return self._E.constraint.split(load)[0]
        return self._M_solver.solve(load, 1e-14)


class TransformedIntensity:
    """The `LinearMap` M E⁻¹ Q E⁻ᵀ M: the intensity Q of a random load on E x', for M x'."""

    symmetric = True

    def __init__(self, Q: PETSc.Mat, E: MassSolver) -> None:
        self.matrix, self._E = Q, E

    def times(self, block: Array) -> Array:
        """Return the product with a block."""
        return self._E.load(blocks.times(self.matrix, self._E.dual(block)))

    transpose_times = times

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return the product in extended precision."""
        return self._E.extended_load(self._E.extended_dual(Products(self.matrix), block))
