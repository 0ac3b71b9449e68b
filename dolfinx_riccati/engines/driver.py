"""Choose an engine and a goal for a problem, and run them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

from dolfinx_riccati.cost import Cost
from dolfinx_riccati.engines import diagnosis, goals, stability, stepwise, subspace, whole
from dolfinx_riccati.engines.interface import Task
from dolfinx_riccati.engines.projected import Projected
from dolfinx_riccati.errors import ConvergenceError
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.plant import Plant

T = TypeVar("T", Projected, stepwise.Stepped)

#: Up to this many unknowns, the dense equation is solved faster than any basis is built.
ALWAYS_DENSE = 60
# Up to this many, it is solved faster than a basis is built in extended precision.
_CHEAP_DENSE = 300


@dataclasses.dataclass(frozen=True)
class Result:
    """A solved problem, with all that is needed to evaluate or store it."""

    task: Task
    evolution: Projected | stepwise.Stepped
    error_estimate: float


def choose_engine(plant: Plant, cost: Cost, method: str, engine: str) -> str:
    """Return the engine for a problem, or say what to use if the combination cannot work."""
    if method == "exact" and (varying := plant.varying() + cost.varying()):
        raise ValueError(
            f'method="exact" needs constant data, but {" and ".join(varying)} depends on time. '
            'Use method="strang" or "lie" with steps instead.'
        )
    moving_range = plant.A.varies or plant.C.varies
    if engine == "subspace" and moving_range:
        raise ValueError('engine="subspace" needs constant A and C. Use engine="stepwise" instead.')
    if engine == "stepwise" and method == "exact":
        raise ValueError('engine="stepwise" takes steps. Use method="strang" or "lie" with it.')
    if engine == "stepwise" and cost.whole_state:
        raise ValueError(
            'engine="stepwise" needs a P of low rank. Use engine="subspace" with state_weight '
            "or terminal_weight."
        )
    return "stepwise" if moving_range or engine == "stepwise" else "subspace"


def solve(task: Task, engine: str) -> Result:
    """Solve a checked problem. Collective."""
    evolution = evolve(task, engine)
    if evolution.error.gain > task.settings.rtol:
        warnings.warn(diagnosis.inexact_gain(task, evolution.error.gain), stacklevel=3)
    return Result(task, evolution, evolution.error.reported(task.settings.rtol))


def evolve(task: Task, engine: str) -> Projected | stepwise.Stepped:
    """Run an engine. Collective."""
    if engine == "stepwise":
        return sparse_or_dense(task, stepwise.solve, stepwise.solve_dense)
    return sparse_or_dense(task, _on_a_basis, lambda t: whole.solve(t, goals.OperatorAndGains()))


def sparse_or_dense(
    task: Task, sparse: Callable[[Task], T], dense: Callable[[Task], Projected]
) -> T | Projected:
    """Solve by sparse means, unless the whole space fits in a basis and is the better way.

    It is for a tiny plant, for one whose basis would fill half of it, and after a refusal.
    """
    n, settings = task.plant.space.M.getSize()[0], task.settings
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


@contextlib.contextmanager
def pencil_of(task: Task, width: int) -> Iterator[Pencil]:
    """Yield the pencil of a constant plant, for blocks of about `width` columns. Collective."""
    plant = task.plant
    with blocks.temporary(Pencil(plant.A.latest, plant.space.M, task.settings.options, width)) as p:
        yield p


def _on_a_basis(task: Task) -> Projected:
    plant, cost = task.plant, task.cost
    width = plant.outputs + len(cost.G.offset) + plant.inputs * cost.whole_state
    with pencil_of(task, width) as pencil:
        unstable, rates = stability.growing_modes(task, pencil)
        goal = (goals.Gains if cost.whole_state else goals.WholeOperator)(plant, cost, pencil)
        return subspace.solve(task.with_growth(rates), pencil, goal, unstable)
