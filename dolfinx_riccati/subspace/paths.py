"""Random states on the paths of a closed loop, on which the residuals are evaluated."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.model import Model, rounded_at
from dolfinx_riccati.subspace.growth import sketch
from dolfinx_riccati.support.arrays import Array, norm_estimate

# The first step of a path, in units of the fastest time scale.
_FIRST_STEP = 0.2
# Where paths grow this far, the loop is unstable and any state may matter.
_UNSTABLE = 1e100
# `ResponseSums` gives so many states. It ends after so many doublings, or at this norm of e^{tA}.
_PROBES, _MAX_DOUBLINGS, _DECAYED = 8, 200, 0.3


def normalised(X: Array) -> Array:
    """Return the columns that are not zero, with the norm one."""
    norms = np.linalg.norm(X, axis=0)
    return X[:, norms > 0] / norms[norms > 0]


def constant(model: Model, Y: Array, starts: Array, horizon: float, width: int) -> Array:
    """Return X whose X Xᵀ weighs the states that the closed loop reaches from `starts`.

    It is about the mean of x xᵀ along the paths, summed over time spans that double up to the
    horizon. It has room for `width` random states.
    """
    closed, levels = _closed(model, 0.0, Y), [starts]
    if np.isinf(horizon):
        horizon = 10 / np.abs(np.linalg.eigvals(closed).real).min()
    with np.errstate(all="ignore"):
        for flow in _flows(closed, horizon)[:-1] if np.isfinite(horizon) else ():
            both = np.hstack([levels[-1], flow @ levels[-1]]) / np.sqrt(2)
            levels.append(both if both.shape[1] <= width else sketch([both], width, len(levels)))
        reached = sketch(levels, width)
    return reached if np.abs(reached).max(initial=0.0) < _UNSTABLE else np.eye(model.size)


def varying(
    model: Model, times: list[float], cores: list[Array], first: Array, width: int
) -> Array:
    """Return states for each of some times, on the paths from `first` and from B and f at any time.

    The times descend, like those of samples. The loop is frozen from each to the next, and the
    paths that begin there are seen after spans that double.
    """
    k, carried = model.size, first
    found: list[Array] = []
    ends = [*times[::-1][1:], 2 * times[0] - times[1]]
    for t, end, Y in zip(times[::-1], ends, cores[::-1], strict=True):
        loads = [rounded_at(model.B, t), rounded_at(model.f, t)]
        starts = normalised(np.hstack(loads if found else [*loads, first]))
        with np.errstate(all="ignore"):
            *shorter, flow = _flows(_closed(model, t, Y), span := end - t)
            levels = [starts, *(Phi @ starts for Phi in shorter)]
            mixed = np.hstack(levels) / math.sqrt(len(levels))
            found.append(sketch([carried, mixed], width, len(found)))
            moved = flow @ np.hstack([carried, starts * math.sqrt(span / times[0])])
            carried = sketch([moved], width, len(found))
        if not np.abs(carried).max(initial=0.0) < _UNSTABLE:
            carried = sketch([np.eye(k)], width)
    return np.array(found[::-1])


class ResponseSums:
    """Random sums of t e^{tA} · states, over times t that double, for a closed loop A.

    In the sum up to a span, a mode with the decay rate δ has a weight of about min(1/δ, span).
    """

    def __init__(self, closed: Array, states: Array, horizon: float) -> None:
        size = norm_estimate(closed) or 1.0
        depth = _depth(size, horizon) if math.isfinite(horizon) else _MAX_DOUBLINGS
        t = math.ldexp(horizon, -depth) if math.isfinite(horizon) else _FIRST_STEP / size
        self._first, self._sums, found = t, [], np.zeros((len(closed), _PROBES))
        with np.errstate(all="ignore"):
            for level, change in zip(range(depth + 1), _changes(t * closed), strict=False):
                probes = sketch([states], _PROBES, level)
                self._sums.append(
                    found := found + math.ldexp(t, level) * (probes + change @ probes)
                )
                if not _DECAYED < np.linalg.norm(change + np.eye(len(change))) < _UNSTABLE:
                    break

    def __call__(self, span: float) -> tuple[Array, float]:
        """Return the sum up to a span, and 1/span. No span counts as shorter than a step."""
        span = max(span, self._first)
        return self._sums[round(min(math.log2(span / self._first), len(self._sums) - 1))], 1 / span


def _closed(model: Model, t: float, Y: Array) -> Array:
    k, equation = model.size, model.equation(t)
    return rounded(equation.A - equation.signed_b @ (equation.b.T @ Y))[:k, :k]


def _flows(A: Array, span: float) -> list[Array]:
    """Return e^{tA} for times t that double, from below the fastest time scale up to a span."""
    depth = _depth(norm_estimate(A), span)
    changes = itertools.islice(_changes(math.ldexp(span, -depth) * A), depth + 1)
    return [change + np.eye(len(A)) for change in changes]


def _depth(norm: float, span: float) -> int:
    return max(math.ceil(math.log2(span * norm / _FIRST_STEP + 1)), 1)


def _changes(X: Array) -> Iterator[Array]:
    """Yield exp(2ʲ X) − I for a small X. The identity would hide the slow modes."""
    change = np.linalg.solve(np.eye(len(X)) - X / 2 + X @ X / 12, X)  # Padé's, of degree 2
    while True:
        yield change
        change = 2 * change + change @ change
