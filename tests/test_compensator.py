import functools
import math
import pickle

from mpi4py import MPI

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import dolfinx_riccati as dr
from support import filters
from support.common import COMM, ROOT, assert_close, assert_raises_everywhere, data_file
from support.dense import random_problem, rod

RANDOM = np.random.default_rng(2)
SMALL = random_problem(3, n=6).but(T=math.inf, D=RANDOM.standard_normal((3, 2)))
ROD = rod(30, 0.05, 0.5, 2.5).but(T=math.inf)
X0 = RANDOM.standard_normal(6)


def dense(d, noise=0.0, intensity=1.0):
    """Return K, L and the controller of full order."""
    K = d.gain(0.0, d.without_cross_terms().closed_form()(math.inf))
    weights = np.eye(d.B.shape[1]), d.C, intensity * np.eye(len(d.C))
    L = filters.stationary(d.A, d.M, d.B, *weights, noise)[1]
    return K, L, filters.compensator(d, K, L, D=d.D)


def design(d, **filtering):
    problem = d.problem()
    estimator = dr.KalmanProblem(problem.system, **filtering).solve()
    return problem, dr.lqg(problem.solve(), estimator)


@functools.cache
def small_design():
    return design(SMALL)


def response(A, B, C, frequencies=(0.0, 0.3, 3.0, 30.0)):
    return np.array([C @ la.solve(1j * w * np.eye(len(A)) - A, B) for w in frequencies])


@pytest.mark.core
def test_the_loop_has_the_eigenvalues_of_the_regulator_and_the_filter():
    (problem, compensator), full = small_design(), dense(SMALL)[2]
    expected = filters.rightmost(filters.loop(SMALL, *full, D=SMALL.D), 12)
    assert_close(dr.spectrum(problem.system, compensator, 12), expected, 1e-6)
    other = SMALL.but(A=1.1 * SMALL.A, C=0.9 * SMALL.C)
    expected = filters.rightmost(filters.loop(other, *full, D=SMALL.D), 12)
    assert_close(dr.spectrum(other.system(), compensator, 12), expected, 1e-6)


@pytest.mark.core
@pytest.mark.parametrize("scale", [1.0, 1.1], ids=["own plant", "another plant"])
def test_a_run_on_the_readings_follows_the_dense_loop(scale):
    plant, (A, B, C) = SMALL.but(A=scale * SMALL.A), dense(SMALL)[2]
    problem, compensator = small_design()
    run = dr.simulate(problem if scale == 1 else plant.problem(), X0, compensator, 60, duration=0.6)
    end = la.expm(0.6 * filters.loop(plant, A, B, C, D=SMALL.D))[:, :6] @ X0
    assert_close(run.state, end[:6], 2e-4)
    assert_close(run.controls[-1], C @ end[6:], 2e-4)
    assert_close(run.readings, run.outputs, 1e-12)


def test_a_right_estimate_gives_the_state_feedback_with_references_and_sources():
    d = SMALL.but(T=1.0, r=lambda t: np.array([np.sin(3 * t), t, 1.0]), f=lambda t: t * X0)
    problem, sensors = d.problem(), RANDOM.standard_normal((1, 6))
    solution = problem.solve()
    estimator = dr.KalmanProblem(problem.system, 1.0, sensors=sensors, initial=X0).solve()
    laws = dr.lqg(solution, estimator, estimate=X0), solution.controller()
    ours, expected = (dr.simulate(problem, X0, law, 20) for law in laws)
    assert_close(ours.controls, expected.controls, 1e-9)
    assert_close(ours.readings[-1], sensors @ ours.state, 1e-12)
    assert expected.readings is None
    assert dr.simulate(problem, X0, dr.lqg(solution, estimator), 20).cost > ours.cost


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("everywhere", [False, True])
def test_the_mean_cost_of_noisy_runs_is_that_of_the_trace_formula(everywhere):
    d = random_problem(5, n=3, m=1, p=1).but(T=math.inf)
    skew = d.M + 0.2 * (np.eye(3, k=1) - np.eye(3, k=-1))
    d = d.but(A=d.A - 2 * d.M, M=skew, C=3 * d.C, B=2 * d.B)
    Q = everywhere * np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    noises = {"sensor_intensity": 0.3, "disturbance_intensity": 2.0}
    problem, compensator = design(d, **noises, state_noise=Q if everywhere else None)
    A, B, inverse = la.solve(d.M, d.A), la.solve(d.M, d.B), la.inv(d.M)
    X = la.solve_continuous_are(A, B, d.C.T @ d.W @ d.C, d.R)
    S = filters.stationary(d.A, d.M, d.B, 2 * np.eye(1), d.C, 0.3 * np.eye(1), Q)[0]
    load = 2 * B @ B.T + inverse @ Q @ inverse.T
    rate = np.trace(X @ load) + np.trace(S @ X @ B @ la.solve(d.R, B.T) @ X)
    runs = [
        dr.simulate(problem, np.zeros(3), compensator, 500, duration=25.0, noise=seed)
        for seed in range(10)
    ]
    rates = np.array([run.cost / 25 for run in runs])
    error = rates.std(ddof=1) / math.sqrt(len(rates))
    assert abs(rates.mean() - rate) < 2 * error < 0.15 * rate


@pytest.mark.core
def test_a_seed_gives_the_same_run_on_any_number_of_ranks():
    def noisy(comm, seed):
        problem = SMALL.problem(SMALL.system(comm=comm))
        estimator = dr.KalmanProblem(problem.system, state_noise=SMALL.M).solve()
        law = dr.lqg(problem.solve(), estimator)
        return dr.simulate(problem, X0, law, 4, duration=0.4, noise=seed).readings

    alone = noisy(MPI.COMM_SELF, 7)
    assert_close(noisy(COMM, 7), alone, 1e-6)
    assert np.abs(noisy(COMM, 8) - alone).max() > 0.1


@pytest.mark.thinned(3)
@pytest.mark.core
@pytest.mark.parametrize("noise", [None, ROD.M], ids=["low rank", "full rank"])
def test_a_reduced_controller_holds_the_plant_and_nears_the_full_one(noise, both_routes):
    problem, compensator = design(ROD, state_noise=noise)
    full = response(*dense(ROD, 0.0 if noise is None else noise)[2])
    rough, fine = compensator.reduce(), compensator.reduce(rtol=1e-6)
    assert rough.order < fine.order < 15
    for small, tolerance in (rough, 3e-2), (fine, 3e-5):
        assert_close(response(small.A, small.B, small.C), full, tolerance)
        expected = filters.rightmost(filters.loop(ROD, small.A, small.B, small.C), 3)
        assert_close(small.rightmost_eigenvalue, expected[0], 1e-6)
        assert expected[0].real < 0
    assert_close(dr.spectrum(problem.system, fine, 3), expected, 1e-6)


def test_the_characteristic_values_and_the_least_order():
    small = design(ROD)[1].reduce(rtol=1e-4)
    S = filters.stationary(ROD.A, ROD.M, ROD.B, np.eye(2), ROD.C, np.eye(1))[0]
    product = ROD.closed_form()(math.inf) @ ROD.M @ S @ ROD.M
    values = np.sqrt(np.sort(np.abs(la.eigvals(product)))[::-1])
    assert_close(small.characteristic_values[:4], values[:4], 1e-6)
    assert small.order == np.sum(values > 1e-4 * values[0])


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("rtol", [1e-1, 1e-3])
def test_the_cost_rises_by_less_than_rtol_with_ports_of_their_own(rtol, sparse_only):
    d = rod(40, 0.05).but(T=math.inf, R=1e-4 * np.eye(2))
    F, C, N = d.M @ np.eye(40)[:, [38]] * 40, np.eye(40)[[3, 15]], 1e-4 * np.eye(2)
    small = design(d, disturbances=F, sensors=C, sensor_intensity=N)[1].reduce(rtol=rtol)
    K = d.gain(0.0, d.closed_form()(math.inf))
    L = filters.stationary(d.A, d.M, F, np.eye(1), C, N)[1]

    def costs(A, B, K):
        drive = la.block_diag(la.solve(d.M, F), B @ np.sqrt(N))
        X = la.solve_continuous_lyapunov(filters.loop(d, A, B, K, C), -drive @ drive.T)
        control = np.trace(d.R @ K @ X[40:, 40:] @ K.T)
        return control + np.trace(d.C @ X[:40, :40] @ d.C.T), control

    (least, _), (found, control) = (
        costs(*filters.compensator(d, K, L, C)),
        costs(small.A, small.B, small.C),
    )
    assert 0 < found - least < rtol * control and small.order < 10


def test_an_unstable_order_is_passed_over_or_refused():
    A = la.block_diag([[0.3, 1.0], [-1.0, 0.3]], [[0.2, 4.0], [-4.0, 0.2]], -1.0)
    d = ROD.but(A=A, M=np.eye(5), B=np.eye(5, 1, -1) + np.eye(5, 1, -2) + np.eye(5, 1, -4))
    d = d.but(C=np.array([[1.0, 0, 0, 1, 1]]), R=np.eye(1))
    compensator = design(d)[1]
    small = compensator.reduce(rtol=1e9)
    assert filters.rightmost(filters.loop(d, small.A, small.B, small.C), 1).real < 0
    for order in 1, small.order - 1:
        with pytest.raises(dr.ConvergenceError, match=f"order {order} is unstable"):
            compensator.reduce(order)
    assert_raises_everywhere(ValueError, "more than the 5 states", lambda: compensator.reduce(6))


@pytest.mark.slow
@pytest.mark.core
def test_a_reduced_controller_keeps_the_set_point():
    integrator = SMALL.A * (np.arange(6) > 0)
    d = SMALL.but(A=integrator, r=np.array([293.0, 1.0, -2.0]), f=X0)
    problem, compensator = design(d)
    small, controller = compensator.reduce(rtol=1e-2), dr.Controller(compensator._inner.feedback)
    ours, settled = (dr.simulate(problem, X0, c, 100, duration=400.0) for c in (small, controller))
    assert_close(small.y0, settled.outputs[-1], 1e-8)
    assert_close(small.u0, settled.controls[-1], 1e-8)
    assert_close(ours.state, settled.state, 1e-8)


@pytest.mark.slow
@pytest.mark.core
def test_a_sampled_controller_runs_as_its_arrays_say():
    problem, compensator = small_design()
    small = compensator.reduce(6)
    held, x, z = small.sampled(0.1), X0, np.zeros(6)
    flow = la.expm(0.1 * np.pad(la.solve(SMALL.M, np.hstack([SMALL.A, SMALL.B])), ((0, 2), (0, 0))))
    for _ in range(5):
        u = held.C @ z
        x, z = flow[:6] @ np.r_[x, u], held.A @ z + held.B @ (SMALL.C @ x + SMALL.D @ u)
    for law, period in (held, None), (small, 0.1), (compensator, 0.1):
        run = dr.simulate(problem, X0, law, 150, duration=0.5, sample_time=period)
        assert_close(run.state, x, 1e-4)
        assert_close(run.controls[-5], u, 1e-4)


@pytest.mark.slow
@pytest.mark.core
def test_python_control_and_pymor_close_the_same_loop():
    small = small_design()[1].reduce(4)
    plant = control.ss(la.solve(SMALL.M, SMALL.A), la.solve(SMALL.M, SMALL.B), SMALL.C, SMALL.D)
    poles = control.feedback(plant, small.to_control(), sign=1).poles()
    assert_close(poles.real.max(), small.rightmost_eigenvalue.real, 1e-6)
    theirs, ours = control.c2d(small.to_control(), 0.2, "zoh"), small.sampled(0.2).to_control()
    assert_close(np.hstack([ours.A, ours.B]), np.hstack([theirs.A, theirs.B]), 1e-12)
    assert ours.dt == small.sampled(0.2).to_pymor().sampling_time == 0.2
    found = small.to_pymor().transfer_function.eval_tf(3j)
    assert_close(found, response(small.A, small.B, small.C, [3.0])[0], 1e-12)


@pytest.mark.core
def test_a_reduced_controller_pickles_and_saves(folder):
    problem, compensator = small_design()
    small = compensator.reduce(4)
    copy = pickle.loads(pickle.dumps(small))
    assert_close(dr.spectrum(SMALL.system(), copy, 1), [small.rightmost_eigenvalue], 1e-9)
    for name, read in ("c.npz", np.load), ("c.mat", scipy.io.loadmat):
        small.sampled(0.5).save(folder / name)
        stored = dict(read(folder / name))
        assert np.array_equal(stored["B"], small.sampled(0.5).B) and stored["dt"] == 0.5
        assert np.array_equal(stored["C"], small.C) and stored["y0"].size == 3
    with pytest.raises(ValueError, match="does not keep it"):
        dr.simulate(problem, X0, copy, duration=1.0, noise=0)


@pytest.mark.core
def test_a_released_pickle_still_holds_its_plant():
    """It is for x' = u + w and y = x, with K = 1, L = 2 and the reference 3."""
    small = pickle.loads((ROOT / "tests/data/version_2/reduced_controller.pickle").read_bytes())
    system = dr.System.from_matrices([[0.0]], [1.0], [1.0], comm=COMM)
    assert_close(dr.spectrum(system, small), [-1, -2], 1e-7)
    run = dr.simulate(dr.RiccatiProblem(system, 30.0), [0.0], small.sampled(0.1))
    assert_close(run.outputs[-1], [3.0], 1e-7)


def test_a_pickled_controller_does_not_mistake_the_outputs_for_its_sensors():
    problem, compensator = design(SMALL, sensors=SMALL.C[::-1])
    small = pickle.loads(pickle.dumps(compensator.reduce(6)))
    with pytest.raises(ValueError, match="not this system's outputs"):
        dr.spectrum(problem.system, small)
    fitting = SMALL.but(C=SMALL.C[::-1], D=None).system()
    assert_close(dr.spectrum(fitting, small, 1), [small.rightmost_eigenvalue], 1e-9)


def test_what_does_not_fit_is_refused():
    problem, compensator = small_design()
    solution, short = (
        dr.Solution(compensator._results[0]),
        dr.KalmanProblem(problem.system, 1.0).solve(),
    )
    run = functools.partial(dr.simulate, problem, X0, duration=2.0)
    for match, call in [
        ("same System", lambda: dr.lqg(solution, dr.KalmanProblem(SMALL.system()).solve())),
        ("constant controller", lambda: dr.lqg(solution, short).reduce()),
        ("ends at t = 1", lambda: run(dr.lqg(solution, short))),
        ("noise needs a controller from lqg", lambda: run(solution.controller(), noise=1)),
        ("sampled every 0.5", lambda: run(compensator.reduce(6).sampled(0.5), sample_time=0.1)),
        ("does not fit", lambda: dr.spectrum(ROD.system(), compensator.reduce(6))),
    ]:
        assert_raises_everywhere(ValueError, match, call)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.heavy
def test_the_cylinder_is_held_by_a_controller_of_order_twelve_or_less():
    problem = dr.read_problem(data_file("cylinder.mat"), math.inf)
    small = dr.lqg(problem.solve(), dr.KalmanProblem(problem.system).solve()).reduce()
    assert small.order <= 12 and small.rightmost_eigenvalue.real < -0.5
