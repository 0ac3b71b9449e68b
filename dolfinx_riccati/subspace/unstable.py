"""The modes that grow, which join a basis before the solve. docs/stability.md has the arguments.

A residual says nothing of a mode that the cost barely sees, until it has grown. Every function is
collective.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.model import rounded_at
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model import dissipation
from dolfinx_riccati.model.dissipation import EnergyBalance
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import decay, hautus, search
from dolfinx_riccati.subspace.hautus import Modes
from dolfinx_riccati.subspace.interface import Task, some_times
from dolfinx_riccati.subspace.projection import Projector
from dolfinx_riccati.support.arrays import Array

# Sweeps find a mode whose correction exceeds rtol/40. A smaller one must grow 400 times to
# cause an error of 10 rtol, and e⁵ is 150. So the test by decay looks for Re λ above this over T.
_RATE_TIMES_HORIZON = 5.0
# It takes up to so many steps. A bank of 20 oscillators with one frequency needs about 150.
_STEPS = 400
# With an `input_share` below this, cross terms can hide a growing mode from the cost.
_SMALL_SHARE = 0.01


class Unstable(NamedTuple):
    """States that a basis must hold for the unstable modes, and the modes' growth rates."""

    states: Array
    rates: Array
    #: What the energy shows of the open loop.
    balance: EnergyBalance


def growing_modes(task: Task, dynamics: Dynamics, tested_later: bool = False) -> Unstable:
    """Return the `frozen_modes` of a plant, at a few times if it varies.

    At an infinite horizon a plant whose energy can grow has its loop tested by decay, which finds
    the modes that a basis lacks. If that is to serve in the place of a search, none is returned.
    """
    tested_later &= math.isinf(task.cost.horizon) and not task.plant.flutter_free
    if tested_later and (balance := dynamics.balance(0.0)).growing:
        return Unstable(dynamics.noise(0), np.zeros(0), balance)
    found = [frozen_modes(task, dynamics, task.frozen_at)]
    for t in [] if task.interpolation is None else some_times(task.interpolation, task.plant):
        if t != task.frozen_at:
            with task.dynamics(dynamics.width, t) as other:
                found.append(frozen_modes(task, other, t))
    states, rates, balances = zip(*found, strict=True)
    return Unstable(np.hstack(states), np.hstack(rates), balances[0])


def frozen_modes(task: Task, dynamics: Dynamics, t: float) -> Unstable:
    """Return the modes that grow within the horizon, for the plant as it is at its time t.

    For an infinite horizon, raises ConvergenceError if one of them fails the Hautus test.
    """
    T, flutter_free = task.cost.horizon, task.plant.flutter_free
    rate = max(search.slowest_rate(dynamics, T), 0.0)
    balance = dissipation.UNKNOWN if flutter_free else dynamics.balance(rate)
    found, count = Unstable(dynamics.noise(0), np.zeros(0), balance), 0
    decays = balance.margin and (balance.damped or dynamics.unbordered.is_elastic)
    if balance.growing or not (math.isfinite(T) or decays):
        try:
            states, rates, count = _by_search(task, dynamics)
        except search.Unsettled:
            if not (balance.growing or balance.margin):  # a passive plant with undamped modes
                raise
            return found._replace(balance=dissipation.UNKNOWN)  # the loop's test must find them
        found = found._replace(states=states, rates=rates)
    if math.isinf(T):
        return found._replace(balance=EnergyBalance(0)) if flutter_free else found
    if task.equation.input_share(t) < _SMALL_SHARE:
        inputs = task.equation.inputs(t)
        decoupled = dynamics.updated(inputs.weighted(inputs.B), inputs.N, decay.TOLERANCE)
        return _by_decay(task, decoupled, found, found.states[:, :0], _observable_with_cross_terms)
    complete = count >= balance.growing if dynamics.symmetric else not balance.growing
    if complete or flutter_free or not dynamics.balance(_RATE_TIMES_HORIZON / T).growing:
        return found
    return _by_decay(task, dynamics, found, found.states[:, : len(found.rates)], _observable)


def _by_search(task: Task, dynamics: Dynamics) -> tuple[Array, Array, int]:
    """Return the states and rates of the modes near the real axis that count, and their number."""
    cost, nothing = task.cost, (dynamics.noise(0), np.zeros(0))
    if not len((first := search.unstable_modes(task, dynamics, 1)).T):
        return *nothing, 0
    direct = adjoint = search.all_copies(task, dynamics, first.T)
    if not dynamics.symmetric:
        adjoint = search.all_copies(task, dynamics.adjoint, first.T)
    if math.isinf(cost.horizon):
        hautus.require_controllable(task, dynamics, adjoint)
        hautus.require_observable(task, dynamics, direct)
    elif not _observable(task, dynamics, direct):
        return *nothing, len(direct.T)
    both = cost.whole_state and not dynamics.symmetric
    states = np.hstack([adjoint.X.columns, *[direct.X.columns] * both])
    return states, np.linalg.eigvals(direct.T).real, len(direct.T)


def _by_decay(
    task: Task,
    dynamics: Dynamics,
    known: Unstable,
    locked: Array,
    is_observable: Callable[[Task, Dynamics, Modes], bool],
) -> Unstable:
    """Add the modes of a finite horizon that the search has missed, such as fast oscillations."""
    rate, report = _RATE_TIMES_HORIZON / task.cost.horizon, task.settings.report
    poles = decay.poles_for(dynamics, task.cost.horizon, None)
    adjoint, bound = decay.unstable_subspace(dynamics.adjoint, poles, rate, locked, _STEPS, report)
    if bound > decay.CHANCE:
        warnings.warn(
            f"It could not be shown that the basis holds every mode that grows faster than "
            f"{rate:.3g}: {decay.shortfall(bound, _STEPS)} If the cost barely sees such a mode, "
            "the solution lacks it. A shorter horizon makes the test easier.",
            stacklevel=2,
        )
    if adjoint.size == locked.shape[1]:
        return known
    direct = decay.unstable_subspace(dynamics, poles, rate, locked[:, :0], _STEPS, report)
    if not len((modes := search.confirmed(dynamics, direct.modes, rate)).T):
        return known
    if not is_observable(task, dynamics, modes):
        return known
    states = np.hstack([known.states, adjoint.columns, *[modes.X.columns] * task.cost.whole_state])
    return known._replace(states=states, rates=np.r_[known.rates, np.linalg.eigvals(modes.T).real])


def _observable(task: Task, dynamics: Dynamics, modes: Modes) -> bool:
    """Tell whether some modes of A enter P at all within a finite horizon.

    A value of the cost's functionals below `hautus.HIDDEN` may come from the error of the modes.
    It is then taken again after a step of inverse iteration.
    """

    def seen(X: Basis) -> float:
        return largest(dynamics.comm, hautus.cost_functionals(task, dynamics, X))

    if task.interpolation is not None or (value := seen(modes.X)) >= hautus.HIDDEN:
        return True
    return value >= hautus.CANCELLED and seen(search.refined(dynamics, modes)) >= hautus.CANCELLED


def _observable_with_cross_terms(task: Task, dynamics: Dynamics, modes: Modes) -> bool:
    """Tell the same of modes of A − B R⁻¹Nᵀ, whose weight Q − N R⁻¹Nᵀ may have cancelled."""
    if task.interpolation is not None:
        return True
    model, k = Projector(task, modes.X)(), modes.X.size
    C, W, weight = (rounded_at(X, 0.0) for X in (model.C, model.W, model.Q))
    Q, terms = rounded(model.equation(0.0).Q)[:k, :k], C.T @ W @ C + weight
    seen = np.linalg.norm(Q) > hautus.CANCELLED * np.linalg.norm(terms)
    return bool(largest(dynamics.comm, seen or rounded(model.start)[:k, :k].any()))
