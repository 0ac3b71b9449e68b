"""The core Y(s) for data that vary, to a tolerance in time."""

import bisect
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.game import at_a_pole
from dolfinx_riccati.dense.maps import Blowup, Equation, Escape
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.dense.radau import Guide, Norm, Radau, Step, StepSizeUnderflow
from dolfinx_riccati.dense.trajectory import Schedule, Stepping, Trajectory
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.clocks import backwards
from dolfinx_riccati.support.errors import ConvergenceError

# Steps are kept for as long as they fit in so many numbers, and at least so many. Those before are
# taken again when they are asked for, from a checkpoint.
_KEPT_NUMBERS, _LEAST_KEPT = 2**25, 24
# A run may take so many steps, and so many more for each piece of the data.
_MAX_STEPS, _STEPS_FOR_A_PIECE = 20_000, 100
# The run is repeated if the peak of ‖Y‖ that it assumed is more than this multiple of the true one.
_OVERESTIMATE = 10.0
# The tolerance of a first run, which finds the peaks.
_ROUGH = 1e-3
# Errors are relative to at least _FLOOR times a peak, and for a gain to _CANCELLED · ‖Y‖ ‖b‖.
_FLOOR, _CANCELLED = 1e-14, 1e-6
# The first step is this many times the fastest time scale.
_FIRST_STEP = 30.0


class RoundoffDominated(Blowup):
    """The step size has underflowed, and rounding exceeded the tolerance in most steps before."""


class _Checkpoint(NamedTuple):
    s: float
    size: float
    Y: Array


class Collocation(Trajectory):
    """Radau steps from break to break.

    Errors are relative to Y as it is, or to the larger size that it is known to reach later. So a Y
    that starts from zero needs no tiny steps, and one that starts huge is still resolved.
    """

    def __init__(
        self, model: Model, schedule: Schedule, stepping: Stepping, guide: Guide | None = None
    ) -> None:
        """A `guide` is a solution nearby, which saves iterations."""
        self._model, self.horizon = model, schedule.scheme.horizon
        T, self._pieces = self.horizon, schedule.pieces()
        self._stretch: tuple[int, list[Step]] = -1, []
        self._first = min(_FIRST_STEP * schedule.finest, T / 8)
        self.times = sorted({*schedule.times(), *schedule.onsets(), *schedule.marks})
        if (sizes := stepping.sizes) is None or len(sizes) != len(self.times):
            self._later_peaks = np.zeros((len(self.times), 3 + model.equation(0.0).b.shape[1]))
            sizes = self._run_with_retries(_ROUGH, None, rough=True)
        for _ in range(2):
            self._later_peaks = np.maximum(stepping.peak_fraction * sizes, _FLOOR * sizes[0])
            #: The largest size of each part of Y, and of each gain, from each sample on.
            self.sizes = self._run_with_retries(stepping.tolerance, guide, rough=False)
            if np.all(sizes[0, :1] <= _OVERESTIMATE * self.sizes[0, :1]):
                break
            sizes = self.sizes
        self.whole = len(self._checkpoints) == 1

    def at(self, s: float) -> Array:
        """Return Y(s)."""
        i = bisect.bisect_right(self._checkpoints, s, key=lambda point: point.s) - 1
        if i != self._stretch[0]:
            (start, size, Y), later = self._checkpoints[i], self._checkpoints[i + 1 : i + 2]
            radau = Radau(self._tolerance, size, self.horizon, None, rough=False)
            self._stretch = i, list(self._steps(radau, start, later[0].s if later else math.inf, Y))
        steps = self._stretch[1]
        return steps[bisect.bisect_right(steps, s, key=lambda step: step.start) - 1](s)

    def _run_with_retries(self, tolerance: float, guide: Guide | None, rough: bool) -> Array:
        """Start again with a far smaller tolerance if Y blows up, which the exact Y does not."""
        while True:
            self._tolerance = tolerance
            radau = Radau(tolerance, self._first, self.horizon, guide, rough)
            try:
                return self._run(radau)
            except StepSizeUnderflow:
                if 2 * radau.noisy > radau.taken:
                    raise RoundoffDominated(
                        f"The Riccati solution overflows (error inf), after rounding errors above "
                        f"{tolerance:.0e} in {radau.noisy} of {radau.taken} time steps. Try "
                        "states in other units, or less extreme weights."
                    ) from None
                if (tolerance := tolerance * _ROUGH) < EPS:
                    raise

    def _run(self, radau: Radau) -> Array:
        """March over the horizon, keep the samples and checkpoints, and return the sizes."""
        self.samples = []
        self._checkpoints: list[_Checkpoint] = []
        for count, step in enumerate(self._steps(radau, 0.0, math.inf, rounded(self._model.start))):
            if count > _MAX_STEPS + _STEPS_FOR_A_PIECE * len(self._pieces):
                raise ConvergenceError(
                    f"{count} time steps reached only t = {self.horizon - step.start:.6g}, coming "
                    f"from {self.horizon:g}. Try a larger rtol, or a shorter horizon."
                )
            if count % max(_KEPT_NUMBERS // step.changes.size, _LEAST_KEPT) == 0:
                self._checkpoints.append(_Checkpoint(step.start, step.size, step.first))
                self._stretch = len(self._checkpoints) - 1, []
            self._stretch[1].append(step)
            due = self.times[len(self.samples) : bisect.bisect(self.times, step.start + step.size)]
            self.samples += map(step, due)
        self.samples += map(step, self.times[len(self.samples) :])
        found = [
            _sizes(Y, self._model.equation(backwards(self.horizon, s)).b)
            for s, Y in zip(self.times, self.samples, strict=True)
        ]
        return np.maximum.accumulate(found[::-1])[::-1]

    def _steps(self, radau: Radau, s: float, until: float, Y: Array) -> Iterator[Step]:
        for i, (start, end) in enumerate(self._pieces, 1):
            stop = min(self.horizon - start * (i < len(self._pieces)), until)
            equation = functools.partial(self._equation, start, math.nextafter(end, 0.0))
            for step in radau.steps(equation, Y, (s, stop), self._norm):
                yield step
                Y, now = step.first + step.changes[-1], step.start + step.size
                if self._model.signature is not None and at_a_pole(equation(now), Y, stop - now):
                    raise Escape
            s = max(s, stop)

    def _equation(self, first: float, last: float, s: float) -> Equation:
        """Return the equation at a time to go, which rounding must not move across a break."""
        return self._model.equation(min(max(self.horizon - s, first), last))

    def _norm(self, s: float) -> Norm:
        later_peaks = self._later_peaks[min(bisect.bisect_left(self.times, s), len(self.times) - 1)]

        def norm(error: Array, Y: Matrix, b: Matrix) -> float:
            units = np.maximum(later_peaks, _sizes(Y, b))
            quadratic, linear, constant = units[:3]
            units[1] = max(linear, math.sqrt(quadratic * constant))
            units[2] = max(constant, linear * (linear / quadratic) if quadratic else 0.0)
            units[3:] = np.maximum(units[3:], _CANCELLED * quadratic * np.linalg.norm(b, axis=0))
            sizes = _sizes(error, b)
            return float(np.max(sizes[sizes != 0] / units[sizes != 0], initial=0.0))

        return norm


def _sizes(Y: Matrix, b: Matrix) -> Array:
    """Return the norms of P, of the feedforward, of the constant, and of each gain."""
    parts = np.linalg.norm(Y[:-1, :-1]), np.linalg.norm(Y[-1, :-1]), np.abs(Y[-1, -1])
    return np.r_[parts, np.linalg.norm(Y[:-1] @ b, axis=0)]
