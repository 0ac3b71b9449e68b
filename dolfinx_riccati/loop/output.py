"""Feedback on the sensors' readings, through a filter of full order or of a few states."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.loop.stepping import LoopState, Stages
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import Array


class Filter(Protocol):
    """A linear system from y to u. An *affine* block X stands for the column X · (1, y)."""

    @property
    def start(self) -> Array:
        """The state at t = 0, as a column."""

    def stage(self, t: float, pole: float, known: Array) -> Array:
        """Return the affine state of an implicit stage."""

    def control(self, t: float, state: Array) -> Array:
        """Return the affine u of an affine state."""

    def sampled(self, state: Array, y: Array) -> Array:
        """Return the state just after a sample."""


class FullOrder:
    """M x̂' = A x̂ + B u + f + M L e, with e = y − ŷ and u = −K x̂ + feedforward. Collective."""

    def __init__(
        self,
        stages: Stages,
        sensed: Plant,
        correction: Term[Array],
        law: Callable[[float, Array], tuple[Array, Array]],
        start: Array,
    ) -> None:
        """Take M L, and the function of t and some states that gives K · states and feedforward."""
        self._stages, self._sensed, self._correction = stages, sensed, correction
        self._law, self.start = law, start

    def stage(self, t: float, pole: float, known: Array) -> Array:
        """Return the affine x̂ = free + Z (u, e), after solving for u and e."""
        stages, sensed, m, p = self._stages, self._sensed, self._sensed.inputs, self._sensed.outputs
        responses = [stages.response(t, pole, X) for X in (stages.plant.B, self._correction)]
        block = np.hstack([stages.free(t, pole, known), *responses])
        gain_times, forward = self._law(t, block)
        seen = np.vstack([gain_times, blocks.inner(sensed.space.comm, sensed.C(t), block)])
        loop = np.eye(m + p) + seen[:, 1:]
        loop[m:, :m] += sensed.D(t)
        free = np.r_[forward, -rounded(sensed.offset(t))[:, 0]] - seen[:, 0]
        rhs = np.column_stack([free, np.eye(m + p, p, -m)])
        return _affine(block[:, :1], p) + block[:, 1:] @ _solve(loop, rhs)

    def control(self, t: float, state: Array) -> Array:
        """Return the affine u of an affine state."""
        gain_times, forward = self._law(t, state)
        return _affine(forward[:, None], state.shape[1] - 1) - gain_times

    def sampled(self, state: Array, y: Array) -> Array:
        """Return the state, which a sample does not move."""
        return state


class Arrays(NamedTuple):
    """z' = A z + B (y − y0), u = u0 + C z + D (y − y0). With `dt`, z' is the next z."""

    A: Array
    B: Array
    C: Array
    D: Array
    y0: Array
    u0: Array
    dt: float | None = None

    @property
    def system(self) -> StateSpace:
        """The map from y − y0 to u − u0."""
        return StateSpace(self.A, self.B, self.C, self.D, self.dt)

    def held(self, dt: float) -> "Arrays":
        """Return the sampled controller, which is exact for readings that are held for dt."""
        try:
            return Arrays(*self.system.held(dt)[:4], self.y0, self.u0, dt)
        except OverflowError as error:
            raise ValueError(f"The controller's own state {error}.") from None

    @property
    def start(self) -> Array:
        """z = 0, which is the set-point."""
        return np.zeros((len(self.A), 1))

    def stage(self, t: float, pole: float, known: Array) -> Array:
        """Return the affine state of an implicit stage."""
        if self.dt:
            return _affine(known, len(self.y0))
        rhs = np.hstack([pole * known - self.B @ self.y0[:, None], self.B])
        return np.linalg.solve(pole * np.eye(len(self.A)) - self.A, rhs)

    def control(self, t: float, state: Array) -> Array:
        """Return the affine u of an affine state."""
        return self.C @ state + np.column_stack([self.u0 - self.D @ self.y0, self.D])

    def sampled(self, state: Array, y: Array) -> Array:
        """Return the state just after a sample."""
        return self.A @ state + self.B @ (y - self.y0)[:, None] if self.dt else state


class OutputFeedback:
    """A filter on the sensors of the simulated plant. Every method is collective."""

    def __init__(self, sensed: Plant, filter: Filter) -> None:
        self._sensed, self._filter = sensed, filter
        self.memory, self.sensors = filter.start, sensed.outputs

    def sample(self, now: LoopState, sensor_noise: Array) -> LoopState:
        """Set the control from the memory as it is, and take the readings that go with it."""
        state, no_response = _affine(now.memory, self.sensors), np.zeros((len(now.x), len(now.u)))
        u, y = self._solve_algebraic_loop(now.t, state, now.x, no_response, sensor_noise)
        return now._replace(u=u, memory=self._filter.sampled(now.memory, y), readings=y)

    first = sample

    def close(
        self, known: LoopState, pole: float, free: Array, Z: Array, sensor_noise: Array
    ) -> LoopState:
        """Return the stage whose state is free + Z u."""
        state = self._filter.stage(known.t, pole, known.memory)
        u, y = self._solve_algebraic_loop(known.t, state, free, Z, sensor_noise)
        return LoopState(known.t, free + Z @ u[:, None], u, state @ np.r_[1.0, y][:, None], y)

    def remember(self, known: LoopState, pole: float) -> Array:
        """Return the memory at a stage, while the readings are held."""
        return self._filter.stage(known.t, pole, known.memory) @ np.r_[1.0, known.readings][:, None]

    def _solve_algebraic_loop(
        self, t: float, state: Array, x: Array, Z: Array, sensor_noise: Array
    ) -> tuple[Array, Array]:
        """Return the u and y at which the filter agrees with the plant's state x + Z u."""
        sensed, law = self._sensed, self._filter.control(t, state)
        seen = blocks.inner(sensed.space.comm, sensed.C(t), np.hstack([x, Z]))
        y_free = seen[:, 0] + rounded(sensed.offset(t))[:, 0] + sensor_noise
        slope = seen[:, 1:] + sensed.D(t)
        u = _solve(np.eye(len(law)) - law[:, 1:] @ slope, law @ np.r_[1.0, y_free])
        return u, y_free + slope @ u


def _affine(column: Array, sensors: int) -> Array:
    return np.pad(column, ((0, 0), (0, sensors)))


def _solve(matrix: Array, rhs: Array) -> Array:
    """Solve once more for the residual, as inputs and readings may be in very different units."""
    x = np.linalg.solve(matrix, rhs)
    return x + np.linalg.solve(matrix, rhs - matrix @ x)
