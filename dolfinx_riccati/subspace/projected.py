"""A solution on one basis: P(s) = V Y(s) Vᵀ."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from dolfinx_riccati.dense import piecewise
from dolfinx_riccati.dense.solution import ProjectedSolution
from dolfinx_riccati.dense.trajectory import Stepping
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.subspace import rounding
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.galerkin import Galerkin
from dolfinx_riccati.subspace.interface import Evolution, Factored, Start, Stored, Task
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.clocks import backwards

# Below this fraction of its peak, a gain is not worth tabulating more finely.
_NOISE = 1e-14


class SubspaceSolution:
    """The basis V and the solution Y(s) of the projected equation."""

    march: Callable[[Task], Evolution] | None = None

    def __init__(
        self, task: Task, basis: Basis, projected: ProjectedSolution, error: Error, before: int = 0
    ) -> None:
        """Take the number of vectors `before` the last sweep, if there has been one."""
        self.basis, self.projected, self.error = basis, projected, error
        self._rtol, self._before = task.settings.rtol, before or basis.size
        self._horizon = projected.schedule.scheme.horizon
        self.costs_for_ever = projected.trajectory.rate > self._rtol
        #: Whether the feedback of a splitting takes P to be linear between grid points.
        self._interpolates = task.interpolation is not None and task.scheme.method != "exact"

    @property
    def start(self) -> Start:
        """What a later solve may begin from."""
        return Start(self.basis.columns, self._before)

    @classmethod
    def restored(cls, task: Task, stored: Stored, error: Error) -> Self:
        """Solve the projected equation again on a stored basis. Collective."""
        basis = next(iter(stored.factors.values())).basis
        schedule = task.schedule._replace(finest=task.scheme.horizon)
        if task.schedule.stepping is not None:
            tolerance, peak_fraction = stored.header["stepping"]
            stepping = Stepping(tolerance, peak_fraction=peak_fraction)
            schedule = task.schedule._replace(stepping=stepping)
        extended = bool(stored.header["extended_precision"])
        projected = Galerkin(replace(task, schedule=schedule), basis).restore(extended)
        return cls(task, basis, projected, error)

    def stored(self) -> Stored:
        """Return the basis and the last core; the others are recomputed."""
        header = {"engine": "subspace", "extended_precision": self.projected.extended}
        if (stepping := self.projected.schedule.stepping) is not None:
            header["stepping"] = [stepping.tolerance, stepping.peak_fraction]
        return Stored(header, {"": self.at(self._horizon)})

    @functools.cached_property
    def _law(self) -> Callable[[float, float], Array]:
        """For the exact flow, the law is interpolated, which is cheaper than a map at each time."""
        schedule = self.projected.schedule
        if schedule.scheme.method != "exact" or math.isinf(self._horizon) or schedule.signals:
            return self.projected.law
        peaks = np.abs(self.projected.samples().laws)[:, :-1].max(axis=(0, 1), initial=0.0)
        noise = self.error.gain / rounding.MARGIN if self.error.gain > self._rtol else _NOISE
        tolerance = self.error.reported(self._rtol)
        table = piecewise.OctaveTable(self._smooth_law, self._horizon, tolerance, noise * peaks)
        return lambda s, t: table(s) + self.projected.direct(t)

    def _smooth_law(self, s: float) -> Array:
        t = backwards(self._horizon, s)
        return self.projected.law(s, t) - self.projected.direct(t)

    def at(self, s: float) -> Factored:
        """Return the core at the time to go s."""
        return Factored(self.basis, self.projected.core(s))

    def feedback(self, t: float, s: float) -> Factored:
        """Return F with u = −Fᵀ z at the plant's time t, which is the time to go s."""
        scheme = self.projected.schedule.scheme
        if self.projected.schedule.stepping is not None:
            return Factored(self.basis, self.projected.law(s, t))
        if not self._interpolates:
            return Factored(self.basis, self._law(s, t))
        index, rest = scheme.locate(s)
        law = self.projected.law(index * scheme.tau, t)
        if rest:
            law += rest / scheme.tau * (self.projected.law((index + 1) * scheme.tau, t) - law)
        return Factored(self.basis, law)
