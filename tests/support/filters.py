"""Dense Kalman filters and loops, written from the textbook formulas."""

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

from support.dense import at


def covariance(A, M, F, V, C, N, start, T, Q=0.0, breaks=()):
    """Return t ↦ Σ(t), by Runge–Kutta forward in time. All data may be functions of t."""
    n, paths, y = len(start), [], start.ravel()

    def slope(t, y):
        S, inverse, f, c = y.reshape(n, n), la.inv(at(M, t)), at(F, t), at(C, t)
        a, noise = inverse @ at(A, t), inverse @ (f @ at(V, t) @ f.T + at(Q, t)) @ inverse.T
        return (a @ S + S @ a.T + noise - S @ c.T @ la.solve(at(N, t), c @ S)).ravel()

    for span in zip((0, *breaks), (*breaks, T), strict=True):
        paths.append(solve_ivp(slope, span, y, "DOP853", rtol=1e-13, atol=1e-15, dense_output=True))
        y = paths[-1].y[:, -1]
    return lambda t: paths[np.searchsorted(breaks, t)].sol(t).reshape(n, n)


def stationary(A, M, F, V, C, N, Q=0.0, G=None):
    """Return Σ and L. The sensors read G w besides their own noise."""
    inverse, G = la.inv(M), np.zeros((len(C), len(V))) if G is None else G
    noise, cross = inverse @ (F @ V @ F.T + Q) @ inverse.T, inverse @ F @ V @ G.T
    N = N + G @ V @ G.T
    S = la.solve_continuous_are((inverse @ A).T, C.T, (noise + noise.T) / 2, (N + N.T) / 2, s=cross)
    return S, la.solve(N, C @ S + cross.T).T


def compensator(d, K, L, C=None, D=None):
    """Return A, B and C of the controller of full order for a `Dense` problem."""
    C = d.C if C is None else C
    D = np.zeros((len(C), len(K))) if D is None else D
    return la.solve(d.M, d.A - d.B @ K) - L @ (C - D @ K), L, -K


def loop(d, A, B, C, sensors=None, D=None):
    """Return the matrix of the plant together with z' = A z + B y, u = C z."""
    sensors, direct = d.C if sensors is None else sensors, 0 if D is None else B @ D @ C
    return np.block([[la.solve(d.M, d.A), la.solve(d.M, d.B) @ C], [B @ sensors, A + direct]])


def rightmost(matrix, count):
    values = la.eigvals(matrix)
    return values[np.lexsort((-values.imag, -np.round(values.real, 9)))][:count]
