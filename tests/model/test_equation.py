import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dolfinx_riccati as dr
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.model.equation import LyapunovEquation
from dolfinx_riccati.model.terms import Signal
from dolfinx_riccati.subspace import driver
from dolfinx_riccati.subspace.interface import Settings, Task
from dolfinx_riccati.support.handles import inner
from support.common import COMM

pytestmark = pytest.mark.core
N = 40
X = np.linspace(0, 1, N + 2)[1:-1]
M = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (N, N)).toarray() / (6 * (N + 1))
B = M @ np.column_stack([np.exp(-20 * (X - 0.3) ** 2), np.exp(-20 * (X - 0.6) ** 2)])
C = (M @ np.column_stack([X, np.cos(5 * X)])).T
SIGNATURE = np.array([1.0, -1.0])


def matrix(wind, reaction):
    stencil = sp.diags([N + 1 + wind, -2.0 * (N + 1), N + 1 - wind], [-1, 0, 1], (N, N))
    return stencil.toarray() + reaction * M


def equation_of(A, horizon=math.inf, **more):
    system = dr.System.from_matrices(sp.csr_array(A), B, C, sp.csr_array(M), comm=COMM)
    return inner(dr.RiccatiProblem(system, horizon, output_weight=1e3, **more))


def game(equation, R):
    cost = replace(equation.cost, R=Signal.given(equation.plant.space.comm, R))
    return replace(equation, cost=cost, signature=SIGNATURE)


def dense(solution, equation, s=math.inf):
    basis, core = solution.at(s)
    V = equation.plant.space.gather(basis.columns)
    return V @ core[:-1, :-1] @ V.T


def solve(equation):
    return driver.solve(Task.of(equation, Scheme(math.inf), Settings(1e-9)))


def reference(A, R, cross=None):
    """SciPy's stabilising solution, as P."""
    F, G = la.solve(M, A), la.solve(M, B)
    return la.solve(M, la.solve(M, la.solve_continuous_are(F, G, 1e3 * C.T @ C, R, s=cross)).T)


@pytest.mark.slow
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize(("wind", "reaction", "crossed"), [(0, 0, 0), (2, 20, 0), (1, 0, 1)])
def test_a_signature_gives_the_solution_for_an_indefinite_weight(wind, reaction, crossed):
    A, R, cross = matrix(wind, reaction), np.diag([1.0, -16.0]), 0.5 * C.T if crossed else None
    equation = game(equation_of(A, cross_weight=cross), R)
    expected = reference(A, R, cross)
    assert la.norm(expected - reference(A, abs(R), cross)) > 1e-3 * la.norm(expected)
    assert la.norm(dense(solve(equation), equation) - expected) < 1e-8 * la.norm(expected)


@pytest.mark.usefixtures("both_routes")
@pytest.mark.slow
def test_a_game_without_a_value_is_refused():
    A, R = matrix(0, 15), np.diag([1.0, -1.0])
    values = la.eigvalsh(reference(A, R))
    assert values[0] < -values[-1]  # a stabilising solution exists, but is indefinite
    for weight in R, np.diag([1.0, -0.5]):  # the second has no stabilising solution at all
        with pytest.raises(dr.ConvergenceError, match="No semidefinite stabilising"):
            solve(game(equation_of(A), weight))


def test_a_signature_that_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="signs"):
        game(equation_of(matrix(0, 0)), np.eye(2))


@pytest.mark.usefixtures("both_routes")
def test_the_disturbance_does_not_count_as_an_actuator():
    A, loads = sp.diags(1 - np.arange(N) ** 2 * 2.0), np.tril(np.ones((N, 2)), -1)
    loads[0, 1] = 1e3
    system = dr.System.from_matrices(A, loads, np.ones((1, N)), comm=COMM)
    with pytest.raises(dr.ConvergenceError, match="cannot be stabilised"):
        solve(game(inner(dr.RiccatiProblem(system, math.inf)), np.diag(SIGNATURE)))


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("horizon", [0.1, math.inf])
def test_solve_lyapunov_gives_the_gramian(horizon):
    A, W, settings = matrix(2, 0), np.diag([1.0, 3.0]), Settings(1e-9)
    plant, F = (equation := equation_of(A)).plant, la.solve(M, A)
    expected = la.solve_continuous_lyapunov(F.T, -C.T @ W @ C)
    if math.isfinite(horizon):
        expected -= la.expm(horizon * F).T @ expected @ la.expm(horizon * F)
    with blocks.temporary(plant.A(0.0).with_solvers(settings.options, 2)) as dynamics:
        gramian = LyapunovEquation(plant, dynamics, plant.C(0.0), W)
        P = dense(driver.solve_lyapunov(gramian, horizon, settings), equation, horizon)
    assert la.norm(M @ P @ M - expected) < 1e-8 * la.norm(expected)


def test_an_operator_outlives_the_solvers_of_its_update():
    plant = equation_of(A := matrix(2, 0)).plant
    load = plant.B(0.0)
    with blocks.temporary(plant.A(0.0).with_solvers(Settings(1e-9).options, 2)) as dynamics:
        dynamics.adjoint.solve(3.0, load, 1e-13)
        dynamics.updated(load, load).destroy()
        state = plant.space.gather(dynamics.adjoint.solve(3.0, load, 1e-13)[1])
    assert np.allclose(state, la.solve(3.0 * M - A.T, B), 1e-10, 0.0)
