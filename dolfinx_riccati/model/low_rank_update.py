"""The low-rank update A − U Vᵀ of an operator, such as a closed loop. It is never assembled."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.precise import extended_inner
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import Array, by_parts

# The responses to U enter every later solve, so they are computed in full.
_TOLERANCE = 1e-14


class LowRankUpdate(Dynamics):
    """A − U Vᵀ, solved by the Sherman–Morrison–Woodbury formula. It shares the solvers of A."""

    def __init__(self, base: Dynamics, U: Array, V: Array, tolerance: float = _TOLERANCE) -> None:
        """Take the tolerance of the responses to U, too."""
        super().__init__(base._matrix, base._M, base._options, base.width, base._constraint)
        self._base, self._U, self._V, self._tolerance = base, U, V, tolerance
        self.symmetric = False
        self._responses: dict[complex, Any] = {}

    @functools.cached_property
    def adjoint(self) -> Dynamics:
        """The same for Aᵀ − V Uᵀ."""
        return LowRankUpdate(self._base.adjoint, self._V, self._U, self._tolerance)

    @functools.cached_property
    def pencil(self) -> Pencil:
        """The solvers for σM − A."""
        return self._base.pencil

    def destroy(self) -> None:
        """Free the solvers of A, and forget all that refers to them."""
        for name in "pencil", "adjoint":
            vars(self).pop(name, None)
        self._responses.clear()
        self._base.destroy()

    def times(self, block: Array, precise: bool = False) -> Array:
        """Return (A − U Vᵀ) · block."""
        return self._base.times(block, precise) - self._U @ self._inner(self._V, block)

    def transpose_times(self, block: Array) -> Array:
        """Return (Aᵀ − V Uᵀ) · block."""
        return self._base.transpose_times(block) - self._V @ self._inner(self._U, block)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return (A − U Vᵀ) · block in extended precision."""
        return self._base.extended_times(block) - self._U @ extended_inner(
            self.comm, self._V, block
        )

    def solve(self, pole: complex, load: Array, tolerance: float) -> tuple[Any, Any]:
        """Return σ and (σM − A + U Vᵀ)⁻¹ · load."""
        shift, state = self._base.solve(pole, load, tolerance)
        return shift, self._corrected(shift, state)

    def solve_at(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return the same at exactly this pole."""
        return self._corrected(pole, self._base.solve_at(pole, load, tolerance))

    def vector_solver(self, pole: float) -> Callable[[PETSc.Vec, PETSc.Vec, float], None]:
        """Return `solve_at` as a function of (load, state, tolerance)."""
        unclosed = self._base.vector_solver(pole)

        def solve(load: PETSc.Vec, state: PETSc.Vec, tolerance: float) -> None:
            unclosed(load, state, tolerance)
            state.array[:] = self._corrected(pole, state.array_r[:, None])[:, 0]

        return solve

    def growth_bound(self) -> float:
        """Return infinity, since Gershgorin's discs of A say nothing of A − U Vᵀ."""
        return math.inf

    def _corrected(self, pole: complex, state: Any) -> Any:
        if pole not in self._responses:
            shift, Z = self._base.solve(pole, self._U, self._tolerance)
            if shift != pole:
                raise SolverError("the response to the feedback did not converge")
            self._responses[pole] = Z @ np.linalg.inv(np.eye(Z.shape[1]) + self._inner(self._V, Z))
        return state - self._responses[pole] @ self._inner(self._V, state)

    def _inner(self, left: Array, right: Any) -> Any:
        return by_parts(functools.partial(blocks.inner, self.comm, left), right)
