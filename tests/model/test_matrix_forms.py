"""Plants from matrices as other codes write them: any regular mass, Dirichlet rows, z = (x, u)."""

import math

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dolfinx_riccati as dr
from support.common import assert_close, assert_raises_everywhere, once
from support.dense import Dense, random_problem, rod

core, both_routes = pytest.mark.core, pytest.mark.usefixtures("both_routes")


def stationary_gain(A, B, Q, R, N=None):
    N = 0 * B if N is None else N
    return la.solve(R, B.T @ la.solve_continuous_are(A, B, (Q + Q.T) / 2, R, s=N) + N.T)


def masses():
    """A chain in its two symmetric linearisations, and plants with other regular masses."""
    n, d = 8, random_problem(2, n=5)
    K, M = -rod(n).A, rod(n).M
    D, Z, B, C = 0.1 * M + 0.01 * K, 0 * K, rod(n).B, np.pad(rod(n).C, ((0, 0), (0, n)))
    return {
        "diag(−K, M)": (la.block_diag(-K, M), np.block([[Z, -K], [-K, -D]]), np.r_[0 * B, B], C),
        "zero diagonal": (np.block([[D, M], [M, Z]]), la.block_diag(-K, M), np.r_[B, 0 * B], C),
        "negative": (-d.M, d.A, d.B, d.C),
        "indefinite": (np.eye(5) + 2 * np.eye(5)[::-1], d.A, d.B, d.C),
        "triangular": (np.eye(5) + 3 * np.eye(5, k=1), d.A, d.B, d.C),
    }


@pytest.mark.slow
@pytest.mark.thinned(7)
@core
@pytest.mark.parametrize("name", masses())
@both_routes
def test_any_regular_mass_gives_the_plant_of_its_inverse(name, folder):
    E, A, B, C = masses()[name]
    n, system = len(A), dr.System.from_matrices(A, B, C, mass=sp.csr_array(E), source=B[:, 0])
    F, Q = np.cos(np.arange(n))[:, None], 0.01 * (np.eye(n) + 1)
    A, B, G, noise = (la.solve(E, X) for X in (A, B, F, la.solve(E, Q).T))
    solution = dr.RiccatiProblem(system, math.inf).solve()
    K = stationary_gain(A, B, C.T @ C, np.eye(2))
    assert_close(solution.controller().gain(0.0), K, 1e-7)
    dr.KalmanProblem(system, disturbances=F, state_noise=Q).solve().save(folder / "filter.npz")
    L = stationary_gain(A.T, C.T, G @ G.T + noise, np.eye(len(C))).T
    assert_close(dr.load(folder / "filter.npz", system).gain(0.0), L, 1e-7)
    plain = Dense(A, B, C, np.eye(n), np.zeros((0, n)), np.eye(2), np.eye(len(C)), 0.3, f=B[:, 0])
    cost = dr.RiccatiProblem(system, 0.3).solve().cost(F[:, 0])
    assert_close(cost, once(lambda: plain.least_cost(F[:, 0])), 1e-7)


@pytest.mark.slow
@core
@pytest.mark.parametrize("diagonal", [-1.0, 1.0, -1e9])
@both_routes
def test_zeroed_rows_of_the_mass_are_dirichlet_conditions(diagonal):
    """The first input is the value at one end, whose derivative acts through the mass."""
    d, inner = rod(12, speed=1.0), slice(1, -1)
    A, M, B = d.A.copy(), d.M.copy(), d.B.copy()
    A[[0, -1]], M[[0, -1]], B[[0, -1]], B[:, 0] = diagonal * np.eye(12)[[0, -1]], 0.0, 0.0, 0.0
    B[0, 0] = -diagonal
    system = dr.System.from_matrices(sp.csr_array(A), B, d.C, mass=sp.csr_array(M))
    # With x̂ = x − lift · u₀ on the inner nodes, no derivative of u₀ is left.
    lift = np.r_[1.0, -la.solve(M[inner, inner], M[inner, 0]), 0.0][:, None] * [1.0, 0.0]
    A, B = (la.solve(M[inner, inner], X[inner]) for X in (A[:, inner], B + A @ lift))
    C, D = d.C[:, inner], d.C @ lift
    K = stationary_gain(A, B, C.T @ C, np.eye(2) + D.T @ D, C.T @ D)
    assert system.dofs == 10
    assert_close(
        dr.RiccatiProblem(system, math.inf).solve().controller().gain(0.0)[:, inner], K, 1e-7
    )


def with_all_states(n=120, mixed=0.0):
    d = rod(n, speed=1.0)
    C, D = sp.eye(n + 2, n, format="csr") / 10, np.eye(n + 2, 2, -n)
    D[:3] = mixed
    return d.but(C=C.toarray(), D=D, W=np.diag(np.linspace(1, 2, n + 2)), T=math.inf), C


@pytest.mark.slow
@core
@pytest.mark.parametrize(("mixed", "weight"), [(0.0, 1.0), (0.0, 0.0), (0.5, 0.0)])
@pytest.mark.usefixtures("sparse_only")
def test_all_states_as_outputs_need_no_larger_basis_than_a_weight_on_the_state(mixed, weight):
    d, C = with_all_states(mixed=mixed)
    system = dr.System.from_matrices(d.A, d.B, C, d.M, feedthrough=d.D)
    solution = dr.RiccatiProblem(system, math.inf, None, weight, np.diag(d.W)).solve(rtol=1e-6)
    (R, N), Q = d.but(R=weight * d.R).input_terms(0.0), d.C.T @ d.W @ d.C
    K = once(lambda: stationary_gain(la.solve(d.M, d.A), la.solve(d.M, d.B), Q, R, N))
    assert_close(solution.controller().gain(0.0), K, 1e-5)
    assert system.outputs == 122 and solution.basis_size < 90


@pytest.mark.slow
@core
def test_all_states_as_outputs_still_give_the_operator_the_readings_and_a_filter(folder):
    (d, C), x0 = with_all_states(100), np.ones(100)
    system = dr.System.from_matrices(d.A, d.B, C, d.M, feedthrough=d.D)
    problem = dr.RiccatiProblem(system, math.inf, output_weight=d.W)
    problem.solve().save(folder / "solution.npz")
    solution = dr.load(folder / "solution.npz", system)
    P = once(lambda: d.without_cross_terms().closed_form()(math.inf))
    assert_close(solution.at(math.inf).to_dense(), P, 1e-7)
    assert_close(solution.cost(x0), x0 @ d.M @ P @ d.M @ x0, 1e-7)
    run = dr.simulate(problem, x0, solution.controller(), 3, duration=0.1)
    assert_close(run.outputs[-1], d.C @ run.state + d.D @ run.controls[-1], 1e-12)
    A, B = la.solve(d.M, d.A), la.solve(d.M, d.B)
    L = once(lambda: stationary_gain(A.T, d.C.T, B @ B.T, np.eye(102)).T)
    assert_close(dr.KalmanProblem(system).solve().gain(0.0), L, 1e-7)
    limited = problem.solve(rtol=1e-4, max_basis=99)
    assert_raises_everywhere(ValueError, "or max_basis=100", lambda: limited.at(math.inf))


@pytest.mark.slow
@core
@both_routes
def test_a_penalty_beyond_double_precision_in_a_stiffness_is_a_support():
    d, inner = rod(14), slice(1, -1)
    K, D, loads = -d.A, 0.2 * d.M - 1e-3 * d.A, d.B + 1.0
    cut = [X[inner, inner] for X in (K, d.M, D)]
    exact = dr.System.second_order(cut[0], loads[inner], d.C[:, inner], (), *cut[1:])
    K[[0, -1], [0, -1]] = 1e30
    system = dr.System.second_order(K, loads, d.C, mass=d.M, damping=D)
    found, expected = (dr.RiccatiProblem(S, math.inf).solve() for S in (system, exact))
    assert system.dofs == 24
    gain = found.controller().gain(0.0)[:, np.r_[1:13, 15:27]]
    assert_close(gain, expected.controller().gain(0.0), 1e-7)
    moved = np.eye(28)[14] * 1e30
    assert dr.System.second_order(K, moved[14:], d.C, mass=d.M, damping=D).dofs == 28
    assert_raises_everywhere(
        ValueError, "moves a support", lambda: dr.KalmanProblem(system, disturbances=moved)
    )
