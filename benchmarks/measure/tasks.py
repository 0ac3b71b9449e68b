"""What users do around a solve: simulate, add sensors, follow a table, try weights and refine."""

from functools import partial

import numpy as np
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from benchmarks import problems
from benchmarks.measure.meters import COMM, Data, afresh, timed


def simulation(nx: int, steps: int, repeats: int) -> Data:
    """Time a solve of the heat problem, and a closed-loop run with its controller."""
    problem = problems.heat(nx)
    x0 = fem.Function(problem.system.function_space)
    x0.interpolate(lambda x: 1 + np.sin(2 * np.pi * x[0]))
    solve_seconds, solution = timed(lambda: afresh(problem), repeats)
    seconds, run = timed(lambda: dr.simulate(problem, x0, solution.controller(), steps), repeats)
    return {
        "seconds": seconds,
        "solve": {"seconds": solve_seconds},
        "difference": abs(run.cost / solution.cost(x0) - 1),
    }


def tracking(samples: int | None, repeats: int) -> Data:
    """Time a solve with a reference, together with the least cost from rest."""
    problem = problems.tracking(samples)
    rest = fem.Function(problem.system.function_space)
    seconds, cost = timed(lambda: afresh(problem).cost(rest), repeats)
    return {"seconds": seconds, "cost": cost}


def sweep(nx: int, count: int, repeats: int) -> Data:
    """Time solves for control weights from 1 down to 1e-4, each started from the one before.

    The first has no start, and is also the single solve that the sweep is set against. The error
    is that of the last, against a solve without a start at a hundredth of the tolerance.
    """
    first, *others = problems.heat_sweep(nx, np.geomspace(1, 1e-4, count))

    def solve_all() -> dr.Solution:
        solution = afresh(first)
        for problem in others:
            solution = problem.solve(start=solution)
        return solution

    solve_seconds = timed(lambda: afresh(first), repeats)[0]
    seconds, last = timed(solve_all, repeats)
    tight = others[-1].solve(rtol=1e-10).at(1.0)
    return {
        "seconds": seconds,
        "solve": {"seconds": solve_seconds},
        "basis": last.basis_size,
        "error": dr.distance(last.at(1.0), tight) / tight.norm(),
    }


def refinement(degree: int, tolerance: float) -> Data:
    """Time a study of an L-shaped plate, and building and solving on its last mesh."""
    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (4, 4))
    legs = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    first, build = mesh.create_submesh(square, 2, legs)[0], partial(problems.cooled_plate, degree)
    dr.refine(build, first, 0.05)  # compiles the forms
    seconds, study = timed(lambda: dr.refine(build, first, tolerance), 1)
    last = timed(lambda: build(study.mesh).solve(), 1)[0]
    return {"seconds": seconds, "dofs": int(study.dofs[-1]), "last": {"seconds": last}}
