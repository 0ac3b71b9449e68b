"""Implicit time steps of a plant together with the law that closes its loop.

The two-stage SDIRK method of Alexander (1977) has order 2, is L-stable, and its last stage is the
new state. Each stage solves (σM − A) x = σM x̃ + B u + f, where x̃ is known and σ = 1/(γτ).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

_GAMMA = 1 - math.sqrt(0.5)
_TOLERANCE = 1e-12
# The factorisation for a constant plant is chosen as for so many right-hand sides.
_WIDTH = 20
# A ratio of times this close to a whole number is one.
_ROUNDING = 1e-9


class LoopState(NamedTuple):
    """The loop at one time: the unknowns, the control, the law's own state and its readings."""

    t: float
    x: Array
    u: Array
    memory: Array
    readings: Array
    #: The user's disturbance, if there is one.
    w: Array = np.zeros(0)


class NoiseSample(NamedTuple):
    """The noise of one step: a load on the plant, and an error of the readings."""

    load: Array | float
    sensor_noise: Array


class Law(Protocol):
    """What closes the loop. Every method is collective."""

    #: Its state at t = 0, as a column, and its number of readings.
    memory: Array
    sensors: int

    def first(self, now: LoopState, sensor_noise: Array) -> LoopState:
        """Set the control with which a continuous law begins."""

    def sample(self, now: LoopState, sensor_noise: Array) -> LoopState:
        """Set the control that is to be held."""

    def close(
        self, known: LoopState, pole: float, free: Array, Z: Array, sensor_noise: Array
    ) -> LoopState:
        """Return the stage whose state is free + Z u, for the law's own u."""

    def remember(self, known: LoopState, pole: float) -> Array:
        """Return the memory at a stage, while the readings are held."""


class Driven(Protocol):
    """A disturbance that may depend on the state. Every method is collective."""

    def __call__(self, now: LoopState) -> Array:
        """Return w."""

    def reading(self, now: LoopState) -> Array | float:
        """Return what w adds to the readings at once."""

    def stage(
        self, known: LoopState, pole: float, free: Array, close: Callable[[Array, Any], LoopState]
    ) -> LoopState:
        """Return the stage that agrees with its own w. `close` takes a state and a reading."""


class Stages:
    """The solves of one plant's stages. Every method is collective."""

    def __init__(self, plant: Plant, options: SolverOptions) -> None:
        self.plant, self.options = plant, replace(options, one_by_one=not plant.A.varies)
        self._frozen: tuple[float, Dynamics] | None = None
        self._responses: dict[tuple[Term[Array], float], Array] = {}

    def destroy(self) -> None:
        """Free the solvers."""
        if self._frozen is not None:
            self._frozen[1].destroy()

    def free(self, t: float, pole: float, known: Array, load: Array | float = 0.0) -> Array:
        """Return the stage for u = 0, under a further load."""
        plant = self.plant
        rhs = pole * blocks.times(plant.space.M, known) + rounded(plant.f(t)) + load
        if not largest(plant.space.comm, x := self._solve(t, pole, rhs)) < 1e100:
            raise ConvergenceError(f"The state overflows at t = {t:g}: the loop is unstable.")
        return x

    def response(self, t: float, pole: float, loads: Term[Array]) -> Array:
        """Return what each of some loads adds to a stage."""
        if self.plant.A.varies or loads.varies:
            return self._solve(t, pole, loads(t))
        if (loads, pole) not in self._responses:
            self._responses[loads, pole] = self._solve(t, pole, loads(t))
        return self._responses[loads, pole]

    def _solve(self, t: float, pole: float, rhs: Array) -> Array:
        varies = self.plant.A.varies
        if self._frozen is None or (varies and self._frozen[0] != t):
            self.destroy()
            self._frozen = t, self.plant.A(t).with_solvers(self.options, 1 if varies else _WIDTH)
        return self._frozen[1].operator.solve(pole, rhs, _TOLERANCE)


def _step(
    stages: Stages,
    law: Law,
    now: LoopState,
    end: float,
    tau: float,
    noise_sample: NoiseSample,
    *,
    held: bool,
    disturbance: Driven | None,
) -> list[tuple[float, LoopState]]:
    """Return the quadrature weight and the loop at both stages of a step of size τ. Collective."""
    pole = 1 / (_GAMMA * tau)

    def stage(known: LoopState) -> LoopState:
        free = stages.free(known.t, pole, known.x, noise_sample.load)
        Z = stages.response(known.t, pole, stages.plant.B)

        def close(x: Array, reading: Array | float) -> LoopState:
            if held:
                return known._replace(x=x + Z @ known.u[:, None], memory=law.remember(known, pole))
            return law.close(known, pole, x, Z, noise_sample.sensor_noise + reading)

        return disturbance.stage(known, pole, free, close) if disturbance else close(free, 0.0)

    first = stage(now._replace(t=now.t + _GAMMA * tau))
    x = now.x + (1 / _GAMMA - 1) * (first.x - now.x)
    memory = now.memory + (1 / _GAMMA - 1) * (first.memory - now.memory)
    second = stage(first._replace(t=end, x=x, memory=memory))
    return [((1 - _GAMMA) * tau, first), (_GAMMA * tau, second)]


class Grid(NamedTuple):
    """The times of a run, the size of each step, and the number of steps from sample to sample."""

    times: Array
    sizes: Array
    stride: int | None
    sample_time: float | None

    @classmethod
    def of(cls, duration: float, steps: int, sample_time: float | None) -> "Grid":
        """Take equal steps, which are shortened to fit a sample time. The last one may be cut."""
        tau, stride = duration / steps, None
        if sample_time is not None:
            stride = _ceiling(sample_time / tau)
            tau = tau if sample_time >= duration else sample_time / stride
        count = _ceiling(duration / tau)
        sizes = np.full(count, tau)
        if count * tau > duration * (1 + _ROUNDING):
            sizes[-1] = duration - (count - 1) * tau
        return cls(np.r_[tau * np.arange(count), duration], sizes, stride, sample_time)


def run(
    stages: Stages,
    law: Law,
    x: Array,
    grid: Grid,
    noise: Callable[..., NoiseSample] | None,
    disturbance: Driven | None = None,
) -> Iterator[tuple[LoopState, list[tuple[float, LoopState]]]]:
    """Yield the loop at each time, with the weighted stages of the step before it. Collective."""
    no_noise, held = np.zeros(law.sensors), grid.stride is not None
    now = LoopState(0.0, x, np.zeros(stages.plant.inputs), law.memory, no_noise)
    now = now._replace(w=disturbance(now)) if disturbance else now
    quadrature: list[tuple[float, LoopState]] = []
    for i, (end, tau) in enumerate(zip(grid.times[1:].tolist(), grid.sizes.tolist(), strict=True)):
        span = grid.sample_time or tau
        noise_sample = noise(now.t, tau, span) if noise else NoiseSample(0.0, no_noise)
        errors = noise_sample.sensor_noise + (disturbance.reading(now) if disturbance else 0.0)
        if grid.stride is not None and i % grid.stride == 0:
            now = law.sample(now, errors)
        elif not i:
            now = law.first(now, errors)
        yield now, quadrature
        quadrature = _step(
            stages, law, now, end, tau, noise_sample, held=held, disturbance=disturbance
        )
        now = quadrature[-1][1]
    yield now, quadrature


def _ceiling(ratio: float) -> int:
    return math.ceil(ratio * (1 - _ROUNDING))
