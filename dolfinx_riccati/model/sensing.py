"""The sensors and disturbances of a plant, and the control problem whose solution is its filter.

With white noises w and v of the intensities V and N, and a random load of the intensity Q,

    M x' = A x + B u + F w + load,    y = Cᵀ x + D u + v,
    M Σ' M = A Σ M + M Σ Aᵀ + F V Fᵀ + Q − M Σ C N⁻¹ Cᵀ Σ M.

That is the Riccati equation of the plant (Aᵀ, C, F) with the weights N, V and Q, whose time to go
is the plant's time. Where constraints make a reading depend on w directly, that plant has a D.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import together, total
from dolfinx_riccati.model.cost import Cost, RunningCost
from dolfinx_riccati.model.equation import RiccatiEquation
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Rows, Space
from dolfinx_riccati.model.terms import Signal, Term
from dolfinx_riccati.model.weights import checked_weight
from dolfinx_riccati.model.words import ESTIMATION
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Sensing:
    """A plant with F and C on all coefficients. None stands for its inputs, or its outputs."""

    plant: Plant
    loads: Term[Array] | None
    sensors: Term[Array] | None

    @functools.cached_property
    def disturbed(self) -> Plant:
        """The plant from the disturbances to the sensors. Collective."""
        return self.plant.with_ports(self.loads, self.sensors)

    @functools.cached_property
    def sensed(self) -> Plant:
        """The plant from the inputs to the sensors. Collective."""
        return self.plant if self.sensors is None else self.plant.with_ports(None, self.sensors)

    def sensor_norms(self) -> Array | None:
        """Return the `sensor_norms` of the sensors, unless they are the outputs. Collective."""
        return None if self.sensors is None else sensor_norms(self.sensed)

    def on(self, plant: Plant) -> "Sensing":
        """Return the same sensors and disturbances on a plant, whose space must fit."""
        return self if plant is self.plant else replace(self, plant=plant)


def sensor_norms(plant: Plant) -> Array:
    """Return two norms of each output, which no partition changes. Collective."""
    C, comm = plant.C(0.0), plant.space.comm
    return np.array([total(comm, np.abs(C).sum(axis=0)), blocks.column_norms(comm, C)])


class FilterArguments(NamedTuple):
    """The arguments of `KalmanProblem`, with intensities as numbers or functions."""

    horizon: Any
    disturbances: Any
    disturbance_intensity: Any
    sensors: Any
    sensor_intensity: Any
    state_noise: Any
    initial: Any


def dual_problem(plant: Plant, given: FilterArguments) -> tuple[Sensing, RiccatiEquation]:
    """Check a user's data, and return them with the equation of the adjoint plant. Collective."""
    space, comm = plant.space, plant.space.comm
    with together(comm):
        T = checks.positive(given.horizon, "horizon", infinite=True)
    loads = sensors = None
    if given.disturbances is not None:
        loads = space.loads(given.disturbances, "disturbances")
    if given.sensors is not None:
        sensors = space.block(given.sensors, "sensors", rows=True)
    sensing = Sensing(plant, loads, sensors)
    p, q = sensing.disturbed.outputs, sensing.disturbed.inputs
    if not p:
        raise ValueError("A filter needs sensors. Pass sensors=, or give the system outputs.")
    running = RunningCost.zero(space, p)
    if given.state_noise is not None:
        matrices = space.intensity(given.state_noise, "state_noise")
        Q = checked_weight(space, matrices, "state_noise").map(lambda weight: weight.reduced)
        running = replace(running, Q=Q)
    N = Signal.weight(comm, given.sensor_intensity, p, "sensor_intensity", definite=True)
    V = Signal.weight(comm, given.disturbance_intensity, q, "disturbance_intensity", definite=False)
    r, G = Signal.given(comm, np.zeros(q), "reference"), _initial(space, given.initial, T)
    cost = Cost(T, N, V, r, G, running, None, words=ESTIMATION)
    _require_constant(sensing, cost)
    dual = sensing.disturbed.adjoint(T)
    running = replace(running, Q=running.Q and running.Q.reversed(T))
    cost = replace(cost, R=cost.R.reversed(T), W=cost.W.reversed(T), running=running)
    return sensing, RiccatiEquation(dual, as_dual(cost, dual))


def as_dual(cost: Cost, dual: Plant) -> Cost:
    """Return a cost as that of a filter, whose weight on the state is the intensity of a load."""
    return replace(cost, running=replace(cost.running, E=dual.E), words=ESTIMATION)


def _initial(space: Space, states: Any, horizon: float) -> Rows:
    """Return G with GᵀG = M Σ(0) M."""
    if states is None:
        return Rows(np.zeros((len(space.free), 0)), np.zeros(0))
    if np.isinf(horizon):
        raise ValueError("A stationary filter has forgotten its start; leave out initial.")
    if isinstance(states, np.ndarray) and states.ndim == 2 and states.shape[1] != space.layout[-1]:
        states = states.T
    if (block := space.states(states, "initial")) is None:
        block = space.column(states, "initial")
    return Rows(space.moments(block), np.zeros(block.shape[1]))


def _require_constant(sensing: Sensing, cost: Cost) -> None:
    """Refuse a stationary filter for data that vary. Known inputs may: they do not enter it."""
    plant = sensing.disturbed
    names = {"B": "disturbances", "C": "sensors", "feedthrough": "sensors"}
    varying = dict.fromkeys(names.get(name, name) for name in plant.varying() + cost.varying())
    if np.isinf(cost.horizon) and varying:
        raise ValueError(
            f"A stationary filter needs constant data, but there is a function of time for "
            f"{' and '.join(varying)}. Pass constant values, or use a finite horizon."
        )
