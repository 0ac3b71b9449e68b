"""The solution of the projected equation, computed in chosen units and in a chosen precision."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense import game
from dolfinx_riccati.dense.algebraic import Stationary
from dolfinx_riccati.dense.collocation import Collocation
from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.modal import ModalSteps, Unsuited
from dolfinx_riccati.dense.model import Model, rounded_at
from dolfinx_riccati.dense.radau import Guide
from dolfinx_riccati.dense.tracking import Tracking
from dolfinx_riccati.dense.trajectory import Exact, Schedule, Splitting, Trajectory
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.clocks import backwards


class Samples(NamedTuple):
    """Y and the feedback laws at the times of a schedule."""

    cores: list[Array]
    laws: list[Array]

    def padded(self, size: int) -> "Samples":
        """Return the samples in a larger basis that starts with their own."""
        k = len(self.cores[0]) - 1
        laws = [np.insert(law, [k] * (size - k), 0.0, axis=0) for law in self.laws]
        return Samples([_padded(Y, size) for Y in self.cores], laws)

    def rotated(self, U: Array) -> "Samples":
        """Return the samples in the basis V U."""
        change = scipy.linalg.block_diag(U.T, 1.0)
        cores = [change @ Y @ change.T for Y in self.cores]
        return Samples(cores, [change @ law for law in self.laws])


def _padded(Y: Array, size: int) -> Array:
    k, wider = len(Y) - 1, np.zeros((size + 1, size + 1))
    wider[:k, :k], wider[-1, -1] = Y[:k, :k], Y[-1, -1]
    wider[-1, :k] = wider[:k, -1] = Y[-1, :k]
    return wider


class ProjectedSolution:
    """Y(s) and the feedback law, rounded to double precision in the model's own coordinates.

    Times are the time to go s. A solution that overflows, or does not exist, raises Blowup.
    """

    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        units: Array,
        extended: bool,
        earlier: "ProjectedSolution | None" = None,
    ) -> None:
        """An `earlier` solution, on the first vectors of the same basis, speeds up time steps."""
        self.schedule, self.extended = schedule, extended
        self._units = np.append(units, 1.0)[:, None]
        self._scaled = bool(np.any(units != 1))
        self._model = model.in_units(units, extended)
        with np.errstate(all="ignore"):
            self.trajectory = _trajectory(
                self._model, schedule, self._units[:, 0], self._guide(earlier)
            )

    @property
    def plant_times(self) -> list[float]:
        """The plant's time at each sample."""
        return [self._plant_time(s) for s in self.trajectory.times]

    @property
    def matrix(self) -> Array:
        """The projected A at t = 0."""
        return rounded_at(self._model.A, 0.0) * self._units[:-1] / self._units[:-1].T

    def samples(self) -> Samples:
        """Return the solution at the times of the schedule."""
        cores = self.trajectory.samples
        return Samples(list(map(self._core, cores)), list(map(self._law, cores, self.plant_times)))

    @np.errstate(all="ignore")
    def core(self, s: float) -> Array:
        """Return Y(s)."""
        return self._core(self.trajectory.at(s))

    @np.errstate(all="ignore")
    def law(self, s: float, t: float | None = None) -> Array:
        """Return F = (Y B + N) R⁻¹, with u = −Fᵀ z. B and R may be those of another time t."""
        return self._law(self.trajectory.at(s), self._plant_time(s) if t is None else t)

    def direct(self, t: float) -> Array | float:
        """Return the part of the law that follows the known data at the plant's time t at once."""
        if not self._model.crossed:
            return 0.0
        row = rounded(self._model.direct(t))
        return np.pad(row, ((self._model.size, 0), (0, 0)))

    def grid(self) -> Array:
        """Return Y after each step of a splitting with constant data."""
        assert isinstance(self.trajectory, Splitting)
        return self._core(self.trajectory.grid())

    def _guide(self, earlier: "ProjectedSolution | None") -> Guide | None:
        if earlier is None or not earlier.trajectory.whole:
            return None
        size, units = self._model.size, self._units * self._units.T
        return lambda s: _padded(earlier.core(s), size) * units

    def _core(self, Y: Matrix) -> Array:
        return rounded(Y) / (self._units * self._units.T) if self._scaled else rounded(Y)

    def _law(self, Y: Matrix, t: float) -> Array:
        return rounded(self._model.law(Y, t)) / self._units

    def _plant_time(self, s: float) -> float:
        return backwards(self.trajectory.horizon, s)


def _trajectory(model: Model, schedule: Schedule, units: Array, guide: Guide | None) -> Trajectory:
    if math.isinf(schedule.scheme.horizon):
        return Stationary(model)
    if model.signature is not None and schedule.stepping is None:
        k = model.size
        game.require_bounded(
            model.equation(0.0).on_states, model.start[:k, :k], schedule.scheme.horizon
        )
    if schedule.scheme.method != "exact":
        return Splitting(model, schedule)
    if schedule.stepping is not None:
        if model.signature is None:
            with contextlib.suppress(Unsuited):
                return ModalSteps(model, schedule, schedule.stepping.tolerance, units)
        return Collocation(model, schedule, schedule.stepping, guide)
    if schedule.breaks is not None:
        return Tracking(model, schedule, schedule.breaks)
    return Exact(model, schedule)
