"""The seeds of a basis and the residuals on it, for a plant that is constant or varies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.model import rounded_at
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.subspace import growth
from dolfinx_riccati.subspace.galerkin import Iterate
from dolfinx_riccati.subspace.growth import Load
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.support.arrays import Array

# Where A varies, a sweep takes max(6, 0.12 k) residuals or more, for k basis vectors. They are the
# dominant part of a random sketch with 2.5 times as many columns.
_VARYING_WIDTH, _VARYING_SHARE, _OVERSAMPLING = 6, 0.12, 2.5


class ResidualSampler:
    """Residuals along a solution. Where the plant varies, they are sums over the nodes in time."""

    def __init__(
        self, task: Task, dynamics: Dynamics, loads: list[Term[Any]], *fixed: Array
    ) -> None:
        """Take the terms and the blocks whose states start the basis."""
        self.task, self.dynamics = task, dynamics
        self.seeds = _nonzero(dynamics, *map(task.span, loads), *fixed)
        self.varies = task.interpolation is not None
        at_once = self.seeds
        if self.varies:
            at_once = _nonzero(dynamics, *(rounded(term.latest) for term in loads), *fixed)
        self._width = max(at_once.shape[1], 1)

    def widths(self, iterate: Iterate, per_seed: int = 1) -> tuple[int, int]:
        """Return how many residuals to sweep, and from how many random ones to choose them."""
        width = per_seed * self._width
        if not self.task.plant.A.varies:  # the residual has the rank of the seeds
            width = max(width, self.seeds.shape[1])
            return width, width + (width // 4 + 2) * (per_seed == 1)
        least = max(_VARYING_WIDTH, int(_VARYING_SHARE * iterate.model.size))
        width = max(width // min(per_seed, 2), least)
        return width, int(_OVERSAMPLING * width)

    def load(self, iterate: Iterate, Z: Array, *, adjoint: bool) -> Load:
        """Return the residual of the state or adjoint equation. Z may have a block per sample."""
        plant, frozen_at = self.task.plant, self.task.frozen_at

        def residual(t: float, Z: Array) -> Array:
            A = rounded_at(iterate.model.A, t)
            dynamics = self.dynamics if t == frozen_at else plant.A(t)
            return growth.residual(dynamics, iterate.basis, A, Z, iterate.precise, adjoint)

        rhs = self._summed(iterate, Z, plant.A.varies, residual)
        A, closed = rounded_at(iterate.model.A, frozen_at), iterate.closed_loop(frozen_at)
        Z = Z if Z.ndim == 2 else Z.sum(axis=0)
        if adjoint:
            return Load(self.dynamics.adjoint, rhs, A.T, closed.T, Z)
        return Load(self.dynamics, rhs, A, closed, Z)

    def weight_residual(self, iterate: Iterate, Z: Array) -> Array:
        """Return the part of the weight on the state that the basis misses."""
        running = self.task.cost.running

        def residual(t: float, Z: Array) -> Array:
            weight = running.weight(t)
            assert weight is not None
            return growth.weight_residual(self.dynamics, iterate.basis, weight, Z)

        return self._summed(iterate, Z, running.weight_varies, residual)

    def _summed(
        self, iterate: Iterate, Z: Array, varies: bool, residual: Callable[[float, Array], Array]
    ) -> Array:
        if (interpolation := self.task.interpolation) is None or not varies or Z.ndim == 2:
            return residual(self.task.frozen_at, Z if Z.ndim == 2 else Z.sum(axis=0))
        shares = np.tensordot(interpolation.spread(iterate.times).T, Z, 1)
        used = iterate.basis.comm.bcast(np.flatnonzero(shares.any(axis=(1, 2))))
        parts = (residual(interpolation.times[j], shares[j]) for j in used)
        return sum(parts, np.zeros((len(iterate.basis.columns), Z.shape[-1])))


def _nonzero(dynamics: Dynamics, *loads: Array) -> Array:
    block = np.hstack(loads)
    return block[:, dynamics.load_norms(block) > 0]
