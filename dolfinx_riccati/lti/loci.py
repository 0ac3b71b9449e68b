"""The characteristic loci of a stable loop, and the margins that they give.

The loci are the eigenvalues ℓ of L = −K G, the loop broken at the plant's inputs. With a factor c
on all inputs, a pole reaches the axis where c ℓ = −1 (MacFarlane and Postlethwaite, 1977).
They are computed from T = L (I + L)⁻¹, which is finite also at the poles of L.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from dolfinx_riccati.lti import disk
from dolfinx_riccati.support.arrays import EPS, Array

#: A limit of the gain beyond this factor, or below its reciprocal, counts as none.
GAIN_RANGE = 1e6
# The largest change of log ℓ between neighbouring frequencies: anywhere, next to the negative axis
# or the unit circle, and across those. A crossing is interpolated, to the square of the last.
_STEP, _NEAR_STEP, _CROSSING_STEP = 0.2, 0.02, 1e-3
# An interval is cut into up to so many parts, in up to so many rounds.
_PARTS, _ROUNDS = 8, 14
#: Noise, or a locus that winds for ever, could call for any number of frequencies.
MAX_FREQUENCIES = 40_000
# Frequencies whose rough μ exceeds the largest μ so far by less than this factor are not examined.
_SAME_PEAK = 1.001
# A peak lies at an end of the axis unless it exceeds the value there by this factor.
_TIE = 1 + 1e-9

#: Returns T at some frequencies.
Sensitivity = Callable[[Array], Any]


class Loci(NamedTuple):
    """T at ascending frequencies, and a column for each locus."""

    frequencies: Array
    T: Any
    values: Any

    @classmethod
    def traced(
        cls, sensitivity: Sensitivity, frequencies: Array, most: int = MAX_FREQUENCIES
    ) -> "Loci":
        """Add frequencies to these until every locus is smooth, and its crossings are sharp."""
        T = sensitivity(frequencies)
        values = _eigenvalues(T)
        for _ in range(_ROUNDS):
            values = _in_order(values)
            parts = np.minimum(np.ceil(_coarseness(values)), _PARTS).astype(int)
            if parts.max(initial=0) <= 1 or len(frequencies) > most:
                break
            new = np.concatenate(
                [
                    np.linspace(frequencies[i], frequencies[i + 1], parts[i] + 1)[1:-1]
                    for i in np.flatnonzero(parts > 1)
                ]
            )
            more = sensitivity(new)
            frequencies, order = np.unique(np.r_[frequencies, new], return_index=True)
            T, values = np.r_[T, more][order], np.r_[values, _eigenvalues(more)][order]
        return cls(frequencies, T, _in_order(values))

    def gain_limits(self, ends: Any) -> tuple[float, float]:
        """Return the nearest factors below and above 1 that put a pole on the axis.

        `ends` holds the real T at the two ends of the frequency axis.
        """
        at_ends = _eigenvalues(ends).ravel()
        logs = self._crossings(np.imag)[1].real
        sizes = np.r_[np.exp(logs), -at_ends[(at_ends.imag == 0) & (at_ends.real < 0)].real]
        factors = 1 / sizes[(sizes < GAIN_RANGE) & (sizes * GAIN_RANGE > 1)]
        low, high = factors[factors < 1], factors[factors > 1]
        return float(low.max(initial=0.0)), float(high.min(initial=math.inf))

    def crossovers(self) -> tuple[Array, Array]:
        """Return the frequencies at which |ℓ| = 1, and the angle of −ℓ there."""
        frequencies, logs = self._crossings(np.real)
        return frequencies, np.angle(np.exp(logs))

    def _crossings(self, part: Callable[[Any], Array]) -> tuple[Array, Any]:
        """Return the frequencies at which a part of log(−ℓ) changes sign, and log(−ℓ) there."""
        start, step = _segments(self.values)
        rows, columns = np.nonzero(_crosses(part(start), part(step)))
        start, step = start[rows, columns], step[rows, columns]
        share = -part(start) / part(step)
        frequencies = self.frequencies[rows] + share * np.diff(self.frequencies)[rows]
        return frequencies, start + share * step

    def disk_margin(self, sensitivity: Sensitivity, last: Any, end: float) -> tuple[float, float]:
        """Return 1 / max μ(I/2 − T) and its frequency, given T at the `end` of the axis."""
        half, frequencies = np.eye(len(last)) / 2, self.frequencies
        rough, (peak, index) = disk.rough_mu(half - self.T), (0.0, 0)
        for i in np.argsort(-rough, kind="stable"):
            if rough[i] <= _SAME_PEAK * peak:
                break
            peak, index = max((peak, index), (disk.mu(half - self.T[i]), i))
        low, high = frequencies[np.clip([index - 1, index + 1], 0, len(frequencies) - 1)]
        best = scipy.optimize.minimize_scalar(
            lambda share: -disk.mu(half - sensitivity(np.array([low + share * (high - low)]))[0]),
            bounds=(0.0, 1.0),
            options={"xatol": 1e-3},
        )
        between = low + best.x * (high - low)
        ends = (disk.mu(half - self.T[0]), 0.0), (disk.mu(half - last), end)
        peak, frequency = max((peak, frequencies[index]), (-best.fun, between))
        if max(ends)[0] * _TIE >= peak:
            peak, frequency = max(ends)
        return 1 / peak if peak else math.inf, float(frequency)


def _eigenvalues(T: Any) -> Any:
    """Return ℓ = τ / (1 − τ) for the eigenvalues τ of T, with |ℓ| kept near the range of gains."""
    tau = np.linalg.eigvals(T).astype(complex)
    with np.errstate(all="ignore"):
        values = tau / (1 - tau)
    limit = 2 * GAIN_RANGE
    return np.where(np.abs(values) < limit, np.where(np.abs(values) * limit > 1, values, 0), np.inf)


def _in_order(values: Any) -> Any:
    """Sort each row so that every column moves as little as it can on the Riemann sphere."""
    if values.shape[1] == 1:
        return values
    finite, values = np.where(np.isinf(values), GAIN_RANGE**2, values), values.copy()
    for i in range(1, len(values)):
        before, now = finite[i - 1][:, None], finite[i]
        chords = np.abs(before - now) / np.hypot(1, np.abs(before)) / np.hypot(1, np.abs(now))
        order = scipy.optimize.linear_sum_assignment(chords**2)[1]
        finite[i], values[i] = finite[i, order], values[i, order]
    return values


def _segments(values: Any) -> tuple[Any, Any]:
    """Return log(−ℓ) at the start of each interval and its change, or NaN out of range."""
    inside = np.where((values == 0) | np.isinf(values), np.nan, values)
    with np.errstate(invalid="ignore"):
        return np.log(-inside[:-1]), np.log(inside[1:] / inside[:-1])


def _crosses(start: Array, step: Array) -> Any:
    return ((start < 0) & (start + step >= 0)) | ((start > 0) & (start + step <= 0))


def _coarseness(values: Any) -> Array:
    """Return the number of parts that each interval should be cut into.

    An arc of length h leaves its chord by about h²/8, which must be less than its distance to the
    negative axis and to the unit circle. Next to −1, lengths are relative to the distance to it.
    """
    start, step = _segments(values)
    both = np.array([start, start + step])
    unit = np.clip(np.abs(both).min(axis=0), EPS, 1.0)
    distance = np.minimum(np.abs(both.real), np.abs(both.imag)).min(axis=0) / unit
    allowed = np.clip(2 * np.sqrt(distance), _NEAR_STEP, _STEP)
    allowed[_crosses(start.real, step.real) | _crosses(start.imag, step.imag)] = _CROSSING_STEP
    # Where a locus leaves the range, its last value inside must be near the edge.
    sizes = np.clip(np.abs(values), 0.5 / GAIN_RANGE, 2 * GAIN_RANGE)
    leaving = np.abs(np.diff(np.log(sizes), axis=0)) / _STEP
    return np.where(np.isnan(step), leaving, np.abs(step) / (unit * allowed)).max(axis=1)
