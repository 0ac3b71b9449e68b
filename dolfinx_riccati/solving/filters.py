"""Solve for a Kalman filter, with its drifts in units that let one tolerance cover x and d."""

import warnings

import numpy as np

from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.duality import FilterProblem
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.solving.request import Request, solve
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

# A solve stands if no unit should change by more than this factor. There are up to so many.
_BALANCED, _ROUNDS = 4.0, 12
# If one fails in the first units, another to this tolerance looks for better ones.
_ROUGH = 1e-3


def solve_filter(problem: FilterProblem, request: Request) -> tuple[Result, Sensing]:
    """Return the solved dual problem, and the sensing that it belongs to. Collective."""
    if problem.sensing.space is None:
        return solve(problem.equation(), request), problem.sensing
    for attempt in range(_ROUNDS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result, final = solve(problem.equation(), request), True
            except ConvergenceError:
                if attempt or request.rtol >= _ROUGH:
                    raise
                result, final = solve(problem.equation(), request._replace(rtol=_ROUGH)), False
        factors = _imbalance(result, problem.sensing)
        if final and np.all(np.abs(np.log(factors)) <= np.log(_BALANCED)):
            for warning in caught:  # those of the other solves do not concern the result
                warnings.warn(warning.message, stacklevel=3)
            return result, problem.sensing
        units = problem.sensing.border.units * factors
        problem = problem._replace(sensing=problem.sensing.in_units(units))
    raise ConvergenceError(
        f"After {_ROUNDS} solves, the drifts and the state could not be weighed so that rtol "
        "covers both. Try a less extreme drift_intensity."
    )


def _imbalance(result: Result, sensing: Sensing) -> Array:
    """Return the factors that give each drift the variance of x, or else a gain of the same size.

    With `state_noise` only the gain has been computed.
    """
    border, T = sensing.border, result.task.cost.horizon
    basis, core = result.evolution.at(T)
    covariance = core[:-1, :-1]
    if result.task.cost.whole_state:
        basis, law = result.evolution.feedback(0.0, T)
        covariance = law[:-1] @ result.task.equation.inputs(0.0).R @ law[:-1].T
    rows = border.units[:, None] * border.drifts(basis.columns)
    floor = EPS * np.trace(covariance) or 1.0
    of_drifts = np.maximum(np.einsum("ij,jk,ik->i", rows, covariance, rows), floor)
    if not largest(border.comm, border.cut(basis.columns) @ covariance):  # no noise reaches x
        return np.ones(border.count)
    of_state = max(np.trace(covariance) - of_drifts.sum(), floor)
    return border.comm.bcast(np.sqrt(of_state / of_drifts))
