"""Constant plants, solved here and by another solver."""

import statistics
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

import dolfinx_riccati as dr
from benchmarks import peers, problems
from benchmarks.measure.meters import Data, afresh, timed

_SMALL_PLANTS = {
    "space station": lambda path: {name: np.load(path)[name] for name in "ABC"},
    "spring chain": problems.spring_chain,
    "membrane": lambda nx: problems.Membrane(nx).matrices(),
    "rail": problems.read_matrices,
    "heat": problems.heat_matrices,
}


def heat_against_mmess(mmess: str, repeats: int) -> Data:
    """Time 256 Lie steps at nx 64, here and in M-M.E.S.S."""
    problem = problems.heat(64)
    seconds, solution = timed(lambda: afresh(problem, "lie", 256), repeats)
    peer = peers.mmess_splitting(mmess, problems.heat_matrices(64), 1.0, order=1, steps=256)
    ours = solution.at(1.0).eigenvalues()[:3]
    difference = np.abs(peer.eigenvalues[:3] - ours).max() / ours[0]
    return {"seconds": seconds, "peer_seconds": peer.seconds, "difference": difference}


def _rail_gains(problem: dr.RiccatiProblem, rtol: float = 1e-8) -> Any:
    controller = afresh(problem, rtol=rtol).controller()
    return np.array([controller.gain(50.0 * i) for i in range(90)])


def rail_against_mmess(mmess: str, path: str, repeats: int) -> Data:
    """Time the gains at 90 times, here and by 90 Strang steps in M-M.E.S.S."""
    problem = problems.rail(path)
    seconds, ours = timed(lambda: _rail_gains(problem), repeats)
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


def rail_against_rksm(rksm: str, path: str, repeats: int) -> Data:
    """Time the gains at 90 times, here and by RKSM with 90 implicit Euler steps.

    Errors are against a solve at a hundredth of the tolerance. Those steps leave RKSM's last gains
    wrong by a tenth whatever its basis, so it is tuned on the gain at t = 0: of the tolerances
    1e-3, 1e-4, …, 1e-7, it has the loosest beyond which that gain stops improving. Checks on 2
    steps give the same basis as on 10, and the narrow start halves it. Poles from the open loop
    change nothing, and a `period` above 1 fails. The settings of its demo run once, for comparison.
    Ours runs at its default, and at the loosest tolerance that is no less exact than tuned RKSM.
    """
    problem, matrices = problems.rail(path), problems.read_matrices(path)
    matrices["G"] = matrices["C"] / 10
    seconds, ours = timed(lambda: _rail_gains(problem), repeats)
    tight = _rail_gains(problem, rtol=1e-10)

    def record(seconds: float, gains: Any) -> Data:
        errors = np.abs(gains - tight).max(axis=(1, 2)) / np.abs(tight).max()
        return {"seconds": seconds, "error": errors.max(), "first_error": errors[0]}

    def theirs(repeats: int, **settings: float) -> Data:
        runs = [peers.rksm(rksm, matrices, problem.horizon, 90, **settings) for _ in range(repeats)]
        seconds = statistics.median(run.seconds for run in runs)
        return record(seconds, runs[0].gains) | {"basis": runs[0].basis}

    tuned = theirs(repeats, tolerance=1e-6, coarse_steps=2, narrow=True)
    for rtol in (10.0**-digits for digits in range(1, 9)):
        matched = record(*timed(partial(_rail_gains, problem, rtol=rtol), repeats)) | {"rtol": rtol}
        if all(matched[key] <= tuned[key] for key in ("error", "first_error")):
            break
    return record(seconds, ours) | {
        "matched": matched,
        "tuned": tuned,
        "demo": theirs(1, tolerance=1e-7, coarse_steps=10, narrow=False),
    }


def rail_against_radi(path: str, repeats: int) -> Data:
    """Time the algebraic equation against RADI: at our default, and at RADI's default tolerance."""
    problem, matrices = problems.rail(path, infinite=True), problems.read_matrices(path)

    def record(seconds: float, Z: Any) -> Data:
        return {"seconds": seconds, "rank": Z.shape[1], "residual": peers.residual(Z, **matrices)}

    def ours(rtol: float) -> Data:
        seconds, solution = timed(lambda: afresh(problem, rtol=rtol), repeats)
        P = solution.at(0.0)
        return record(seconds, np.array(P.eigenfunctions()).T * np.sqrt(P.eigenvalues())) | {
            "rtol": rtol
        }

    def radi(tolerance: float) -> Data:
        return record(*timed(lambda: peers.radi(tolerance, **matrices), repeats))

    default = ours(1e-8)
    return {
        "default": [default, radi(5 * default["residual"])],
        "tight": [ours(1e-12), radi(1e-10)],
    }


def small_against_scipy(name: str, repeats: int, **which: Any) -> Data:
    """Time the algebraic equation of a small plant, here and by `solve_continuous_are`.

    SciPy keeps its balancing. Without it, it is no faster, and loses three digits on the rail.
    """
    matrices = _SMALL_PLANTS[name](**which)
    problem = problems.algebraic(matrices)
    seconds, solution = timed(partial(afresh, problem), repeats)
    P, E = solution.at(0.0).to_dense(), matrices.get("E", np.eye(problem.system.dofs))
    peer_seconds, X = timed(lambda: peers.scipy_care(matrices), repeats)
    return {
        "dofs": len(P),
        "seconds": seconds,
        "peer": {"seconds": peer_seconds},
        "difference": peers.dense_distance(P, X, E),
    }


def flow_against_mmess(mmess: str, path: str, repeats: int) -> Data:
    """Time the algebraic equation of a flow, here and by RADI in M-M.E.S.S.

    RADI needs no initial gain here. It stops at a residual of 1e-6, since its P is then as good
    as `rtol` asks of ours. Shifts from 48 columns were faster than those from 18 or 120.
    """
    problem = problems.algebraic(problems.read_matrices(path))
    seconds, solution = timed(partial(afresh, problem), repeats)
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

    seconds, solution = timed(partial(afresh, problem), repeats)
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
