"""The stabilising solution of the algebraic Riccati equation."""

import contextlib
import math

import numpy as np

from dolfinx_riccati.dense import doubling, game
from dolfinx_riccati.dense.extended import DoubleDouble, Matrix, rounded
from dolfinx_riccati.dense.maps import Blowup, Equation, Escape, finite, solve
from dolfinx_riccati.dense.model import Model, rounded_at
from dolfinx_riccati.dense.trajectory import Trajectory
from dolfinx_riccati.support.arrays import EPS, Array

# Refinement must gain this factor in each round, and ends with a correction this small.
# For 200 states it takes a third of the time of doubling in extended precision.
_CONTRACTION, _REFINED, _MAX_REFINEMENTS = 1e-3, 1e-19, 8
# A target for u cancels in the first term of the rate, and leaves this fraction of its weight.
_ROUNDING = 16 * EPS


class Stationary(Trajectory):
    """The limit of Y(s) for a long horizon.

    With a source or a reference the closed loop settles in a state x*, where cost accrues at
    the constant `rate`. The last entry of Y is the one that makes the cost from x* zero.
    """

    horizon = math.inf

    def __init__(self, model: Model) -> None:
        k, full = model.size, model.equation(0.0)
        A, b, f = full.A[:k, :k], full.b[:k], full.A[:k, k:]
        Y = _stabilising(full.on_states) if k else A
        if model.signature is not None and k and not _is_semidefinite(rounded(Y)):
            raise Escape
        closed = A - full.signed_b[:k] @ (b.T @ Y)
        q = -solve(closed.T, Y @ f + full.Q[:k, k:])
        bq = full.signed_b[:k].T @ q
        steady = -solve(closed, f - b @ bq)
        terms = full.Q[k:, k:], 2 * (q.T @ f), -((b.T @ q).T @ bq)
        size = sum(abs(rounded(term).item()) for term in terms)
        floor = _ROUNDING * abs(rounded_at(model.constant, 0.0).item())
        self.rate = (rounded(terms[0] + terms[1] + terms[2]).item() - floor) / (size or 1.0)
        self.times = [math.inf]
        self.samples = [finite(np.block([[Y, q], [q.T, steady.T @ Y @ steady]]))]

    def at(self, s: float) -> Matrix:
        """Return Y, which is the same for every s."""
        return self.samples[0]


def _is_semidefinite(Y: Array) -> bool:
    """With a signature, only such a Y is the value of the game (Doyle and others, 1989)."""
    values = np.linalg.eigvalsh(Y)
    return bool(values[0] >= -math.sqrt(EPS) * np.abs(values).max())


def _stabilising(equation: Equation) -> Matrix:
    """In extended precision, refine a solution in double precision for as long as that is quick."""
    limit = doubling.limit if equation.signature is None else game.stationary
    if isinstance(equation.A, DoubleDouble):
        Y, last = 0.0 * equation.Q, math.inf
        with contextlib.suppress(Blowup):
            for _ in range(_MAX_REFINEMENTS):
                A, b, residual = map(rounded, equation.about(Y)[:3])
                centred = equation._replace(A=A, b=b, Q=residual)
                change = (limit if math.isinf(last) else doubling.limit)(centred)
                Y, size = Y + change, np.linalg.norm(change)
                if size <= _REFINED * np.linalg.norm(rounded(Y)):
                    return Y
                if not size < _CONTRACTION * last:
                    break
                last = float(size)
    return limit(equation)
