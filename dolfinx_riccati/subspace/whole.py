"""Solve in the whole space, where nothing is truncated and the states keep their own scales."""

import math

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.model import at
from dolfinx_riccati.dense.modes import lasting_modes
from dolfinx_riccati.dense.wide import rounded, widened
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.subspace import stability
from dolfinx_riccati.subspace.acceptance import EXACT, OPERATOR_CUTOFF, UNKNOWN, Verdict
from dolfinx_riccati.subspace.galerkin import Galerkin, Measure
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.outcome import Outcome
from dolfinx_riccati.subspace.projected import Projected
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

# Up to this size extended precision costs so little that any doubt is worth removing.
_TINY = 60


def solve(task: Task, measure: Measure) -> Projected:
    """Solve the dense equation, in extended precision if double falls short. Collective."""
    task.settings.report(0.0)
    basis, rtol = complete_basis(task.plant), task.settings.rtol
    model = Galerkin(task, basis).balanced_model()
    if math.isinf(task.cost.horizon):
        stability.require_no_cancellation(model)
    else:
        task = task.with_growth(np.array([rate for rate, _ in lasting_modes(at(model.A, 0.0))]))
    galerkin = Galerkin(task, basis)
    outcome, solution = Outcome(task, galerkin), None
    try:
        while solution is None:  # twice at most
            iterate = galerkin.solve()
            task.settings.report(0.75 if galerkin.wide else 0.5)  # its twin is still to come
            verdict = outcome.referee.judge(
                EXACT,
                UNKNOWN,
                lambda: galerkin.measure_rounding(iterate, measure, rtol),  # noqa: B023
                last_precision=not galerkin.can_widen,
            )
            doubtful = outcome.referee.error.worst > OPERATOR_CUTOFF * rtol
            if doubtful and galerkin.can_widen and basis.size <= _TINY:
                verdict = Verdict.ROUNDING
            solution = outcome.conclude(verdict, iterate)
    except ConvergenceError:
        if math.isinf(task.cost.horizon):
            stability.blame_hidden_mode(model)
        raise
    return solution


def complete_basis(plant: Plant) -> Basis:
    """Return V = L⁻ᵀ for M = L Lᵀ. Collective.

    The unknowns are taken from slow to fast, so no slow vector touches a stiffer unknown.
    """
    space = plant.space
    M = space.gather(blocks.local_rows(space.M).toarray())
    rates = np.abs(space.gather(blocks.diagonal(plant.A(0.0))))[:, 0] / M.diagonal()
    order = np.argsort(rates, kind="stable")
    M = M[np.ix_(order, order)]
    V = _inverse_root(M)
    if np.count_nonzero(M) > len(M):  # a second pass removes the condition number of M
        V = V @ _inverse_root(rounded(V.T @ (widened(M) @ V)))
    start, end = space.M.getOwnershipRange()
    return Basis(space.M, np.asfortranarray(V[np.argsort(order)][start:end]))


def _inverse_root(M: Array) -> Array:
    return scipy.linalg.solve_triangular(scipy.linalg.cholesky(M), np.eye(len(M)))
