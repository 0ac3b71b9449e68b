import math

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

import dolfinx_riccati as dr
from support.common import COMM, assert_close, assert_raises_everywhere
from support.dense import random_problem

D = random_problem(0, n=5)


def spoilt(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"A": D.A[:, :4]}, "A has shape"),
        ({"B": D.B[:4]}, "B has shape"),
        ({"C": D.C.T}, "C has shape"),
        ({"M": np.eye(4)}, "mass has shape"),
        ({"G": D.G[:, :4]}, "terminal has shape"),
        ({"R": np.eye(3)}, "control_weight has shape"),
        ({"r": np.ones(2)}, "reference has shape"),
        *[({name: spoilt(getattr(D, name), np.nan)}, "NaN or Inf") for name in "ABCMGRW"],
        ({"A": scipy.sparse.csr_array(spoilt(D.A, np.inf))}, "A contains NaN or Inf"),
        ({"B": 1j * D.B}, "complex"),
        ({"R": np.triu(D.R)}, "control_weight is not symmetric"),
        ({"R": np.ones((2, 2))}, "positive definite"),
        ({"R": 0.0}, "positive definite"),
        ({"W": -1.0}, "positive semidefinite"),
        ({"W": np.diag([1.0, 1.0, -1e-20])}, "positive semidefinite"),
        ({"M": np.eye(5, k=1) + np.eye(5, k=2)}, "mass is singular"),
        ({"M": np.outer(np.ones(5), np.arange(1, 6))}, "mass is singular"),
        ({"M": np.pad(np.tri(4), (0, 1))}, "mass is not symmetric, so its symmetric part"),
        ({"M": np.zeros((5, 5))}, "mass is zero"),
        ({"M": np.ones((5, 5))}, "singular or indefinite"),
        ({"M": np.eye(5) + np.eye(5)[::-1]}, "singular or indefinite"),
        ({"T": 0.0}, "horizon must be positive"),
        ({"T": -1.0}, "horizon must be positive"),
    ],
)
@pytest.mark.core
def test_bad_data(changes, match):
    assert_raises_everywhere(ValueError, match, D.but(**changes).problem)


@pytest.mark.parametrize(
    ("options", "kind", "match"),
    [
        ({"method": "euler"}, ValueError, "method must be"),
        ({"method": "lie"}, ValueError, "needs steps"),
        ({"method": "lie", "steps": 0}, ValueError, "positive"),
        ({"method": "lie", "steps": 2.5}, TypeError, "integer"),
        ({"steps": 4}, ValueError, "steps belongs"),
        ({"shift": 1.0}, ValueError, "shift belongs"),
        ({"method": "lie", "steps": 2, "shift": np.inf}, ValueError, "shift"),
        ({"rtol": 0.0}, ValueError, "rtol"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"rtol": 2.0}, ValueError, "rtol"),
        ({"engine": "fast"}, ValueError, "engine must be"),
        ({"engine": np.ones(2)}, TypeError, "engine must be a string"),
        ({"poles": [1.0, -1.0]}, ValueError, "pole"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"petsc_options": "-pc_type lu"}, TypeError, "petsc_options"),
    ],
)
def test_bad_arguments_of_solve(options, kind, match):
    assert_raises_everywhere(kind, match, lambda: D.problem().solve(**options))


def test_bad_times_and_states():
    solution = D.problem().solve()
    controller = solution.controller()
    for t in -0.1, 1.001, np.inf:
        assert_raises_everywhere(ValueError, "outside the horizon", lambda t=t: solution.at(t))
        assert_raises_everywhere(ValueError, "outside the horizon", lambda t=t: controller.gain(t))
    assert_raises_everywhere(ValueError, "x0 has shape", lambda: solution.cost(np.ones(4)))
    last = np.full(5, np.nan if COMM.rank == COMM.size - 1 else 1.0)
    assert_raises_everywhere(ValueError, "NaN", lambda: controller(0.5, last))
    assert_close(controller.gain(sum([0.1] * 10) + 3e-16), controller.gain(1.0), 0.0)


@pytest.mark.core
def test_data_must_agree_between_ranks():
    def build():
        return D.but(A=D.A + COMM.rank).problem()

    if COMM.size == 1:
        assert build().system.dofs == 5
    else:
        assert_raises_everywhere(ValueError, "A differs between the ranks", build)


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


@pytest.mark.parametrize("name", ["A", "B", "C", "R", "W", "r", "progress"])
@pytest.mark.core
def test_a_callback_that_fails_on_one_rank_fails_on_all(name):
    def callback(t):
        if COMM.rank == COMM.size - 1 and 0.3 < t <= 1:
            raise ZeroDivisionError("on purpose")
        return getattr(D.but(r=np.ones(3)), name, None)

    def solve():
        if name == "progress":
            return D.problem().solve(progress=callback if COMM.rank == COMM.size - 1 else None)
        return D.but(**{name: callback}).problem().solve("lie", 2)

    assert_raises_everywhere(ZeroDivisionError, "on purpose", solve)


def test_an_error_that_cannot_be_sent_still_arrives():
    def weight(t):
        if COMM.rank == 0:
            raise Unpicklable("two", "words")
        return 1.0

    with pytest.raises(Exception, match="two words"):
        D.but(R=weight).problem()


def test_progress_rises_to_one_on_one_blas_thread(monkeypatch):
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    seen, threads = [], set()

    def observe(fraction):
        seen.append(fraction)
        threads.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    with threadpoolctl.threadpool_limits(2):
        random_problem(1, n=40).problem().solve(progress=observe)
    assert len(seen) > 1
    assert seen == sorted(seen)
    assert seen[-1] == 1.0
    assert threads == {1}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("idle", ["B", "C"])
@pytest.mark.parametrize("horizon", [1.0, math.inf, "varying"])
def test_empty_factors_never_reach_lapack(idle, horizon, both_routes, capfd):
    """It would print a complaint, and in some builds end the process."""
    A = (lambda t: [[-2 * t]]) if horizon == "varying" else [[-1.0]]
    system = dr.System.from_matrices(A, [float(idle != "B")], [float(idle != "C")], comm=COMM)
    solution = dr.RiccatiProblem(system, 1.0 if horizon == "varying" else horizon).solve()
    free = {1.0: (1 - math.exp(-2)) / 2, math.inf: 0.5}.get(horizon)
    free = free or math.sqrt(math.pi / 8) * math.erf(math.sqrt(2))
    assert solution.cost([1.0]) == pytest.approx(free * (idle == "B"), rel=1e-7)
    assert tuple(capfd.readouterr()) == ("", "")
