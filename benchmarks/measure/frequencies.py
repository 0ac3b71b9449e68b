"""Frequency responses and small models, each with its error from direct solves."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg

import dolfinx_riccati as dr
from benchmarks import peers, problems
from benchmarks.measure.meters import Data, timed
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.transfer.direct import Direct
from dolfinx_riccati.transfer.ports import Ports


def beam(N: int) -> Data:
    """Time 200 frequencies from 100 to 100,000 rad/s, which pass about thirty resonances."""
    system, frequencies = problems.beam(N).system, np.logspace(2, 5, 200)
    seconds, G = timed(lambda: dr.frequency_response(system, frequencies)[:, 0, 0], 1)
    system.free_solvers()
    peak, plant = np.argmax(np.abs(G) * frequencies**2), inner(system).plant
    with blocks.temporary(Direct(plant.A(0.0).structured(), Ports.of(plant), None)) as direct:
        expected = direct(frequencies[peak], 1e-8)[0].item()
    return {"seconds": seconds, "dofs": system.dofs, "difference": abs(G[peak] / expected - 1)}


def rail(path: str, repeats: int) -> Data:
    """Time `reduce`, and pyMOR's balanced truncation to the least order with no larger error.

    Errors are the largest over 40 frequencies, relative to the peak. pyMOR runs with its default
    tolerance for the Gramians, and with the loosest power of ten that serves at that order.
    """
    matrices, frequencies = problems.read_matrices(path), np.r_[0.0, np.logspace(-6, 2, 39)]
    (E, A, B, C), system = matrices.values(), problems.algebraic(matrices).system
    solves = (scipy.sparse.linalg.splu((1j * w * E - A).tocsc()).solve for w in frequencies)
    exact = np.array([C @ solve(B + 0j) for solve in solves])

    def record(seconds: float, small: Any) -> Data:
        a, b, c = small
        found = c @ np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(a)) - a, b[None])
        gaps, sizes = (np.linalg.norm(X, 2, axis=(1, 2)) for X in (found - exact, exact))
        return {"seconds": seconds, "order": len(a), "model_error": gaps.max() / sizes.max()}

    def ours() -> Any:
        system.free_solvers()
        return (model := system.reduce()).A, model.B, model.C

    def theirs(order: int, tolerance: float, repeats: int) -> Data:
        work = partial(peers.balanced_truncation, order, tolerance, **matrices)
        return record(*timed(work, repeats)) | {"tolerance": tolerance}

    run = record(*timed(ours, repeats))
    orders = range(run["order"] - 8, run["order"] + 20, 2)
    order = next(r for r in orders if theirs(r, 1e-10, 1)["model_error"] <= run["model_error"])
    loose = (10.0**-digits for digits in range(2, 11))
    tolerance = next(t for t in loose if theirs(order, t, 1)["model_error"] <= run["model_error"])
    return run | {
        "default": theirs(order, 1e-10, repeats),
        "tuned": theirs(order, tolerance, repeats),
    }
