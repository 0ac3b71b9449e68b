"""Adaptive Radau IIA steps for Y' = Aᵀ Y + Y A + Q − Y b bᵀ Y, with data that vary.

The method is stiffly accurate, so the fast modes of Y follow the data without the lag that frozen
data give them. Its stages come from a simplified Newton iteration, with Lyapunov equations of the
closed loop. The error that is controlled is that of the polynomial between the steps' ends.
The method and the iteration are from Hairer and Wanner (1996).
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.lyapunov import Lyapunov
from dolfinx_riccati.dense.maps import Blowup, Equation, finite
from dolfinx_riccati.dense.modes import EIGENVALUE_ROUNDING
from dolfinx_riccati.dense.piecewise import combination
from dolfinx_riccati.support.arrays import EPS, Array, symmetric

# The number of stages, down to each tolerance.
_STAGES = ((2e-4, 3), (3e-8, 5), (1e-11, 7), (0.0, 9))
# Newton's method ends at this fraction of the tolerance. It is given up at a contraction factor
# above _DIVERGING, and the next step gets a new Jacobian at one above _SLOW.
_NEWTON_SHARE, _DIVERGING, _SLOW, _MAX_ITERATIONS = 0.05, 0.7, 0.1, 25
# A step grows and shrinks by these factors at most, and aims at this fraction of the tolerance.
_GROWTH, _SHRINKAGE, _SAFETY = 6.0, 0.1, 0.4
# No step is asked for less than so many times the error that rounding gives it.
_NOISE_MARGIN = 10.0
# The error after a Newton iteration is taken to be at least this fraction of its change.
_LEAST_CONTRACTION = 0.05
# An error may change the rates of the closed loop by this fraction, or Y could turn indefinite.
_LOOP_TOLERANCE = 0.01
# The first guess of the stages follows a guide that is this close, beside the change in the step.
# Otherwise it extrapolates a polynomial of this degree.
_CLOSE, _GUESS_DEGREE = 0.1, 3
# A step is an initial transient if ‖Y‖ ≤ this · ‖ΔY‖. A Newton change that stalls above this
# fraction of Y is not put down to rounding.
_TRANSIENT = 1e-3

#: Gives the size of an error E in a step to Y, with the input matrix b, in units of Y.
Norm = Callable[[Array, Array, Matrix], float]
#: The equation, and a solution nearby, as functions of the time to go.
Varying = Callable[[float], Equation]
Guide = Callable[[float], Array]


class StepSizeUnderflow(Blowup):
    """The step size has fallen to rounding, as it does where errors have made Y indefinite."""


class Tableau(NamedTuple):
    """The nodes c of a method, with 0 in front, and what the steps need of them."""

    nodes: Array
    #: Takes the changes at the nodes to the slopes there, and its eigenvalues and eigenvectors
    #: without conjugates.
    slopes: Array
    shifts: Any
    into: Any
    back: Any
    #: Takes the changes at the nodes to Legendre coefficients.
    series: Array

    @staticmethod
    @functools.cache
    def of(stages: int) -> "Tableau":
        """Return the method with so many stages."""
        inner = (scipy.special.roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2
        nodes = np.r_[0.0, inner, 1.0]
        slopes = _lagrange(nodes, nodes[1:], derivative=1)[:, 1:]
        values, T = np.linalg.eig(slopes)
        upper = values.imag >= 0
        back = T[:, upper] * np.where(values[upper].imag > 0, 2.0, 1.0)
        series = np.linalg.inv(legendre.legvander(2 * nodes - 1, stages))[:, 1:]
        return Tableau(nodes, slopes, values[upper], np.linalg.inv(T)[upper], back, series)

    @staticmethod
    @functools.cache
    def check(stages: int, gap: int) -> tuple[float, Array]:
        """Return the point after a node, and the weights of the value and the slope there."""
        nodes = Tableau.of(stages).nodes
        point = nodes[gap : gap + 2].mean(keepdims=True)
        return point[0], np.vstack([_lagrange(nodes, point, order)[:, 1:] for order in (0, 1)])


def _lagrange(nodes: Array, points: Array, derivative: int = 0) -> Array:
    """Return the matrix from values at the nodes to a derivative of their polynomial at points."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    derived = legendre.legder(coefficients, derivative, scl=2)
    return np.asarray(legendre.legval(2 * points - 1, derived), float).T


@dataclass(frozen=True)
class Step:
    """Y on [start, start + size], by its first value and its changes at the nodes."""

    start: float
    size: float
    first: Array
    changes: Array

    def __call__(self, s: float) -> Array:
        """Return Y(s)."""
        x, values = 2 * (s - self.start) / self.size - 1, [1.0]
        for n in range(len(self.changes)):  # Legendre's recurrence
            values.append(((2 * n + 1) * x * values[n] - n * values[n - 1]) / (n + 1))
        weights = values @ Tableau.of(len(self.changes)).series
        return self.first + combination(weights, self.changes)

    def guess(self, size: float) -> Array:
        """Return the changes that a next step may have."""
        nodes = Tableau.of(len(self.changes)).nodes
        used = np.linspace(0, len(self.changes), _GUESS_DEGREE + 1).round().astype(int)
        weights = np.zeros((len(self.changes), len(nodes)))
        weights[:, used] = _lagrange(nodes[used], 1 + nodes[1:] * size / self.size)
        weights[:, -1] -= 1
        return combination(weights[:, 1:], self.changes)


def _response(jacobian: Lyapunov, defect: Array, span: float) -> Array:
    """Return about the error that a defect causes between two nodes that are a span apart."""
    one = np.ones((1, 1), complex)
    return jacobian.solve(one[0] * math.pi / span, one, one, defect[None])[0]


class Radau:
    """Takes steps, and remembers the next step size and the Jacobian."""

    def __init__(
        self, tolerance: float, size: float, horizon: float, guide: Guide | None, rough: bool
    ) -> None:
        """A `guide` is close to the solution. A `rough` run accepts any initial transient."""
        self._rough, self._tolerance = rough, tolerance
        self.size, self._horizon, self._guide = size, horizon, guide
        self._stages = next(stages for least, stages in _STAGES if self._tolerance >= least)
        self._tableau = Tableau.of(self._stages)
        self._jacobian: Lyapunov | None = None
        #: The error that rounding gives a step, and the rate of Newton's method, as last measured.
        self._noise, self._rate = 0.0, 1.0
        #: The number of steps so far, and of those in which rounding exceeded the tolerance.
        self.taken = self.noisy = 0

    def steps(
        self, equation: Varying, Y: Array, span: tuple[float, float], norm: Callable[[float], Norm]
    ) -> Iterator[Step]:
        """Yield the steps across a span with smooth data."""
        (s, end), last = span, None
        self._rate = 1.0
        while s < end:
            pieces = math.ceil((end - s) / self.size * _SAFETY ** (1 / (self._stages + 1)))
            h = (end - s) / pieces if pieces < 4 else self.size
            guess = Step(s, h, Y, self._guess(last, s, h, Y))
            if (step := self._attempt(equation, guess, norm(s + h), last is None)) is not None:
                self.taken += 1
                self.noisy += self._noise > self._tolerance
                yield step
                last, Y, s = step, finite(Y + step.changes[-1]), end if pieces == 1 else s + h
            elif self.size < EPS * max(s, EPS**4 * self._horizon):
                raise StepSizeUnderflow

    def _guess(self, last: Step | None, s: float, h: float, Y: Array) -> Array:
        if self._guide is not None:
            values = np.array([self._guide(s + c * h) for c in self._tableau.nodes])
            if np.linalg.norm(values[0] - Y) <= _CLOSE * np.linalg.norm(values[-1] - values[0]):
                return values[1:] - values[0]
        return np.zeros((self._stages, *Y.shape)) if last is None else last.guess(h)

    def _attempt(self, equation: Varying, step: Step, norm: Norm, first: bool) -> Step | None:
        """Return the step if it is good enough, and set the size of the next attempt."""
        s, h, fresh = step.start, step.size, self._jacobian is None
        stages = [equation(s + c * h) for c in self._tableau.nodes[1:]]
        if self._jacobian is None:
            middle = stages[self._stages // 2]
            closed = middle.A - middle.signed_b @ (middle.b.T @ step.first)
            self._jacobian = Lyapunov(finite(rounded(closed)))
        jacobian = self._jacobian
        if h > (longest := self._longest(jacobian.values)):
            self.size = longest / (1 + _SAFETY)
            return None
        changes = self._newton(jacobian, stages, step, norm)
        if _SLOW < self._rate < 1 or changes is None:
            self._jacobian = None
        if changes is None:
            self.size = h / 3 if fresh else h
            return None
        step, excess = replace(step, changes=changes), 0.0
        size, change = (np.linalg.norm(Y[:-1, :-1]) for Y in (step.first, changes[-1]))
        transient = size <= _TRANSIENT * change
        if not (self._rough and transient):
            # The fast modes settle after a break, which shows only between the first nodes.
            gaps = (self._stages // 2, 0)[: 1 + first]
            error = np.max([self._error(jacobian, equation, step, norm, gap) for gap in gaps])
            if max(error, self._noise) > _SAFETY * self._tolerance:
                self._noise = self._rounding(jacobian, stages[-1], step, norm)
            excess = error / max(self._tolerance, self._noise)
            if not math.isfinite(error + self._noise):  # an overflow, which only a failed step has
                excess, self._noise = math.inf, 0.0
        factor = (_SAFETY / max(excess, EPS)) ** (1 / (self._stages + 1))
        limit = _GROWTH if self._jacobian or not fresh else max(3 * _SLOW / self._rate, 1.0)
        wanted = h * min(max(factor, _SHRINKAGE), limit)
        # A step that was cut short by a break does not lower the next step size.
        self.size = max(wanted, self.size) if factor > limit == _GROWTH else wanted
        if self._jacobian is not None and self.size > longest:
            self.size = longest / (1 + _SAFETY)
        return step if excess <= 1 else None

    def _error(
        self, jacobian: Lyapunov, equation: Varying, step: Step, norm: Norm, gap: int
    ) -> float:
        """Return about the error after a node, from the defect that the polynomial has there."""
        point, weights = Tableau.check(self._stages, gap)
        value, speed = combination(weights, step.changes)
        there = equation(step.start + point * step.size)
        defect = there.slope(step.first + value) - speed / step.size
        width = np.diff(self._tableau.nodes)[gap] * step.size
        error = _response(jacobian, defect, width)
        return self._size(norm, error, step.first + step.changes[-1], there.b, step.size)

    def _size(self, norm: Norm, error: Array, Y: Array, b: Matrix, h: float) -> float:
        """Return the larger of ‖E‖ and a multiple of ‖bᵀ E b‖/(‖bᵀ Y b‖ + 1/h), for an error E."""
        change, rates = (np.linalg.norm(b.T @ X @ b) for X in (error, Y))
        of_the_loop = float(change / (rates + 1 / h)) * self._tolerance / _LOOP_TOLERANCE
        return max(norm(error, Y, b), of_the_loop)

    def _newton(
        self, jacobian: Lyapunov, stages: list[Equation], step: Step, norm: Norm
    ) -> Array | None:
        """Return the changes at the nodes, if they converge."""
        h, Y, Z, tableau, last = step.size, step.first, step.changes, self._tableau, math.inf
        expected, self._rate = self._rate, self._rate if self._rate < _SLOW else 1.0
        for _ in range(_MAX_ITERATIONS):
            defects = np.array([stage.slope(Y + z) for stage, z in zip(stages, Z, strict=True)])
            defects -= combination(tableau.slopes / h, Z)
            change = jacobian.solve(tableau.shifts / h, tableau.into, tableau.back, defects)
            Z = Z + symmetric(change)
            size = max(self._size(norm, change[i], Y + Z[i], stages[i].b, h) for i in (1, -1))
            if last < math.inf:
                expected = self._rate = size / last
            left = size * min(max(2 * expected, _LEAST_CONTRACTION), 1.0)
            if left <= _NEWTON_SHARE * self._tolerance:
                return Z
            if last < math.inf and not self._rate < _DIVERGING:
                break
            last = size
        self._rate = 1.0
        if size < _TRANSIENT:
            self._noise = self._rounding(jacobian, stages[-1], replace(step, changes=Z), norm)
        return Z if size <= self._noise else None

    def _rounding(self, jacobian: Lyapunov, stage: Equation, step: Step, norm: Norm) -> float:
        Y = step.first + step.changes[-1]
        closed = np.abs(stage.A) + np.abs(stage.b) @ (np.abs(stage.b).T @ np.abs(Y))
        terms = np.abs(Y) @ closed + np.abs(stage.Q)
        noise = symmetric(EPS * terms * np.random.default_rng(0).standard_normal(Y.shape))
        return _NOISE_MARGIN * max(norm(_response(jacobian, noise, step.size), Y, stage.b), EPS)

    def _longest(self, values: Any) -> float:
        """Return the longest step that follows each unstable mode, however small it still is."""
        rounding = EIGENVALUE_ROUNDING * EPS * np.abs(values).max()
        growing = values[values.real > max(1 / self._horizon, rounding)]
        if not len(growing):
            return math.inf
        n = self._stages
        constant = math.factorial(n) * math.factorial(n - 1) * 2 * n / math.factorial(2 * n) ** 2
        return min((self._tolerance / constant) ** (1 / (2 * n - 1)), n) / 2 / np.abs(growing).max()
