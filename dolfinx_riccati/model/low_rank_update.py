"""The low-rank update A − U Vᵀ of an operator, such as a closed loop. It is never assembled."""

import functools
from typing import Any, Self

import numpy as np

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.pencil import PencilOperator
from dolfinx_riccati.linalg.precise import extended_inner
from dolfinx_riccati.support.arrays import Array, by_parts


class LowRankUpdate:
    """The `PencilOperator` A − U Vᵀ, by the Sherman–Morrison–Woodbury formula."""

    symmetric = assembled = False

    def __init__(self, base: PencilOperator, U: Array, V: Array, tolerance: float) -> None:
        """Take A, whose solvers it shares, and the tolerance of the responses to U."""
        self._base, self._U, self._V, self._tolerance = base, U, V, tolerance
        self.matrix, self.pencil, self._comm = base.matrix, base.pencil, base.pencil.comm
        self._responses: dict[complex, Any] = {}

    @property
    def adjoint(self) -> Self:
        """Aᵀ − V Uᵀ."""
        return type(self)(self._base.adjoint, self._V, self._U, self._tolerance)

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own."""
        base = self._base.with_solvers(options, width)
        return type(self)(base, self._U, self._V, self._tolerance)

    def destroy(self) -> None:
        """Free the solvers of A, and the responses."""
        self._responses.clear()
        self._base.destroy()

    def times(self, block: Array) -> Array:
        """Return (A − U Vᵀ) · block."""
        return self._base.times(block) - self._U @ self._inner(self._V, block)

    def transpose_times(self, block: Array) -> Array:
        """Return (Aᵀ − V Uᵀ) · block."""
        return self._base.transpose_times(block) - self._V @ self._inner(self._U, block)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return (A − U Vᵀ) · block in extended precision."""
        update = self._U @ extended_inner(self._comm, self._V, block)
        return self._base.extended_times(block) - update

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return (σM − A + U Vᵀ)⁻¹ · load."""
        state = self._base.solve(pole, load, tolerance)
        if pole not in self._responses:
            Z = self._base.solve(pole, self._U, self._tolerance)
            self._responses[pole] = Z @ np.linalg.inv(np.eye(Z.shape[1]) + self._inner(self._V, Z))
        return state - self._responses[pole] @ self._inner(self._V, state)

    def _inner(self, left: Array, right: Any) -> Any:
        return by_parts(functools.partial(blocks.inner, self._comm, left), right)
