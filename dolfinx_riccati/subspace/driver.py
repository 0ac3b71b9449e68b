"""Choose between a basis and the whole space, and a goal for the basis."""

from collections.abc import Callable
from typing import TypeVar

from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.subspace import goals, krylov, stability, whole
from dolfinx_riccati.subspace.interface import Evolution, Task
from dolfinx_riccati.subspace.projected import Projected
from dolfinx_riccati.support.errors import ConvergenceError

T = TypeVar("T", bound=Evolution)

#: Up to this many unknowns, the dense equation is solved faster than any basis is built.
ALWAYS_DENSE = 60
# Up to this many, it is solved faster than a basis is built in extended precision.
_CHEAP_DENSE = 300


def solve(task: Task) -> Projected:
    """Solve a checked problem. Collective."""
    return sparse_or_dense(task, _on_a_basis, lambda t: whole.solve(t, goals.OperatorAndGains()))


def sparse_or_dense(
    task: Task, sparse: Callable[[Task], T], dense: Callable[[Task], Projected]
) -> T | Projected:
    """Solve by sparse means, unless the whole space fits in a basis and is the better way.

    It is for a tiny plant, for one whose basis would fill half of it, and after a refusal.
    """
    n, settings = task.plant.dynamics().size, task.settings
    if n > settings.max_basis:
        return sparse(task)
    if n <= ALWAYS_DENSE and not settings.names_linear_solves:
        return dense(task)
    trial = task.but(max_basis=n if n <= ALWAYS_DENSE else n // 2)
    if cheap := n <= _CHEAP_DENSE:
        trial = trial.but(max_wide_basis=0)
    try:
        if (found := sparse(trial)).error.gain <= settings.rtol or not cheap:
            return found
    except ConvergenceError as error:
        if isinstance(error, SolverError) and settings.names_linear_solves:
            raise
    return dense(task)


def _on_a_basis(task: Task) -> Projected:
    plant, cost = task.plant, task.cost
    width = plant.outputs + len(cost.G.offset) + plant.inputs * cost.whole_state
    with task.dynamics(width) as dynamics:
        unstable, rates = stability.growing_modes(task, dynamics)
        goal = (goals.Gains if cost.whole_state else goals.WholeOperator)(task, dynamics)
        return krylov.solve(task.with_growth(rates), dynamics, goal, unstable)
