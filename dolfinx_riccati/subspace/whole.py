"""Solve in the whole space, where nothing is truncated and the states keep their own scales."""

import math

import numpy as np

from dolfinx_riccati.dense.model import at
from dolfinx_riccati.dense.modes import nondecaying_modes
from dolfinx_riccati.subspace import hautus
from dolfinx_riccati.subspace.acceptance import EXACT, OPERATOR_CUTOFF, UNKNOWN, Verdict
from dolfinx_riccati.subspace.galerkin import Galerkin, Measure
from dolfinx_riccati.subspace.interface import Task, some_times
from dolfinx_riccati.subspace.outcome import Outcome
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.errors import ConvergenceError

# Up to this size extended precision is cheap, and is used for any rounding error above rtol/100.
_TINY = 60


def solve(task: Task, measure: Measure) -> SubspaceSolution:
    """Solve the dense equation, in extended precision if double falls short. Collective."""
    task.settings.report(0.0)
    basis, rtol = task.plant.dynamics().complete_basis(), task.settings.rtol
    model = Galerkin(task, basis).balanced_model()
    if math.isinf(task.cost.horizon):
        hautus.require_no_cancellation(model, task.cost.words)
    else:
        times = [0.0] if task.interpolation is None else some_times(task.interpolation, task.plant)
        rates = [mode.rate for t in times for mode in nondecaying_modes(at(model.A, t))]
        task = task.with_growth(np.array(rates))
    galerkin = Galerkin(task, basis)
    outcome, solution = Outcome(task, galerkin), None
    try:
        while solution is None:  # a few times at most
            iterate = galerkin.solve()
            # The perturbed solve is still to come.
            task.settings.report(0.75 if galerkin.accuracy.extended else 0.5)
            verdict = outcome.criterion.decide(
                EXACT,
                UNKNOWN,
                lambda: galerkin.measure_rounding(iterate, measure, rtol),  # noqa: B023
                last_precision=not galerkin.can_refine,
            )
            doubtful = outcome.criterion.error.worst > OPERATOR_CUTOFF * rtol
            if (
                doubtful
                and not task.schedule.stepping
                and galerkin.can_refine
                and basis.size <= _TINY
            ):
                verdict = Verdict.ROUNDING
            solution = outcome.conclude(verdict, iterate)
    except ConvergenceError:
        if math.isinf(task.cost.horizon):
            hautus.report_hidden_mode(model, task.cost.words)
        raise
    return solution
