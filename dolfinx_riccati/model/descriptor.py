"""The operator of a plant that has equations without a time derivative."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.model.dae import DAEStructure
from dolfinx_riccati.support.arrays import Array


class Descriptor:
    """The `PencilOperator` A_xx − A_xw A_ww⁻¹ A_wx, on the states with Gᵀ x = 0.

    That matrix is dense, so the solves use the sparse pencil of all unknowns (x, w, p). A load is
    defined up to G p.
    """

    def __init__(self, xx: Pencil, whole: Pencil, dae: DAEStructure, flipped: bool = False) -> None:
        """Take A_xx, which only multiplies, and whether both are transposes of those of `dae`."""
        self._xx, self.pencil, self._dae, self._flipped = xx, whole, dae, flipped
        self.matrix, self.assembled, self.symmetric = xx.matrix, not dae.static, whole.symmetric

    @property
    def adjoint(self) -> Self:
        """The same for the transposed equations."""
        if self.symmetric:
            return self
        return type(self)(self._xx.adjoint, self.pencil.adjoint, self._dae, not self._flipped)

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own."""
        xx, whole = (part.with_solvers(options, width) for part in (self._xx, self.pencil))
        return type(self)(xx, whole, self._dae, self._flipped)

    def destroy(self) -> None:
        """Free the solvers and the transposes."""
        self._xx.destroy()
        self.pencil.destroy()

    def times(self, block: Array) -> Array:
        """Return (A_xx − A_xw A_ww⁻¹ A_wx) · block."""
        if self.assembled:
            return self._xx.times(block)
        return self._condensed(self.pencil.times, block, self._flipped)

    def transpose_times(self, block: Array) -> Array:
        """Return the same for the adjoint."""
        if self.assembled:
            return self._xx.transpose_times(block)
        return self._condensed(self.pencil.transpose_times, block, not self._flipped)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return `times` in extended precision. The solve for w is refined once."""
        if self.assembled:
            return self._xx.extended_times(block)
        load = self.pencil.extended_times(self._padded(block))
        for _ in range(2):
            load = load + self.pencil.extended_times(self._balance(load.high, self._flipped))
        return load[self._dae.x]

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return the x of the solution for all unknowns."""
        return self.pencil.solve(pole, self._padded(load), tolerance)[self._dae.x]

    def _condensed(self, times: Callable[[Array], Array], block: Array, transposed: bool) -> Array:
        load = times(self._padded(block))
        return (load + times(self._balance(load, transposed)))[self._dae.x]

    def _balance(self, load: Array, transposed: bool) -> Array:
        """Return (0, w, 0) for the w that cancels the load on its equations."""
        z, w, static = np.zeros_like(load), self._dae.w, self._dae.static
        assert static is not None
        z[w] = -static(load[w], transposed)
        return z

    def _padded(self, block: Array) -> Array:
        return np.pad(block, ((0, self.pencil.matrix.getLocalSize()[0] - len(block)), (0, 0)))
