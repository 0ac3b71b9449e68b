"""Constant plants, solved here and by another solver."""

from itertools import zip_longest
from typing import Any

import numpy as np

import dolfinx_riccati as dr
from benchmarks import peers, problems
from benchmarks.measure.meters import Data, timed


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
