"""A mass that is not symmetric, as streamline upwinding makes it."""

from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.saddle import Inverse
from dolfinx_riccati.support.arrays import Array


class Skew:
    """E x' = load is read as M x' = M E⁻¹ load, where M is the symmetric part of E.

    `full` is E on all coefficients, and `matrix` on the unknowns. Every method is collective.
    """

    def __init__(self, full: PETSc.Mat, matrix: PETSc.Mat, M: PETSc.Mat) -> None:
        self.full, self.matrix, self._M, self.inverse = full, matrix, M, Inverse(matrix)

    def load(self, block: Array) -> Array:
        """Return M E⁻¹ · block."""
        return blocks.times(self._M, self.inverse(block))

    def dual(self, block: Array) -> Array:
        """Return E⁻ᵀ M · block."""
        return self.inverse(blocks.times(self._M, block), transposed=True)
