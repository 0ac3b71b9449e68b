"""The operations of a plant that has equations without a time derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.precise import extended_times
from dolfinx_riccati.model.dae import DAEStructure
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import Array


class Descriptor(Dynamics):
    """A_xx − A_xw A_ww⁻¹ A_wx, on the states with Gᵀ x = 0. A load is defined up to G p.

    That matrix is dense, so the shifted solves use the sparse matrices of all unknowns.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        M: PETSc.Mat,
        dae: DAEStructure,
        options: SolverOptions | None = None,
        width: int = 1,
        transposed: bool = False,
    ) -> None:
        """Take A_xx, or its transpose for the adjoint."""
        super().__init__(A, M, options, width, dae.constraint)
        self._dae, self._transposed = dae, transposed
        self._whole = partition.transposed(dae.A) if transposed else dae.A
        self.symmetric = blocks.is_symmetric(self._whole)

    @functools.cached_property
    def adjoint(self) -> Dynamics:
        """The same for the transposed equations. It is freed with this object."""
        if self.symmetric:
            return self
        A, flipped = partition.transposed(self._matrix), not self._transposed
        return Descriptor(A, self._M, self._dae, self._options, self.width, flipped)

    def pencil_with(self, mass: PETSc.Mat, symmetric: bool) -> Pencil:
        """Return new solvers for σ · mass − A."""
        whole = self._dae.M if mass is self._M else self._dae.padded(mass)
        return _Padded(self._whole, whole, self._options, self.width, symmetric, self.radius)

    def destroy(self) -> None:
        """Free the solvers and the adjoint."""
        adjoint = vars(self).get("adjoint", self)
        super().destroy()
        if adjoint is not self and adjoint._transposed:
            adjoint._whole.destroy()

    def times(self, block: Array, precise: bool = False) -> Array:
        """Return (A_xx − A_xw A_ww⁻¹ A_wx) · block."""
        if precise or self._dae.static is None:
            return super().times(block, precise)
        return self._condensed(blocks.times, block, self._transposed)

    def transpose_times(self, block: Array) -> Array:
        """Return the same for the adjoint."""
        if self._dae.static is None:
            return super().transpose_times(block)
        return self._condensed(blocks.transpose_times, block, not self._transposed)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return `times` in extended precision. The solve for w is refined once."""
        if self._dae.static is None:
            return super().extended_times(block)
        z, x = _padded(block, self._whole), self._dae.x
        load = extended_times(self._whole, z)
        for _ in range(2):
            load = load + extended_times(self._whole, self._balance(load.high, self._transposed))
        return DoubleDouble(load.high[x], load.low[x])

    def growth_bound(self) -> float:
        """Return the bound from Gershgorin's discs of A_xx, or infinity if there is a w."""
        return super().growth_bound() if self._dae.static is None else math.inf

    def _condensed(
        self, times: Callable[[PETSc.Mat, Array], Array], block: Array, transposed: bool
    ) -> Array:
        load = times(self._whole, _padded(block, self._whole))
        return (load + times(self._whole, self._balance(load, transposed)))[self._dae.x]

    def _balance(self, load: Array, transposed: bool) -> Array:
        """Return (0, w, 0) for the w that cancels the load on its equations."""
        z, w, static = np.zeros_like(load), self._dae.w, self._dae.static
        assert static is not None
        z[w] = -static(load[w], transposed)
        return z


class _Padded(Pencil):
    """Solves for all unknowns, and takes and returns the rows of those with a mass."""

    def solve_at(self, pole: complex, rhs: Array, tolerance: float) -> Any:
        return super().solve_at(pole, _padded(rhs, self.A), tolerance)[: len(rhs)]


def _padded(block: Array, whole: PETSc.Mat) -> Array:
    return np.pad(block, ((0, whole.getLocalSize()[0] - len(block)), (0, 0)))
