"""What `simulate`, `spectrum` and `margins` need of a controller, and the state feedbacks."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.loop.analysis import OpenLoop
from dolfinx_riccati.loop.feedback import Feedback
from dolfinx_riccati.loop.modes import TOLERANCE, factorised
from dolfinx_riccati.loop.noise import Noise
from dolfinx_riccati.loop.stepping import Law, Stages
from dolfinx_riccati.lti.limits import clipped, clipping
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.outputs import Plants
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import State
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.handles import Handle, inner
from dolfinx_riccati.transfer.ports import Ports

_MISFIT = "The controller does not fit the system: it was made for other states, inputs or ranks."


@runtime_checkable
class LoopController(Protocol):
    """Any kind of controller. Every method is collective."""

    #: Its own sample time, if it has one, and the time after which a filter of its own is unknown.
    dt: float | None = None
    ends_at: float = math.inf

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return its part in the time steps of a plant. The stack frees what that holds."""

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield operators whose eigenvalues together are those of its loop at t = 0."""

    def open_loop(self, plants: Plants) -> OpenLoop:
        """Return it as a small linear system, with the ports of a constant plant that it needs."""
        raise TypeError("controller must come from a solve here, and not be a function.")

    def sensors_on(self, plant: Plant) -> Term[Array] | None:
        """Return the sensors that it reads on a plant, unless they are the outputs."""
        return None

    def following(self, set_point: Any, comm: MPI.Intracomm) -> "LoopController":
        """Return it with a set-point of the user's."""
        raise ValueError(
            "set_point needs a ReducedController. Any other follows the reference of its problem."
        )

    def noise(self, plant: Plant, seed: int) -> Noise:
        """Return the noises on a plant that it was designed for."""
        raise ValueError(
            "noise needs a controller from lqg, whose estimator gives the intensities."
        )


def require_stationary(horizon: float, call: str) -> None:
    """Refuse a controller that varies with time."""
    if math.isfinite(horizon):
        raise ValueError(
            f"{call} needs a constant controller, and this one varies with time. Solve with "
            "horizon=math.inf."
        )


def checked_limits(comm: MPI.Intracomm, given: Any, inputs: int) -> Array | None:
    """Return the rows `low` and `high` of a user's limits. Collective if there are any."""
    if given is None:
        return None
    with together(comm):
        limits = checks.limits(given, inputs)
    require_same(comm, np.arcsinh(np.nan_to_num(limits)), "limits")
    return limits


def loop_controller(given: Any) -> LoopController:
    """Return what a user's controller stands for. Does not communicate."""
    if isinstance(given, Handle) and isinstance(found := inner(given), LoopController):
        return found
    if given is None or checks.is_function(given):
        return FunctionFeedback(given)
    raise TypeError(
        "controller must be a Controller, a Compensator, a ReducedController or None, not "
        f"{type(given).__name__}. simulate also takes functions of (t, x)."
    )


class FunctionFeedback(LoopController):
    """A user's function (t, x) ↦ u, or None for u = 0."""

    def __init__(self, function: Callable[[float, State], Any] | None) -> None:
        self._function = function

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return a law that solves each stage by Newton's method."""
        return Feedback(stages.plant, self._function, like, None)

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield A. A function need not be linear, so it is refused."""
        if self._function is not None:
            raise TypeError("controller must come from a solve here, and not be a function.")
        yield factorised(plants.bare)


class StateFeedback(LoopController):
    """The optimal law u = −K(t) x + feedforward(t) of a solved problem.

    Its limits act on calls and in time steps. All else is of the linear law.
    """

    def __init__(
        self, result: Result, limits: Array | None = None, of_disturbances: bool = False
    ) -> None:
        """The solution for a worst case has a law `of_disturbances` too."""
        equation, self._evolution, self.limits = result.task.equation, result.evolution, limits
        self.space, self.inputs = result.space, equation.controls
        #: The solved problem, with the task of the controls alone.
        self.result = replace(result, task=replace(result.task, equation=equation.undisturbed))
        self.cost, columns = self.result.task.cost, np.eye(equation.plant.inputs)
        self._chosen = (
            columns[:, self.inputs :] / equation.gamma
            if of_disturbances
            else columns[:, : self.inputs]
        )
        self._law: tuple[float, Basis, Array] | None = None
        self._loads: tuple[Array, Array] | None = None
        self._dual: tuple[Basis, Array] | None = None

    def at(self, t: float) -> tuple[Basis, Array]:
        """Return a basis, and F with u = −Fᵀ (Vᵀ M x̂, 1), at a checked time of the plant."""
        t = checks.time(t, self.cost.horizon, "t")
        if np.isinf(self.cost.horizon):
            t = 0.0
        if self._law is None or self._law[0] != t:
            basis, law = self._evolution.feedback(t, self.cost.horizon - t)
            self._law = t, basis, law @ self._chosen
        return self._law[1:]

    def __call__(self, t: float, x: State) -> Array:
        """Return the control for a user's state."""
        basis, law = self.at(t)
        if self._dual is None or self._dual[0] is not basis:
            self._dual = basis, self.space.dual(basis.columns)
        return clipped(-np.append(self.space.pair(self._dual[1], x, "x"), 1.0) @ law, self.limits)

    def on_unknowns(self, t: float, block: Array) -> tuple[Array, Array]:
        """Return K · block, and the feedforward."""
        basis, law = self.at(t)
        if self._loads is None or self._loads[0] is not law:
            self._loads = law, blocks.times(basis.M, basis.combine(law[:-1]))
        return blocks.inner(basis.comm, self._loads[1], block), 0.0 - law[-1]

    def gain_loads(self, plant: Plant) -> Array:
        """Return V with u = −Vᵀ x̂ + a constant at t = 0, for a plant's free unknowns x̂."""
        if not self.space.fits(plant.space):
            raise ValueError(_MISFIT)
        _, gains, direct = self._ports(plant)
        return gains @ np.linalg.inv(np.eye(plant.inputs) + direct.T)

    def _ports(self, plant: Plant) -> Ports:
        """Return those from u to K x. On another mesh, K reads the interpolated state."""
        own, space = self.space, plant.space
        if self.inputs != plant.inputs or own.comm != space.comm:
            raise ValueError(_MISFIT)
        basis, law = self.at(0.0)
        gains, direct = basis.combine(law[:-1]), np.zeros((plant.inputs,) * 2)
        if space is own:
            return Ports(plant.B(0.0), blocks.times(basis.M, gains), direct)
        try:
            dual = own.dual(gains) if own.fits(space) else own.pulled_back(own.dual(gains), space)
        except ValueError as error:
            raise ValueError(f"{_MISFIT} {error}") from None
        # On another system the gain may see the lifts of boundary inputs, and so u itself.
        direct = blocks.inner(space.comm, dual, space.input_lifts)
        return Ports(plant.B(0.0), space.reduce(dual), direct)

    def open_loop(self, plants: Plants) -> OpenLoop:
        """Return u = −y for the outputs y = K x. On its own plant it is known to be stable."""
        require_stationary(self.cost.horizon, "margins")
        ports, law = self._ports(plants.bare), StateSpace.static(-np.eye(self.inputs))
        if plants.bare.space is not self.space:
            return OpenLoop(plants.bare, ports, law)
        return OpenLoop(plants.bare, ports, law, stabilised=self.inputs)

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return a law that solves each stage directly, if the plant is on this very space."""
        own = stages.plant.space is self.space
        return Feedback(stages.plant, self, like, self._solve_stage if own else None)

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield A − B K."""
        plant = plants.bare
        yield factorised(plant).updated(plant.B(0.0), self.gain_loads(plant), TOLERANCE)

    def _solve_stage(self, t: float, x: Array, Z: Array) -> Array:
        """Return the u that is the control for the free unknowns x + Z u."""
        gain_times, forward = self.on_unknowns(t, np.hstack([x, Z]))
        loop = np.eye(self.inputs) + gain_times[:, 1:]
        u = np.linalg.solve(loop, forward - gain_times[:, 0])
        if self.limits is None:
            return u
        H = np.linalg.inv(loop)
        return clipped(u + H @ clipping(u, H, self.limits), self.limits)
