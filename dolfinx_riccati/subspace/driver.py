"""The entries to the subspace engine, which choose between a basis and the whole space."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.equation import LyapunovEquation
from dolfinx_riccati.subspace import goals, iteration, stability, unstable, whole
from dolfinx_riccati.subspace.interface import Evolution, Settings, Task
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.errors import ConvergenceError

T = TypeVar("T", bound=Evolution)

#: Up to this many unknowns, the dense equation is solved faster than any basis is built.
ALWAYS_DENSE = 60
# The same limit for an infinite horizon and an A that is not symmetric, which need a large basis.
# The benchmark's chain of 50 springs takes over twice as long if it tries one first.
_DENSE_IF_NOT_SYMMETRIC = 200


def solve(task: Task) -> SubspaceSolution:
    """Solve a checked problem. Collective."""
    return sparse_or_dense(task, _on_a_basis, whole.solve)


def solve_lyapunov(
    equation: LyapunovEquation, horizon: float, settings: Settings
) -> SubspaceSolution:
    """Solve with the solvers of the equation's A, which comes from `with_solvers`. Collective.

    No unstable mode is looked for, so A must be stable, or grow little within the horizon.
    """

    def sparse(task: Task) -> SubspaceSolution:
        return iteration.on_a_basis(task, equation.A, goals.WholeOperator(task, equation.A))

    task = Task.of(equation.as_riccati(horizon), Scheme(horizon), settings)
    return sparse_or_dense(task, sparse, whole.solve)


def sparse_or_dense(
    task: Task, sparse: Callable[[Task], T], dense: Callable[[Task], SubspaceSolution]
) -> T | SubspaceSolution:
    """Solve by sparse means, unless the whole space fits in a basis and is the better way.

    The whole space is used for a tiny plant, where a basis would exceed n/2, and after a refusal.
    """
    dynamics, settings = task.plant.A(0.0), task.settings
    n = dynamics.size
    if n > settings.max_basis:
        return sparse(task)
    oscillating = n <= _DENSE_IF_NOT_SYMMETRIC and not dynamics.symmetric
    small = n <= ALWAYS_DENSE or (oscillating and math.isinf(task.cost.horizon))
    if small and not settings.names_linear_solves:
        return dense(task)
    try:
        return sparse(task.but(max_basis=n if n <= ALWAYS_DENSE else n // 2))
    except ConvergenceError as error:
        if isinstance(error, SolverError) and settings.names_linear_solves:
            raise
    return dense(task)


def _on_a_basis(task: Task) -> SubspaceSolution:
    plant, cost = task.plant, task.cost
    width = plant.outputs + len(cost.G.offset) + plant.inputs * cost.whole_state
    with _solvers(task, width) as dynamics:
        growing = unstable.growing_modes(task, dynamics)
        goal = (goals.Gains if cost.whole_state else goals.WholeOperator)(task, dynamics)
        sampled = task.with_growth(growing.rates)
        solution = iteration.on_a_basis(sampled, dynamics, goal, growing.states)
        if math.isinf(cost.horizon):
            solution = stability.stabilised(task, dynamics, goal, solution, growing.balance)
    if _in_a_series(task):
        solution.solvers = dynamics, task.settings.options
    return solution


def _in_a_series(task: Task) -> bool:
    return task.settings.start is not None and not task.plant.A.varies


def _solvers(task: Task, width: int) -> AbstractContextManager[Dynamics]:
    """A series of solves hands its factorisations on. They are freed with its last solution."""
    if task.settings.start is None or not _in_a_series(task):
        return task.dynamics(width)
    dynamics, options = task.settings.start.solvers or (None, None)
    if dynamics is None or options != task.settings.options:
        dynamics = task.plant.A(0.0).with_solvers(task.settings.options, width)
    return nullcontext(dynamics)
