"""Random states on the paths of a closed loop, which tell a basis where it must be right."""

import math

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.doubling import Flow
from dolfinx_riccati.dense.maps import Blowup, Equation, finite
from dolfinx_riccati.dense.model import Model, at
from dolfinx_riccati.subspace.growth import sketch
from dolfinx_riccati.support.arrays import Array, norm_estimate


def normalised(X: Array) -> Array:
    """Return the columns that are not zero, with the norm one."""
    norms = np.linalg.norm(X, axis=0)
    return X[:, norms > 0] / norms[norms > 0]


def constant(model: Model, Y: Array, starts: Array, horizon: float) -> Array:
    """Return X whose X Xᵀ weighs the states that the closed loop reaches from `starts`.

    It is the mean of x xᵀ along the paths, summed over time spans that double up to the horizon.
    """
    k, closed = model.size, _closed(model, 0.0, Y)
    if np.isinf(horizon):
        horizon = 10 / np.abs(np.linalg.eigvals(closed).real).min()
    levels, idle = [starts], Equation(closed, np.zeros((k, 0)), np.zeros((k, k)), k)
    try:
        with np.errstate(all="ignore"):
            for step in Flow(idle, horizon).maps[:-1]:
                both = finite(np.hstack([levels[-1], step.Phi @ levels[-1]]))
                levels.append(_compress(both / np.sqrt(2)))
    except Blowup:  # the loop is unstable, so any state may matter
        return np.eye(k)
    return _compress(np.hstack(levels))


def varying(
    model: Model, times: list[float], cores: list[Array], first: Array, width: int
) -> Array:
    """Return states for each of some times, on the paths from `first` and from B and f at any time.

    The times descend, like those of samples. The loop is frozen from each to the next, and the
    paths that begin there are seen after spans that double.
    """
    k, carried = model.size, first
    found: list[Array] = []
    ends = [*times[::-1][1:], 2 * times[0] - times[-2]]
    for t, end, Y in zip(times[::-1], ends, cores[::-1], strict=True):
        closed, span = _closed(model, t, Y), end - t
        depth = max(math.ceil(math.log2(span * norm_estimate(closed) + 1)), 1)
        starts = normalised(np.hstack([at(model.B, t), at(model.f, t), *[first] * (not found)]))
        with np.errstate(all="ignore"):
            flow, levels = scipy.linalg.expm(math.ldexp(span, -depth) * closed), [starts]
            for _ in range(depth):
                levels.append(flow @ starts)
                flow = flow @ flow
            found.append(sketch([carried, np.hstack(levels) / math.sqrt(depth)], width, len(found)))
            carried = sketch(
                [flow @ np.hstack([carried, starts * math.sqrt(span / times[0])])],
                width,
                len(found),
            )
        if not np.abs(carried).max(initial=0.0) < 1e100:  # any state may matter
            carried = sketch([np.eye(k)], width)
    return np.array(found[::-1])


def _closed(model: Model, t: float, Y: Array) -> Array:
    k, equation = model.size, model.equation(t)
    return (equation.A - equation.b @ (equation.b.T @ Y))[:k, :k]


def _compress(X: Array) -> Array:
    """Return a factor of X Xᵀ with few columns."""
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    keep = values > 1e-14 * values.max(initial=0.0)
    return U[:, keep] * values[keep]
