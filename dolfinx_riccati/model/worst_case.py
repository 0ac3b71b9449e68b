"""The worst case of J − γ² ∫ |w|², as a Riccati equation with the further inputs γ w.

These have the loads F / γ and the weight −I. Everything is collective.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.model.equation import Disturbances, RiccatiEquation
from dolfinx_riccati.model.plant import Plant, checked_loads
from dolfinx_riccati.model.terms import Signal, Term, derived
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


def with_disturbances(plant: Plant, loads: Term[Array] | None, gamma: float) -> Plant:
    """Return the plant with the inputs (u, γ w). None stands for the loads of u."""
    other = plant if loads is None else plant.with_ports(loads, None)

    def joined(own: Term[Array], more: Term[Array]) -> Term[Array]:
        return derived(lambda t: np.hstack([own(t), more(t) / gamma]), own, more)

    return replace(plant, B=joined(plant.B, other.B), D=joined(plant.D, other.D))


def worst_case(plain: RiccatiEquation, given: Any, gamma: Any) -> RiccatiEquation | None:
    """Return the equation for a user's disturbances and γ, or None without them."""
    with together(plain.plant.space.comm):
        gamma = None if gamma is None else checks.positive(gamma, "gamma", infinite=True)
        if given is None and gamma is not None:
            raise ValueError("gamma needs disturbances, the loads whose worst case it bounds.")
    if given is None:
        return None
    gamma = None if gamma == np.inf else gamma
    loads, cost, running = (
        checked_loads(plain.plant, given, "disturbances"),
        plain.cost,
        plain.cost.running,
    )
    plant = with_disturbances(plain.plant, loads, gamma or 1.0)
    if np.isinf(cost.horizon) and plant.B.varies:
        raise ValueError(
            "An infinite horizon needs constant data, but there is a function of time for "
            "disturbances. Pass constant values, or use a finite horizon."
        )
    m, q = plain.plant.inputs, plant.inputs - plain.plant.inputs
    if not q:
        raise ValueError("disturbances is empty. Pass at least one load, or leave it out.")
    if (cost.whole_state or cost.signed or cost.G.offset.size) and _moves_at_once(
        plain.plant, loads
    ):
        raise ValueError(
            "A disturbance moves the state at once, through a boundary value or a constraint. That "
            "goes with a cost on the outputs alone."
        )

    def R(t: float) -> Array:
        return scipy.linalg.block_diag(plain.cost.R.local(t), -np.eye(q)).reshape(m + q, m + q)

    N = running.N.map(lambda N: np.pad(N, ((0, 0), (0, q))))
    S, push = running.S.map(lambda S: np.pad(S, (0, q))), running.input_linear
    push = push.map(lambda column: np.pad(column, ((0, q), (0, 0))))
    weight = Signal.given(cost.R.comm, R if cost.R.varies else R(0.0), cost.R.name)
    cost = replace(cost, R=weight, running=replace(running, N=N, S=S, input_linear=push))
    return RiccatiEquation(plant, cost, np.repeat([1.0, -1.0], [m, q]), Disturbances(loads, gamma))


def _moves_at_once(plant: Plant, loads: Term[Array] | None) -> bool:
    space = plant.space
    lifts = space.input_lifts if loads is None else space.lifts_of(loads)
    if loads is not None and space.massless is not None:
        lifts = space.massless(0.0).lifted(lifts, loads(0.0), "disturbances[{}]")
    return bool(largest(space.comm, blocks.times(space.full_mass, lifts)))


def direct_gain(equation: RiccatiEquation) -> float:
    """Return the largest gain from w to the cost without delay. No smaller γ has a solution."""
    plant, cost, m, gains = equation.plant, equation.cost, equation.controls, []
    for t in checks.some_times(cost.horizon, plant.D.varies or cost.W.varies):
        D = plant.D(t)[:, m:]
        gains.append(np.linalg.eigvalsh(D.T @ cost.W(t) @ D)[-1])
    return plant.space.comm.bcast(equation.gamma * float(np.sqrt(max(*gains, 0.0))))
