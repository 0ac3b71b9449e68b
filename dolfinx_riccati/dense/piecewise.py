"""Piecewise Chebyshev interpolation of array-valued functions of time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_riccati.support.arrays import EPS, Array

# Close to Chebyshev points, but multiples of 1/64, so a doubled flow reaches them in few steps.
_NODES = np.array([0, 1, 4, 8, 16, 24, 32, 40, 48, 56, 60, 63, 64]) / 64
# An oscillation can hide between such regular nodes, but hardly at this point too.
_OFF_GRID = 1 / 4 + 1 / 16 + 1 / 2048
DEGREE = len(_NODES) - 1
_DEGREES = np.arange(DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE))
# The Gauss points, at which interpolation keeps the integral of a square exact too. As they lie
# inside, a jump at either end does no harm.
_INNER_NODES = (np.polynomial.legendre.leggauss(DEGREE + 1)[0] + 1) / 2
#: Takes Chebyshev coefficients to values at `inner_nodes`, and back.
TO_INNER_NODES = chebyshev.chebvander(2 * _INNER_NODES - 1, DEGREE)
FROM_INNER_NODES = np.linalg.inv(TO_INNER_NODES)
# Below so many floats, an interval has no room for distinct nodes.
_FEWEST_FLOATS = 1024

Function = Callable[[float], Array]


def polynomials(t: float | Array, start: float | Array, end: float | Array) -> Array:
    """Return T₀, T₁, … of the interval [start, end] at t, along the last axis."""
    x = 2 * (t - start) / (end - start) - 1
    if isinstance(x, float):
        return np.cos(math.acos(min(max(x, -1.0), 1.0)) * _DEGREES)
    return np.cos(np.arccos(np.clip(x, -1, 1))[..., None] * _DEGREES)


def combination(weights: Any, arrays: Any) -> Any:
    """Return Σ weights[i] · arrays[i], with far less overhead than `np.tensordot`."""
    shape = arrays.shape[1:]
    flat = weights @ arrays.reshape(len(arrays), math.prod(shape))
    return flat.reshape(weights.shape[:-1] + shape)


def derivative_matrix(length: float) -> Array:
    """Return D with w' = D w, where w holds the `polynomials` of an interval of this length."""
    derivatives = chebyshev.chebder(np.eye(DEGREE + 1), scl=2 / length).astype(float)
    return np.pad(derivatives.T, ((0, 0), (0, 1)))


def inner_nodes(start: float, end: float) -> list[float]:
    """Return the times at which to sample an interval for `FROM_INNER_NODES`."""
    roomy = end - start > _FEWEST_FLOATS * EPS * end
    return (start + (end - start) * _INNER_NODES * roomy).tolist()


def interpolate(function: Function, start: float, end: float) -> Array:
    """Return the Chebyshev coefficients of a function on a closed interval."""
    nodes = [*(start + (end - start) * _NODES[:-1]), end]
    return combination(_TO_COEFFICIENTS, np.array([function(t) for t in nodes]))


def locate(breaks: Array, t: float) -> tuple[int, Array]:
    """Return the piece that holds a time, and its `polynomials` there."""
    i = min(int(breaks.searchsorted(t, "right")), len(breaks) - 1) - 1
    return i, polynomials(t, *breaks[i : i + 2])


@dataclass(frozen=True)
class Piecewise:
    """A function with Chebyshev `coefficients[i]` between `breaks[i]` and `breaks[i + 1]`."""

    breaks: Array
    coefficients: Array

    def __call__(self, t: float) -> Array:
        """Return the value at t."""
        i, now = locate(self.breaks, t)
        return combination(now, self.coefficients[i])

    def at_all(self, times: Array) -> Array:
        """Return the values of a vector at an array of times, along a further axis."""
        i = np.minimum(self.breaks.searchsorted(times, "right"), len(self.breaks) - 1) - 1
        now = polynomials(times, self.breaks[i], self.breaks[i + 1])
        return np.einsum("...d,...dj->...j", now, self.coefficients[i])


class OctaveTable:
    """Interpolates a function on [0, horizon] that varies fastest near 0, where it is asked.

    Each column of its values, and its last entry, a feedforward term, has a unit of its own.
    No column is resolved below its `noise`.
    """

    _MAX_SPLITS = 8

    def __init__(
        self, function: Function, horizon: float, tolerance: float, noise: Array | float = 0.0
    ) -> None:
        self._noise = noise
        self._function, self._horizon, self._tolerance = function, horizon, tolerance
        self._pieces: dict[tuple[float, float], Array | None] = {}

    def __call__(self, s: float) -> Array:
        """Return the value at s."""
        if s <= 0:
            return self._function(0.0)
        end = math.ldexp(self._horizon, math.ceil(math.log2(s / self._horizon)))
        start = end / 2
        for _ in range(self._MAX_SPLITS):
            if (start, end) not in self._pieces:
                self._pieces[start, end] = self._piece(start, end)
            if (coefficients := self._pieces[start, end]) is not None:
                return combination(polynomials(s, start, end), coefficients)
            middle = (start + end) / 2
            start, end = (start, middle) if s <= middle else (middle, end)
        return self._function(s)

    def _piece(self, start: float, end: float) -> Array | None:
        coefficients = interpolate(self._function, start, end)
        check = start + (end - start) * _OFF_GRID
        missed = combination(polynomials(check, start, end), coefficients) - self._function(check)
        sizes = np.abs(np.concatenate([coefficients, missed[None]]))
        parts = sizes[:, :-1], sizes[:, -1:]
        for part, noise in zip(parts, (self._noise, 0.0), strict=True):
            size = np.max(part, axis=(0, 1), initial=0.0)
            if np.any(part[-3:] > self._tolerance * size + noise):
                return None
        return coefficients
