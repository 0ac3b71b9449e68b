"""The protocol of all operators, and the sparse pencil σM − A that they are built on."""

import functools
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.products import LinearMap, Products
from dolfinx_riccati.linalg.solvers import LinearSolver
from dolfinx_riccati.support.arrays import Array


class PencilOperator(LinearMap, Protocol):
    """An operator A with its products, and solves with σM − A. Every method is collective.

    `Pencil` is that of a sparse matrix. Each of the others holds an operator and changes it.
    """

    #: Whether `matrix` is all of A.
    assembled: bool

    @property
    def pencil(self) -> "Pencil":
        """The sparse pencil under it, or the first of several. It has the solvers' options."""

    @property
    def adjoint(self) -> "PencilOperator":
        """Aᵀ, whose solvers are freed with those of A."""

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return (σM − A)⁻¹ · load for a real load, or raise SolverError."""

    def with_solvers(self, options: SolverOptions, width: int) -> "PencilOperator":
        """Return the same with solvers of its own, for blocks of about `width` columns."""

    def destroy(self) -> None:
        """Free the solvers. They are made again if they are needed."""


def radius(A: LinearMap, M: PETSc.Mat) -> float:
    """Estimate the largest modulus of an eigenvalue, within a small factor. Collective."""
    root = np.sqrt(blocks.diagonal(M))
    return largest(blocks.communicator(M), A.times(np.sign(blocks.noise(M, 2)) / root) / root)


class Pencil:
    """The `PencilOperator` of sparse A and M, with a factorisation or preconditioner for each σ."""

    assembled = True

    def __init__(
        self, A: PETSc.Mat, M: PETSc.Mat, options: SolverOptions | None = None, width: int = 1
    ) -> None:
        self.matrix, self.M, self.comm = A, M, blocks.communicator(M)
        self.options, self.width = options or SolverOptions(), max(width, 1)
        self._A = products = Products(A)
        self.times, self.transpose_times = products.times, products.transpose_times
        self.extended_times = products.extended_times
        self._solvers: dict[complex, LinearSolver] = {}
        self._adjoint: Self | None = None
        #: The poles at which solves have failed, each with the one that has taken its place.
        self.moved: dict[complex, complex] = {}

    @property
    def symmetric(self) -> bool:
        """Whether A and M both equal their transposes to rounding."""
        return self._A.symmetric and Products(self.M).symmetric

    @property
    def pencil(self) -> Self:
        """This object."""
        return self

    @property
    def adjoint(self) -> Self:
        """The pencil of the transposed matrices."""
        if self._adjoint is None and not self.symmetric:
            pair = self.matrix, self.M
            A, M = (X if Products(X).symmetric else partition.transposed(X) for X in pair)
            self._adjoint = type(self)(A, M, self.options, self.width)
        return self._adjoint or self

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own."""
        return type(self)(self.matrix, self.M, options, width)

    @functools.cached_property
    def recipes(self) -> recipes.Recipes:
        """The solvers to try for a real pole."""
        chosen, singly = self.options.chosen(), self.options.one_by_one
        A, symmetric = self.matrix, self.symmetric
        return recipes.Recipes(A, symmetric, self.width, chosen, self._saddle, singly)

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return (σM − A)⁻¹ · load, for a real load."""
        if not pole.imag:
            return self.solver(pole.real).solve(load, tolerance)
        pairs = np.zeros((2 * len(load), load.shape[1]), order="F")
        pairs[::2] = load
        pairs = self.solver(pole).solve(pairs, tolerance)
        return pairs[::2] + 1j * pairs[1::2]

    def solver(self, pole: complex) -> LinearSolver:
        """Return the solver for σM − A. For a complex σ, real and imaginary parts alternate.

        Only the latest complex pole is kept: each is used in one run, and takes much memory.
        """
        if pole not in self._solvers:
            matrix = blocks.combination(pole.real, self.M, -1.0, self.matrix)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
            top = radius(self, self.M) if self.recipes.relaxation else 0.0
            choices = self.recipes.at(pole.real / top if top else 1.0)
            pivots = self._pivots(abs(pole)) if self._saddle else None
            if pole.imag:
                for old in [old for old in self._solvers if old.imag]:
                    self.free(old)
                matrix, chosen = _real_form(matrix, pole.imag, self.M), self.options.chosen()
                width = recipes.COUNTLESS  # multigrid does not suit a complex shift
                choices = recipes.Recipes(matrix, False, width, chosen, self._saddle).at(0)
                pivots = None if pivots is None else np.repeat(pivots, 2, axis=0)
            self._solvers[pole] = LinearSolver(matrix, choices, self.options, pivots)
        return self._solvers[pole]

    def free(self, pole: complex) -> None:
        """Free the solver of one pole, if there is one."""
        if (solver := self._solvers.pop(pole, None)) is not None:
            solver.destroy()
            solver.matrix.destroy()

    def destroy(self) -> None:
        """Free every solver, and the adjoint."""
        for pole in list(self._solvers):
            self.free(pole)
        if (couplings := vars(self).pop("_couplings", None)) is not None:
            couplings.destroy()
        if (adjoint := self._adjoint) is not None:
            adjoint.destroy()
            for own, transposed in (self.matrix, adjoint.matrix), (self.M, adjoint.M):
                if transposed is not own:
                    transposed.destroy()
        self._adjoint, self.moved = None, {}

    @functools.cached_property
    def _saddle(self) -> bool:
        return bool(largest(self.comm, blocks.diagonal(self.M) == 0))

    def _pivots(self, pole: float) -> Array:
        """Estimate the pivots. Rows without mass get theirs from the rows eliminated before."""
        pivots = pole * (masses := blocks.diagonal(self.M)) + np.abs(blocks.diagonal(self.matrix))
        inverse = np.divide(1.0, pivots, out=np.zeros_like(pivots), where=masses != 0)
        pivots = pivots + blocks.times(self._couplings, inverse)
        inverse = np.divide(1.0, pivots, out=np.zeros_like(pivots), where=pivots > 0)
        return np.where(pivots > 0, pivots, blocks.times(self._couplings, inverse))

    @functools.cached_property
    def _couplings(self) -> PETSc.Mat:
        """|Aᵢⱼ Aⱼᵢ| in the rows without mass."""
        with blocks.temporary(partition.transposed(self.matrix)) as other:
            massless = blocks.diagonal(self.M)[:, 0] == 0
            rows = blocks.scale_rows(blocks.local_rows(other), massless.astype(float))
        rows = abs(blocks.local_rows(self.matrix).multiply(rows))
        return blocks.sparse(self.comm, rows)


def _real_form(real: PETSc.Mat, frequency: float, M: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix by the real one of twice the size that acts like real + i frequency M."""
    with blocks.temporary(real):
        rows = blocks.local_rows(real) + 1j * frequency * blocks.local_rows(M)
    x, y = rows.data.real, rows.data.imag
    entries = np.stack([x, -y, y, x], axis=1).reshape(-1, 2, 2), rows.indices, rows.indptr
    pairs = scipy.sparse.bsr_array(entries, shape=(2 * rows.shape[0], 2 * rows.shape[1])).tocsr()
    pairs.eliminate_zeros()
    return blocks.square(blocks.communicator(M), pairs)
