"""Costs on the whole state."""

import math

import numpy as np
import pytest
import scipy.sparse
import ufl

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere, once
from support.dense import random_problem, rod


def weighted(name):
    d = rod(150, m=1) if name == "everywhere" else rod(150, diffusion=0.1, speed=1.0, m=1)
    right = 1.0 * (np.arange(150) > 75)
    part, d = d.M * np.outer(right, right), d.but(C=0 * d.C, G=0 * d.G)
    return {
        "everywhere": d.but(Q=d.M),
        "subdomain": d.but(Q=part),
        "terminal": d.but(Q=0.1 * d.M, QT=part),
        "infinite": d.but(A=d.A + 5 * d.M, Q=part, T=math.inf),
    }[name]


@pytest.mark.thinned(5)
@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        ("everywhere", 1e-8),
        ("subdomain", 1e-5),
        ("subdomain", 1e-9),
        ("terminal", 1e-8),
        ("infinite", 1e-8),
    ],
)
@pytest.mark.usefixtures("sparse_only")
def test_gains_and_cost_agree_with_a_dense_solution(name, rtol):
    d = weighted(name)
    solution = d.problem().solve(rtol=rtol)
    times, x0 = (0.0, 0.5, 0.97, 0.9999), np.cos(5 * np.linspace(0, 1, 150))
    exact = once(lambda: list(map(d.closed_form(), d.T - np.array(times))))
    dual = np.linalg.inv(np.linalg.cholesky(d.M)).T  # gives the L² norm of a gain
    expected = np.array([d.gain(0, P) @ dual for P in exact])
    found = np.array([solution.controller().gain(t) @ dual for t in times])
    assert (
        np.linalg.norm(found - expected, axis=2).max()
        <= 10 * rtol * np.linalg.norm(expected, axis=2).max()
    )
    assert_close(solution.cost(x0), x0 @ d.M @ exact[0] @ d.M @ x0, 10 * rtol)
    assert solution._inner.evolution.basis.size < 150


@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_splitting_with_sparse_weights():
    d = random_problem(2, n=5).but(Q=np.diag([1.0, 0, 2, 0, 3]), QT=np.eye(5))
    problem = dr.RiccatiProblem(
        d.system(), 1.0, d.G, d.R, d.W, *map(scipy.sparse.csr_array, (d.Q, d.QT))
    )
    assert_close(
        problem.solve("strang", 4).controller().gain(0.0), d.gain(0, d.splitting("strang", 4)), 1e-7
    )


@pytest.mark.slow
@pytest.mark.usefixtures("both_routes")
def test_forms_with_wall_values_a_source_and_a_reference():
    def build(comm):
        model = models.standard(models.square(comm, 4), diffusion=0.2)
        model.bcs = [models.dirichlet(model.V, lambda x: np.isclose(x[0], 0), 2.0)]
        v, u = model.a.arguments()
        return model, models.profile(model.V, 5) ** 2 * u * v * ufl.dx, models.load(model.V, 6)

    model, weight, source = build(COMM)
    problem = dr.RiccatiProblem(
        model.system(source=source),
        1.0,
        [source],
        state_weight=weight,
        terminal_weight=weight,
        reference=lambda t: [t],
    )
    x0 = models.profile(model.V, 9)
    model.bcs[0].set(x0.x.array)
    solution = problem.solve()

    @once
    def expected():
        # The wall value becomes one more state, which never changes.
        serial, weight, source = build(models.MPI.COMM_SELF)
        d, K, _ = models.dense_problem(serial)
        g, x = np.zeros(len(K)), models.profile(serial.V, 9).x.array
        serial.bcs[0].set(g)
        E, f = np.column_stack([K, g]), models.vector(source)
        A = np.pad(-K.T @ models.matrix(serial.a) @ E, ((0, 1), (0, 0)))
        M, Q = np.pad(d.M, (0, 1)), E.T @ models.matrix(weight) @ E
        M[-1, -1], C = 1.0, (models.vector(serial.outputs[0]) @ E)[None]
        d = d.but(A=A, M=M, B=np.pad(d.B, ((0, 1), (0, 0))), C=C, G=(f @ E)[None], Q=Q, QT=Q)
        d, z = d.but(f=np.r_[K.T @ f, 0], r=lambda t: np.array([t])), np.r_[K.T @ x, 1]
        P, q, _ = d.integrate()(1.0)
        return d.least_cost(z), -d.B.T @ (P @ M @ z + np.linalg.solve(M, q))

    assert_close(solution.cost(x0), expected[0], 1e-7)
    assert_close(solution.controller()(0.0, x0), expected[1], 1e-7)
    assert_close(dr.simulate(problem, x0, solution.controller(), 50).cost, expected[0], 2e-3)


def test_factors_of_a_full_rank_operator_are_refused():
    solution = random_problem(0, n=4).but(Q=np.eye(4)).problem().solve()
    assert_raises_everywhere(ValueError, "full rank", lambda: solution.at(1.0))


@pytest.mark.parametrize(
    "Q", [-np.eye(4), np.triu(np.ones((4, 4))), np.eye(4) + 2 * np.fliplr(np.eye(4)), np.eye(3)]
)
def test_bad_weights_are_refused(Q):
    assert_raises_everywhere(ValueError, "state_weight", random_problem(0, n=4).but(Q=Q).problem)


@pytest.mark.slow
def test_a_feedforward_that_is_zero_by_symmetry_is_not_refused():
    n = 2001
    x, A = (
        np.linspace(-1, 1, n),
        scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n / 2) ** 2,
    )
    system = dr.System.from_matrices(A, x, source=np.cos(x))
    controller = (
        dr.RiccatiProblem(system, 1.0, state_weight=scipy.sparse.eye(n)).solve().controller()
    )
    assert abs(controller.feedforward(0.0)[0]) < 1e-7 * abs(controller(0.0, x)[0])
