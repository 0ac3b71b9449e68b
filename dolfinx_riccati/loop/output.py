"""Feedback on the sensors' readings, through a filter of full order or of a few states."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.loop.stepping import LoopState, Stages
from dolfinx_riccati.lti.law import SmallLaw
from dolfinx_riccati.lti.limits import clipped, clipping
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import Array

#: The set-point as a function of the plant's time, or None for a controller's own.
SetPoint = Callable[[float], Array] | None


class Filter(Protocol):
    """A linear system from y to u, to which a limiter adds σ.

    An *affine* block X stands for the column X · (1, y, σ).
    """

    #: The state at t = 0, as a column.
    start: Array

    def stage(self, t: float, pole: float, known: Array) -> Array:
        """Return the affine state of an implicit stage."""

    def control(self, t: float, state: Array) -> Array:
        """Return the affine u of an affine state, without σ itself."""

    def sampled(self, t: float, state: Array, y: Array) -> Array:
        """Return the state just after a sample."""


class FullOrder:
    """M x̂' = A x̂ + B u + f + M L e, with e = y − ŷ and u = −K x̂ + feedforward + σ. Collective."""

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
        rhs = np.column_stack([free, np.eye(m + p, p, -m), np.eye(m + p, m)])
        return _affine(block[:, :1], p + m) + block[:, 1:] @ _solve(loop, rhs)

    def control(self, t: float, state: Array) -> Array:
        """Return the affine u of an affine state."""
        gain_times, forward = self._law(t, state)
        return _affine(forward[:, None], state.shape[1] - 1) - gain_times

    def sampled(self, t: float, state: Array, y: Array) -> Array:
        """Return the state, which a sample does not move."""
        return state


class SmallFilter:
    """A `SmallLaw`. Its state is z, and then the controls on their way, from the oldest on."""

    def __init__(self, law: SmallLaw, set_point: SetPoint) -> None:
        self._law, self._set_point, self._warned = law, set_point, False
        self._width = len(law.y0) + len(law.u0)
        self.start = np.r_[law.z0, np.tile(clipped(law.u0, law.limits), law.delay)][:, None]

    def stage(self, t: float, pole: float, known: Array) -> Array:
        """Return the affine state of an implicit stage."""
        law, (A, B, *_, dt) = self._law, self._law.system
        if dt:
            return _affine(known, self._width)
        free = pole * known[:, 0] - B @ law.y0 + law.known(self._wanted(t))[0]
        rhs = np.column_stack([free, B, law.anti_windup])
        return np.linalg.solve(pole * np.eye(len(A)) - A, rhs)

    def control(self, t: float, state: Array) -> Array:
        """Return the affine u of an affine state."""
        law, (A, _, C, D, _) = self._law, self._law.system
        if law.delay:
            return state[len(A) :][: len(C)]
        free = law.known(self._wanted(t))[1] - D @ law.y0
        return C @ state + np.column_stack([free, D, np.zeros((len(C), len(C)))])

    def sampled(self, t: float, state: Array, y: Array) -> Array:
        """Return the state just after a sample."""
        if not self._law.system.dt:
            return state
        z, queue = np.split(state[:, 0], [self._law.system.order])
        u, z = self._law.step(z, y, self._wanted(t))
        return np.r_[z, np.r_[queue, u][len(u) :]][:, None]

    def _wanted(self, t: float) -> Array | None:
        r = self._set_point(t) if self._set_point else None
        self._warned = self._warned or self._law.warn_unless_held(r, stacklevel=1)
        return r


class OutputFeedback:
    """A filter on the sensors of the simulated plant. Every method is collective."""

    def __init__(self, sensed: Plant, filter: Filter, limits: Array | None) -> None:
        self._sensed, self._filter, self._limits = sensed, filter, limits
        self.memory, self.sensors = filter.start, sensed.outputs

    def sample(self, now: LoopState, sensor_noise: Array) -> LoopState:
        """Set the control from the memory as it is, and take the readings that go with it."""
        state = _affine(now.memory, self.sensors + len(now.u))
        no_response = np.zeros((len(now.x), len(now.u)))
        u, y, _ = self._solve_algebraic_loop(now.t, state, now.x, no_response, sensor_noise)
        return now._replace(u=u, memory=self._filter.sampled(now.t, now.memory, y), readings=y)

    first = sample

    def close(
        self, known: LoopState, pole: float, free: Array, Z: Array, sensor_noise: Array
    ) -> LoopState:
        """Return the stage whose state is free + Z u."""
        state = self._filter.stage(known.t, pole, known.memory)
        u, y, sigma = self._solve_algebraic_loop(known.t, state, free, Z, sensor_noise)
        memory = state @ np.r_[1.0, y, sigma][:, None]
        return LoopState(known.t, free + Z @ u[:, None], u, memory, y)

    def remember(self, known: LoopState, pole: float) -> Array:
        """Return the memory at a stage, while the readings are held.

        With limits the filter sees the control that is held, and otherwise its own.
        """
        state, sigma = self._filter.stage(known.t, pole, known.memory), 0 * known.u
        if self._limits is not None:
            law, H = self._split(self._filter.control(known.t, state))
            sigma = _solve(H, known.u - law @ np.r_[1.0, known.readings])
        return state @ np.r_[1.0, known.readings, sigma][:, None]

    def _solve_algebraic_loop(
        self, t: float, state: Array, x: Array, Z: Array, sensor_noise: Array
    ) -> tuple[Array, Array, Array]:
        """Return the u, y and σ at which the filter agrees with the plant's state x + Z u."""
        sensed, (law, H) = self._sensed, self._split(self._filter.control(t, state))
        seen = blocks.inner(sensed.space.comm, sensed.C(t), np.hstack([x, Z]))
        y_free = seen[:, 0] + rounded(sensed.offset(t))[:, 0] + sensor_noise
        slope = seen[:, 1:] + sensed.D(t)
        rhs = np.column_stack([law @ np.r_[1.0, y_free], H])
        both = _solve(np.eye(len(law)) - law[:, 1:] @ slope, rhs)
        sigma = clipping(both[:, 0], both[:, 1:], self._limits)
        u = clipped(both @ np.r_[1.0, sigma], self._limits)
        return u, y_free + slope @ u, sigma

    def _split(self, control: Array) -> tuple[Array, Array]:
        """Return the parts of u that act on (1, y) and on σ."""
        law, H = np.hsplit(control, [1 + self.sensors])
        return law, H + np.eye(len(H))


def _affine(column: Array, width: int) -> Array:
    return np.pad(column, ((0, 0), (0, width)))


def _solve(matrix: Array, rhs: Array) -> Array:
    """Solve once more for the residual, as inputs and readings may be in very different units."""
    x = np.linalg.solve(matrix, rhs)
    return x + np.linalg.solve(matrix, rhs - matrix @ x)
