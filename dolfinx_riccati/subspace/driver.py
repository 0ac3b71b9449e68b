"""The entries to the subspace engine, which choose between a basis and the whole space."""

import math
from collections.abc import Callable
from typing import TypeVar

from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.equation import LyapunovEquation
from dolfinx_riccati.subspace import diagnosis, goals, iteration, stability, unstable, whole
from dolfinx_riccati.subspace.interface import Evolution, Settings, Task
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

T = TypeVar("T", bound=Evolution)

#: Up to this many unknowns, the dense equation is solved faster than any basis is built.
ALWAYS_DENSE = 60
# The same limit for an infinite horizon and an A that is not symmetric, which need a large basis.
# The benchmark's chain of 50 springs takes over twice as long if it tries one first.
_DENSE_IF_NOT_SYMMETRIC = 200


def solve(task: Task) -> SubspaceSolution:
    """Solve a checked problem. Collective."""
    return sparse_or_dense(task, _with_modes, whole.solve)


def solve_lyapunov(
    equation: LyapunovEquation, horizon: float, settings: Settings
) -> SubspaceSolution:
    """Solve with the solvers of the equation's A, which comes from `with_solvers`. Collective.

    No unstable mode is looked for, so A must be stable, or grow little within the horizon.
    """

    def sparse(task: Task) -> SubspaceSolution:
        return iteration.on_a_basis(
            task, equation.A, lambda A, way: way(task, A, goals.WholeOperator(task, A), None)
        )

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
        if diagnosis.is_final(error, task):
            raise
    return dense(task)


def _with_modes(task: Task) -> SubspaceSolution:
    """Solve on a basis that holds the unstable modes, and leave the solvers with the plant."""
    plant, cost = task.plant, task.cost

    def attempt(dynamics: Dynamics, way: iteration.Way) -> SubspaceSolution:
        few = way is iteration.on_few_poles
        growing = unstable.growing_modes(task, dynamics, tested_later=few)
        goal = (goals.Gains if cost.whole_state else goals.WholeOperator)(task, dynamics)

        def solve(task: Task, known: Array) -> SubspaceSolution:
            return way(task, dynamics, goal, known)

        solution = solve(task.with_growth(growing.rates), growing.states)
        if math.isinf(cost.horizon):
            return stability.stabilised(task, dynamics, solve, solution, growing.balance, few)
        return solution

    width = plant.outputs + len(cost.G.offset) + plant.inputs * cost.whole_state
    with task.dynamics(width) as dynamics:
        solution = iteration.on_a_basis(task, dynamics, attempt)
        if not plant.A.varies:
            dynamics.pencil.keep()
    return solution
