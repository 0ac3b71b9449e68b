"""Random states on the paths of a closed loop, on which the residuals are evaluated."""

import math

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.model import Model, rounded_at
from dolfinx_riccati.subspace.growth import sketch
from dolfinx_riccati.support.arrays import Array, norm_estimate

# The first step of a path, in units of the fastest time scale.
_FIRST_STEP = 0.2
# Where paths grow this far, the loop is unstable and any state may matter.
_UNSTABLE = 1e100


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


def _closed(model: Model, t: float, Y: Array) -> Array:
    k, equation = model.size, model.equation(t)
    return rounded(equation.A - equation.signed_b @ (equation.b.T @ Y))[:k, :k]


def _flows(A: Array, span: float) -> list[Array]:
    """Return e^{tA} for times t that double, from below the fastest time scale up to a span."""
    depth = max(math.ceil(math.log2(span * norm_estimate(A) / _FIRST_STEP + 1)), 1)
    X, identity = math.ldexp(span, -depth) * A, np.eye(len(A))
    # Padé's approximant of degree 2, less the identity, which would hide the slow modes.
    changes = [np.linalg.solve(identity - X / 2 + X @ X / 12, X)]
    for _ in range(depth):
        changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
    return [change + identity for change in changes]
