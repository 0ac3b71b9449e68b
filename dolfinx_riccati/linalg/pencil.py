"""The pencil σM − A, with one factorisation or preconditioner for each pole σ."""

import functools

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.linalg import blocks, recipes
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.solvers import LinearSolver, SolverError


class Pencil:
    """Products with A and solves with σM − A. Every method is collective."""

    def __init__(self, A: PETSc.Mat, M: PETSc.Mat, options: SolverOptions, width: int = 1):
        """Prepare for solves with blocks of about `width` columns."""
        self.A, self.M, self._options, self.width = A, M, options, max(width, 1)
        self.comm = blocks.communicator(M)
        self.symmetric = blocks.is_symmetric(A)
        self.recipes = recipes.Recipes(A, self.symmetric, width, options.chosen())
        #: Dividing a load vector by this makes its Euclidean norm close to its L² norm.
        self.root_mass = np.sqrt(blocks.diagonal(M))
        self._solvers: dict[float, LinearSolver] = {}
        self._moved: dict[float, float] = {}
        self._transposed: Pencil | None = None

    @functools.cached_property
    def radius(self) -> float:
        """An estimate of the largest magnitude of an eigenvalue, within a small factor."""
        signs = np.sign(blocks.noise(self.M, 2))
        return largest(self.comm, blocks.times(self.A, signs / self.root_mass) / self.root_mass)

    @property
    def transposed(self) -> "Pencil":
        """The pencil σM − Aᵀ, which is freed with this one."""
        if self.symmetric:
            return self
        if self._transposed is None:
            transpose = self.A.transpose(PETSc.Mat())
            self._transposed = Pencil(transpose, self.M, self._options, self.width)
        return self._transposed

    def solve(self, pole: float, rhs: Array, tolerance: float) -> tuple[float, Array]:
        """Return σ and (σM − A)⁻¹ · rhs. σ is `pole`, unless that lies in the spectrum."""
        shift, moves = self._moved.get(pole, pole), 0
        while True:
            try:
                solution = self.solver(shift).solve(rhs, tolerance)
            except SolverError as error:
                self._free(shift)
                indefinite = "INDEFINITE" in error.cause
                if "MAX_IT" in error.cause or moves >= (20 if indefinite else 1):
                    raise
                shift, moves = shift * (3.0 if indefinite else 1.37), moves + 1
            else:
                self._moved[pole] = shift
                return shift, solution

    def solver(self, pole: float) -> LinearSolver:
        """Return the solver for σM − A at exactly σ = `pole`."""
        if pole not in self._solvers:
            matrix = self.A.copy()
            matrix.scale(-1.0)
            matrix.axpy(pole, self.M, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
            choices = self.recipes.at(pole / (self.radius or pole))
            self._solvers[pole] = LinearSolver(matrix, choices, self._options)
        return self._solvers[pole]

    def destroy(self) -> None:
        """Free every solver."""
        for pole in list(self._solvers):
            self._free(pole)
        if self._transposed is not None:
            self._transposed.destroy()
            self._transposed.A.destroy()
            self._transposed = None

    def _free(self, pole: float) -> None:
        solver = self._solvers.pop(pole)
        solver.destroy()
        solver.matrix.destroy()
