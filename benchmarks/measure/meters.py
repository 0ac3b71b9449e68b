"""Time, memory and counts of the running process."""

import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

import dolfinx_riccati as dr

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


def afresh(problem: dr.RiccatiProblem, *arguments: Any, **options: Any) -> dr.Solution:
    """Solve without the factorisations that an earlier run has left."""
    problem.system.free_solvers()
    return problem.solve(*arguments, **options)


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
