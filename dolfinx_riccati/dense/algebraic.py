"""The stabilising solution of the algebraic Riccati equation."""

import math

import numpy as np
import scipy.linalg

from dolfinx_riccati.arrays import Array, symmetric
from dolfinx_riccati.dense.maps import MAX_GROWTH, Blowup, Equation, finite, solve
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.dense.trajectory import Trajectory

_MAX_DOUBLINGS = 100


class Stationary(Trajectory):
    """The limit of Y(s) for a long horizon.

    With a source or a reference the closed loop settles in a state x*, where cost accrues at
    the constant `rate`. The last entry of Y is the one that makes the cost from x* zero.
    """

    horizon = math.inf

    def __init__(self, model: Model) -> None:
        k, full = model.size, model.equation(0.0)
        A, b, f = full.A[:k, :k], full.b[:k], full.A[:k, k]
        Y = _stabilising(Equation(A, b, full.Q[:k, :k], k)) if k else A
        closed = A - b @ (b.T @ Y)
        q = -solve(closed.T, Y @ f + full.Q[:k, k])
        steady = -solve(closed, f - b @ (b.T @ q))
        terms = np.array([full.Q[k, k], 2 * q @ f, -np.sum((b.T @ q) ** 2)])
        self.rate = float(terms.sum() / (np.abs(terms).sum() or 1.0))
        self.samples = [finite(np.block([[Y, q[:, None]], [q, steady @ Y @ steady]]))]

    def at(self, s: float) -> Array:
        """Return Y, which is the same for every s."""
        return self.samples[0]


def _stabilising(equation: Equation) -> Array:
    """Double the exact flow until it forgets its start; unstable plants go to SciPy."""
    if math.isfinite(step := equation.longest_step()):
        flow = equation.short_map(step)
        for _ in range(_MAX_DOUBLINGS):
            growth = flow.growth(equation.states)
            if growth < 1e-8:
                return flow.H
            if growth > MAX_GROWTH:
                break
            flow = flow.then(flow)
    A, b, Q, _ = equation
    try:
        unit = np.sqrt(np.linalg.norm(Q)) / np.linalg.norm(b) if Q.any() and b.any() else 1.0
        inputs = np.sqrt(unit) * b if b.size else np.zeros((len(A), 1))
        Y = scipy.linalg.solve_continuous_are(A, inputs, Q / unit, np.eye(inputs.shape[1])) * unit
    except (np.linalg.LinAlgError, ValueError):
        raise Blowup(
            "The algebraic Riccati equation has no stabilising solution within reach of double "
            "precision (error inf). Try more actuators or sensors, or a finite horizon."
        ) from None
    for _ in range(2):  # Newton's method recovers the digits that the Schur method loses
        Yb = Y @ b
        residual = A.T @ Y + Y @ A + Q - Yb @ Yb.T
        Y = Y - symmetric(scipy.linalg.solve_continuous_lyapunov(A.T - Yb @ b.T, residual))
    return Y
