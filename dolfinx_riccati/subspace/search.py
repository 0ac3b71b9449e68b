"""Search for the unstable modes that lie near the real axis, by rational Arnoldi."""

import contextlib
import math

import numpy as np

from dolfinx_riccati.dense import modes as dense_modes
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import diagnosis, growth
from dolfinx_riccati.subspace.hautus import CANCELLED, HIDDEN, Modes
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.poles import Poles
from dolfinx_riccati.subspace.projection import projected
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

# For a finite horizon, the search is for the modes with Re λ · T above this.
_GROWTH_TIMES = 2.0
# The search takes at least so many steps at a time, and grows by this fraction. It ends no sooner
# than at the first size, and needs no settled stable mode from the second on.
_STEPS, _GROWTH = 6, 0.2
_MIN_SEARCH, _LONG_SEARCH = 16, 60
# The leading stable Ritz value has settled once it moves by less than this fraction of its distance
# from the unstable region.
_SETTLED = 0.01
# Up to so many known modes get poles of their own, at this part of their growth rate from them, for
# so many steps of inverse iteration. That saves the cylinder benchmark 30 % of its solves.
_FEW, _NEAR, _NEAR_STEPS = 6, 1e-3, 5


class Unsettled(ConvergenceError):
    """The search for an infinite horizon has ended before its Ritz vectors have converged."""


def all_copies(task: Task, dynamics: Dynamics, known: Array) -> Modes:
    """Find every copy of the eigenvalues of `known`, or more than the inputs can hold.

    A few that oscillate come quickly from poles next to them. Otherwise the search starts anew.
    """
    width = task.plant.inputs + 1
    values = dynamics.comm.bcast(np.linalg.eigvals(known))
    oscillating = values.imag.all() and values.real.min() > HIDDEN * np.abs(values).max()
    if oscillating and len(values) <= _FEW and task.settings.poles is None:
        # Rounding can split a double eigenvalue 0 into such a pair. σM − A is then singular.
        with contextlib.suppress(SolverError):
            if (modes := _by_inverse_iteration(dynamics, values, width)) is not None:
                return modes
    return unstable_modes(task, dynamics, width)


def _by_inverse_iteration(dynamics: Dynamics, values: Array, width: int) -> Modes | None:
    """Return the modes of some complex eigenvalues, or None if they have not converged."""
    with dynamics.basis() as basis:
        for value in values[values.imag > 0]:
            block = dynamics.noise(width)
            for _ in range(_NEAR_STEPS):
                pole = value + _NEAR * value.real
                _, w = dynamics.solve(pole, block, growth.ARNOLDI_TOLERANCE)
                block = dynamics.mass.times(w.real / dynamics.state_norms(np.abs(w)))
            basis.span(np.hstack([w.real, w.imag]))
        A = projected(dynamics, basis)
        T, U, count = dynamics.comm.bcast(dense_modes.sorted_schur(A, values.real.min() / 2))
        X = dynamics.basis(basis.combine(U[:, :count]))
    residuals = growth.residual(dynamics, X, T[:count, :count], np.eye(count), True)
    missed = dynamics.load_norms(residuals)
    if count >= len(values) and missed.max() <= 0.01 * HIDDEN * np.abs(values).max():
        return Modes(X, T[:count, :count])
    return None


def refined(dynamics: Dynamics, modes: Modes) -> Basis:
    """Return the span of growing modes after a step of inverse iteration with each eigenvalue."""
    values, vectors = dynamics.comm.bcast(np.linalg.eig(modes.T))
    with dynamics.basis() as basis:
        for value, vector in zip(values, vectors.T, strict=True):
            if value.imag >= 0:
                pole, state = value + _NEAR * value.real, modes.X.combine(vector.real[:, None])
                w = dynamics.resolve(complex(pole), state, growth.ARNOLDI_TOLERANCE)
                basis.span(np.hstack([w.real, w.imag]))
    return basis if basis.size == modes.X.size else modes.X


def unstable_modes(task: Task, dynamics: Dynamics, width: int) -> Modes:
    """Return the `candidates` that do not decay, to the rounding of their own rows."""
    return confirmed(dynamics, candidates(task, dynamics, width))


def candidates(task: Task, dynamics: Dynamics, width: int) -> Basis:
    """Search for the modes right of the `slowest_rate`, by block Arnoldi from random vectors.

    For a finite horizon the search is kept short, and returns what it has by then.
    """
    horizon, limit = task.cost.horizon, task.settings.max_basis
    margin = dense_modes.EIGENVALUE_ROUNDING * EPS * dynamics.bulk
    slowest = slowest_rate(dynamics, horizon)
    # The largest eigenvalue of a symmetric A shows early, and need not be told from zero here.
    least = _STEPS if dynamics.symmetric and math.isfinite(horizon) else _MIN_SEARCH
    poles, previous = Poles(dynamics, horizon, task.settings.poles), math.nan
    with dynamics.basis() as basis:
        A = None
        # A first solve keeps the stiffest rows out of the basis.
        noise = dynamics.noise(width)
        basis.span(dynamics.solve(poles()[0], noise, growth.ARNOLDI_TOLERANCE)[1].real)
        block = basis.columns.copy()
        while basis.size <= limit or math.isfinite(horizon):
            old = basis.size
            slow = [pole for pole in poles() if abs(pole) <= dynamics.bulk]
            cycle = dynamics.comm.bcast(slow or poles())
            repeats = math.ceil(max(_STEPS, _GROWTH * old / width) / len(cycle))
            block = growth.arnoldi(basis, dynamics, block, cycle * repeats)
            A = projected(dynamics, basis, A)
            poles.adapt(A)
            T, U, count = dynamics.comm.bcast(dense_modes.sorted_schur(A, slowest))
            leading = np.diag(T)[count:].max(initial=-math.inf)
            # The slowest stable mode shows that the search has come far enough. In a flow it
            # never settles, but an unstable mode would stand out from the others long before.
            settled = abs(leading - previous) <= _SETTLED * abs(slowest - leading)
            long = old >= _LONG_SEARCH * width
            converged = np.linalg.norm(U[old:, :count]) < CANCELLED + margin / (slowest - leading)
            if math.isinf(horizon):
                converged |= np.linalg.norm(U[old:, :count]) < 0.01 * HIDDEN
            found = converged and (long or (settled and old >= least))
            if found or not block.shape[1] or (long and math.isfinite(horizon)):
                return dynamics.basis(basis.combine(U[:, :count]))
            if long and (rows := diagnosis.penalty_rows(task)):
                raise Unsettled(
                    f"The unstable modes were not found with {basis.size} vectors. {rows} Try "
                    "eliminating those rows, as `bcs` does, or a finite horizon."
                )
            previous = leading
            task.settings.report(0.0)
    raise Unsettled(
        f"The unstable modes were not found within max_basis = {limit} vectors. "
        "Try a larger max_basis or a finite horizon."
    )


def slowest_rate(dynamics: Dynamics, horizon: float) -> float:
    """Return the least growth rate that matters."""
    if math.isinf(horizon):
        return -dense_modes.EIGENVALUE_ROUNDING * EPS * dynamics.bulk
    return _GROWTH_TIMES / horizon


def confirmed(dynamics: Dynamics, X: Basis, rate: float = 0.0) -> Modes:
    """Keep the modes of an invariant subspace with Re λ ≥ rate, to rounding. Collective."""
    T = X.inner(dynamics.extended_times(X.columns).high)
    if not X.size:
        return Modes(X, T)
    rounding = dense_modes.EIGENVALUE_ROUNDING * EPS * dynamics.rate_scale(X.columns)
    T, U, count = dynamics.comm.bcast(dense_modes.sorted_schur(T, rate - rounding))
    return Modes(dynamics.basis(X.combine(U[:, :count])), T[:count, :count])
