"""The least cost from a state, without the cancellation of a large offset such as 293 K."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.subspace import driver, goals, krylov, stability, whole
from dolfinx_riccati.subspace.interface import Evolution, Result, Task
from dolfinx_riccati.subspace.projected import Projected
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

# A cost below this fraction of the terms that cancel in it is zero within rounding.
_NOTHING = 100 * EPS


class _Value(NamedTuple):
    cost: float
    #: The size of the terms that add up to the cost.
    terms: float


def least_cost(result: Result, moments: Array) -> float:
    """Return the least cost from the state with the moments M x̂. Collective.

    Where it is the small difference of large terms, the problem is solved again for the
    deviation from that state, whose cost is one entry of the core.
    """
    task, evolution = result.task, result.evolution
    if task.cost.whole_state and not evolution.costs_for_ever:
        evolution = _along_paths(task, moments, 0.0)
    first = _value(task, evolution, moments)
    harmless = max(goals.MAX_CANCELLATION, task.settings.rtol / max(evolution.error.solution, EPS))
    if task.plant.space.comm.bcast(first.terms <= harmless * first.cost):
        return first.cost
    state, floor = task.plant.dynamics().mass_solve(moments), _NOTHING * first.terms
    moved = dataclasses.replace(task, plant=task.plant.about(state), cost=task.cost.about(state))
    try:
        if evolution.march is not None:
            again = evolution.march(moved)
        elif task.cost.whole_state:
            again = _along_paths(moved, 0 * moments, floor)
        else:
            again = _at_rest(moved, evolution.at(task.cost.horizon).basis.columns, floor)
    except ConvergenceError as error:
        warnings.warn(
            f"The cost {first.cost:.3g} is the difference of terms of size {first.terms:.3g}, and "
            f"is known to {evolution.error.solution:.0e} of those. {error}",
            stacklevel=3,
        )
        return first.cost
    return _value(moved, again, 0 * moments).cost


def _value(task: Task, evolution: Evolution, moments: Array) -> _Value:
    if evolution.costs_for_ever:
        return _Value(math.inf, math.inf)
    basis, core = evolution.at(task.cost.horizon)
    z = np.append(basis.inner(moments), 1.0)
    return _Value(max(float(z @ core @ z), 0.0), goals.terms_of(z, core))


def _along_paths(task: Task, moments: Array, floor: float) -> Projected:
    """Solve a whole-state problem on a basis for the optimal paths from one state."""

    def sparse(task: Task) -> Projected:
        with task.dynamics(2) as dynamics:
            unstable, _ = stability.growing_modes(task, dynamics)
            goal = goals.LeastCost(task.plant, task.cost, dynamics, moments, floor)
            return krylov.solve(task, dynamics, goal, unstable)

    return driver.sparse_or_dense(
        task, sparse, lambda task: whole.solve(task, goals.CostFrom(moments, floor))
    )


def _at_rest(task: Task, known: Array, floor: float) -> Projected:
    """Solve for the cost from the origin, starting from a basis that holds P."""

    def sparse(task: Task) -> Projected:
        with task.dynamics(task.plant.outputs) as dynamics:
            goal = goals.CostAtRest(task.plant, task.cost, dynamics, floor)
            return krylov.solve(task, dynamics, goal, known)

    measure = goals.CostFrom(np.zeros(task.plant.f.latest.shape), floor)
    return driver.sparse_or_dense(task, sparse, lambda task: whole.solve(task, measure))
