"""The least cost from a state, without the cancellation of a large offset such as 293 K."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import driver, goals, iteration, whole
from dolfinx_riccati.subspace.interface import Evolution, Result, Task
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

# A cost below this fraction of the terms that cancel in it is zero within rounding.
_ROUNDING = 100 * EPS


class _Values(NamedTuple):
    costs: Array
    #: |z|ᵀ |Y| |z|, the size of the terms of each cost. Then ‖P‖ ‖x‖² + |constant|, with the larger
    #: ‖P‖ of both ends of the horizon, to which the error of P refers.
    terms: Array
    bounds: Array


def least_costs(result: Result, moments: Array) -> Array:
    """Return the least cost from each state whose moments M x̂ are a column. Collective.

    Where one is the small difference of large terms, the problem is solved again for the
    deviation from that state, whose cost is one entry of the core.
    """
    task, evolution, comm = result.task, result.evolution, result.task.plant.space.comm
    if evolution.costs_for_ever:
        return np.full(moments.shape[1], math.inf)
    known, rtol = evolution.at(task.cost.horizon).basis.columns, task.settings.rtol
    values = _values(task, evolution, moments)
    error = max(evolution.error.solution, EPS)
    if task.cost.whole_state:
        exact = np.all(error * values.bounds <= rtol * np.abs(values.costs))
        if not comm.bcast(exact and known.shape[1] == task.plant.A(0.0).size):
            evolution = _from_states(task, moments, 0.0, known)
            values, error = _values(task, evolution, moments), max(evolution.error.solution, EPS)
    # Over an infinite horizon, large terms can also hide that cost accrues for ever.
    harmless = max(goals.MAX_CANCELLATION, rtol / error * math.isfinite(task.cost.horizon))
    costs = values.costs.copy()
    for j in comm.bcast(np.flatnonzero(values.terms > harmless * np.abs(costs))):
        try:
            costs[j] = _about_itself(result, moments[:, [j]], _ROUNDING * values.terms[j], known)
        except ConvergenceError as failure:
            warnings.warn(
                f"The cost {costs[j]:.3g} is the difference of terms of size "
                f"{values.terms[j]:.3g}, and is known to {error:.0e} of those. {failure}",
                stacklevel=3,
            )
    return costs if task.cost.signed else np.maximum(costs, 0.0)


def _values(task: Task, evolution: Evolution, moments: Array) -> _Values:
    basis, Y = evolution.at(task.cost.horizon)
    Z = goals.coordinates(basis, moments)
    peak = max(np.linalg.norm(X[:-1, :-1]) for X in (Y, evolution.at(0.0).core))
    bounds = peak * np.sum(Z[:-1] ** 2, axis=0) + abs(Y[-1, -1])
    return _Values(goals.forms(Z, Y), goals.forms(np.abs(Z), np.abs(Y)), bounds)


def _about_itself(result: Result, moments: Array, floor: float, known: Array) -> float:
    task = result.task.about(result.task.plant.A(0.0).mass_solve(moments))
    march = result.evolution.march
    again = march(task) if march else _from_states(task, 0 * moments, floor, known)
    return math.inf if again.costs_for_ever else float(again.at(task.cost.horizon).core[-1, -1])


def _from_states(task: Task, moments: Array, floor: float, known: Array) -> SubspaceSolution:
    """Grow a basis that holds P, or the gains, until it gives the costs from some states too.

    Unless the cost is on the whole state, that must be the origin alone.
    """

    def sparse(task: Task) -> SubspaceSolution:
        def attempt(dynamics: Dynamics, way: iteration.Way) -> SubspaceSolution:
            if task.cost.whole_state:
                return way(task, dynamics, goals.LeastCost(task, dynamics, moments, floor), known)
            return way(task, dynamics, goals.CostAtRest(task, dynamics, floor), known)

        with task.dynamics(2 if task.cost.whole_state else task.plant.outputs) as dynamics:
            return iteration.on_a_basis(task, dynamics, attempt)

    measure = goals.CostFrom(moments, floor)
    return driver.sparse_or_dense(task, sparse, lambda task: whole.solve(task, measure))
