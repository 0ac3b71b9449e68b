"""The protocol of all operators, and the sparse pencil σM − A that they are built on."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.products import LinearMap, Products
from dolfinx_riccati.linalg.solvers import LinearSolver
from dolfinx_riccati.linalg.store import Key, Solvers, Store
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
        self,
        A: PETSc.Mat,
        M: PETSc.Mat,
        options: SolverOptions | None = None,
        width: int = 1,
        solvers: Solvers | None = None,
        flipped: bool = False,
    ) -> None:
        """A `flipped` pencil is the transpose of the one that its `solvers` were made for."""
        self.solvers, self.flipped = solvers or Solvers(Store()), flipped
        self.matrix, self.M, self.comm = A, M, blocks.communicator(M)
        self.options, self.width = options or SolverOptions(), max(width, 1)
        self._A = products = Products(A)
        self.times, self.transpose_times = products.times, products.transpose_times
        self.extended_times = products.extended_times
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
            self._adjoint = type(self)(
                A, M, self.options, self.width, self.solvers, not self.flipped
            )
        return self._adjoint or self

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own, and those that the store has."""
        solvers = Solvers(self.solvers.store)
        return type(self)(self.matrix, self.M, options, width, solvers, self.flipped)

    @functools.cached_property
    def recipes(self) -> recipes.Recipes:
        """The solvers to try for a real pole."""
        chosen, singly = self.options.chosen(), self.options.one_by_one
        A, symmetric = self.matrix, self.symmetric
        return recipes.Recipes(A, symmetric, self.width, chosen, self._saddle, singly)

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return (σM − A)⁻¹ · load, for a real load."""
        if not pole.imag:
            found = None
            if self.solvers.find(self._key(pole, self.flipped)) is None:
                other = self.solvers.find(self._key(pole, not self.flipped))
                found = other and other.solve_transposed(load, tolerance)
            return self.solver(pole.real).solve(load, tolerance) if found is None else found
        return complex_solve(self.solver(pole), load, tolerance)

    def solver(self, pole: complex) -> LinearSolver:
        """Return the solver for σM − A. For a complex σ, real and imaginary parts alternate."""
        return self.solvers.get(self._key(pole, self.flipped), lambda: self._new_solver(pole))

    def key(self, pole: complex, matrix: str) -> Key:
        """Return the name of a solver with these options."""
        return Key(pole, matrix, self._choice)

    def _key(self, pole: complex, flipped: bool) -> Key:
        kind = "factorised" if self.recipes.factorise else "iterated"
        return self.key(pole, f"{kind} transpose" if flipped else kind)

    @functools.cached_property
    def _choice(self) -> str:
        options = self.options
        return repr((options.prefix, options.one_by_one, sorted(options.chosen().items())))

    def _new_solver(self, pole: complex) -> LinearSolver:
        """Make the solver for a pole. A complex one frees the last, which takes much memory."""
        matrix = blocks.combination(pole.real, self.M, -1.0, self.matrix)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        top = radius(self, self.M) if self.recipes.relaxation else 0.0
        choices = self.recipes.at(pole.real / top if top else 1.0)
        # On the imaginary axis the real form may have zeros on its diagonal, as a saddle point has.
        pivoting = self._saddle or (bool(pole.imag) and not pole.real)
        pivots = self._pivots(abs(pole)) if pivoting else None
        if pole.imag:
            own = self._key(pole, self.flipped).matrix
            self.free(lambda key: bool(key.pole.imag) and key.matrix == own)
            matrix, chosen = real_form(matrix, pole.imag, self.M), self.options.chosen()
            width = recipes.COUNTLESS  # multigrid does not suit a complex shift
            choices = recipes.Recipes(matrix, False, width, chosen, pivoting).at(0)
            pivots = None if pivots is None else np.repeat(pivots, 2, axis=0)
        return LinearSolver(matrix, choices, self.options, pivots)

    def free(self, chosen: Callable[[Key], bool]) -> None:
        """Free some solvers, here and in the adjoint."""
        for key in self.solvers:
            if chosen(key):
                self.solvers.free(key)

    def keep(self) -> None:
        """Leave the solvers of the real poles in the store, for later computations."""
        self.free(lambda key: bool(key.pole.imag))
        self.solvers.keep()

    def destroy(self) -> None:
        """Free the adjoint, and every solver that is not in the store."""
        self.free(lambda _: True)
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


def complex_solve(solver: LinearSolver, load: Any, tolerance: float) -> Any:
    """Solve with a `real_form`, in which real and imaginary parts alternate. Collective."""
    pairs = np.empty((2 * len(load), load.shape[1]), order="F")
    pairs[::2], pairs[1::2] = load.real, load.imag
    pairs = solver.solve(pairs, tolerance)
    return pairs[::2] + 1j * pairs[1::2]


def real_form(real: PETSc.Mat, frequency: float, M: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix by the real one of twice the size that acts like real + i frequency M."""
    with blocks.temporary(real):
        rows = blocks.local_rows(real) + 1j * frequency * blocks.local_rows(M)
    x, y = rows.data.real, rows.data.imag
    entries = np.stack([x, -y, y, x], axis=1).reshape(-1, 2, 2), rows.indices, rows.indptr
    pairs = scipy.sparse.bsr_array(entries, shape=(2 * rows.shape[0], 2 * rows.shape[1])).tocsr()
    pairs.eliminate_zeros()
    return blocks.square(blocks.communicator(M), pairs)
