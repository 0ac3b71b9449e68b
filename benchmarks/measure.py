"""One measurement in a process of its own: `python -m benchmarks.measure NAME JSON_ARGUMENTS`."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import dolfinx_riccati as dr
from benchmarks import peers, problems

COMM = MPI.COMM_WORLD
Data = dict[str, Any]


def megabytes() -> float:
    """Return the peak resident memory so far, on the rank where it is largest."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6, MPI.MAX)


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the median time of some work, and its last result."""
    times = []
    for _ in range(repeats):
        result = None  # its memory must not count against the next run
        COMM.Barrier()
        start = time.perf_counter()
        result = work()
        times.append(COMM.allreduce(time.perf_counter() - start, MPI.MAX))
    return statistics.median(times), result


def logged(name: str, key: str) -> float:
    """Return a figure of a PETSc log event."""
    return PETSc.Log.Event(name).getPerfInfo()[key]


def reductions() -> float:
    """Count the global reductions so far: the library's, and PETSc's inside the benchmark event.

    Some builds of PETSc leave inner products and norms out of their own count.
    """
    vector = ("VecDot", "VecTDot", "VecMDot", "VecNorm")
    uncounted = sum(max(logged(e, "count") - logged(e, "numReductions"), 0) for e in vector)
    return logged("RiccatiReduce", "count") + logged("Benchmark", "numReductions") + uncounted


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
        data["seconds"], solution = timed(lambda: problem.solve(**options), repeats)
    data["megabytes"], data["basis"] = megabytes(), solution.basis_size
    data["reductions"] = (reductions() - before) / repeats
    data["solves"] = logged("RiccatiSolve", "count") / repeats
    data["multigrid"] = logged("PCSetUp_GAMG+", "count") > 0
    if check:
        data["error"] = error_of(problem, solution, options, size.get("whole_state", False))
    return data


def floor(nx: int, repeats: int) -> Data:
    """Time one MUMPS Cholesky factorisation of M − A/100, with default options."""
    matrices = problems.heat_matrices(nx)
    shifted = (matrices["E"] - matrices["A"] / 100).tocsr()
    rows = (index.astype(PETSc.IntType) for index in (shifted.indptr, shifted.indices))
    matrix = PETSc.Mat().createAIJ(shifted.shape, csr=(*rows, shifted.data))

    def factorise() -> None:
        pc = PETSc.PC().create(matrix.getComm())
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setUp()
        pc.destroy()

    return {"seconds": timed(factorise, repeats)[0]}


def latency() -> Data:
    """Time a small reduction."""
    values = np.zeros(8)
    return {
        "seconds": timed(lambda: [COMM.Allreduce(MPI.IN_PLACE, values) for _ in range(1000)], 5)[0]
        / 1000
    }


def heat_against_mmess(mmess: str, repeats: int) -> Data:
    """Time 256 Lie steps at nx 64, here and in M-M.E.S.S."""
    problem = problems.heat(64)
    seconds, solution = timed(lambda: problem.solve("lie", 256), repeats)
    peer = peers.mmess_splitting(mmess, problems.heat_matrices(64), 1.0, order=1, steps=256)
    ours = solution.at(1.0).eigenvalues()[:3]
    difference = np.abs(peer.eigenvalues[:3] - ours).max() / ours[0]
    return {"seconds": seconds, "peer_seconds": peer.seconds, "difference": difference}


def rail_against_mmess(mmess: str, path: str, repeats: int) -> Data:
    """Time the gains at 90 times, here and by 90 Strang steps in M-M.E.S.S."""
    problem = problems.rail(path)

    def gains(**options: Any) -> Any:
        controller = problem.solve(**options).controller()
        return np.array([controller.gain(50.0 * i) for i in range(90)])

    seconds, ours = timed(gains, repeats)
    matrices = problems.read_matrices(path)
    matrices["G"] = matrices["C"] / 10
    peer = peers.mmess_splitting(mmess, matrices, problem.horizon, order=2, steps=90)
    exact = peers.dense_gains(matrices, problem.horizon, 90)
    errors = [np.abs(K - exact).max() / np.abs(exact).max() for K in (ours, peer.gains[:90])]
    return {
        "seconds": seconds,
        "peer_seconds": peer.seconds,
        "error": errors[0],
        "peer_error": errors[1],
    }


def rail_against_radi(path: str, repeats: int) -> Data:
    """Time the algebraic equation against RADI: at our default, and at RADI's default tolerance."""
    problem, matrices = problems.rail(path, infinite=True), problems.read_matrices(path)

    def record(seconds: float, Z: Any) -> Data:
        return {"seconds": seconds, "rank": Z.shape[1], "residual": peers.residual(Z, **matrices)}

    def ours(rtol: float) -> Data:
        seconds, solution = timed(lambda: problem.solve(rtol=rtol), repeats)
        P = solution.at(0.0)
        return record(seconds, np.array(P.eigenfunctions()).T * np.sqrt(P.eigenvalues())) | {
            "rtol": rtol
        }

    def radi(tolerance: float) -> Data:
        return record(*timed(lambda: peers.radi(tolerance, **matrices), repeats))

    default, tight, rtol = ours(1e-8), radi(1e-10), 1e-8
    while (matched := ours(rtol))["residual"] > tight["residual"] and rtol > 2e-13:
        rtol /= 10
    return {"default": [default, radi(5 * default["residual"])], "tight": [matched, tight]}


def flow_against_mmess(mmess: str, path: str, repeats: int) -> Data:
    """Time the algebraic equation of a flow, here and by RADI in M-M.E.S.S.

    RADI needs no initial gain here. It stops at a residual of 1e-6, since its P is then as good
    as `rtol` asks of ours. Shifts from 48 columns were faster than those from 18 or 120.
    """
    problem = problems.stored_flow(path)
    seconds, solution = timed(problem.solve, repeats)
    peer = peers.mmess_radi(mmess, problems.read_matrices(path), tolerance=1e-6, history=48)
    pairs = zip_longest(solution.at(0.0).eigenvalues(), peer.eigenvalues, fillvalue=0.0)
    return {
        "seconds": seconds,
        "basis": solution.basis_size,
        "peer_seconds": peer.seconds,
        "peer_residual": peer.residual,
        "peer_eigenvalues": peer.eigenvalues[:3].tolist(),
        "difference": max(abs(ours - theirs) for ours, theirs in pairs) / peer.eigenvalues[0],
    }


def membrane_against_radi(nx: int, repeats: int) -> Data:
    """Time the membrane here, and by RADI with shifts from several numbers of columns, once each.

    Errors are those of P in the energy product, against a solve at a hundredth of the tolerance.
    """
    membrane = problems.Membrane(nx)
    problem, matrices = membrane.problem(), membrane.matrices()

    def factor(solution: dr.Solution) -> Any:
        P = solution.at(0.0)
        modes = np.array([mode.x.array[membrane.free] for mode in P.eigenfunctions()])
        return modes.T * np.sqrt(P.eigenvalues())

    seconds, solution = timed(problem.solve, repeats)
    tight = factor(problem.solve(rtol=1e-10))

    def record(seconds: float, Z: Any) -> Data:
        error = peers.distance(Z, tight, matrices["E"])
        return {"seconds": seconds, "rank": Z.shape[1], "error": error}

    def radi(columns: int) -> Data:
        options = {"radi_maxiter": 1500, "hamiltonian_shifts_subspace_columns": columns}
        run = timed(lambda: peers.radi(1e-8, **matrices, **options), 1)
        return record(*run) | {"columns": columns}

    ours = record(seconds, factor(solution)) | {"basis": solution.basis_size}
    return ours | {"peers": [radi(columns) for columns in (2, 4, 6)]}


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


if __name__ == "__main__":
    PETSc.Log.begin()
    measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(measured))
