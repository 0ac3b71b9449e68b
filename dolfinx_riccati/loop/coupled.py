"""The operations of a plant together with a controller that has states of its own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.pencil import Pencil, PencilOperator
from dolfinx_riccati.linalg.saddle import Constraint
from dolfinx_riccati.loop.modes import TOLERANCE, factorised
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array


class Realisation(NamedTuple):
    """M x' = A x + B u and y = Cᵀ x + D u."""

    dynamics: Dynamics
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, plant: Plant) -> Self:
        """Return a plant at t = 0. Collective."""
        return cls(factorised(plant), plant.B(0.0), plant.C(0.0), plant.D(0.0))

    def like(self, A: Array, B: Array, C: Array, D: Array) -> "Realisation":
        """Return a small system on the same ranks, scaled to balance its loop with this one."""
        comm, r = self.dynamics.comm, len(A)
        into, out = (self.dynamics.load_norms(X) for X in (self.B, self.C))
        there, back = np.linalg.norm(into[:, None] * C), np.linalg.norm(B * out)
        unit = math.sqrt(there / back) if there and back else 1.0
        own = slice(r * comm.rank // comm.size, r * (comm.rank + 1) // comm.size)
        A, M = (blocks.square(comm, scipy.sparse.csr_array(X[own])) for X in (A, np.eye(r)))
        dynamics = Dynamics(Pencil(A, M, None, self.dynamics.width), M)
        return Realisation(dynamics, unit * B[own], C.T[own] / unit, D)


def coupled(plant: Realisation, controller: Realisation) -> Dynamics:
    """Return the loop in which the outputs of each are the inputs of the other. Collective."""
    m, p = plant.B.shape[1], controller.B.shape[1]
    loop = np.block([[np.eye(m), -controller.D], [-plant.D, np.eye(p)]])
    both = _diagonal(plant.C, controller.C)
    signals = np.hstack([both[:, p:], both[:, :p]]) @ np.linalg.inv(loop).T
    pair = _side_by_side(plant.dynamics, controller.dynamics)
    return pair.updated(_diagonal(plant.B, controller.B), -signals, TOLERANCE)


def _diagonal(first: Array, second: Array) -> Array:
    upper = np.pad(first, ((0, 0), (0, second.shape[1])))
    return np.vstack([upper, np.pad(second, ((0, 0), (first.shape[1], 0)))])


def _side_by_side(first: Dynamics, second: Dynamics) -> Dynamics:
    """Return two plants as one. Each rank has its rows of the first, and then of the second."""
    M, constraint = _joined(first.M, second.M), None
    counts = [part.M.getLocalSize()[0] for part in (first, second)]
    if grid := {(i, 2 + i): p.constraint.G for i, p in enumerate((first, second)) if p.constraint}:
        more = [grid[i, 2 + i].getLocalSize()[1] if (i, 2 + i) in grid else 0 for i in range(2)]
        states = np.arange(sum(counts + more)) < sum(counts)
        with blocks.temporary(partition.joined(first.comm, counts + more, grid)) as whole:
            constraint = Constraint(M, partition.part(whole, states, ~states))
    return Dynamics(BlockDiagonal(first.operator, second.operator), M, constraint)


def _joined(X: PETSc.Mat, Y: PETSc.Mat) -> PETSc.Mat:
    counts = [X.getLocalSize()[0], Y.getLocalSize()[0]]
    return partition.joined(blocks.communicator(X), counts, {(0, 0): X, (1, 1): Y})


class BlockDiagonal:
    """The `PencilOperator` diag(A₁, A₂)."""

    symmetric = assembled = False

    def __init__(self, first: PencilOperator, second: PencilOperator) -> None:
        self._parts, self._cut = (first, second), first.matrix.getLocalSize()[0]
        self.matrix, self.pencil = _joined(first.matrix, second.matrix), first.pencil

    @property
    def adjoint(self) -> Self:
        """The same for the transposed matrices."""
        return type(self)(*(part.adjoint for part in self._parts))

    def with_solvers(self, options: SolverOptions, width: int) -> Self:
        """Return the same with solvers of its own."""
        return type(self)(*(part.with_solvers(options, width) for part in self._parts))

    def destroy(self) -> None:
        """Free the solvers of both."""
        for part in self._parts:
            part.destroy()

    def times(self, block: Array) -> Array:
        """Return diag(A₁, A₂) · block."""
        return self._each(lambda part, rows: part.times(rows), block)

    def transpose_times(self, block: Array) -> Array:
        """Return the same for the adjoint."""
        return self._each(lambda part, rows: part.transpose_times(rows), block)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return `times` in extended precision."""
        return self._each(lambda part, rows: part.extended_times(rows), block)

    def solve(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Solve with each part."""
        return self._each(lambda part, rows: part.solve(pole, rows, tolerance), load)

    def _each(self, action: Callable[[PencilOperator, Array], Any], block: Array) -> Any:
        halves = block[: self._cut], block[self._cut :]
        return np.vstack([action(*pair) for pair in zip(self._parts, halves, strict=True)])
