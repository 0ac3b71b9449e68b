"""The core Y(s) of the Riccati solution over the horizon, from checkpoints and maps."""

import abc
import bisect
import itertools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense.doubling import Flow, Powers
from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.dense.maps import Equation, Map, nonlinear_flow, nonlinear_map
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.support.arrays import Array

# A piece that is shorter than this fraction of the horizon is left out.
_LEAST_PIECE = 1e-14


class Stepping(NamedTuple):
    """How the projected equation is integrated where its matrices vary."""

    #: The error allowed in a step.
    tolerance: float
    #: The peak norms from each sample on, from the previous run. A step's error is measured against
    #: the larger of ‖Y(s)‖ and `peak_fraction` times that peak.
    sizes: Array | None = None
    peak_fraction: float = 1.0


class Schedule(NamedTuple):
    """How the projected equation is integrated, and the time scales that samples must resolve."""

    scheme: Scheme
    finest: float
    #: The growth rates of the plant's unstable modes.
    growth_rates: tuple[float, ...] = ()
    #: For the exact flow with data that vary, the times between which they are polynomials.
    breaks: Array | None = None
    #: With many breaks: the interpolation of the known data, and its degree on each piece.
    signals: tuple[EmpiricalInterpolation, Array] | None = None
    #: With matrices that vary, further times to go at which the solution is sampled.
    marks: tuple[float, ...] = ()
    #: For the exact flow with such matrices.
    stepping: Stepping | None = None

    def times(self) -> list[float]:
        """Return 0, times that double, and each eighth of the horizon."""
        T = self.scheme.horizon
        return [0.0, *_halvings(T / 8, self.finest), *(T * i / 8 for i in range(1, 9))]

    def pieces(self) -> list[tuple[float, float]]:
        """Return the spans of the plant's time between the breaks, from the last to the first."""
        assert self.breaks is not None
        pairs = itertools.pairwise(self.breaks.tolist())
        return [(a, b) for a, b in pairs if b - a > _LEAST_PIECE * self.scheme.horizon][::-1]

    def onsets(self) -> list[float]:
        """Return eight times in each octave in which an unstable mode can suddenly enter P."""
        if not (rate := max(self.growth_rates, default=0.0)):
            return []
        octaves = _halvings(self.scheme.horizon, 1 / rate)
        return [s * i / 8 for s in octaves if rate * s > 0.5 for i in range(8, 16)]


class Trajectory(abc.ABC):
    """Y as a function of the time to go s.

    `samples` holds Y at `times` that depend only on the schedule, so the samples of two bases
    can be compared one by one.
    """

    horizon: float
    times: list[float]
    samples: list[Matrix]
    #: For an infinite horizon, the cost that accrues per unit of time for ever, made relative.
    rate = 0.0
    #: What `Stepping.sizes` takes, if there were steps.
    sizes: Array | None = None
    #: Whether it has time steps, and all of them at hand, so that it can guide another.
    whole = False

    @abc.abstractmethod
    def at(self, s: float) -> Matrix:
        """Return Y(s)."""


def _halvings(length: float, finest: float) -> list[float]:
    """Return …, length/4, length/2, from about `finest` on."""
    depth = max(math.ceil(math.log2(length / finest)), 0)
    return [math.ldexp(length, -j) for j in range(depth, 0, -1)]


class Exact(Trajectory):
    """The exact flow for constant data."""

    def __init__(self, model: Model, schedule: Schedule) -> None:
        self.horizon, regular = schedule.scheme.horizon, schedule.times()
        times = sorted({*regular, *schedule.onsets()})
        self._flow = Flow(model.equation(0.0), self.horizon, min(np.diff(times)))
        self._factor = None if rounded(model.final).any() else model.terminal
        self.times, self.samples = [0.0], [model.start]
        self._last = 0.0, self.samples[0]
        for s in times[1:]:
            # One map from the start costs least.
            direct = s in regular and s <= min(self.horizon / 8, self._flow.longest_span)
            Y = self._flow.advance(self.samples[0], s, self._factor) if direct else self.at(s)
            self.times.append(s)
            self.samples.append(Y)

    def at(self, s: float) -> Matrix:
        """Return Y(s)."""
        i = bisect.bisect_right(self.times, s) - 1
        start, Y = self.times[i], self.samples[i]
        if start < self._last[0] <= s:
            start, Y = self._last
        self._last = s, self._flow.advance(Y, s - start, None if start else self._factor)
        return self._last[1]


class Splitting(Trajectory):
    """Lie or Strang steps. Data that vary are frozen in the middle of each step."""

    def __init__(self, model: Model, schedule: Schedule) -> None:
        scheme, steps = schedule.scheme, schedule.scheme.steps
        self._model, self._scheme = model, scheme
        self.horizon = scheme.horizon
        self._flow: Flow | None = None
        self._checkpoints = {0: model.start}
        self._recent: dict[int, Matrix] = {}
        self._stride = max(math.isqrt(steps), 8)
        self._powers = None if model.varies else Powers(self._step_map(), steps, model.size)
        onsets = schedule.onsets()
        partial = {*_halvings(scheme.tau, schedule.finest)[::-2], *onsets}
        self.times = [0.0, *sorted(s for s in partial if s < scheme.tau)]
        self.samples = [self.at(s) for s in self.times]
        # A single step after a doubled one has rounding errors of its own.
        doubling = {min(3, steps), *(2**j for j in range(steps.bit_length()))}
        later = {min(math.ceil(s / scheme.tau), steps) for s in (*onsets, *schedule.marks) if s}
        for index in sorted(doubling | later | {math.ceil(steps * i / 8) for i in range(1, 9)}):
            self._checkpoints[index] = self._on_grid(index)
            self.times.append(self.horizon * (index / steps))
            self.samples.append(self._checkpoints[index])
        self._recent = {}

    def at(self, s: float) -> Matrix:
        """Return Y(s), with a partial step if s lies between grid points."""
        index, rest = self._scheme.locate(s)
        Y = self._on_grid(index)
        return self._step(Y, index, rest) if rest else Y

    def grid(self) -> Array:
        """Return Y after each of the steps, for constant data in double precision."""
        assert self._powers is not None
        steps, stride = self._scheme.steps, 2 ** (self._scheme.steps.bit_length() // 2)
        # Stretches of the grid advance side by side, as one stack.
        Y = np.array([self._on_grid(index) for index in range(0, steps, stride)])
        cores = np.empty((len(Y), stride, *Y.shape[1:]))
        for i in range(stride):
            Y = cores[:, i] = rounded(self._powers.maps[0](Y))
        return cores.reshape(-1, *Y.shape[1:])[:steps]

    def _on_grid(self, index: int) -> Matrix:
        if index in self._recent:
            return self._recent[index]
        known = self._checkpoints | self._recent
        start = max(i for i in known if i <= index)
        Y = known[start]
        if self._powers is not None:
            self._recent = {index: self._powers.advance(Y, index - start)}
            return self._recent[index]
        # A controller walks backwards, so the steps since the last checkpoint are kept.
        self._recent = {start: Y}
        for i in range(start + 1, index + 1):
            Y = self._step(Y, i - 1, self._scheme.tau)
            if i % self._stride == 0:
                self._checkpoints[i], self._recent = Y, {}
            self._recent[i] = Y
        return Y

    def _step(self, Y: Matrix, index: int, tau: float) -> Matrix:
        equation = self._model.equation(self._scheme.midpoint(index, tau))
        flow = self._linear_flow(equation)
        return self._scheme.step(
            Y, tau, flow.advance, lambda D, h: nonlinear_flow(D, equation.b, h)
        )

    def _step_map(self) -> Map:
        equation = self._model.equation(0.0)
        maps = self._linear_flow(equation).maps
        return self._scheme.step(
            nonlinear_map(equation.b[:, :0]),
            self._scheme.tau,
            lambda P, h: P.then(maps[-1 if h == self._scheme.tau else -2]),
            lambda P, h: P.then(nonlinear_map(math.sqrt(h) * equation.b)),
        )

    def _linear_flow(self, equation: Equation) -> Flow:
        if self._flow is None or self._model.linear_part_varies:
            self._flow = Flow(equation.linear, self._scheme.tau, self._scheme.tau / 2)
        return self._flow
