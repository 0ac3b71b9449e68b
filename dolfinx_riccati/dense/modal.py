"""The core Y(s) for inputs and outputs that move, on a constant symmetric A.

In the eigenvectors of A the equation is Y' = Λ Y + Y Λ + c cᵀ − g gᵀ, with g = Y b. Over a step,

    Y(s) = e^{sΛ} Y(0) e^{sΛ} + ∫₀ˢ e^{(s−τ)Λ} (c cᵀ − g gᵀ)(τ) e^{(s−τ)Λ} dτ,

where c and g are taken as polynomials through their values at Gauss points. This is exponential
collocation (Hochbruck and Ostermann, 2010). Its only unknown is g, and a step costs k² operations
for each node of the quadrature, where an implicit step costs many times k³.
"""

import bisect
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.model import Model, inverse_root, rounded_at
from dolfinx_riccati.dense.trajectory import Schedule, Trajectory
from dolfinx_riccati.support.arrays import EPS, Array, symmetric

# On a smaller basis the implicit steps cost little.
_LEAST_SIZE = 30
# The iteration for g converges only for steps of a few 1/(the feedback's rate). The implicit steps
# take over if that rate times the horizon, or the number of attempts for each piece, exceeds these.
_MAX_RATE, _MAX_ATTEMPTS = 3000.0, 5000
# It ends at this fraction of the tolerance, and is given up after so many rounds.
_ITERATION_SHARE, _MAX_ROUNDS = 0.1, 30
# c and g get this share of the tolerance, since the errors of their products are twice theirs.
_TERM_SHARE = 0.5
# A step grows and shrinks by these factors at most, and aims at this fraction of the tolerance.
_GROWTH, _SHRINKAGE, _SAFETY = 2.0, 0.3, 0.4
# The panels of the quadrature shrink by this factor towards the end, where the fast modes matter.
_GRADING = 3.0
# Y is kept at the start of every such step, and computed again in between.
_CHECKPOINTS = 16


class Unsuited(Exception):
    """The equation needs implicit steps."""


class _Step(NamedTuple):
    start: float
    size: float
    #: The rows of [c, g]ᵀ at each node.
    factors: Array


class _Quadrature(NamedTuple):
    """The integral from the start of a step to each of some points in it."""

    #: e^{sΛ} at the points.
    flows: Array
    #: Takes values at the step's nodes to those at the quadrature's. Then √weight · e^{(s−τ)Λ}.
    values: Array
    decays: Array

    def terms(self, factors: Array) -> Array:
        """Return, for each point, the rows u whose products u uᵀ add up to the integral."""
        inside = np.tensordot(self.values, factors, 1) * self.decays[:, :, None]
        return inside.reshape(len(inside), -1, inside.shape[-1])


@functools.cache
def _gauss(count: int) -> tuple[Array, Array, Array]:
    """Return the nodes and weights on [0, 1], and the matrix from values to a Legendre series."""
    nodes, weights = legendre.leggauss(count)
    series = np.linalg.inv(legendre.legvander(nodes, count - 1)).astype(float)
    return (nodes + 1) / 2, weights / 2, series


def _lagrange(count: int, points: Array) -> Array:
    """Return the weights that take values at so many Gauss points to those at other points."""
    return np.asarray(legendre.legvander(2 * points - 1, count - 1) @ _gauss(count)[2])


class ModalSteps(Trajectory):
    """Steps from break to break, each with the relative error `tolerance` in c cᵀ − g gᵀ."""

    def __init__(self, model: Model, schedule: Schedule, tolerance: float, units: Array) -> None:
        """Take a model whose A was symmetric before its change of `units`, or raise Unsuited."""
        self._model, self.horizon = model, schedule.scheme.horizon
        self._tolerance = _TERM_SHARE * tolerance
        self._rates, modes = _modes(model, units, self.horizon, tolerance)
        #: Y = back · (Y in the modes) · backᵀ, and `into` is the inverse of `back`.
        self._back, self._into = units[:, None] * modes, modes.T / units
        self._nodes = min(max(math.ceil(1 - math.log10(tolerance)), 4), 12)
        self.times = sorted({*schedule.times(), *schedule.onsets(), *schedule.marks})
        self._inputs = len(model.input_weight(0.0))
        varying = any(map(callable, (model.R, model.W, model.S)))
        self._constant_roots = None if varying else _roots(model, 0.0)
        self._steps: list[_Step] = []
        self._checkpoints: list[Array] = []
        self.samples = []
        Y, size = self._into @ rounded(model.start) @ self._into.T, schedule.finest
        for start, end in schedule.pieces():
            Y, size = self._march(Y, (self.horizon - end, self.horizon - start), size)
        self.samples += [self._back @ Y @ self._back.T] * (len(self.times) - len(self.samples))

    def at(self, s: float) -> Array:
        """Return Y(s)."""
        last = max(bisect.bisect_right(self._steps, s, key=lambda step: step.start) - 1, 0)
        Y = self._checkpoints[last // _CHECKPOINTS]
        for step in self._steps[last - last % _CHECKPOINTS : last]:
            Y = self._advance(Y, step, step.start + step.size)
        return symmetric(self._back @ self._advance(Y, self._steps[last], s) @ self._back.T)

    def _march(self, Y: Array, span: tuple[float, float], size: float) -> tuple[Array, float]:
        """Cross a piece with smooth data. Returns Y at its end, and the size of the next step."""
        s, end = span
        for _ in range(_MAX_ATTEMPTS):
            h = (end - s) / (pieces := math.ceil((end - s) / size))
            step, excess = self._attempt(Y, s, h)
            factor = min(
                max((_SAFETY / max(excess, EPS)) ** (1 / self._nodes), _SHRINKAGE), _GROWTH
            )
            size = max(size, h * factor) if factor == _GROWTH else h * factor
            if excess > 1:
                continue
            if len(self._steps) % _CHECKPOINTS == 0:
                self._checkpoints.append(Y)
            self._steps.append(step)
            due = self.times[len(self.samples) : bisect.bisect(self.times, s + h)]
            self.samples += [
                symmetric(self._back @ self._advance(Y, step, x) @ self._back.T) for x in due
            ]
            Y, s = self._advance(Y, step, s + h), s + h
            if pieces == 1:
                return Y, size
        raise Unsuited

    def _attempt(self, Y: Array, s: float, h: float) -> tuple[_Step, float]:
        """Return a step, and its error over the allowed one. That is measured at both its ends."""
        count = self._nodes
        ends = _gauss(count)[0][0] / 4 + np.array([0.0, 1 - _gauss(count)[0][0] / 2])
        points = np.r_[_gauss(count)[0], ends]
        b, c = self._data(s + h * points)
        rule, p = self._quadrature(h, points), c.shape[1]
        flows = rule.flows[:, None]
        free = ((b * flows).reshape(-1, len(Y)) @ Y).reshape(b.shape) * flows
        seen = rule.terms(c[:count])
        free += b @ seen.swapaxes(1, 2) @ seen
        g = (b.reshape(-1, len(Y)) @ Y).reshape(b.shape)
        if not np.linalg.norm(b[0] @ g[0].T) * self.horizon <= _MAX_RATE:
            raise Unsuited
        if self._steps:  # the gain at the end of the last step is a better guess than a frozen Y
            g[:] = self._steps[-1].factors[-1, p:]
        floors = np.linalg.norm(Y[:-1, :-1]) / self.horizon, abs(Y[-1, -1]) / self.horizon
        allowed = self._tolerance * _units(np.concatenate([c, g], axis=1), floors)

        def image(g: Array) -> Array:
            steered = rule.terms(g[:count])
            return np.asarray(free - b @ steered.swapaxes(1, 2) @ steered)

        if (found := _fixed_point(image, g, _ITERATION_SHARE * allowed)) is None:
            return _Step(s, h, c), math.inf
        factors = np.concatenate([c, found], axis=1)
        missed = np.tensordot(_lagrange(count, ends), factors[:count], 1) - factors[count:]
        return _Step(s, h, factors[:count]), _size(missed / allowed)

    def _data(self, spans: Array) -> tuple[Array, Array]:
        """Return the rows of bᵀ and of cᵀ in the modes, at each of some times to go."""
        model, loads, outputs = self._model, [], []
        for t in (self.horizon - spans).tolist():
            of_inputs, of_outputs = self._constant_roots or _roots(model, t)
            error = rounded_at(model.offset, t) - rounded_at(model.r, t)[:, None]
            loads.append((rounded_at(model.B, t) @ of_inputs).T)
            outputs.append(of_outputs @ np.concatenate([rounded_at(model.C, t), error], axis=1))
        return np.tensordot(loads, self._back[:-1], 1), np.tensordot(outputs, self._into.T, 1)

    def _quadrature(self, h: float, points: Array) -> _Quadrature:
        nodes, weights, _ = _gauss(self._nodes)
        panels = max(math.ceil(math.log(h * np.abs(self._rates).max() + EPS, _GRADING)), 0)
        edges = np.r_[0.0, _GRADING ** np.arange(-panels, 1.0)]
        before = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
        shares = np.outer(h * points, np.outer(np.diff(edges), weights).ravel())
        decays = np.exp(np.outer(h * points, before)[..., None] * self._rates)
        values = _lagrange(self._nodes, np.outer(points, 1 - before))
        flows = np.exp(np.outer(h * points, self._rates))
        return _Quadrature(flows, values, decays * np.sqrt(shares)[..., None])

    def _advance(self, Y: Array, step: _Step, s: float) -> Array:
        """Return Y at a time within a step, from Y at its start."""
        rule = self._quadrature(step.size, np.array([max(s - step.start, 0.0) / step.size]))
        terms, inputs = rule.terms(step.factors)[0], self._inputs
        signs = np.repeat([1.0, -1.0], [step.factors.shape[1] - inputs, inputs])
        return Y * (rule.flows.T * rule.flows) + terms.T * np.resize(signs, len(terms)) @ terms


def _fixed_point(image: Callable[[Array], Array], x: Array, allowed: Array) -> Array | None:
    """Solve x = image(x) by Anderson's acceleration (Walker and Ni, 2011), or return None."""
    images, defects = np.empty((2, _MAX_ROUNDS, x.size))
    for done in range(_MAX_ROUNDS):
        defect = ((moved := image(x)) - x) / allowed
        if (size := _size(defect)) <= 1:
            return moved
        if not math.isfinite(size):
            break
        images[done], defects[done] = moved.ravel(), defect.ravel()
        weights = np.linalg.lstsq((defects[done] - defects[:done]).T, defects[done], rcond=None)[0]
        x = moved - (weights @ (images[done] - images[:done])).reshape(x.shape)
    return None


def _roots(model: Model, t: float) -> tuple[Array, Array]:
    """Return roots of R⁻¹ and of W. That of W is symmetric, so that it is smooth in time."""
    values, vectors = np.linalg.eigh(rounded_at(model.W, t))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return rounded(inverse_root(model.input_weight(t))), root


def _size(rows: Array) -> float:
    """Return the largest norm over the first axis."""
    return float(np.sqrt(np.max(np.einsum("ijk,ijk->i", rows, rows))))


def _units(factors: Array, floors: tuple[float, float]) -> Array:
    """Return the sizes of [c, g] on the states and the constant, given floors on their squares."""
    parts = zip((factors[..., :-1], factors[..., -1:]), floors, strict=True)
    sizes = [max(_size(part), math.sqrt(floor)) or 1.0 for part, floor in parts]
    return np.repeat(sizes, [factors.shape[-1] - 1, 1])


def _modes(model: Model, units: Array, horizon: float, tolerance: float) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of A, with a zero for the constant coordinate."""
    others = model.f, model.Q, model.linear, model.constant
    if model.size < _LEAST_SIZE or model.crossed or callable(model.A):
        raise Unsuited
    if any(callable(X) or rounded(X).any() for X in others):
        raise Unsuited
    A = rounded(model.A) * units[:-1, None] / units[:-1]
    # An error in A changes Y by that times the horizon.
    harmless = _ITERATION_SHARE * tolerance / horizon
    if not np.linalg.norm(A - A.T) + EPS * np.linalg.norm(A) <= harmless:
        raise Unsuited
    rates, modes = np.linalg.eigh(symmetric(A))
    if rates[-1] * horizon > 1:  # a mode that grows would amplify the errors
        raise Unsuited
    modes = np.pad(modes, (0, 1))
    modes[-1, -1] = 1.0
    return np.append(rates, 0.0), modes
