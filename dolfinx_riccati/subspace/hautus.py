"""The Hautus test: refuse an infinite horizon for which no stabilising solution exists.

One exists if the inputs reach every mode with Re λ ≥ 0, and the cost sees every mode with Re λ = 0
(Lancaster and Rodman, Algebraic Riccati Equations, 1995).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense import modes as dense_modes
from dolfinx_riccati.dense.model import Model, rounded_at
from dolfinx_riccati.dense.modes import HautusMargin
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.model.cost import weight_scale
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.words import Words
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.projection import projected
from dolfinx_riccati.support.arrays import EPS, Array, square_root
from dolfinx_riccati.support.errors import ConvergenceError

#: A Hautus margin below this would give P a range beyond 1e14.
HIDDEN = 1e-7
#: A Hautus margin below this counts as zero: it is the rounding of the data or of the mode.
CANCELLED = 1e-12


class Modes(NamedTuple):
    """An invariant subspace: A X = M X T."""

    X: Basis
    T: Array


def require_controllable(task: Task, dynamics: Dynamics, adjoint: Modes) -> None:
    """Refuse modes of the adjoint that the inputs miss. Collective."""
    B = _controls(task.plant.B.latest, task.equation.signature)
    margin = _least_margin(adjoint.T, _overlap(dynamics, adjoint.X, B), math.inf)
    _refuse(margin, HIDDEN, task.cost.words.uncontrollable)


def require_observable(task: Task, dynamics: Dynamics, direct: Modes) -> None:
    """Refuse modes on the imaginary axis that the cost misses. Collective."""
    rounding = dense_modes.EIGENVALUE_ROUNDING * EPS * dynamics.rate_scale(direct.X.columns)
    coupling = np.linalg.norm(np.triu(direct.T, 1) + np.tril(direct.T, -1).T)
    neutral = rounding + math.sqrt(HIDDEN) * coupling
    margin = _least_margin(direct.T, cost_functionals(task, dynamics, direct.X), neutral)
    _refuse(margin, HIDDEN, task.cost.words.unobservable)


def require_no_cancellation(model: Model, words: Words) -> None:
    """Refuse a dense model with a mode whose Hautus margin is zero to rounding."""
    _test_dense(model, words, CANCELLED, entrywise=True)


def report_hidden_mode(model: Model, words: Words) -> None:
    """Name a nearly hidden mode of a dense model whose solve has failed, if there is one."""
    _test_dense(model, words, HIDDEN, entrywise=False)


def _test_dense(model: Model, words: Words, least: float, *, entrywise: bool) -> None:
    A, B, C, W, Q = (rounded_at(X, 0.0) for X in (model.A, model.B, model.C, model.W, model.Q))
    outputs = np.vstack([square_root(W).T @ C, Q])
    nondecaying = list(dense_modes.nondecaying_modes(A.T))
    neutral = [mode for mode in dense_modes.nondecaying_modes(A) if mode.neutral]
    margin = functools.partial(dense_modes.least_margin, entrywise=entrywise)
    _refuse(margin(nondecaying, _controls(B, model.signature).T), least, words.uncontrollable)
    _refuse(margin(neutral, outputs), least, words.unobservable)


def _controls(B: Array, signature: Array | None) -> Array:
    """Return the columns of the inputs that minimise the cost."""
    return B if signature is None else B[:, signature > 0]


def _refuse(margin: HautusMargin, least: float, message: str) -> None:
    if margin.size < least:
        raise ConvergenceError(message.format(**margin._asdict())) from None


def cost_functionals(task: Task, dynamics: Dynamics, modes: Basis) -> Array:
    """Return the values of the cost's functionals on the modes."""
    cost, C = task.cost, task.plant.C.latest
    weighted = C if cost.W.varies else C @ square_root(cost.W(0.0))
    rows = [_overlap(dynamics, modes, np.hstack([weighted, cost.G.block]))]
    for weight in cost.running.weight(0.0), cost.final and Products(cost.final.Q):
        if weight is not None and (scale := weight_scale(weight, task.plant.space.M)):
            Q = projected(weight, modes) / scale
            rows.append(square_root(Q - 100 * EPS * np.eye(len(Q))).T)
    return np.vstack(rows)


def _overlap(dynamics: Dynamics, modes: Basis, functionals: Array) -> Array:
    """Return the values of the functionals on the modes, each functional scaled to norm one."""
    norms = dynamics.load_norms(dynamics.consistent(functionals))
    return modes.inner(functionals).T / np.where(norms > 0, norms, 1.0)[:, None]


def _least_margin(T: Array, observed: Array, fastest: float) -> HautusMargin:
    """Return the least σ_min([T − λI; observed]) over the eigenvalues with Re λ ≤ `fastest`."""
    found, size = HautusMargin(math.inf, 0.0), (len(T) and np.linalg.norm(T, 2)) or 1.0
    values = np.linalg.eigvals(T)
    for value in values[values.real <= fastest]:
        # Eigenvalues that are close count as one, whatever rounding has done to them.
        distance = (T - value * np.eye(len(T))) / size
        margin = dense_modes.least_singular_value(np.vstack([distance, observed]))
        found = min(found, HautusMargin(margin, max(float(value.real), 0.0)))
    return found
