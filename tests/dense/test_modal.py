"""Exponential steps for inputs and outputs that move, against a dense Runge–Kutta solve."""

import numpy as np
import pytest

from dolfinx_riccati.dense import solution as dense_solution
from support.dense import Dense
from support.varying import errors

N = 36
X, UP = np.linspace(0, 1, N), np.eye(N, k=1)


def spot(t, lag=0.0):
    return np.exp(-(((X - 0.2 - 0.6 * t + lag) / 0.15) ** 2))


SPOT = Dense(
    0.01 * N * (UP + UP.T - 2 * np.eye(N)),
    lambda t: np.c_[spot(t), (t > 0.5) * spot(1 - t)] / 10,
    lambda t: spot(t, 0.1)[None] / 4,
    (np.eye(N) + (UP + UP.T) / 4) / N,
    spot(0.5)[None] / N,
    lambda t: np.array([[1 + t, 0.2], [0.2, 1.0]]),
    lambda t: np.array([[2 - t]]),
    r=lambda t: np.array([np.sin(5 * t)]),
)


def largest_error(d, solution, rtol):
    return max(errors(d, d.integrate([0.5], rtol / 100), solution, np.cos(3 * X)).values())


@pytest.mark.parametrize("rtol", [pytest.param(1e-4, marks=pytest.mark.exhaustive), 1e-9])
@pytest.mark.slow
@pytest.mark.core
def test_a_moving_spot_needs_no_implicit_steps(monkeypatch, rtol):
    monkeypatch.setattr(dense_solution, "Collocation", lambda *_: pytest.fail("It took some."))
    solution = SPOT.problem().solve(rtol=rtol)
    assert largest_error(SPOT, solution, rtol) < 10 * rtol


@pytest.mark.slow
@pytest.mark.exhaustive
def test_implicit_steps_take_over_from_a_fast_feedback(monkeypatch):
    d, taken, steps = SPOT.but(G=1000 * SPOT.G), [], dense_solution.Collocation
    monkeypatch.setattr(dense_solution, "Collocation", lambda *x: taken.append(1) or steps(*x))
    solution = d.problem().solve(rtol=1e-4)
    assert largest_error(d, solution, 1e-4) < 1e-3
    assert taken
