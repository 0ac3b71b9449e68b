"""Worst cases, in which the disturbances act through the inputs."""

import math
from functools import partial
from itertools import zip_longest

import dolfinx_riccati as dr
from benchmarks import peers, problems
from benchmarks.measure.meters import Data, afresh, timed


def least(plant: str | int, repeats: int) -> Data:
    """Time `least_gamma` and a plain solve, for a matrix file or for the heat problem at an nx."""
    if isinstance(plant, str):
        system = problems.algebraic(problems.read_matrices(plant)).system
    else:
        system = problems.heat(plant).system
    problem = dr.RiccatiProblem(system, math.inf, disturbances="inputs")

    def search() -> float:
        system.free_solvers()
        return problem.least_gamma()

    plain, (seconds, gamma) = timed(partial(afresh, problem), repeats)[0], timed(search, repeats)
    return {"seconds": seconds, "gamma": gamma, "plain": {"seconds": plain}}


def against_mmess(mmess: str, path: str, factor: float, repeats: int) -> Data:
    """Time a solve at a multiple of the least γ, here and by `mess_lrri` with its fastest shifts.

    The peer stops at a residual of 1e-10. With 1e-8 it misses P by 1e-5 next to the least γ.
    """
    system = problems.algebraic(matrices := problems.read_matrices(path)).system
    problem = partial(dr.RiccatiProblem, system, math.inf, disturbances="inputs")
    gamma = factor * problem().least_gamma()
    seconds, solution = timed(partial(afresh, problem(gamma=gamma)), repeats)
    given = matrices | {"F": matrices["B"] / gamma}
    choices = ("gen-ham-opti", 42), ("gen-ham-opti", 84), ("projection", 42)
    peer = min(
        (peers.mmess_lrri(mmess, given, 1e-10, *shifts) for shifts in choices),
        key=lambda x: x.seconds,
    )
    pairs = zip_longest(solution.at(0.0).eigenvalues(), peer.eigenvalues, fillvalue=0.0)
    difference = max(abs(ours - theirs) for ours, theirs in pairs) / peer.eigenvalues[0]
    return {"seconds": seconds, "peer_seconds": peer.seconds, "difference": difference}
