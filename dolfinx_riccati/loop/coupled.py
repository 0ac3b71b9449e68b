"""The operations of a plant together with a controller that has states of its own."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.saddle import Constraint
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.low_rank_update import LowRankUpdate
from dolfinx_riccati.support.arrays import Array


class Realisation(NamedTuple):
    """M x' = A x + B u and y = Cᵀ x + D u."""

    dynamics: Dynamics
    B: Array
    C: Array
    D: Array

    def like(self, A: Array, B: Array, C: Array, D: Array) -> "Realisation":
        """Return a small system on the same ranks, scaled to balance its loop with this one."""
        comm, r = self.dynamics.comm, len(A)
        into, out = (self.dynamics.load_norms(X) for X in (self.B, self.C))
        there, back = np.linalg.norm(into[:, None] * C), np.linalg.norm(B * out)
        unit = math.sqrt(there / back) if there and back else 1.0
        own = slice(r * comm.rank // comm.size, r * (comm.rank + 1) // comm.size)
        matrices = (blocks.square(comm, scipy.sparse.csr_array(X[own])) for X in (A, np.eye(r)))
        dynamics = Dynamics(next(matrices), next(matrices), None, self.dynamics.width)
        return Realisation(dynamics, unit * B[own], C.T[own] / unit, D)


def coupled(plant: Realisation, controller: Realisation, tolerance: float) -> Dynamics:
    """Return the loop in which the outputs of each are the inputs of the other. Collective."""
    m, p = plant.B.shape[1], controller.B.shape[1]
    loop = np.block([[np.eye(m), -controller.D], [-plant.D, np.eye(p)]])
    both = _diagonal(plant.C, controller.C)
    signals = np.hstack([both[:, p:], both[:, :p]]) @ np.linalg.inv(loop).T
    pair = _Pair(plant.dynamics, controller.dynamics)
    return LowRankUpdate(pair, _diagonal(plant.B, controller.B), -signals, tolerance)


def _diagonal(first: Array, second: Array) -> Array:
    upper = np.pad(first, ((0, 0), (0, second.shape[1])))
    return np.vstack([upper, np.pad(second, ((0, 0), (first.shape[1], 0)))])


class _Pair(Dynamics):
    """Two plants side by side. Each rank has its rows of the first, and then of the second."""

    def __init__(self, first: Dynamics, second: Dynamics, like: "_Pair | None" = None) -> None:
        """The adjoint shares the mass and the constraint of the pair that it is `like`."""
        self._parts, comm = (first, second), first.comm
        counts = [part._M.getLocalSize()[0] for part in self._parts]
        A = partition.joined(comm, counts, {(0, 0): first._matrix, (1, 1): second._matrix})
        if like is None:
            M = partition.joined(comm, counts, {(0, 0): first._M, (1, 1): second._M})
            super().__init__(A, M, None, first.width, _both_constraints(M, self._parts, counts))
        else:
            super().__init__(A, like._M, None, first.width, like._constraint)
        self._cut, self.symmetric = counts[0], False

    @functools.cached_property
    def adjoint(self) -> Dynamics:
        """The same for the transposed matrices."""
        return _Pair(self._parts[0].adjoint, self._parts[1].adjoint, self)

    def destroy(self) -> None:
        """Free the solvers of both."""
        vars(self).pop("adjoint", None)
        for part in self._parts:
            part.destroy()

    def times(self, block: Array, precise: bool = False) -> Array:
        """Return diag(A₁, A₂) · block."""
        return self._each(lambda part, rows: part.times(rows, precise), block)

    def transpose_times(self, block: Array) -> Array:
        """Return the same for the adjoint."""
        return self._each(lambda part, rows: part.transpose_times(rows), block)

    def extended_times(self, block: Array) -> DoubleDouble:
        """Return `times` in extended precision."""
        return self._each(lambda part, rows: part.extended_times(rows), block)

    def solve(self, pole: complex, load: Array, tolerance: float) -> tuple[Any, Any]:
        """Return a σ that lies in neither spectrum, and the solution there."""
        while True:  # each part moves a pole a limited number of times
            moved, first = self._parts[0].solve(pole, load[: self._cut], tolerance)
            pole, second = self._parts[1].solve(moved, load[self._cut :], tolerance)
            if pole == moved:
                return pole, np.vstack([first, second])

    def solve_at(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return the solution at exactly this pole."""
        return self._each(lambda part, rows: part.solve_at(pole, rows, tolerance), load)

    def _each(self, action: Callable[[Dynamics, Array], Any], block: Array) -> Any:
        halves = block[: self._cut], block[self._cut :]
        return np.vstack([action(*pair) for pair in zip(self._parts, halves, strict=True)])


def _both_constraints(M: Any, parts: tuple[Dynamics, ...], counts: list[int]) -> Constraint | None:
    grid = {(i, 2 + i): p._constraint.G for i, p in enumerate(parts) if p._constraint is not None}
    if not grid:
        return None
    more = [grid[i, 2 + i].getLocalSize()[1] if (i, 2 + i) in grid else 0 for i in range(2)]
    states = np.arange(sum(counts + more)) < sum(counts)
    with blocks.temporary(partition.joined(parts[0].comm, counts + more, grid)) as whole:
        return Constraint(M, partition.part(whole, states, ~states))
