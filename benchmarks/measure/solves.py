"""Our solves, and the machine's own costs that they are set against."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import dolfinx_riccati as dr
from benchmarks import problems
from benchmarks.measure.meters import COMM, Data, afresh, logged, megabytes, reductions, timed


def error_of(
    problem: dr.RiccatiProblem, solution: dr.Solution, options: Data, whole_state: bool
) -> float:
    """Compare with a solve at a hundredth of the tolerance, early and late in the horizon."""
    tight, times = problem.solve(rtol=1e-10, **options), problem.horizon * np.r_[0, 1e-4, 0.01, 1]
    if whole_state:
        gains = [[s.controller().gain(1 - t)[0].x.array for t in times] for s in (solution, tight)]
        return float(np.abs(np.subtract(*gains)).max() / np.abs(gains[1]).max())
    scale = max(tight.at(s).norm() for s in times)
    return max(dr.distance(solution.at(s), tight.at(s)) for s in times) / scale


def solve(
    kind: str, repeats: int, options: Data | None = None, check: bool = True, **size: Any
) -> Data:
    """Time `solve()`, and count its memory, solves and reductions."""
    options = options or {}
    problem = getattr(problems, kind)(**size)
    data = {"dofs": problem.system.dofs, "setup_megabytes": megabytes()}
    data["setup_seconds"] = logged("RiccatiPeriodic", "time") + logged("RiccatiAssemble", "time")
    before = reductions()
    with PETSc.Log.Event("Benchmark"):
        data["seconds"], solution = timed(lambda: afresh(problem, **options), repeats)
    data["megabytes"], data["basis"] = megabytes(), solution.basis_size
    data["reductions"] = (reductions() - before) / repeats
    data["solves"] = logged("RiccatiSolve", "count") / repeats
    data["multigrid"] = logged("PCSetUp_GAMG+", "count") > 0
    if check:
        data["error"] = error_of(problem, solution, options, size.get("whole_state", False))
    return data


def floor(nx: int, repeats: int) -> Data:
    """Time F, the factorisation of M − A/100."""
    matrices = problems.heat_matrices(nx)
    return {"seconds": factorisation_seconds(matrices["E"] - matrices["A"] / 100, repeats)}


def factorisation_seconds(given: Any, repeats: int) -> float:
    """Time one MUMPS Cholesky factorisation of a SciPy matrix, with default options."""
    shifted = given.tocsr().sorted_indices()
    rows = (index.astype(PETSc.IntType) for index in (shifted.indptr, shifted.indices))
    matrix = PETSc.Mat().createAIJ(shifted.shape, csr=(*rows, shifted.data))

    def factorise() -> None:
        pc = PETSc.PC().create(matrix.getComm())
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setUp()
        pc.destroy()

    return timed(factorise, repeats)[0]


def latency() -> Data:
    """Time a small reduction."""
    values = np.zeros(8)
    return {
        "seconds": timed(lambda: [COMM.Allreduce(MPI.IN_PLACE, values) for _ in range(1000)], 5)[0]
        / 1000
    }


def large_flow(edges: int) -> Data:
    """Time one `solve()` for the cylinder. The peak memory includes that of the steady flow."""
    setup_seconds, problem = timed(lambda: problems.cylinder(edges), 1)
    seconds, solution = timed(problem.solve, 1)
    return {
        "dofs": problem.system.dofs,
        "setup_seconds": setup_seconds,
        "seconds": seconds,
        "megabytes": megabytes(),
        "basis": solution.basis_size,
        "error_estimate": solution.error_estimate,
    }
