"""A sparse matrix as its products with blocks of vectors."""

import functools

from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.precise import extended_times
from dolfinx_riccati.support.arrays import Array


class Products:
    """Products with a square matrix X. Every method is collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix

    @functools.cached_property
    def symmetric(self) -> bool:
        """Whether X equals its transpose to rounding."""
        if (known := self._matrix.getAttr("symmetric")) is None:  # many objects share a matrix
            self._matrix.setAttr("symmetric", known := blocks.is_symmetric(self._matrix))
        return bool(known)

    def diagonal(self) -> Array:
        """Return this rank's part of the sparse matrix's diagonal, as a column."""
        return blocks.diagonal(self._matrix)

    def times(self, block: Array, precise: bool = False) -> Array:
        """Return X · block; if `precise`, without the cancellation of large entries."""
        return self.extended_times(block).high if precise else blocks.times(self._matrix, block)

    def transpose_times(self, block: Array) -> Array:
        """Return Xᵀ · block."""
        return blocks.transpose_times(self._matrix, block)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return X · block in extended precision."""
        return extended_times(self._matrix, block)
