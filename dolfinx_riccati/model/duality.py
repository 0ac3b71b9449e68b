"""Check the data of a Kalman filter, and pose the control problem whose solution it is.

With white noises w and v of the intensities V and N, and a random load of the intensity Q,

    M x' = A x + B u + F w + load,    y = Cᵀ x + D u + v,
    M Σ' M = A Σ M + M Σ Aᵀ + F V Fᵀ + Q − (M Σ C + F S) N⁻¹ (M Σ C + F S)ᵀ,

where S is the intensity between w and v. That is the Riccati equation of the plant (Aᵀ, C, F) with
the weights N, V, Q and F S, whose time to go is the plant's time. Where a reading depends on w
directly, as a pressure or an acceleration does, that plant has a D. Everything is collective.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.steady import CANCELLED
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.model.cost import Cost, RunningCost
from dolfinx_riccati.model.equation import RiccatiEquation
from dolfinx_riccati.model.equilibria import Equilibria
from dolfinx_riccati.model.plant import Plant, checked_loads, matrix_of
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.model.space import Rows, Space
from dolfinx_riccati.model.terms import Signal, Term, derived
from dolfinx_riccati.model.weights import SEMIDEFINITE, checked_weight
from dolfinx_riccati.model.words import ESTIMATION
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, conditional, symmetric

_NAMES = {"B": "disturbances", "C": "sensors", "feedthrough": "sensors"}


class FilterArguments(NamedTuple):
    """The arguments of `KalmanProblem`, with intensities as numbers or functions."""

    horizon: Any
    disturbances: Any
    disturbance_intensity: Any
    sensors: Any
    sensor_intensity: Any
    state_noise: Any
    initial: Any
    drifts: Any = None
    drift_intensity: Any = 1.0
    cross_intensity: Any = None


class FilterProblem(NamedTuple):
    """The checked data, on the plant's own unknowns and clock."""

    sensing: Sensing
    #: With N as the weight of the inputs, and V as that of the outputs.
    cost: Cost
    drift_intensity: Signal | None

    def equation(self) -> RiccatiEquation:
        """Return that of the adjoint plant, with the drifts."""
        cost, T = self._bordered(), self.cost.horizon
        dual, running = self.sensing.noisy.adjoint(T), cost.running
        Q, N, S = running.Q and running.Q.reversed(T), running.N.reversed(T), running.S.reversed(T)
        running = replace(running, Q=Q, N=N, S=S)
        cost = replace(cost, R=cost.R.reversed(T), W=cost.W.reversed(T), running=running)
        return RiccatiEquation(dual, as_dual(cost, dual))

    def _bordered(self) -> Cost:
        cost, space, of_drifts = self.cost, self.sensing.space, self.drift_intensity
        if space is None or of_drifts is None:
            return cost
        border, running, varies = space.border, cost.running, cost.W.varies or of_drifts.varies
        Q, N = running.Q and running.Q.map(border.matrix), running.N.map(border.padded)
        running = replace(RunningCost.zero(space, len(cost.R(0.0))), Q=Q, N=N, S=running.S)

        def both(t: float) -> Array:
            return scipy.linalg.block_diag(cost.W.local(t), of_drifts.local(t))

        W = Signal.given(space.comm, both if varies else both(0.0), cost.W.name)
        r = Signal.given(space.comm, np.zeros(len(W(0.0))), cost.r.name)
        G = cost.G._replace(block=border.padded(cost.G.block))
        return replace(cost, W=W, r=r, G=G, running=running)


def filter_problem(plant: Plant, given: FilterArguments) -> FilterProblem:
    """Check a user's data."""
    space, comm = plant.space, plant.space.comm
    with together(comm):
        T = checks.positive(given.horizon, "horizon", infinite=True)
    sensing = _sensing(plant, given)
    disturbed, running = sensing.disturbed, _running(sensing, given.state_noise)
    p, q = disturbed.outputs, disturbed.inputs
    N = Signal.weight(comm, given.sensor_intensity, p, "sensor_intensity", definite=False)
    V = Signal.weight(comm, given.disturbance_intensity, q, "disturbance_intensity", definite=False)
    r, G = Signal.given(comm, np.zeros(q), "reference"), _initial(space, given.initial, T)
    cost = Cost(T, N, V, r, G, running, None, signed=sensing.cross is not None, words=ESTIMATION)
    sensing, of_drifts = _with_drifts(sensing, given, cost)
    signals = [x.name for x in (N, V, sensing.cross, of_drifts) if x is not None and x.varies]
    varying = _varying(disturbed) + signals + ["state_noise"] * running.weight_varies
    if np.isinf(T) and varying:  # known inputs may vary: they do not enter the equation
        raise ValueError(
            f"A stationary filter needs constant data, but there is a function of time for "
            f"{' and '.join(varying)}. Pass constant values, or use a finite horizon."
        )
    share = min(_noise_share(sensing, cost, t) for t in checks.some_times(T, bool(varying)))
    return FilterProblem(sensing, replace(cost, input_share=comm.bcast(share)), of_drifts)


def as_dual(cost: Cost, dual: Plant) -> Cost:
    """Return a cost as that of a filter, whose weight on the state is the intensity of a load."""
    return replace(cost, running=replace(cost.running, E=dual.E), words=ESTIMATION)


def _sensing(plant: Plant, given: FilterArguments) -> Sensing:
    space, loads, sensors = plant.space, None, None
    if given.disturbances is not None:
        loads = space.loads(given.disturbances, "disturbances")
    if given.sensors is not None:
        sensors = space.block(given.sensors, "sensors", rows=True)
    sensing = Sensing(plant, loads, sensors)
    if not sensing.disturbed.outputs:
        raise ValueError("A filter needs sensors. Pass sensors=, or give the system outputs.")
    if given.cross_intensity is None:
        return sensing
    shape = sensing.disturbed.inputs, sensing.disturbed.outputs
    cross = matrix_of(space.comm, given.cross_intensity, shape, "cross_intensity")
    return replace(sensing, cross=cross)


def _running(sensing: Sensing, state_noise: Any) -> RunningCost:
    """Return Q, and the terms that noises have in common with the readings."""
    plant, space, comm = sensing.disturbed, sensing.plant.space, sensing.plant.space.comm
    running = RunningCost.zero(space, plant.outputs)
    if sensing.cross is not None:
        F, D, S = plant.B, plant.D, Term(sensing.cross, sensing.cross.varies)
        direct = derived(lambda t: symmetric(2 * D(t) @ S(t)), D, S)
        running = replace(running, N=derived(lambda t: F(t) @ S(t), F, S), S=direct)
    if state_noise is None:
        return running
    matrices = space.intensity(state_noise, "state_noise")
    Q = checked_weight(space, matrices, "state_noise").map(lambda weight: weight.reduced)
    if (Z := plant.load_readings) is None:
        return replace(running, Q=Q)
    N, own, QZ = running.N, running.S, derived(lambda t: blocks.times(Q(t), Z(t)), Q, Z)
    direct = derived(lambda t: own(t) + symmetric(blocks.inner(comm, Z(t), QZ(t))), own, QZ)
    return replace(running, Q=Q, N=derived(lambda t: N(t) + QZ(t), N, QZ), S=direct)


def _noise_share(sensing: Sensing, cost: Cost, t: float) -> float:
    """Refuse intensities that no noises have, and return `Cost.input_share` at a time."""
    N, V, when = cost.R(t), cost.W(t), f" at t = {t:g}" * bool(t)
    whole, own = cost.input_weight(t, (D := sensing.disturbed.D(t)).T), N
    if sensing.cross is not None:
        S = sensing.cross(t)
        if largest(
            cost.R.comm, not checks.is_definite(np.block([[V, S], [S.T, N]]), -SEMIDEFINITE)
        ):
            raise ValueError(
                f"cross_intensity is too large{when}: [[V, S], [Sᵀ, N]] must be positive "
                "semidefinite, for the disturbance_intensity V, the cross_intensity S and the "
                "sensor_intensity N. For v = G w, pass S = V Gᵀ and N = G V Gᵀ."
            )
        own = conditional(V, S, N)[1]
    terms = np.sqrt(np.diag(N + D @ V @ D.T + abs(cost.running.S(t))))
    cancelled = np.any(np.diag(whole) <= CANCELLED * terms**2)
    if largest(cost.R.comm, cancelled or not checks.is_definite(whole)):
        raise ValueError(
            f"sensor_intensity must be symmetric positive definite{when}, since the whole noise of "
            "the readings, with what the disturbances add at once, is singular too. For noise "
            "that comes from the disturbances, see cross_intensity."
        )
    share = float(scipy.linalg.eigvalsh(own, whole)[0])
    return min(share, 1.0) if share > SEMIDEFINITE else 0.0


def _with_drifts(
    sensing: Sensing, given: FilterArguments, cost: Cost
) -> tuple[Sensing, Signal | None]:
    """Return the sensing with its drifts, in first units, and their intensity."""
    comm, drifts = sensing.plant.space.comm, given.drifts
    with together(comm):
        if drifts is None and not np.array_equal(given.drift_intensity, 1):
            raise ValueError("drift_intensity needs drifts, the loads whose sizes drift.")
    if drifts is None:
        return sensing, None
    sensing = replace(sensing, drifts=checked_loads(sensing.plant, drifts, "drifts"))
    if not (count := sensing.drifting.inputs):
        return replace(sensing, drifts=None), None
    if varying := _varying(sensing.disturbed) + ["drifts"] * sensing.drifting.B.varies:
        raise ValueError(
            f"drifts need a plant that has steady states, but there is a function of time for "
            f"{' and '.join(varying)}."
        )
    if sensing.plant.E is not None and cost.running.Q is not None:
        raise ValueError("drifts and state_noise together need a symmetric, definite mass.")
    intensity = Signal.weight(comm, given.drift_intensity, count, "drift_intensity", definite=True)
    return sensing.in_units(_detectable(sensing.drifting)), intensity


def _detectable(drifting: Plant) -> Array:
    """Refuse drifts that the readings of a steady state leave open, or return units for them."""
    count, sensors, D = drifting.inputs, drifting.outputs, drifting.D(0.0)
    if count > sensors:
        raise ValueError(
            f"There are more drifts than the sensors can tell apart: {count} drifts, and "
            f"{sensors} sensor{'s' * (sensors > 1)}. Use fewer drifts, or more sensors."
        )
    found = Equilibria(drifting, drifting.B(0.0), count)
    sizes = found.sizes(drifting, D)[:, None]
    readings = found.free.readings(drifting, D) / np.where(sizes > 0, sizes, 1.0)
    rank = drifting.space.comm.bcast(np.linalg.matrix_rank(readings, CANCELLED))
    if rank < count:
        raise ValueError(
            f"There are more drifts than the sensors can tell apart: in a steady state, the "
            f"readings show only {rank} of the {count} independent combinations of the drifts. "
            "Use fewer or other drifts, or other sensors."
        )
    return drifting.space.comm.bcast(1 / found.units)


def _varying(plant: Plant) -> list[str]:
    return list(dict.fromkeys(_NAMES.get(name, name) for name in plant.varying()))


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
