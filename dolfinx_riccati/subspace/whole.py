"""Solve in the whole space, where nothing is truncated and the states keep their own scales."""

import math

import numpy as np

from dolfinx_riccati.dense.model import rounded_at
from dolfinx_riccati.dense.modes import nondecaying_modes
from dolfinx_riccati.subspace import hautus, iteration
from dolfinx_riccati.subspace.acceptance import EXACT, OPERATOR_CUTOFF
from dolfinx_riccati.subspace.galerkin import Galerkin
from dolfinx_riccati.subspace.goals import Measure, OperatorAndGains
from dolfinx_riccati.subspace.interface import Task, some_times
from dolfinx_riccati.subspace.krylov import Estimate, Previous
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.errors import ConvergenceError

# Up to this size extended precision is cheap, and is used for any rounding error above rtol/100.
_TINY = 60


def solve(task: Task, measure: Measure | None = None) -> SubspaceSolution:
    """Solve the dense equation, in extended precision if double falls short. Collective."""
    task.settings.report(0.0)
    basis, rtol = task.plant.A(0.0).complete_basis(), task.settings.rtol
    model = Galerkin(task, basis).balanced_model()
    if math.isinf(task.cost.horizon):
        hautus.require_no_cancellation(model, task.cost.words)
    else:
        times = [0.0] if task.interpolation is None else some_times(task.interpolation, task.plant)
        rates = [mode.rate for t in times for mode in nondecaying_modes(rounded_at(model.A, t))]
        task = task.with_growth(np.array(rates))
    measure = measure or OperatorAndGains()
    galerkin, previous = Galerkin(task, basis), Previous(basis.size, grew=False)

    def exact(*_: object) -> Estimate:
        task.settings.report(0.75 if galerkin.extended else 0.5)  # the perturbed solve is to come
        return Estimate(EXACT)

    cheap = basis.size <= _TINY and not task.schedule.stepping
    refine_above = OPERATOR_CUTOFF * rtol if cheap else math.inf
    try:
        return iteration.run(galerkin, measure, exact, lambda *_: previous, previous, refine_above)
    except ConvergenceError:
        if math.isinf(task.cost.horizon):
            hautus.report_hidden_mode(model, task.cost.words)
        raise
