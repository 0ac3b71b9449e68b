"""The infinite horizon."""

import math

import numpy as np
import pytest
import scipy.linalg as la

import dolfinx_riccati as dr
from support.common import REFERENCE, assert_close, assert_raises_everywhere, rail_file
from support.dense import Dense, random_problem, rod


def test_rail_reference():
    P = dr.read_problem(rail_file(371), math.inf).solve().at(math.inf)
    assert_close(P.eigenvalues()[:3], REFERENCE["rail"]["n 371"]["infinite horizon"], 1e-7)


def plants():
    base, insulated, one = random_problem(1, n=10), rod(30), np.eye(1)
    insulated.A[[0, -1], [0, -1]] /= 2
    return {
        "random": base,
        "unstable": base.but(A=base.A + 1.5 * base.M),
        "singular": insulated,
        "reaction": rod(60, reaction=100.0, m=3),
        "transport": rod(60, diffusion=0.05, speed=1.0, reaction=7.0),
        "double integrator": Dense(
            np.eye(2, k=1), np.eye(2)[:, 1:], np.eye(2)[:1], np.eye(2), None, one, one
        ),
    }


@pytest.mark.parametrize("name", plants())
@pytest.mark.usefixtures("both_routes")
def test_agrees_with_scipy(name):
    d = plants()[name].but(T=math.inf)
    solution = d.problem().solve()
    A, B = la.solve(d.M, d.A), la.solve(d.M, d.B)
    Q = d.C.T @ d.W @ d.C
    X = la.solve_continuous_are(A, B, (Q + Q.T) / 2, d.R)
    assert_close(d.M @ solution.at(math.inf).to_dense() @ d.M, X, 1e-7)
    assert la.eigvals(A - B @ solution.controller().gain(123.0)).real.max() < 0
    assert_close(solution.cost(np.ones(len(A))), X.sum(), 1e-7)


@pytest.mark.usefixtures("both_routes")
def test_stable_plant_without_cost_needs_no_control():
    dense = rod(20)
    assert dense.but(C=0 * dense.C, T=math.inf).problem().solve().at(0.0).rank == 0


@pytest.mark.parametrize("rate", [0.0, 2.0])
@pytest.mark.parametrize(
    ("blind", "match"), [("B", "cannot be stabilised"), ("C", "invisible to the cost")]
)
@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_hidden_modes_are_reported(blind, match, rate):
    d = rod(50, diffusion=0.1, speed=0.3)
    values, left, right = la.eig(d.A, d.M, left=True)
    i = np.argmax(values.real)
    w, v = left[:, i].real, right[:, i].real
    hidden = {"B": d.B - np.outer(w, w @ d.B) / (w @ w), "C": d.C - np.outer(d.C @ v, v) / (v @ v)}
    d = d.but(A=d.A + (rate - values[i].real) * d.M, T=math.inf, **{blind: hidden[blind]})
    assert_raises_everywhere(dr.ConvergenceError, match, d.problem().solve)


@pytest.mark.usefixtures("both_routes")
def test_one_input_cannot_hold_a_repeated_unstable_mode():
    system = dr.System.from_matrices(
        np.diag([1.0, 1.0, *-np.arange(1.0, 30)]), np.ones(31), np.eye(31)[:2]
    )
    assert_raises_everywhere(
        dr.ConvergenceError, "stabilised", dr.RiccatiProblem(system, math.inf).solve
    )


@pytest.mark.usefixtures("both_routes")
def test_hidden_oscillation_is_reported():
    d = rod(60)
    A, M = la.block_diag(d.A, [[0.5, 80], [-80, 0.5]]), la.block_diag(d.M, np.eye(2))
    system = dr.System.from_matrices(
        A, np.vstack([d.B, np.eye(2)]), np.pad(d.C, ((0, 0), (0, 2))), M
    )
    assert_raises_everywhere(
        dr.ConvergenceError, "rate 0.5 is invisible", dr.RiccatiProblem(system, math.inf).solve
    )


@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_constant_reference_is_approached_and_costs_for_ever():
    d = rod(20).but(T=math.inf, r=np.array([2.0]), R=1e-3 * np.eye(2))
    problem = d.problem()
    solution = problem.solve()
    response = -d.C @ la.solve(d.A, d.B)
    best = response @ la.solve(response.T @ response + d.R, response.T @ d.r)
    run = dr.simulate(problem, np.zeros(20), solution.controller(), steps=30, duration=6.0)
    assert_close(run.outputs[-1], best, 1e-6)
    assert solution.cost(np.zeros(20)) == math.inf


@pytest.mark.usefixtures("both_routes")
def test_reference_that_is_free_to_hold_has_a_finite_cost():
    problem = dr.RiccatiProblem(
        dr.System.from_matrices([[0.0]], [1.0], [1.0]), math.inf, reference=3.0
    )
    assert_close(problem.solve().cost([1.0]), (3.0 - 1.0) ** 2, 1e-10)


def test_arguments_that_need_an_end_are_refused():
    system = random_problem(0, n=3).system()
    for match, call in [
        ("terminal", lambda: dr.RiccatiProblem(system, math.inf, terminal=np.ones((1, 3)))),
        ("constant", lambda: dr.RiccatiProblem(system, math.inf, reference=lambda t: np.ones(3))),
        ("exact", lambda: dr.RiccatiProblem(system, math.inf).solve("lie", 4)),
    ]:
        assert_raises_everywhere(ValueError, match, call)
