"""The exact flow for known data that are piecewise polynomial in time.

The polynomials become further states. On a piece of high degree they are the Chebyshev polynomials,
and its data go into its own equation. All pieces of low degree, such as those of an interpolated
table, share one equation, whose states are the derivatives of the few signals that make the data.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_riccati.dense import piecewise
from dolfinx_riccati.dense.doubling import Flow
from dolfinx_riccati.dense.extended import Matrix
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.dense.trajectory import Schedule, Trajectory
from dolfinx_riccati.support.arrays import EPS, Array, Mask

# Pieces up to this degree share an equation, if there are so many, and it needs no more states.
_LOW_DEGREE, _LEAST_SHARING, _MAX_STATES = 3, 8, 60
# So do only those whose length lies within this factor of the usual one.
_LIKE_LENGTH = 1000.0


class _Shared(NamedTuple):
    """Which pieces share a flow, and the usual length, in which the derivatives are scaled."""

    members: Mask
    length: float
    flow: Flow
    #: The Chebyshev coefficients of the scaled derivatives, by piece, degree and state.
    derivatives: Array

    @classmethod
    def of(
        cls, model: Model, interpolation: EmpiricalInterpolation, degrees: Array
    ) -> "_Shared | None":
        """Return the shared flow, if it pays."""
        lengths, low = np.diff(interpolation.breaks), degrees <= _LOW_DEGREE
        if interpolation.coefficients is None or low.sum() < _LEAST_SHARING:
            return None
        length = float(np.quantile(lengths[low], 0.5, method="higher"))
        members = low & (np.abs(np.log(lengths / length)) < math.log(_LIKE_LENGTH))
        orders, signals = int(degrees[members].max()) + 1, interpolation.coefficients.shape[2]
        if orders * signals > _MAX_STATES:
            return None
        series, derivatives = interpolation.coefficients[:, :orders], []
        for _ in range(orders):
            derivatives.append(np.pad(series, ((0, 0), (0, orders - series.shape[1]), (0, 0))))
            scale = np.where(members, 2 * length / lengths, 0.0)
            series = np.asarray(chebyshev.chebder(series, axis=1) * scale[:, None, None], float)
        generator = np.pad(np.eye(orders * signals, k=signals) / length, (1, 0))
        doublings = math.ceil(math.log2(lengths[members].max() / length * (1 - 1e-9)))
        span = math.ldexp(length, doublings)
        flow = Flow(model.signal_equation(interpolation.times, generator), span, length)
        return cls(members, length, flow, np.concatenate(derivatives, axis=2))

    def states(self, piece: int, polynomials: Array) -> Array:
        """Return the further states, given the values of the piece's Chebyshev polynomials."""
        coefficients = self.derivatives[piece]
        return np.concatenate([[1.0], polynomials[: len(coefficients)] @ coefficients])


class Tracking(Trajectory):
    """Y, with the polynomials put in at the start of each piece."""

    def __init__(self, model: Model, schedule: Schedule, breaks: Array) -> None:
        self._model, self.horizon, self._breaks = model, schedule.scheme.horizon, breaks
        self._flow: tuple[int, Flow, int] | None = None
        self._shared = schedule.signals and _Shared.of(model, *schedule.signals)
        # Y at the end of each piece in the plant's time, which is where its flow starts.
        self._starts, self._earliest = {len(breaks) - 2: model.start}, len(breaks) - 2
        self.times = sorted({*schedule.times(), *schedule.onsets()})
        self.samples = [self.at(s) for s in self.times]

    def at(self, s: float) -> Matrix:
        """Return Y(s)."""
        breaks = self._breaks
        piece = max(int(np.searchsorted(breaks, self.horizon - s)) - 1, 0)
        for later in range(self._earliest, piece, -1):
            self._starts[later - 1] = self._within(later, breaks[later + 1] - breaks[later])
        self._earliest = min(self._earliest, piece)
        return self._within(piece, max(s - (self.horizon - breaks[piece + 1]), 0.0))

    def _within(self, piece: int, span: float) -> Matrix:
        (start, end), k, shared = self._breaks[piece : piece + 2], self._model.size, self._shared
        w = piecewise.polynomials(end - span, start, end)
        if shared and shared.members[piece]:
            flow, w = shared.flow, shared.states(piece, w)
            span = shared.length if abs(span - shared.length) <= 8 * EPS * self.horizon else span
        else:
            if self._flow is None or self._flow[0] != piece:
                equation = self._model.tracking_equation(start, end)
                self._flow = piece, Flow(equation, end - start), len(equation.A) - equation.states
            flow, w = self._flow[1], w[: self._flow[2]]
        Y = flow.advance(_padded(self._starts[piece], len(w) - 1), span)
        Y = np.hstack([Y[:, :k], Y[:, k:] @ w[:, None]])
        return np.vstack([Y[:k], w[None] @ Y[k:]])


def _padded(Y: Matrix, more: int) -> Matrix:
    if not isinstance(Y, np.ndarray):
        return np.pad(Y, (0, more))
    wider = np.zeros((len(Y) + more,) * 2)  # `np.pad` would take as long as the flow
    wider[: len(Y), : len(Y)] = Y
    return wider
