"""Solves that begin from the basis of an earlier one."""

import math

import numpy as np
import pytest

import dolfinx_riccati as dr
from dolfinx_riccati.linalg.solvers import LinearSolver
from support.common import assert_close, assert_raises_everywhere
from support.dense import rod

HEAT = rod(80).but(C=rod(80).C * [[1.0], [0.0]] + np.eye(2, 80, 9) * [[0.0], [1.0]])
HEAT = HEAT.but(W=np.diag([1.0, 1e-14]))
CHANGES = {
    "cheaper control": {"R": 1e-6 * np.eye(2)},
    "an output that was faint": {"W": np.eye(2)},
    "another terminal row": {"G": np.eye(1, 80, 70)},
    "a longer horizon": {"T": math.inf},
    "the whole state": {"Q": HEAT.M},
}


@pytest.mark.thinned(5)
@pytest.mark.usefixtures("sparse_only")
@pytest.mark.parametrize("speed", [0.0, 5.0])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.core] * ("faint" in name)) for name in CHANGES]
)
def test_the_tolerance_holds_whatever_has_changed(name, speed):
    first = HEAT.but(A=rod(80, speed=speed).A)
    second, system = first.but(**CHANGES[name]), first.system()
    solution = second.problem(system).solve(start=first.problem(system).solve())
    P = second.closed_form()(second.T)
    assert_close(solution.controller().gain(0.0), second.gain(0.0, P), 1e-7)
    if second.Q is None:
        scale = max(second.norm(P), solution.at(0.0).norm())
        assert second.norm(solution.at(second.T).to_dense() - P) <= 1e-7 * scale


@pytest.mark.usefixtures("sparse_only")
def test_a_series_factorises_once_more_and_keeps_its_basis_small(monkeypatch):
    system, set_up, calls = HEAT.system(), LinearSolver._set_up, []
    solution = HEAT.problem(system).solve()
    size = solution.basis_size
    monkeypatch.setattr(LinearSolver, "_set_up", lambda self: calls.append(self) or set_up(self))
    for weight in np.geomspace(1, 1e-2, 12):
        solution = HEAT.but(R=weight * np.eye(2)).problem(system).solve(start=solution)
    assert len(calls) < 12 and solution.basis_size < 1.5 * size


def test_a_filter_starts_from_a_filter_and_from_nothing_else():
    problem = rod(10).problem()
    filtering = dr.KalmanProblem(problem.system)
    first = filtering.solve(poles=[1.0, 30.0, 900.0])
    assert_close(filtering.solve(start=first).gain(0.0), first.gain(0.0), 1e-7)
    assert_raises_everywhere(TypeError, "must be a Solution", lambda: problem.solve(start=first))
    other = rod(10).problem().solve()
    assert_raises_everywhere(ValueError, "same System", lambda: problem.solve(start=other))
