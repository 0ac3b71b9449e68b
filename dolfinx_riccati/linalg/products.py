"""A square matrix as its products with blocks of vectors."""

import functools
from typing import Protocol

from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.precise import extended_times
from dolfinx_riccati.support.arrays import Array


class LinearMap(Protocol):
    """A square matrix X, which need not be assembled. Every method is collective."""

    #: X itself or, if that is dense, the sparse matrix that gives its rows their scale.
    matrix: PETSc.Mat

    @property
    def symmetric(self) -> bool:
        """Whether X equals its transpose to rounding."""

    def times(self, block: Array) -> Array:
        """Return X · block."""

    def transpose_times(self, block: Array) -> Array:
        """Return Xᵀ · block."""

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return X · block in extended precision, without the cancellation of large entries."""


class Products:
    """The `LinearMap` of a sparse matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self.times = matrix, functools.partial(blocks.times, matrix)
        self.transpose_times = functools.partial(blocks.transpose_times, matrix)
        self.extended_times = functools.partial(extended_times, matrix)

    @property
    def symmetric(self) -> bool:
        """Whether it equals its transpose to rounding. Collective the first time."""
        if (known := self.matrix.getAttr("symmetric")) is None:  # many objects share a matrix
            self.matrix.setAttr("symmetric", known := blocks.is_symmetric(self.matrix))
        return bool(known)
