"""Solve in the whole space, where nothing is truncated and the states keep their own scales."""

import math

import numpy as np

from dolfinx_riccati.dense.model import rounded_at
from dolfinx_riccati.dense.modes import nondecaying_modes
from dolfinx_riccati.subspace import hautus, iteration
from dolfinx_riccati.subspace.acceptance import EXACT
from dolfinx_riccati.subspace.galerkin import Galerkin
from dolfinx_riccati.subspace.goals import Measure, OperatorAndGains
from dolfinx_riccati.subspace.interface import Task, some_times
from dolfinx_riccati.subspace.krylov import Estimate, Previous
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.errors import ConvergenceError


def solve(task: Task, measure: Measure | None = None) -> SubspaceSolution:
    """Solve the dense equation, in extended precision if double falls short. Collective."""
    task.settings.report(0.0)
    basis = task.plant.A(0.0).complete_basis()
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

    try:
        return iteration.run(galerkin, measure, exact, lambda *_: previous, previous)
    except ConvergenceError:
        if math.isinf(task.cost.horizon):
            hautus.report_hidden_mode(model, task.cost.words)
        raise
