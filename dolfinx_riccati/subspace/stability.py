"""Find the modes that do not decay, and refuse an infinite horizon that cannot hold them."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense import modes as dense_modes
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.model.cost import weight_scale
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.words import Words
from dolfinx_riccati.subspace import diagnosis, growth
from dolfinx_riccati.subspace.interface import Task, some_times
from dolfinx_riccati.subspace.poles import Poles
from dolfinx_riccati.subspace.projection import projected
from dolfinx_riccati.support.arrays import EPS, Array, square_root
from dolfinx_riccati.support.errors import ConvergenceError

# A mode that the inputs or the cost touch less than this would give P a range beyond 1e14.
_HIDDEN = 1e-7
# A touch that has cancelled this far is the rounding of the data or of the mode.
_CANCELLED = 1e-12
# Within a finite horizon, a mode matters if it grows for this many of its growth times.
_GROWTH_TIMES = 2.0
# The search takes at least so many steps at a time, and grows by this fraction. It ends no sooner
# than at the first size, and needs no settled stable mode from the second on.
_STEPS, _GROWTH = 6, 0.2
_MIN_SEARCH, _LONG_SEARCH = 16, 60
# A stable mode has settled once it moves by less than this part of its distance from instability.
_SETTLED, _ROUGHLY_SETTLED = 0.01, 0.25
# Up to so many known modes get poles of their own, at this part of their growth rate from them, for
# so many steps of inverse iteration.
_FEW, _NEAR, _NEAR_STEPS = 6, 1e-3, 5


class Modes(NamedTuple):
    """An invariant subspace: A X = M X T."""

    X: Basis
    T: Array


def growing_modes(task: Task, dynamics: Dynamics) -> tuple[Array, Array]:
    """Return the `frozen_modes` of a plant, at a few times if it varies. Collective."""
    found = [frozen_modes(task, dynamics)]
    for t in [] if task.table is None else some_times(task.table, task.plant):
        if t != task.frozen_at:
            with task.dynamics(dynamics.width, t) as other:
                found.append(frozen_modes(task, other))
    states, rates = zip(*found, strict=True)
    return np.hstack(states), np.hstack(rates)


def frozen_modes(task: Task, dynamics: Dynamics) -> tuple[Array, Array]:
    """Return states that a basis must hold for the unstable modes, and their rates. Collective.

    A residual says nothing of a mode that the cost barely sees, until it has grown. For an
    infinite horizon, raises ConvergenceError if a mode that does not decay fails the Hautus test.
    """
    plant, cost, nothing = task.plant, task.cost, (dynamics.noise(0), np.zeros(0))
    if dynamics.grows_slower(_slowest(dynamics, cost.horizon)):
        return nothing
    if not len((first := _unstable_modes(task, dynamics, 1)).T):
        return nothing
    direct = adjoint = _all_copies(task, dynamics, first.T)
    if not dynamics.symmetric:
        if not cost.whole_state:  # from here on only the adjoint's factorisations are used
            dynamics.destroy()
        adjoint = _all_copies(task, dynamics.adjoint, first.T)
    sight, rates = _sight(task, dynamics, direct.X), np.linalg.eigvals(direct.T).real
    if math.isinf(cost.horizon):
        reach = _overlap(dynamics, adjoint.X, plant.B.latest)
        _refuse_hidden(_faintest(adjoint.T, reach), _faintest(direct.T, sight), _HIDDEN, cost.words)
    elif task.table is None and np.abs(sight).max(initial=0.0) < _CANCELLED:
        return nothing
    both = cost.whole_state and not dynamics.symmetric
    return np.hstack([adjoint.X.columns, *[direct.X.columns] * both]), rates


def require_no_cancellation(model: Model, words: Words) -> None:
    """Refuse a dense model with a mode that inputs or cost touch by no more than rounding."""
    _refuse_hidden(*_dense_touches(model, entrywise=True), _CANCELLED, words)


def blame_hidden_mode(model: Model, words: Words) -> None:
    """Name a nearly hidden mode of a dense model whose solve has failed, if there is one."""
    _refuse_hidden(*_dense_touches(model, entrywise=False), _HIDDEN, words)


def _dense_touches(model: Model, entrywise: bool) -> tuple[dense_modes.Touch, dense_modes.Touch]:
    outputs = np.vstack([square_root(model.W).T @ model.C, model.Q])
    return (
        dense_modes.faintest(model.A.T, model.B.T, entrywise=entrywise),
        dense_modes.faintest(model.A, outputs, entrywise=entrywise),
    )


def _refuse_hidden(
    reach: dense_modes.Touch, sight: dense_modes.Touch, least: float, words: Words
) -> None:
    for touch, message in (reach, words.unreached), (sight, words.unseen):
        if touch.size < least:
            raise ConvergenceError(message.format(**touch._asdict())) from None


def _all_copies(task: Task, dynamics: Dynamics, known: Array) -> Modes:
    """Find every copy of the eigenvalues of `known`, or more than the inputs can hold.

    A few that oscillate come quickly from poles next to them. Otherwise the search starts anew.
    """
    width = task.plant.inputs + 1
    values = dynamics.comm.bcast(np.linalg.eigvals(known))
    if (
        len(values) <= _FEW
        and task.settings.poles is None
        and values.imag.all()
        and values.real.min() > 0
    ):
        with dynamics.basis() as basis:
            for value in values[values.imag > 0]:
                block = dynamics.noise(width)
                for _ in range(_NEAR_STEPS):
                    w = dynamics.solve(value + _NEAR * value.real, block, growth.ARNOLDI_TOLERANCE)[
                        1
                    ]
                    block = dynamics.mass.times(w.real / dynamics.state_norms(np.abs(w)))
                basis.span(np.hstack([w.real, w.imag]))
            A = projected(dynamics, basis)
            T, U, count = dynamics.comm.bcast(_sorted_schur(A, values.real.min() / 2))
            X = dynamics.basis(basis.combine(U[:, :count]))
        missed = dynamics.load_norms(
            growth.residual(dynamics, X, T[:count, :count], np.eye(count), True)
        )
        if count >= len(values) and missed.max() <= 0.01 * _HIDDEN * np.abs(values).max():
            return Modes(X, T[:count, :count])
    return _unstable_modes(task, dynamics, width)


def _unstable_modes(task: Task, dynamics: Dynamics, width: int) -> Modes:
    """Search by block rational Arnoldi from random vectors.

    For a finite horizon the search is kept short, and returns what it has by then.
    """
    horizon, limit = task.cost.horizon, task.settings.max_basis
    margin = dense_modes.BLUR * EPS * dynamics.bulk
    slowest = _slowest(dynamics, horizon)
    # The largest eigenvalue of a symmetric A shows early, and need not be told from zero here.
    quick = dynamics.symmetric and math.isfinite(horizon)
    least, drift = (_STEPS, _ROUGHLY_SETTLED) if quick else (_MIN_SEARCH, _SETTLED)
    poles, previous = Poles(dynamics, horizon, task.settings.poles), math.nan
    with dynamics.basis() as basis:
        A = None
        # A first solve keeps the stiffest rows out of the basis.
        noise = dynamics.noise(width)
        basis.span(dynamics.solve(poles()[0], noise, growth.ARNOLDI_TOLERANCE)[1].real)
        block = basis.columns.copy()
        while basis.size <= limit or math.isfinite(horizon):
            old = basis.size
            cycle = dynamics.comm.bcast(
                [pole for pole in poles() if abs(pole) <= dynamics.bulk] or poles()
            )
            repeats = math.ceil(max(_STEPS, _GROWTH * old / width) / len(cycle))
            block = growth.arnoldi(basis, dynamics, block, cycle * repeats)
            A = projected(dynamics, basis, A)
            poles.adapt(A)
            T, U, count = dynamics.comm.bcast(_sorted_schur(A, slowest))
            leading = np.diag(T)[count:].max(initial=-math.inf)
            # The slowest stable mode shows that the search has come far enough. In a flow it
            # never settles, but an unstable mode would stand out from the others long before.
            settled = abs(leading - previous) <= drift * abs(slowest - leading)
            long = old >= _LONG_SEARCH * width
            converged = np.linalg.norm(U[old:, :count]) < _CANCELLED + margin / (slowest - leading)
            if math.isinf(horizon):
                converged |= np.linalg.norm(U[old:, :count]) < 0.01 * _HIDDEN
            if (
                not block.shape[1]
                or (converged and (long or (settled and old >= least)))
                or (long and math.isfinite(horizon))
            ):
                return _confirmed(dynamics, dynamics.basis(basis.combine(U[:, :count])))
            if long and (rows := diagnosis.penalty_rows(task.plant)):
                raise ConvergenceError(
                    f"The unstable modes were not found with {basis.size} vectors. {rows} Try "
                    "eliminating those rows, as `bcs` does, or a finite horizon."
                )
            previous = leading
            task.settings.report(0.0)
    raise ConvergenceError(
        f"The unstable modes were not found within max_basis = {limit} vectors. "
        "Try a larger max_basis or a finite horizon."
    )


def _slowest(dynamics: Dynamics, horizon: float) -> float:
    """Return the least growth rate that matters."""
    return (
        -dense_modes.BLUR * EPS * dynamics.bulk if math.isinf(horizon) else _GROWTH_TIMES / horizon
    )


def _confirmed(dynamics: Dynamics, X: Basis) -> Modes:
    """Drop the modes that seemed to last only in the rounding of stiffer ones. Collective."""
    T = X.inner(dynamics.times(X.columns, precise=True))
    if not X.size:
        return Modes(X, T)
    blur = dense_modes.BLUR * EPS * dynamics.rate_scale(X.columns)
    T, U, count = dynamics.comm.bcast(_sorted_schur(T, -blur))
    return Modes(dynamics.basis(X.combine(U[:, :count])), T[:count, :count])


def _sorted_schur(A: Array, slowest: float) -> tuple[Array, Array, int]:
    """Return a real Schur form with the rates from `slowest` on in front, and their number."""
    T, U = scipy.linalg.schur(A)
    # Sorting moves sensitive eigenvalues across the border, which SciPy's own sort refuses.
    T, U, _, _, count, *_ = scipy.linalg.lapack.dtrsen(T.diagonal() >= slowest, T, U, job="N")
    return T, U, count


def _sight(task: Task, dynamics: Dynamics, modes: Basis) -> Array:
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


def _faintest(T: Array, observed: Array) -> dense_modes.Touch:
    """Return the eigenvector of T that `observed` touches least."""
    found, size = dense_modes.Touch(math.inf, 0.0), (len(T) and np.linalg.norm(T, 2)) or 1.0
    for value in np.linalg.eigvals(T):
        # Eigenvalues that are close count as one, whatever rounding has done to them.
        distance = (T - value * np.eye(len(T))) / size
        touch = dense_modes.least_singular_value(np.vstack([distance, observed]))
        found = min(found, dense_modes.Touch(touch, max(float(value.real), 0.0)))
    return found
