"""Times at the ends of the horizon and at jumps, and errors in a user's functions of time."""

import math

import numpy as np
import pytest
import scipy.sparse

import dolfinx_riccati as dr
from support.common import COMM, assert_close, assert_raises_everywhere


def integrator():
    return dr.System.from_matrices([[0.0]], [1.0], [1.0])


@pytest.mark.parametrize(
    ("duration", "end"), [(0.7, 9.0), (0.8 - 0.1, 9.0), (0.7 - 1e-14, 9.0), (0.7 - 1e-7, 0.0)]
)
def test_a_run_that_reaches_the_horizon_but_for_rounding_has_the_terminal_cost(duration, end):
    problem = dr.RiccatiProblem(integrator(), 0.7, terminal=np.array([[3.0]]))
    run = dr.simulate(problem, np.ones(1), steps=2, duration=duration)
    assert_close(run.cost, duration + end, 1e-12)


@pytest.mark.parametrize("varying", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gain_of_a_filter_keeps_its_early_times(varying):
    # Σ' = −Σ²/N with Σ(0) = 1 gives L = 1/(N + t).
    N = 1e-10
    intensity = (lambda _: N) if varying else N
    problem = dr.KalmanProblem(integrator(), 500.0, [], 1.0, None, intensity, initial=[np.ones(1)])
    estimator = problem.solve()
    for t in 1e-14, 3e-11, 1e-10, 7e-10:
        assert_close(estimator.gain(t).item(), 1 / (N + t), 1e-7, 1 / N)


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("engine", ["subspace", "stepwise"])
def test_the_gain_of_a_splitting_keeps_them_too(engine):
    # Σ' = 1 − Σ²/N with Σ(0) = 0 and a huge N gives Σ = t.
    problem = dr.KalmanProblem(integrator(), 500.0, sensor_intensity=1e20)
    assert_close(problem.solve("strang", 2, engine=engine).gain(1e-12).item(), 1e-32, 1e-7)


@pytest.mark.parametrize("method", [("exact", None), ("strang", 4)])
def test_a_controller_switches_when_its_data_do(method):
    # With y = u, the cost (u − r)² + u² is least for u = r/2. And 1 − (1 − 0.1) < 0.1.
    plant = dr.System.from_matrices([[-1.0]], [1.0], [0.0], feedthrough=[[1.0]])
    problem = dr.RiccatiProblem(plant, reference=lambda t: 2.0 * (t >= 0.1))
    controller = problem.solve(*method).controller()
    found = [controller.feedforward(t).item() for t in (math.nextafter(0.1, 0), 0.1)]
    assert_close(found, [0.0, 1.0], 1e-8)


def decay(rate, n=4):
    identity = scipy.sparse.identity(n, format="csr")
    plant = dr.System.from_matrices(lambda t: -rate(t) * identity, np.zeros(n), np.ones(n) / n)
    return dr.RiccatiProblem(plant, terminal=np.ones((1, n)) / n, output_weight=0.0)


def failing_once(kind, when=lambda _: True):
    """Return a function of one number that is 1, but raises once, on the last rank."""
    failures = [kind("the user's own")] * (COMM.rank == COMM.size - 1)

    def function(x):
        if failures and when(x):
            raise failures.pop()
        return 1.0

    return function


@pytest.mark.core
@pytest.mark.parametrize("kind", [KeyError, IndexError])
def test_an_error_in_a_users_function_reaches_the_user(kind):
    problem, progress = decay(lambda t: 1 + t), failing_once(kind)
    assert_raises_everywhere(kind, "own", lambda: problem.solve("lie", 2, progress=progress))
    problem = decay(failing_once(kind, lambda t: 0.3 < t < 0.6))
    assert_raises_everywhere(kind, "own", lambda: problem.solve("lie", 2))


def test_a_callback_may_end_a_solve_with_the_librarys_own_error():
    A = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (200, 200)).tocsr()
    problem = dr.RiccatiProblem(dr.System.from_matrices(A, np.ones(200), np.ones(200)))
    progress = failing_once(dr.ConvergenceError)
    assert_raises_everywhere(dr.ConvergenceError, "own", lambda: problem.solve(progress=progress))


@pytest.mark.usefixtures("sparse_only")
def test_data_that_end_with_the_last_middle_take_steps():
    rates = {0.0: 0.0, 0.25: 1.0, 0.75: 2.0}
    with pytest.warns(UserWarning, match="KeyError.*stepwise") as caught:
        solution = decay(rates.__getitem__).solve("lie", 2)
    assert caught[0].filename == __file__
    assert_close(solution.cost(np.ones(4)), math.exp(-3), 1e-8)
