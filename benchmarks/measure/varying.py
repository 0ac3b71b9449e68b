"""The turning wind, a plant that changes with time, by the default method and by others.

Errors are those of P(T), against the default method at a hundredth of the tolerance.
"""

from typing import Any

import numpy as np

import dolfinx_riccati as dr
from benchmarks import peers, problems
from benchmarks.measure.meters import Data, timed

RTOL = 1e-6
BDF_SETTINGS = {
    "order": 4,
    "steps": 48,
    "halvings": 2,
    "tolerance": 1e-7,
    "shifts": "projection",
    "shift_count": 25,
}


def against_stepwise(nx: int, repeats: int, check: bool) -> Data:
    """Time the default method, and one run of 32 Strang steps by the stepwise engine."""
    problem = problems.turning_wind(nx)
    runs = {
        "default": timed(lambda: problem.solve(rtol=RTOL), repeats),
        "stepwise": timed(lambda: problem.solve("strang", 32, rtol=RTOL, engine="stepwise"), 1),
    }
    tight = problem.solve(rtol=RTOL / 100).at(problem.horizon) if check else None

    def record(seconds: float, solution: dr.Solution) -> Data:
        P = solution.at(problem.horizon)
        data = {"seconds": seconds, "eigenvalues": P.eigenvalues()[:3].tolist()}
        return data if tight is None else data | {"error": dr.distance(P, tight) / tight.norm()}

    return {name: record(*run) for name, run in runs.items()}


def against_bdf(mmess: str, nx: int, repeats: int) -> Data:
    """Time the default method, and one run of `mess_bdf_dre` that is about as accurate as `RTOL`.

    Its settings were the fastest for an error of 1e-6 at nx 16, against a dense solution. Order 4
    gives 6e-6, 1e-6 and 3e-7 with 32, 48 and 64 steps; order 3 gives 6e-6 with 64, and order 2
    gives 4e-4 with 32. A tolerance of 1e-6 or a single halving of the first step adds to the
    error, and more halvings gain nothing. 25 projection shifts are faster than 4 or 12, and three
    times as fast as 7 heuristic ones.
    """
    wind = problems.TurningWind(nx)
    problem, matrices = wind.problem(), wind.matrices()

    def factor(solution: dr.Solution) -> Any:
        P = solution.at(problem.horizon)
        modes = np.array([mode.x.array[wind.free] for mode in P.eigenfunctions()])
        return modes.T * np.sqrt(P.eigenvalues())

    seconds, solution = timed(lambda: problem.solve(rtol=RTOL), repeats)
    tight, E = factor(problem.solve(rtol=RTOL / 100)), matrices["E"]
    peer = peers.mmess_bdf(mmess, matrices, problem.horizon, **BDF_SETTINGS)
    values = np.linalg.eigvalsh(peer.factor.T @ (E @ peer.factor))[::-1]
    return {
        "seconds": seconds,
        "our_error": peers.distance(factor(solution), tight, E),
        "peer_seconds": peer.seconds,
        "peer_error": peers.distance(peer.factor, tight, E),
        "peer_eigenvalues": values[:3].tolist(),
    }
