"""The infinite horizon."""

import math

import numpy as np
import pytest
import scipy.linalg as la

import dolfinx_riccati as dr
from support.common import REFERENCE, assert_close, assert_raises_everywhere, once, rail_file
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


def with_hidden_mode(blind, rate):
    d = rod(50, diffusion=0.1, speed=0.3)
    values, left, right = la.eig(d.A, d.M, left=True)
    i = np.argmax(values.real)
    w, v = left[:, i].real, right[:, i].real
    hidden = {"B": d.B - np.outer(w, w @ d.B) / (w @ w), "C": d.C - np.outer(d.C @ v, v) / (v @ v)}
    return d.but(A=d.A + (rate - values[i].real) * d.M, T=math.inf, **{blind: hidden[blind]})


def assert_stabilising(d):
    A, B, (R, N) = la.solve(d.M, d.A), la.solve(d.M, d.B), d.input_terms(0.0)
    Q = d.C.T @ d.W @ d.C + (0 if d.Q is None else d.Q)
    K = once(lambda: la.solve(R, B.T @ la.solve_continuous_are(A, B, (Q + Q.T) / 2, R, s=N) + N.T))
    assert_close(d.problem().solve().controller().gain(0.0), K, 1e-7)


@pytest.mark.parametrize(
    ("blind", "match", "rate"),
    [
        ("B", "cannot be stabilised", 0.0),
        ("B", "cannot be stabilised", 2.0),
        ("C", "neither grows nor decays is invisible to the cost", 0.0),
    ],
)
@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_hidden_modes_are_reported(blind, match, rate):
    problem = with_hidden_mode(blind, rate).problem()
    assert_raises_everywhere(dr.ConvergenceError, match, problem.solve)


@pytest.mark.parametrize("weight", [0.0, 1.0])
@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_an_unstable_mode_that_the_cost_misses_is_stabilised(weight):
    assert_stabilising(with_hidden_mode("C", 2.0).but(W=weight * np.eye(1)))


@pytest.mark.thinned(3)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("both_routes")
def test_unseen_modes_are_stabilised_whichever_way_rounding_falls(seed):
    random, d = np.random.default_rng(seed), random_problem(seed, n=14).but(T=math.inf)
    A = la.block_diag([[0.3, 30], [-30, 0.3]], 10.0**seed / 1e3, -np.diag(np.geomspace(1, 1e3, 11)))
    A[:3, 3:], d.C[:, :3], U = random.standard_normal((3, 11)), 0.0, la.qr(d.A)[0]
    assert_stabilising(d.but(A=U.T @ A @ U, C=d.C @ U, M=np.eye(14)))


@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_a_perfect_square_with_an_unstable_zero_is_stabilised():
    """The law u = 300 y costs nothing, and makes the rod unstable."""
    d = rod(70, m=1).but(T=math.inf)
    assert la.eigvals(d.A + 300 * d.B @ d.C, d.M).real.max() > 1
    assert_stabilising(d.but(W=9e4 * np.eye(1), N=-300 * d.C.T))


@pytest.mark.usefixtures("both_routes")
def test_one_input_cannot_hold_a_repeated_unstable_mode():
    system = dr.System.from_matrices(
        np.diag([1.0, 1.0, *-np.arange(1.0, 30)]), np.ones(31), np.eye(31)[:2]
    )
    assert_raises_everywhere(
        dr.ConvergenceError, "stabilised", dr.RiccatiProblem(system, math.inf).solve
    )


@pytest.mark.usefixtures("both_routes")
def test_a_hidden_oscillation_is_stabilised_if_it_grows_and_reported_if_it_lasts():
    d = rod(60).but(T=math.inf)
    B, C = np.vstack([d.B, np.eye(2)]), np.pad(d.C, ((0, 0), (0, 2)))
    d = d.but(A=la.block_diag(d.A, [[0, 80], [-80, 0]]), B=B, C=C, M=la.block_diag(d.M, np.eye(2)))
    assert_raises_everywhere(dr.ConvergenceError, "is invisible", d.problem().solve)
    assert_stabilising(d.but(A=d.A + np.diag([0.0] * 60 + [0.5] * 2)))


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
