"""The figure of a solved heat problem."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riccati.examples import figures
from dolfinx_riccati.fem.evaluation import evaluation_rows
from dolfinx_riccati.fem.kinds import State
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.simulation import simulate
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.support.paths import prepare_folder

_PIXELS, _STEPS, _SNAPSHOTS = 96, 200, (0, 4, 50, 200)


def eigenvalue_history(solution: Solution) -> tuple[Array, list[Array]]:
    """Return times to go and the eigenvalues of P at them. Collective."""
    end = solution.horizon if math.isfinite(solution.horizon) else 1.0
    times = np.linspace(0, 1, 41) ** 2 * end
    return times, [solution.at(s).eigenvalues() for s in times]


def plot_heat(
    problem: RiccatiProblem, solution: Solution, x0: State, path: str | os.PathLike[str]
) -> None:
    """Draw the gain, P, and runs from x0 with and without control. Collective.

    The problem is scalar and lives on the unit square, like `periodic_heat`. Fields are sampled
    on a fixed grid of pixels, so no rank holds the mesh.
    """
    comm, space, path = problem.system.comm, inner(problem).plant.space, Path(path)
    on_root(comm, lambda: prepare_folder(path.parent))
    y, x = (np.mgrid[:_PIXELS, :_PIXELS].reshape(2, -1) + 0.5) / _PIXELS
    pixels = np.column_stack([x, y, 0 * x])[: None if comm.rank == 0 else 0]
    V = problem.system.function_space
    rows = evaluation_rows(comm, V, pixels, "The mesh lacks the point {}.")
    duration = problem.horizon if math.isfinite(problem.horizon) else 3.0
    shown, snapshots = np.linspace(0, duration, _STEPS + 1)[list(_SNAPSHOTS)], {}
    with blocks.temporary(blocks.sparse(comm, rows, space.owned)) as sampler:

        def image(function: Any) -> Array:
            return blocks.times(sampler, space.column(function, "x")).reshape(-1, _PIXELS)

        def keep(t: float, state: Any) -> None:
            if t in shown:
                snapshots[t] = image(state)

        controller = solution.controller()
        fields = {"Gain function at t = 0": image(controller.gain(0.0)[0])}
        for i, function in enumerate(solution.at(problem.horizon).eigenfunctions()[:3]):
            values = image(function)
            fields[f"Eigenfunction {i + 1} of P(T)"] = values * np.copysign(1, values.sum())
        controlled = simulate(problem, x0, controller, _STEPS, duration=duration, callback=keep)
    free = simulate(problem, x0, None, _STEPS, duration=duration)
    history = eigenvalue_history(solution)
    on_root(comm, lambda: figures.heat(path, fields, history, controlled, free, snapshots))
