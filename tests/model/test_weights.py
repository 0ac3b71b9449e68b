"""Feedthrough, cross terms and targets."""

import math

import numpy as np
import pytest
import scipy.linalg as la

import dolfinx_riccati as dr
from support.common import assert_close, assert_raises_everywhere, once
from support.dense import definite, random_problem, rod

core, both_routes = pytest.mark.core, pytest.mark.usefixtures("both_routes")


def crossed(name, n=5):
    d, random = random_problem(8, n), np.random.default_rng(9)
    D, Q = random.standard_normal((3, 2)), definite(random, n)
    seen, anywhere = 0.3 * d.C.T @ d.W[:, :2], 0.15 * random.standard_normal((n, 2))
    wave = np.cos(np.arange(n))
    return {
        "feedthrough": d.but(D=D),
        "cross term": d.but(N=seen),
        "both, driven": d.but(D=0.3 * D, N=0.5 * seen, r=np.array([1.0, 0, -2]), f=wave),
        "whole state": d.but(D=D, N=anywhere, Q=Q, QT=Q),
        "target": d.but(N=anywhere, Q=Q, QT=2 * Q, target=wave),
        "moving target": d.but(
            D=D,
            Q=Q,
            QT=Q,
            target=lambda t: np.cos(np.arange(n) + 3 * t) + (t > 0.4) * wave,
            r=lambda t: np.array([abs(t - 0.7), 1.0, 0.0]),
            f=lambda t: np.sin(5 * t) * wave,
        ),
    }[name]


NAMES = ("feedthrough", "cross term", "both, driven", "whole state", "target", "moving target")


@pytest.mark.thinned(7)
@core
@both_routes
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.exhaustive
def test_gains_and_costs_agree_with_an_ode_solve(name):
    d, x0 = crossed(name), np.linspace(1, 2, 5)
    solution, times = d.problem().solve(), (0.0, 0.39, 0.41, 0.98, 1.0)
    exact = once(lambda: list(map(d.integrate(), 1 - np.array(times))))
    controller = solution.controller()
    gains = [d.gain(t, P) for t, (P, _, _) in zip(times, exact, strict=True)]
    pushes = [d.feedforward(t, q) for t, (_, q, _) in zip(times, exact, strict=True)]
    assert_close([controller.gain(t) for t in times], gains, 1e-7)
    assert_close([controller.feedforward(t) for t in times], pushes, 1e-7)
    P, q, c = exact[0]
    assert_close(solution.cost(x0), x0 @ d.M @ P @ d.M @ x0 + 2 * q @ x0 + c, 1e-7)


@core
@both_routes
@pytest.mark.parametrize("name", ["feedthrough", "cross term", "whole state"])
def test_the_infinite_horizon_agrees_with_scipy(name):
    d = crossed(name).but(T=math.inf, QT=None)
    d = d.but(A=d.A + d.M)
    (R, N), Q = d.input_terms(0.0), d.C.T @ d.W @ d.C + (0 if d.Q is None else d.Q)
    inverse = la.inv(d.M)
    X = la.solve_continuous_are(inverse @ d.A, inverse @ d.B, (Q + Q.T) / 2, (R + R.T) / 2, s=N)
    P = inverse @ X @ inverse
    solution = d.problem().solve()
    assert_close(solution.controller().gain(0.0), d.gain(0.0, P), 1e-7)
    assert_close(solution.cost(np.ones(5)), (d.M @ P @ d.M).sum(), 1e-7)


@pytest.mark.thinned(5)
@pytest.mark.parametrize("T", [1.0, math.inf])
@pytest.mark.parametrize("whole_state", [False, True])
@pytest.mark.usefixtures("sparse_only")
def test_a_basis_that_is_far_from_complete(T, whole_state):
    d = rod(200, diffusion=0.2, speed=0.5).but(T=T, D=np.array([[0.7, -0.2]]))
    if whole_state:
        d = d.but(Q=d.M, N=0.5 * d.M @ np.sin(np.outer(np.linspace(0, 1, 200), [3, 7])))
    solution, x0 = d.problem().solve(), np.cos(np.linspace(0, 5, 200))
    P = once(lambda: d.without_cross_terms().closed_form()(T))
    assert_close(solution.controller().gain(0.0), d.gain(0.0, P), 1e-7)
    assert_close(solution.cost(x0), x0 @ d.M @ P @ d.M @ x0, 1e-7)
    assert solution.basis_size < 150


@both_routes
@pytest.mark.parametrize("engine", ["subspace", pytest.param("stepwise", marks=core)])
@pytest.mark.parametrize("name", NAMES[:2])
def test_a_splitting_moves_the_cross_terms_into_its_linear_flow(name, engine):
    d = crossed(name)
    solution, P = (
        d.problem().solve("lie", 3, engine=engine),
        d.without_cross_terms().splitting("lie", 3),
    )
    assert_close(solution.at(1.0).to_dense(), P, 1e-7)
    assert_close(solution.controller().gain(0.0), d.gain(0.0, P), 1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("sparse_only")
def test_both_engines_converge_when_the_feedthrough_varies():
    d, x0 = crossed("both, driven", n=3), np.ones(3)
    d = d.but(D=lambda t, D=d.D: (1 + t) * D)
    solutions = [d.problem().solve("strang", n, 1e-7, engine="subspace") for n in (4, 32, 64)]
    errors = np.array([solution.cost(x0) for solution in solutions[1:]]) - d.least_cost(x0)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    stepped = d.problem().solve("strang", 4, 1e-7, engine="stepwise")
    assert_close(stepped.cost(x0), solutions[0].cost(x0), 1e-6)
    assert_close(stepped.controller()(0.25, x0), solutions[0].controller()(0.25, x0), 1e-6)


@pytest.mark.parametrize("name", ["both, driven", "target"])
@pytest.mark.slow
def test_the_simulated_cost_converges_and_is_least(name):
    problem, x0 = crossed(name).problem(), np.linspace(1, 2, 5)
    solution = problem.solve()
    controller, least = solution.controller(), solution.cost(x0)
    errors = [dr.simulate(problem, x0, controller, n).cost - least for n in (20, 40)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)
    for nudge in 0.3, -0.3:
        run = dr.simulate(problem, x0, lambda t, x, d=nudge: controller(t, x) + d, 20)
        assert run.cost > least + 5 * abs(errors[0])


@pytest.mark.slow
@core
@pytest.mark.usefixtures("sparse_only")
def test_one_call_gives_the_costs_of_many_states():
    d = rod(100, m=1)
    d, states = d.but(Q=d.M), np.cos(np.outer([0.0, 2.0, 9.0], np.linspace(0, 1, 100)))
    solution, P = d.problem().solve(), once(lambda: d.closed_form()(1.0))
    expected = np.diag(states @ d.M @ P @ d.M @ states.T)
    assert_close(solution.cost(states) / expected, np.ones(3), 1e-7)
    assert_close(solution.cost([states[1]]), expected[1:2], 1e-7)
    assert solution.cost([]).shape == (0,)


@core
def test_a_cost_that_is_not_semidefinite_is_refused_by_name():
    d = rod(30, m=1)
    unseen = d.M @ np.ones((30, 1))
    for valid, invalid in [
        (d.but(N=d.C.T), d.but(N=1.001 * d.C.T)),
        (d.but(N=0.5 * d.C.T), d.but(N=0.5 * d.C.T + 1e-3 * unseen)),
        (d.but(Q=d.M, C=0 * d.C, N=unseen), d.but(Q=d.M, C=0 * d.C, N=1.05 * unseen)),
        (d.but(N=d.C.T, R=lambda t: 1 + t), d.but(N=d.C.T, R=lambda t: 1.5 - t)),
    ]:
        valid.problem()
        assert_raises_everywhere(
            ValueError, "cross_weight makes the cost indefinite", invalid.problem
        )


def test_bad_terms_are_refused():
    d = random_problem(0, n=4)
    for match, changes in [
        ("feedthrough has shape", {"D": np.ones((2, 3))}),
        ("cross_weight has", {"N": np.zeros((4, 3))}),
        ("target needs a state_weight", {"target": np.ones(4)}),
        ("target has shape", {"target": np.ones(3), "Q": np.eye(4)}),
        ("function of time for target", {"target": lambda t: np.ones(4), "Q": d.M, "T": math.inf}),
    ]:
        assert_raises_everywhere(ValueError, match, d.but(**changes).problem)


@pytest.mark.thinned(3)
@pytest.mark.core
@pytest.mark.parametrize("T", [1.0, math.inf])
@pytest.mark.usefixtures("both_routes")
def test_a_feedthrough_can_carry_the_whole_weight_on_the_inputs(T):
    d = random_problem(3).but(R=np.zeros((2, 2)), D=np.array([[0.0, 0], [1, 0.5], [0, 2]]), T=T)
    P = d.without_cross_terms().closed_form()(T) if math.isinf(T) else d.integrate()(T)[0]
    assert_close(d.problem().solve().controller().gain(0.0), d.gain(0.0, P), 1e-7)
    singular = d.but(D=np.outer([1.0, 2, 3], [1, -1]))
    assert_raises_everywhere(ValueError, "the whole weight R . Dᵀ W D on u", singular.problem)
    assert_raises_everywhere(ValueError, "positive semidefinite", d.but(R=-1e-3).problem)
