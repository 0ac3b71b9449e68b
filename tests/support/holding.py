"""Plants with drifts, their dense filters, and a sampled loop that is written out."""

import math

import numpy as np
import scipy.linalg as la

import dolfinx_riccati as dr
from support import filters, plants
from support.common import assert_close


def bordered(A, M, F, V, C, loads, intensity, direct=None):
    """Return A, M, F, V and C of the plant whose last states are the sizes of some loads."""
    q = loads.shape[1]
    direct = np.zeros((len(C), q)) if direct is None else direct
    A = np.pad(np.hstack([A, loads]), ((0, q), (0, 0)))
    M, F, V = (la.block_diag(X, Y) for X, Y in ((M, np.eye(q)), (F, np.eye(q)), (V, intensity)))
    return A, M, F, V, np.hstack([C, direct])


def assert_filter(estimator, t, covariance, gain, rtol=1e-7):
    """Compare each block of a filter with those of a dense one, relative to its own size."""
    n = len(L := estimator.gain(t))
    assert_close(L, gain[:n], rtol)
    for found, expected in zip(estimator.drift_gain(t), gain[n:], strict=True):
        assert_close(found, expected, rtol)
    if covariance is not None:
        assert_close(estimator.covariance(t).to_dense(), covariance[:n, :n], rtol)
        units = np.outer(*[np.sqrt(np.diag(covariance)[n:])] * 2)
        assert_close(estimator.drift_covariance(t) / units, covariance[n:, n:] / units, rtol)


def stationary(A, M, F, V, C, N, loads, intensity, direct=None, Q=0.0):
    """Return Σ and L of the bordered plant."""
    Q = np.pad(Q, (0, loads.shape[1])) if np.ndim(Q) else Q
    A, M, F, V, C = bordered(A, M, F, V, C, loads, intensity, direct)
    S, inverse = filters.stationary(A, M, F, V, C, N, Q)[0], la.inv(M)
    A, noise = inverse @ A, inverse @ (F @ V @ F.T + Q) @ inverse.T
    for _ in range(2):  # Newton's method restores the digits that a slow drift costs SciPy
        L = la.solve(N, C @ S).T
        S = S - la.solve_continuous_lyapunov(A - L @ C, A @ S + S @ A.T + noise - L @ N @ L.T)
    return S, la.solve(N, C @ S).T


def heated(n=40, **more):
    """A rod with two heaters and two sensors."""
    return plants.line(n, **{"diffusion": 0.1, "inputs": (0.3, 0.7), "outputs": (0.35, 0.6)} | more)


def design(system, reference, limits=None, estimate=None, weight=0.01, **more):
    """Return a problem and its compensator with integral action."""
    problem = dr.RiccatiProblem(
        system, math.inf, control_weight=weight, reference=reference, control_target="steady"
    )
    more = {"sensor_intensity": 0.01, "drifts": "inputs"} | more
    estimator = dr.KalmanProblem(system, **more).solve()
    return problem, dr.lqg(problem.solve(), estimator, limits=limits, estimate=estimate)


def sampled_run(plant, law, dt, samples, load=0.0, strength=1.0, delay=0, x=None):
    """Return the readings and controls of a dense plant under `law(k, y)`, with exact steps."""
    A, B, C, _ = plant.dense()
    (n, m), f = B.shape, la.solve(plant.M.toarray(), np.zeros(len(A)) + load)
    flow = la.expm(dt * np.pad(np.column_stack([A, strength * B, f]), ((0, m + 1), (0, 0))))[:n]
    x, controls, readings = np.zeros(n) if x is None else x, [np.zeros(m)] * delay, []
    for k in range(samples):
        readings.append(C @ x)
        controls.append(law(k, readings[-1]))
        x = flow @ np.r_[x, controls[k], 1.0]
    return np.array(readings), np.array(controls[delay:])
