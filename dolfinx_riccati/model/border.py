"""A plant that is bordered by the sizes d of some constant loads, its *drifts*.

    ⎡M  0 ⎤ ⎡x'⎤   ⎡A  B_d⎤ ⎡x⎤
    ⎣0  s²⎦ ⎣d'⎦ = ⎣0   0 ⎦ ⎣d⎦

The units s weigh d beside x in the norm, and change nothing else. The rows of d follow those of x
on the last rank. B_d is never assembled, since its rows in the adjoint would be of mesh size.
"""

from dataclasses import replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble, to_extended
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.precise import extended_inner
from dolfinx_riccati.linalg.saddle import Constraint
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Space, State
from dolfinx_riccati.model.terms import constant
from dolfinx_riccati.support.arrays import Array, by_parts


class Border:
    """Adds the rows of d to blocks and matrices, and takes them off. There may be none."""

    def __init__(self, comm: MPI.Intracomm, units: Array) -> None:
        self.comm, self.units, self.count = comm, units, len(units)
        #: The number of these rows on this rank.
        self.own = self.count * (comm.rank == comm.size - 1)

    def cut(self, block: Array) -> Array:
        """Return the rows of x."""
        return block[: len(block) - self.own]

    def drifts(self, block: Array) -> Array:
        """Return the rows of d on every rank. Collective."""
        rows = block[len(block) - self.own :]
        return self.comm.bcast(rows, self.comm.size - 1) if self.count else rows

    def padded(self, x: Any, d: Any = None) -> Any:
        """Return the block with these rows. Default: d = 0."""
        if not self.own:
            return x
        return np.pad(x, ((0, self.own), (0, 0))) if d is None else np.vstack([x, d])

    def matrix(self, X: PETSc.Mat, corner: Array | float = 0.0) -> PETSc.Mat:
        """Return diag(X, corner) for a square X. Collective."""
        own = partition.diagonal(self.comm, np.broadcast_to(corner, self.count)[: self.own].copy())
        with blocks.temporary(own):
            counts = X.getLocalSize()[0], self.own
            return partition.joined(self.comm, counts, {(0, 0): X, (1, 1): own})

    def leading(self, X: PETSc.Mat) -> PETSc.Mat:
        """Return the block of x in such a matrix. Collective."""
        rows = np.arange(count := X.getLocalSize()[0]) < count - self.own
        return partition.part(X, rows, rows) if self.count else X


class BorderedSpace(Space):
    """The unknowns (x̂, d), as the engines and the files see them. A user's states are x alone."""

    def __init__(self, base: Space, units: Array) -> None:
        self.base, self.border, self.drift_units = base, Border(base.comm, units), units
        self.comm, self.clock = base.comm, base.clock
        self.owned, self.unknowns = base.owned + self.border.own, base.unknowns + len(units)
        self.free = np.r_[base.free, np.arange(base.owned, self.owned)]
        self.layout = np.r_[base.layout[:-1], base.layout[-1] + len(units)]
        self.M = self.full_mass = self.border.matrix(base.M, units**2)
        if base.K is not None:
            self.full_mass = self.border.matrix(base.full_mass, units**2)
        self.lift, self.input_lifts = base.lift, base.input_lifts

    @property
    def unbordered(self) -> Space:
        """That of x."""
        return self.base

    def landmarks(self, horizon: float) -> Array:
        """Return those of x."""
        return self.base.landmarks(horizon)

    def expand(self, block: Array) -> Array:
        """Return (K x̂, d)."""
        x = self.border.cut(block)
        return self.border.padded(self.base.expand(x), block[len(x) :])

    def values(self, x: State, name: str) -> Array:
        """Return the coefficients of x, with d = 0."""
        return np.pad(self.base.values(x, name), (0, self.border.own))

    def state(self, values: Array, like: State = None) -> State:
        """Return the state x."""
        return self.base.state(self.border.cut(values), like)

    def gains(self, block: Array) -> Any:
        """Return the gains on x."""
        return self.base.gains(self.border.cut(block))

    def labels(self) -> Array:
        """Give the j-th drift the point 0 and the field −1 − j."""
        fields = -1.0 - np.arange(self.border.count)[:, None]
        return self.border.padded(self.base.labels(), np.pad(fields, ((0, 0), (3, 0))))

    def sides(self) -> Array | None:
        """Return those of x."""
        return None if (sides := self.base.sides()) is None else self.border.padded(sides)

    def orientation(self) -> tuple[scipy.sparse.csr_array, ...] | None:
        """Return those of x, with the identity for d."""
        pair, corner = self.base.orientation(), scipy.sparse.identity(self.border.own)
        return pair and tuple(
            scipy.sparse.csr_array(scipy.sparse.block_diag([X, corner])) for X in pair
        )


class BorderedOperator:
    """The `PencilOperator` above or, if it is `flipped`, its transpose. All is collective."""

    symmetric = assembled = False

    def __init__(
        self, base: Dynamics, loads: Array, border: Border, matrix: PETSc.Mat, flipped: bool = False
    ) -> None:
        """Take A or Aᵀ, B_d, and the sparse part diag(A, 0)."""
        self.base, self._loads, self._border, self._flipped = base, loads, border, flipped
        self.matrix, self.pencil, self.destroy = matrix, base.pencil, base.destroy
        self._masses = border.units[:, None] ** 2

    def around(self, base: Dynamics, flip: bool = False) -> Self:
        """Return the same border around another operator for A or, with `flip`, for its adjoint."""
        return type(self)(base, self._loads, self._border, self.matrix, self._flipped != flip)

    @property
    def adjoint(self) -> Self:
        """The same for the transposed matrix."""
        return self.around(self.base.adjoint, flip=True)

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own."""
        return self.around(self.base.with_solvers(options, width))

    def times(self, block: Array) -> Array:
        """Return the product with a block."""
        return self._bordered(self.base.times(self._border.cut(block)), block, self._flipped)

    def transpose_times(self, block: Array) -> Array:
        """Return the product of the transpose with a block."""
        product = self.base.transpose_times(self._border.cut(block))
        return self._bordered(product, block, not self._flipped)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return `times` in extended precision."""
        border, product = self._border, self.base.extended_times(x := self._border.cut(block))
        if self._flipped:
            return border.padded(product, extended_inner(border.comm, self._loads, x))
        return border.padded(product + to_extended(self._loads) @ border.drifts(block))

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Solve by block elimination, for a pole that is not zero."""
        border, solve = self._border, self.base.operator.solve
        pole = pole if pole.imag else pole.real
        upper, d = border.cut(load), border.drifts(load) / (pole * self._masses)
        if self._flipped:
            x = solve(pole, upper, tolerance)
            return border.padded(x, d + by_parts(self._moments, x) / (pole * self._masses))
        if not pole.imag:
            return border.padded(solve(pole, upper + self._loads @ d, tolerance), d)
        both = solve(pole, np.hstack([self._loads, upper]), tolerance)
        return border.padded(both[:, len(d) :] + both[:, : len(d)] @ d, d)

    def mass_solve(self, load: Array, tolerance: float) -> Array:
        """Solve with diag(M, s²)."""
        x = self.base.mass_solve(self._border.cut(load), tolerance)
        return self._border.padded(x, load[len(x) :] / self._masses[: self._border.own])

    def _bordered(self, product: Array, block: Array, transposed: bool) -> Array:
        border = self._border
        if transposed:
            return border.padded(product, self._moments(border.cut(block)))
        return border.padded(product + self._loads @ border.drifts(block))

    def _moments(self, x: Array) -> Array:
        return blocks.inner(self._border.comm, self._loads, x)


class _BorderedConstraint(Constraint):
    """The constraint on x, with its solver."""

    def __init__(self, base: Constraint, space: BorderedSpace) -> None:
        self._base, self._border, self._M = base, space.border, space.M
        rows = blocks.local_rows(base.G)
        rows.resize((len(space.free), rows.shape[1]))
        self.G = blocks.sparse(space.comm, rows, base.G.getLocalSize()[1])

    def split(self, load: Array, transposed: bool = False) -> tuple[Array, Array]:
        border = self._border
        x, p = self._base.split(border.cut(load), transposed)
        return border.padded(x, load[len(x) :] / border.units[: border.own, None] ** 2), p

    def least(self, values: Array) -> Array:
        return self._border.padded(self._base.least(values))


def bordered(plant: Plant, drifting: Plant, space: BorderedSpace) -> Plant:
    """Return a constant plant with the inputs of another as its drifts. Collective."""
    base, border = plant.A(0.0), space.border
    A = BorderedOperator(base, drifting.B(0.0), border, border.matrix(base.matrix))
    constraint = base.constraint and _BorderedConstraint(base.constraint, space)
    return replace(
        plant,
        space=space,
        A=constant(Dynamics(A, space.M, constraint)),
        B=plant.B.map(border.padded),
        C=constant(border.padded(plant.C(0.0), drifting.D(0.0).T)),
        f=plant.f.map(border.padded),
        E=None,
        rewired=None,
        with_penalties=None,
        load_readings=None,
    )
