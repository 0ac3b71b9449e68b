"""Solve for a Kalman filter, with its drifts in units that let one tolerance cover x and d."""

import warnings

import numpy as np

from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.model.duality import FilterProblem
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.solving.request import Request, solve
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import EPS, Array

# Solves to this tolerance find the units. They are repeated up to so many times, until the units
# change by less than this factor.
_ROUGH, _ROUNDS, _SETTLED = 1e-3, 4, 30.0


def solve_filter(problem: FilterProblem, request: Request) -> tuple[Result, Sensing]:
    """Return the solved dual problem, and the sensing that it belongs to. Collective."""
    if problem.sensing.space is not None:
        with together(problem.sensing.space.comm):
            rough = request._replace(
                rtol=max(checks.tolerance(request.rtol), _ROUGH), progress=None
            )
        for _ in range(_ROUNDS):
            with warnings.catch_warnings():  # the last solve repeats those that hold
                warnings.simplefilter("ignore")
                factors = _imbalance(solve(problem.equation(), rough), problem.sensing)
            units = problem.sensing.border.units * factors
            problem = problem._replace(sensing=problem.sensing.in_units(units))
            if np.all(np.abs(np.log(factors)) < np.log(_SETTLED)):
                break
    return solve(problem.equation(), request), problem.sensing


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
    return border.comm.bcast(
        np.sqrt(max(np.trace(covariance) - of_drifts.sum(), floor) / of_drifts)
    )
