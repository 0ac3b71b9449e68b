"""Structures, flows and hard plants, against the machine's own costs or a plain dense method."""

import math
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse
import scipy.sparse.linalg
from dolfinx import fem

import dolfinx_riccati as dr
from benchmarks import hard, problems
from benchmarks.measure.meters import Data, megabytes, timed
from benchmarks.measure.solves import factorisation_seconds


def beam_floor(N: int, repeats: int) -> Data:
    """Time F for the beam's stiffness. The peak memory includes that of its assembly."""
    seconds = factorisation_seconds(problems.Beam(N).stiffness_matrix(), repeats)
    return {"seconds": seconds, "megabytes": megabytes()}


def design(path: str, repeats: int) -> Data:
    """Time control, filter, `lqg` and `reduce` for a flow, and a sparse LU of 30 E − A by SciPy."""
    matrices = problems.read_matrices(path)
    problem, shifted = problems.algebraic(matrices), (30 * matrices["E"] - matrices["A"]).tocsc()

    def compensator() -> dr.Compensator:
        problem.system.free_solvers()
        return dr.lqg(problem.solve(), dr.KalmanProblem(problem.system).solve())

    lu = timed(lambda: scipy.sparse.linalg.splu(shifted), 9)[0]
    whole = {"seconds": timed(lambda: compensator().reduce(), repeats)[0]}
    return {"seconds": timed(compensator, repeats)[0], "whole": whole, "lu": {"seconds": lu}}


def hard_plant(name: str) -> Data:
    """Time one solve of a `hard.plant`."""
    problem = hard.plant(name)
    seconds, solution = timed(problem.solve, 1)
    return {"seconds": seconds, "dofs": problem.system.dofs, "basis": solution.basis_size}


def laser() -> Data:
    """Time the least cost from −1400 K, here and by a dense sweep of 500 and of 1,000 steps."""
    plant = hard.Laser()
    problem, cold = plant.problem(), fem.Function(plant.space)
    cold.x.array[:] = -1400.0
    seconds, cost = timed(lambda: problem.solve(rtol=1e-4).cost(cold), 1)
    A, M = (fem.assemble_matrix(fem.form(form)).to_dense() for form in (plant.a, plant.mass))
    (rates, modes), spot = la.eigh(A, M), fem.form(plant.spot)
    start = modes.T @ M @ cold.x.array

    def added(P: Any, weight: float, x: Any) -> Any:
        return la.blas.dger(weight, x, x, a=P, overwrite_a=True)

    def sweep(steps: int) -> float:
        """Solve the sampled problem in all modes, which has the order 2."""
        h, P = plant.HORIZON / steps, np.zeros(M.shape, order="F")
        decay = np.exp(-rates * h)
        both = np.outer(decay, decay).T
        for step in range(steps):
            plant.time.value = plant.HORIZON - (step + 0.5) * h
            c = modes.T @ fem.assemble_vector(spot).array
            b, P = plant.ABSORBED * c * (1 - decay) / rates, added(P, h / 2, c)
            gain = P @ b
            P = added(P, -1 / (plant.WEIGHT * h + b @ gain), gain)
            P *= both
            P = added(P, h / 2, c)
        return float(start @ P @ start)

    dense_seconds, (coarse, fine) = timed(lambda: (sweep(500), sweep(1000)), 1)
    difference = abs(cost / ((4 * fine - coarse) / 3) - 1)
    return {"seconds": seconds, "dense": {"seconds": dense_seconds}, "difference": difference}


def cantilever(elements: int, repeats: int) -> Data:
    """Time the least energy cost from a bent state, here and by 60 modes and SciPy."""
    K, M = hard.cantilever(elements)
    tip, (alpha, beta), R = np.eye(2 * elements)[-2], (0.553, 2.15e-5), 0.01
    bent = la.cho_solve(la.cho_factor(K.toarray()), tip)

    def ours() -> float:
        system = dr.System.second_order(K, tip, mass=M, damping=alpha * M + beta * K)
        energy = scipy.sparse.block_diag([K, M], "csr")
        problem = dr.RiccatiProblem(system, math.inf, control_weight=R, state_weight=energy)
        return problem.solve(rtol=1e-6).cost(np.r_[bent, 0 * bent])

    def modal() -> float:
        inverse, modes = (X[..., -60:] for X in la.eigh(M.toarray(), K.toarray()))
        w = inverse**-0.5
        A = np.block([[np.diag(0 * w), np.diag(w)], [-np.diag(w), -np.diag(alpha + beta * w * w)]])
        B, z = np.r_[0 * w, tip @ modes * w][:, None], np.r_[tip @ modes, 0 * w]
        return float(z @ la.solve_continuous_are(A, B, np.eye(120), [[R]]) @ z)

    (seconds, cost), (modal_seconds, expected) = timed(ours, repeats), timed(modal, repeats)
    difference = abs(cost / expected - 1)
    return {"seconds": seconds, "modal": {"seconds": modal_seconds}, "difference": difference}
