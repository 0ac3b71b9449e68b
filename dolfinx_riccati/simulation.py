"""Closed-loop simulation of the full plant."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_riccati.controller import Controller
from dolfinx_riccati.dense.wide import rounded
from dolfinx_riccati.fem.kinds import Law, PetscOptions, State
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest, long_run, phase, private, together
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.feedback import Feedback
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

# Alexander's two-stage method has order 2, is L-stable, and its last stage is the new state.
_GAMMA = 1 - math.sqrt(0.5)
_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Run:
    """The result of `simulate`. The arrays are the same on every rank."""

    #: The plant's times, of shape (steps + 1,).
    times: Array
    #: y and u at those times, one row for each.
    outputs: Array
    controls: Array
    #: The cost J of the run, with the terminal terms if it reaches the horizon.
    cost: float
    #: The state at the end.
    state: State

    def __repr__(self) -> str:
        steps, end = len(self.times) - 1, self.times[-1]
        return f"<Run of {steps} steps to t = {end:g}, with cost {self.cost:.6g}>"


def simulate(
    problem: RiccatiProblem,
    x0: State,
    controller: Law | None = None,
    steps: int = 200,
    *,
    duration: float | None = None,
    file: str | os.PathLike[str] | None = None,
    observer: Callable[[float, State], object] | None = None,
    petsc_options: PetscOptions | None = None,
) -> Run:
    """Run the plant from x0 under a feedback law, with equal implicit steps of order 2. Collective.

    Args:
        problem: The plant and the cost.
        x0: The state at t = 0. It is projected in L² onto the states that meet the constraints.
        controller: A `Controller`, any function (t, x) ↦ u of the plant's time, or None for u = 0.
            The feedback is implicit, so a function is called several times for each t and must
            keep no memory. It must return the same u on every rank.
        steps: The number of time steps.
        duration: The time to run for. Default: the horizon, if that is finite. A run that ends
            earlier has no terminal cost.
        file: A .pvd or .bp file to stream the states to, for ParaView.
        observer: A function (t, x) that sees the state at each time.
        petsc_options: Options for the KSP of the implicit stages.
    """
    if not isinstance(problem, RiccatiProblem):
        raise TypeError(f"problem must be a RiccatiProblem, not {type(problem).__name__}.")
    plant, cost = problem.system._plant, problem._cost
    space, comm = plant.space, private(plant.space.comm)
    with together(comm):
        times = np.linspace(0, _duration(cost.horizon, duration), checks.count(steps, "steps") + 1)
        options = SolverOptions.checked(petsc_options, None)
        if not all(item is None or checks.is_function(item) for item in (controller, observer)):
            raise TypeError("controller and observer must be functions of (t, x), or None.")
    outputs, controls, running = [], [], 0.0
    with long_run(comm), phase("Simulate"), contextlib.ExitStack() as stack:
        x = space.project(space.column(x0, "x0"))
        affine = controller._stage_solver(space) if isinstance(controller, Controller) else None
        feedback = Feedback(plant, controller, x0, affine)
        stepper = stack.enter_context(
            blocks.temporary(_Stepper(plant, feedback, times[1], options))
        )
        if file is not None:
            writer = stack.enter_context(contextlib.closing(space.writer(Path(file), ["state"])))
        u = feedback.first(x)
        for i, t in enumerate(times.tolist()):
            if i:
                stages = stepper.step(float(times[i - 1]), t, x, u)
                running += sum(weight * _running_cost(plant, cost, *at) for weight, *at in stages)
                _, _, x, u = stages[-1]
            outputs.append(_outputs(plant, t, x, u))
            controls.append(u)
            if file is not None:
                writer.write(t, space.coefficients(t, x, u))
            if observer is not None:
                state = feedback.state(t, x, u)
                with together(comm):
                    observer(t, state)
        if times[-1] == cost.horizon:
            running += _terminal_cost(plant, cost, x)
        return Run(
            times,
            np.array(outputs),
            np.array(controls),
            running,
            feedback.state(float(times[-1]), x, u),
        )


def _duration(horizon: float, duration: float | None) -> float:
    if math.isinf(horizon):
        if duration is None:
            raise ValueError("An infinite horizon needs duration, the time to simulate for.")
        return checks.positive(duration, "duration")
    return (
        horizon
        if duration is None
        else checks.time(checks.positive(duration, "duration"), horizon, "duration")
    )


class _Stepper:
    """Takes steps whose stages solve (σM − A) x = σM x̃ + B u + f, with u the feedback at x."""

    def __init__(self, plant: Plant, feedback: Feedback, tau: float, options: SolverOptions):
        self._plant, self._feedback, self._tau, self._options = plant, feedback, tau, options
        self._dynamics: Dynamics | None = None
        self._response: Array | None = None

    def destroy(self) -> None:
        if self._dynamics is not None:
            self._dynamics.destroy()

    def step(
        self, start: float, end: float, x: Array, u: Array
    ) -> list[tuple[float, float, Array, Array]]:
        """Return the quadrature weight, the time, the state and the control of both stages."""
        t = start + _GAMMA * self._tau
        first, u1 = self._stage(t, x, u)
        second, u2 = self._stage(end, x + (1 / _GAMMA - 1) * (first - x), u1)
        return [((1 - _GAMMA) * self._tau, t, first, u1), (_GAMMA * self._tau, end, second, u2)]

    def _stage(self, t: float, known: Array, guess: Array) -> tuple[Array, Array]:
        plant, pole, M = self._plant, 1 / (_GAMMA * self._tau), self._plant.space.M
        if self._dynamics is None or plant.A.varies:
            self.destroy()
            self._dynamics = plant.dynamics(t, self._options, width=1 if plant.A.varies else 20)
        solve = functools.partial(self._dynamics.pencil.solve_at, pole, tolerance=_TOLERANCE)
        if self._response is None or plant.A.varies or plant.B.varies:
            self._response = solve(plant.B(t))
        free = solve(pole * blocks.times(M, known) + rounded(plant.f(t)))
        if not largest(plant.space.comm, free) < 1e100:
            raise ConvergenceError(f"The state overflows at t = {t:g}: the loop is unstable.")
        u = self._feedback.solve(t, free, self._response, guess)
        return free + self._response @ u[:, None], u


def _outputs(plant: Plant, t: float, x: Array, u: Array) -> Array:
    seen = blocks.inner(plant.space.comm, plant.C(t), x) + rounded(plant.offset(t))
    return seen[:, 0] + plant.D(t) @ u


def _running_cost(plant: Plant, cost: Cost, t: float, x: Array, u: Array) -> float:
    error = _outputs(plant, t, x, u) - cost.r(t)
    return float(error @ cost.W(t) @ error + u @ cost.R(t) @ u) + cost.running(t, x, u)


def _terminal_cost(plant: Plant, cost: Cost, x: Array) -> float:
    comm = plant.space.comm
    rest = 0.0 if cost.final is None else rounded(cost.final.about(comm, x).constant).item()
    return float(np.sum(cost.G.about(comm, x).offset ** 2)) + rest
