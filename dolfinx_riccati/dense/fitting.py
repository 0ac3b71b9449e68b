"""Fit piecewise polynomials to a function of time, and find its jumps and kinks.

A piece holds its start but not its end, so a jump is placed to the last bit.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_riccati.dense import piecewise
from dolfinx_riccati.dense.piecewise import DEGREE, Function, Piecewise, combination
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

#: Interpolation magnifies the rounding of its values by up to this factor.
ROUNDING = 50 * EPS
PROBES, MAX_EVALUATIONS = 2048, 300_000
# The probes are this much more than a whole number, so that no period of the data hides between.
_OUT_OF_STEP = 0.618034
# No time is resolved below this fraction of the horizon.
_FINEST = 1e-18
# Over so many halvings, the second difference of a smooth function falls by 64, and at a kink by
# 16 at most.
_HALVINGS, _SMOOTH_FALL = 3, 40.0
# A kink is placed to this fraction of the allowed error.
_SHARP = 0.1
# Two pieces meet in an edge if their slopes differ by so many allowed errors over the shorter one.
_EDGE = 1e4
# The time between two edges is taken to divide the horizon if it nearly does.
_NEARLY_DIVIDES = 1e-6

#: Gives the error that each entry of a piece may have, from its coefficients.
Allowance = Callable[[Array], Array | float]


class Rough(ConvergenceError):
    """A function could not be fitted with the evaluations that it was allowed."""


def fit(
    function: Function,
    horizon: float,
    tolerance: float,
    name: str,
    *,
    pointwise: bool = False,
    probes: int = PROBES,
    landmarks: ArrayLike = (),
) -> Piecewise:
    """Interpolate on [0, horizon].

    The tolerance is relative to the largest change of an entry, so that an offset does not count,
    or if `pointwise` to the largest entry on each piece. `landmarks` are further times to probe.
    """
    fitter = Fitter(function, horizon, name, np.union1d(equal_times(horizon, probes), landmarks))
    values = fitter.values
    change, size = (np.max(np.abs(X), initial=0.0) for X in (values - values[0], values))
    floor, first = (0.0, 0) if pointwise else (change + ROUNDING * size / tolerance, 1)
    return fitter.fit(lambda c: tolerance * np.max(np.abs(c[first:]), initial=floor))


def equal_times(horizon: float, count: int) -> Array:
    """Return times that lie less than horizon / count apart."""
    return (np.arange(count + 1) + _OUT_OF_STEP / 2) * horizon / (count + _OUT_OF_STEP)


class Fitter:
    """Takes `values` at ascending `probes`, which keep pulses from slipping between the nodes."""

    def __init__(
        self, function: Function, horizon: float, name: str, probes: Array, most: int | None = None
    ) -> None:
        """The function is called `most` times at most."""
        self._horizon, self._name, self._left = horizon, name, most or MAX_EVALUATIONS
        self._given, self._breaks = function, [0.0]
        self._function = functools.lru_cache(maxsize=4 * DEGREE)(self._evaluate)
        self._grid = probes
        self.values = np.array([self._function(t) for t in self._grid.tolist()])

    def fit(self, allowance: Allowance) -> Piecewise:
        """Go from left to right. After an edge, the next is first looked for at equal distance."""
        self._allowance, breaks = allowance, self._breaks
        pieces: list[Array] = []
        ends, edges, spacing = [self._horizon], {0.0}, 0.0
        while ends:
            start, end, found = breaks[-1], ends[-1], None
            if spacing and start in edges and start < (guess := self._next(spacing)) < end:
                found = self._piece(start, guess)
                end = end if found is None else guess
            if found is None and (found := self._piece(start, end)) is None:
                ends.append(self._cut(start, end))
                continue
            if end == ends[-1]:
                ends.pop()
            sharp = bool(pieces) and self._meet_sharply(pieces[-1], found, (breaks[-2], start, end))
            if pieces and not sharp and (merged := self._piece(breaks[-2], end)) is not None:
                breaks[-1], pieces[-1] = end, merged
                continue
            if sharp:
                spacing = self._spacing(breaks[-2], start) if breaks[-2] in edges else spacing
                edges |= {start, end}
            breaks.append(end)
            pieces.append(found)
        return Piecewise(np.array(breaks), np.array(pieces))

    def _evaluate(self, t: float) -> Array:
        self._left -= 1
        if self._left < 0:
            raise Rough(
                f"{self._name} is too rough to interpolate near t = {self._breaks[-1]:.6g}, after "
                f"{len(self._breaks) - 1} smooth pieces. Try data with fewer jumps and kinks, in "
                "double precision."
            )
        return self._given(t)

    def _piece(self, start: float, end: float) -> Array | None:
        """Return the coefficients of an interval, if they meet the allowance."""
        if self._is_tiny(start, end):
            return np.pad(self._function(start)[None], [(0, DEGREE), *[(0, 0)] * self._rank])
        last = math.nextafter(end, 0.0)
        coefficients = piecewise.interpolate(lambda t: self._function(min(t, last)), start, end)
        allowed = self._allowance(coefficients)
        if not np.all(np.abs(coefficients[-2:]) <= allowed):
            return None
        inside = slice(*np.searchsorted(self._grid, [start, end]))
        found = combination(piecewise.polynomials(self._grid[inside], start, end), coefficients)
        return coefficients if np.all(np.abs(found - self.values[inside]) <= 10 * allowed) else None

    @property
    def _rank(self) -> int:
        return self.values.ndim - 1

    def _is_tiny(self, start: float, end: float) -> bool:
        return not start < (start + end) / 2 < end or end - start <= _FINEST * self._horizon

    def _cut(self, start: float, end: float) -> float:
        """Return a jump or a kink within an interval, or else its middle.

        Of the two halves and the half between them, the one with the largest second difference is
        halved again, until that difference vanishes or falls as it does for a smooth function.
        """
        f, a, b, middle = self._function, start, math.nextafter(end, 0.0), (start + end) / 2
        allowed, bends = self._allowance(np.array([f(a), f(b) - f(a)])), [0.0] * _HALVINGS
        m = (a + b) / 2
        while a < (left := (a + m) / 2) < m < (right := (m + b) / 2) < b:
            times = [a, left, m, right, b]
            values = np.array([f(t) for t in times])
            found = _relative(np.abs(values[:3] - 2 * values[1:4] + values[2:]), allowed)
            a, m, b = times[(best := int(np.argmax(found))) : best + 3]
            if _SMOOTH_FALL * found[best] < bends[-_HALVINGS] or not found[best]:
                return middle if len(bends) < 4 * _HALVINGS else m
            if found[best] < _SHARP:
                return m if len(bends) > 2 * _HALVINGS else middle
            if b - a <= _FINEST * self._horizon:
                break
            bends.append(found[best])
        while not self._is_tiny(a, b):  # a jump, among the last few floats
            m = (a + b) / 2
            steps = _relative(np.abs([f(m) - f(a), f(b) - f(m)]), allowed)
            a, b = (a, m) if steps[0] > steps[1] else (m, b)
        return b if start < b < end else middle

    def _meet_sharply(self, first: Array, second: Array, times: tuple[float, ...]) -> bool:
        """Tell whether two pieces differ in their value or slope where they meet."""
        lengths, n = np.diff(times), np.arange(DEGREE + 1)
        signs, slopes = (-1.0) ** n, 2.0 * n**2 * lengths.min()
        jump = first.sum(axis=0) - combination(signs, second)
        kink = combination(slopes / lengths[0], first)
        kink += combination(signs * slopes / lengths[1], second)
        return bool(np.any(np.abs(jump) + np.abs(kink) > _EDGE * self._allowance(second)))

    def _spacing(self, previous: float, last: float) -> float:
        """Return the step of the grid from 0 on which two neighbouring edges would lie."""
        spacing = last / round(last / (last - previous))
        count = round(self._horizon / spacing)
        divides = abs(count * spacing - self._horizon) < _NEARLY_DIVIDES * self._horizon
        return self._horizon / count if divides else spacing

    def _next(self, spacing: float) -> float:
        return spacing * (round(self._breaks[-1] / spacing) + 1)


def _relative(errors: Array, allowed: Array | float) -> Array:
    """Return the largest ratio in each of some arrays of errors."""
    ratios = errors / np.maximum(allowed, np.finfo(float).tiny / EPS + EPS**2 * errors)
    return ratios.reshape(len(errors), -1).max(axis=1, initial=0.0)
