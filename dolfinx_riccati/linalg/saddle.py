"""Solves with matrices that need pivoting: saddle points, and blocks in mixed units."""

import functools
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.recipes import Recipes
from dolfinx_riccati.linalg.solvers import LinearSolver
from dolfinx_riccati.support.arrays import Array

# These solves belong to the system, so they listen to PETSc's options under a prefix of their own.
_CONSTRAINT_OPTIONS = SolverOptions(prefix="constraint_riccati_")
_BLOCK_OPTIONS = SolverOptions(prefix="algebraic_riccati_")
# Each round halves the number of decades between the rows.
_ROUNDS = 10
# No later step removes an error of these solves.
_TOLERANCE = 1e-14


def equilibrated(matrix: PETSc.Mat) -> tuple[PETSc.Mat, Array, Array]:
    """Return diag(r) · matrix · diag(c), r and c, so that rows and columns sum to about one.

    The factors are powers of two, found by the iteration of Ruiz (2001). Collective.
    """
    r, c = (np.ones((count, 1)) for count in matrix.getLocalSize())
    with blocks.temporary(partition.magnitudes(matrix)) as X:
        for _ in range(_ROUNDS):
            rows, columns = r * blocks.times(X, c), c * blocks.transpose_times(X, r)
            r = r / np.sqrt(np.where(rows > 0, rows, 1.0))
            c = c / np.sqrt(np.where(columns > 0, columns, 1.0))
    r, c = np.exp2(np.round(np.log2(r))), np.exp2(np.round(np.log2(c)))
    with blocks.temporary(partition.scaled(matrix, r[:, 0], c[:, 0])) as result:
        return blocks.square(blocks.communicator(matrix), blocks.local_rows(result)), r, c


def pivoting_solver(matrix: PETSc.Mat, options: SolverOptions = _BLOCK_OPTIONS) -> LinearSolver:
    """Return a solver for an equilibrated matrix. Collective."""
    if symmetric := blocks.is_symmetric(matrix):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    choices = Recipes(matrix, symmetric, 1, options.chosen(), saddle=True).at(0.0)
    return LinearSolver(matrix, choices, options, np.ones((matrix.getLocalSize()[0], 1)))


class Inverse:
    """Solves with a regular matrix and its transpose, in whatever units. All is collective."""

    def __init__(self, matrix: PETSc.Mat, options: SolverOptions = _BLOCK_OPTIONS) -> None:
        self._matrix, self._rows, self._columns = equilibrated(matrix)
        self._options, self._solver = options, pivoting_solver(self._matrix, options)

    def __call__(self, rhs: Array, transposed: bool = False) -> Array:
        """Return matrix⁻¹ · rhs, or matrix⁻ᵀ · rhs."""
        if not rhs.shape[1]:
            return rhs
        if transposed:
            return self._rows * self._adjoint.solve(self._columns * rhs, _TOLERANCE)
        return self._columns * self._solver.solve(self._rows * rhs, _TOLERANCE)

    @functools.cached_property
    def _adjoint(self) -> LinearSolver:
        if blocks.is_symmetric(self._matrix):
            return self._solver
        return pivoting_solver(partition.transposed(self._matrix), self._options)


def bordered(M: PETSc.Mat, G: PETSc.Mat) -> PETSc.Mat:
    """Return [[M, G], [Gᵀ, 0]]. Collective."""
    with blocks.temporary(partition.transposed(G)) as H:
        grid = {(0, 0): M, (0, 1): G, (1, 0): H}
        return partition.joined(blocks.communicator(M), G.getLocalSize(), grid)


class Bordered:
    """Solves with a mass E that is `bordered` by a G of any width. Every method is collective."""

    def __init__(
        self, whole: PETSc.Mat, rows: int, options: SolverOptions = _BLOCK_OPTIONS
    ) -> None:
        """This rank has so many `rows` of E."""
        self._inverse = Inverse(whole, options)
        self._rows, self._more = rows, whole.getLocalSize()[0] - rows

    def split(self, load: Array, transposed: bool = False) -> tuple[Array, Array]:
        """Return x and p with load = E x + G p and Gᵀ x = 0, or the same for Eᵀ."""
        both = self._inverse(self._padded(load), transposed)
        return both[: self._rows], both[self._rows :]

    def least(self, values: Array) -> Array:
        """Return the h with Gᵀ h = values for which hᵀ E x = 0 wherever Gᵀ x = 0."""
        return self._inverse(np.pad(values, ((self._rows, 0), (0, 0))), True)[: self._rows]

    def _padded(self, block: Any) -> Any:
        return np.pad(block, ((0, self._more), (0, 0)))


class Constraint(Bordered):
    """The states with Gᵀ x = 0, for a G of full rank, in the inner product of M."""

    def __init__(self, M: PETSc.Mat, G: PETSc.Mat) -> None:
        self.G, self._M = G, M
        with blocks.temporary(bordered(M, G)) as whole:
            super().__init__(whole, M.getLocalSize()[0], _CONSTRAINT_OPTIONS)

    def consistent(self, load: Array) -> Array:
        """Return a load without its part G p."""
        return blocks.times(self._M, self.split(load)[0])

    def project(self, states: Array, slack: float = 0.0) -> Array:
        """Return the nearest states that meet the constraint, or these if they do to a `slack`."""
        missed = blocks.transpose_times(self.G, states)
        if slack and largest(blocks.communicator(self.G), missed / self._sizes) <= slack:
            return states
        return states - self.least(missed)

    @functools.cached_property
    def _sizes(self) -> Array:
        """About the largest value that each constraint has on a state of norm one."""
        with blocks.temporary(partition.magnitudes(self.G)) as G:
            return blocks.transpose_times(G, blocks.diagonal(self._M) ** -0.5)
