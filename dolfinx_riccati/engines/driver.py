"""Choose an engine and a goal for a problem, and run them."""

import dataclasses
import math

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.cost import Cost
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.engines import goals, stability, stepwise, subspace
from dolfinx_riccati.engines.interface import Settings
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.plant import Plant


@dataclasses.dataclass(frozen=True)
class Result:
    """A solved problem, with all that is needed to evaluate or store it."""

    plant: Plant
    cost: Cost
    scheme: Scheme
    settings: Settings
    evolution: subspace.Projected | stepwise.Stepped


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


def solve(plant: Plant, cost: Cost, scheme: Scheme, settings: Settings, engine: str) -> Result:
    """Solve a checked problem. Collective."""
    evolution: subspace.Projected | stepwise.Stepped
    if engine == "stepwise":
        evolution = stepwise.solve(plant, cost, scheme, settings)
    else:
        width = plant.outputs + len(cost.G.offset) + plant.inputs * cost.whole_state
        pencil = Pencil(plant.A.latest, plant.space.M, settings.options, width)
        with blocks.temporary(pencil):
            unstable = None
            if math.isinf(scheme.horizon):
                unstable = stability.unstable_adjoint_modes(plant, cost, pencil, settings)
            goal = (goals.Gains if cost.whole_state else goals.WholeOperator)(plant, cost, pencil)
            evolution = subspace.solve(plant, cost, scheme, settings, pencil, goal, unstable)
    return Result(plant, cost, scheme, settings, evolution)


def solve_for_cost(result: Result, moments: Array) -> subspace.Projected:
    """Solve a whole-state problem again, for the least cost from one state. Collective."""
    plant, cost, settings = result.plant, result.cost, result.settings
    with blocks.temporary(Pencil(plant.A.latest, plant.space.M, settings.options, 2)) as pencil:
        goal = goals.LeastCost(plant, cost, pencil, moments)
        return subspace.solve(plant, cost, result.scheme, settings, pencil, goal)
