"""The pencil σM − A, with one factorisation or preconditioner for each pole σ."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.solvers import LinearSolver, SolverError
from dolfinx_riccati.support.arrays import Array

# After a failed solve, Re σ is multiplied by the first factor. It is multiplied by the second if
# σM − A was indefinite or fails again, up to so many times.
_SMALL_MOVE, _LARGE_MOVE, _MAX_MOVES = 1.37, 3.0, 20


class Pencil:
    """Solves with σM − A. Every method is collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        M: PETSc.Mat,
        options: SolverOptions,
        width: int,
        symmetric: bool,
        radius: float,
    ) -> None:
        """Prepare for blocks of about `width` columns, and a spectrum of about this radius."""
        self.A, self.M, self._options = A, M, options
        self._symmetric, self._radius = symmetric, radius
        self._massless = blocks.diagonal(M) == 0
        self._saddle = bool(largest(blocks.communicator(M), self._massless))
        self.recipes = recipes.Recipes(
            A, symmetric, width, options.chosen(), self._saddle, options.one_by_one
        )
        self._solvers: dict[complex, LinearSolver] = {}
        self._moved: dict[complex, complex] = {}

    def solve(self, pole: complex, rhs: Array, tolerance: float) -> tuple[Any, Any]:
        """Return σ and (σM − A)⁻¹ · rhs. σ is `pole`, unless that lies in the spectrum."""
        shift, moves = self._moved.get(pole, pole), 0
        while True:
            try:
                solution = self.solve_at(shift, rhs, tolerance)
            except SolverError as error:
                self._free(shift)
                indefinite = "INDEFINITE" in error.cause
                # Our own factorisations fail only for the pole; a user's solver has other ways.
                allowed = _MAX_MOVES if indefinite or not self._options.chosen() else 1
                if "MAX_IT" in error.cause or moves >= allowed:
                    raise
                shift, moves = (
                    shift
                    + shift.real * ((_LARGE_MOVE if indefinite or moves else _SMALL_MOVE) - 1),
                    moves + 1,
                )
            else:
                self._moved[pole] = shift
                return shift, solution

    def solve_at(self, pole: complex, rhs: Array, tolerance: float) -> Any:
        """Return (σM − A)⁻¹ · rhs at exactly σ = `pole`, for a real right-hand side."""
        if not pole.imag:
            return self.solver(pole.real).solve(rhs, tolerance)
        pairs = np.zeros((2 * len(rhs), rhs.shape[1]), order="F")
        pairs[::2] = rhs
        pairs = self.solver(pole).solve(pairs, tolerance)
        return pairs[::2] + 1j * pairs[1::2]

    def solver(self, pole: complex) -> LinearSolver:
        """Return the solver for σM − A. For a complex σ, real and imaginary parts alternate.

        Only the latest complex pole is kept: each is used in one run, and takes much memory.
        """
        if pole not in self._solvers:
            matrix = self.matrix(pole.real)
            choices = self.recipes.at(pole.real / (self._radius or pole.real))
            pivots = self._pivots(abs(pole)) if self._saddle else None
            if pole.imag:
                for old in [old for old in self._solvers if old.imag]:
                    self._free(old)
                matrix, chosen = _real_form(matrix, pole.imag, self.M), self._options.chosen()
                width = recipes.COUNTLESS  # multigrid does not suit a complex shift
                choices = recipes.Recipes(matrix, False, width, chosen, self._saddle).at(0)
                pivots = None if pivots is None else np.repeat(pivots, 2, axis=0)
            self._solvers[pole] = LinearSolver(matrix, choices, self._options, pivots)
        return self._solvers[pole]

    def matrix(self, pole: float) -> PETSc.Mat:
        """Return σM − A as a new matrix."""
        matrix = blocks.combination(pole, self.M, -1.0, self.A)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        return matrix

    def destroy(self) -> None:
        """Free every solver."""
        for pole in list(self._solvers):
            self._free(pole)
        if (couplings := vars(self).pop("_couplings", None)) is not None:
            couplings.destroy()

    def _pivots(self, pole: float) -> Array:
        """Estimate the pivots. Rows without mass get theirs from the rows eliminated before."""
        pivots = pole * blocks.diagonal(self.M) + np.abs(blocks.diagonal(self.A))
        inverse = np.divide(1.0, pivots, out=np.zeros_like(pivots), where=~self._massless)
        pivots = pivots + blocks.times(self._couplings, inverse)
        inverse = np.divide(1.0, pivots, out=np.zeros_like(pivots), where=pivots > 0)
        return np.where(pivots > 0, pivots, blocks.times(self._couplings, inverse))

    @functools.cached_property
    def _couplings(self) -> PETSc.Mat:
        """|Aᵢⱼ Aⱼᵢ| in the rows without mass."""
        with blocks.temporary(partition.transposed(self.A)) as other:
            rows = blocks.scale_rows(blocks.local_rows(other), self._massless[:, 0].astype(float))
        rows = abs(blocks.local_rows(self.A).multiply(rows))
        return blocks.sparse(blocks.communicator(self.A), rows)

    def _free(self, pole: complex) -> None:
        solver = self._solvers.pop(pole)
        solver.destroy()
        solver.matrix.destroy()


def _real_form(real: PETSc.Mat, frequency: float, M: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix by the real one of twice the size that acts like real + i frequency M."""
    with blocks.temporary(real):
        rows = blocks.local_rows(real) + 1j * frequency * blocks.local_rows(M)
    x, y = rows.data.real, rows.data.imag
    entries = np.stack([x, -y, y, x], axis=1).reshape(-1, 2, 2), rows.indices, rows.indptr
    pairs = scipy.sparse.bsr_array(entries, shape=(2 * rows.shape[0], 2 * rows.shape[1])).tocsr()
    pairs.eliminate_zeros()
    return blocks.square(blocks.communicator(M), pairs)
