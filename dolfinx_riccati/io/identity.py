"""Tell whether a stored basis belongs to a plant, from the plant's projection on it."""

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array

NAMES = ("A", "B", "C", "offset", "source", "D")
# Projections are the same if they agree to _SAME of themselves, or to _ROUNDING of their terms.
_SAME, _ROUNDING = 1e-9, 1e-12


def fingerprint(plant: Plant, basis: Basis, horizon: float) -> dict[str, Array]:
    """Project the plant on a basis, at three times if it varies. Collective."""
    found = []
    for t in _times(plant, horizon):
        A, offset = plant.A(t).extended_times(basis.columns).high, plant.offset(t)
        matrices = map(basis.inner, (A, plant.B(t), plant.C(t)))
        source = basis.inner(rounded(plant.f(t)))
        found.append([*matrices, rounded(offset)[:, 0], source, plant.D(t)])
    return {name: np.array([row[i] for row in found]) for i, name in enumerate(NAMES)}


def differences(plant: Plant, basis: Basis, horizon: float, stored: dict[str, Array]) -> list[str]:
    """Return the names of what differs from a stored fingerprint. Collective.

    Symmetry can make a projection zero, so rounding is judged by the terms that it sums.
    """
    comm, V = basis.comm, np.abs(basis.columns)
    shape = largest(comm, plant.space.input_lifts)
    terms = np.zeros(len(NAMES))
    for t in _times(plant, horizon):
        A, C = np.abs(blocks.diagonal(plant.A(t).matrix)), np.abs(plant.C(t))
        wall = largest(comm, plant.space.lift(t))
        pairs = [
            (V, A * V),
            (V, np.abs(plant.B(t)) + shape * A),
            (V, C),
            (wall + 0 * A, C),
            (V, np.abs(rounded(plant.f(t))) + wall * A),
            (shape + 0 * A, C),
        ]
        sums = [largest(comm, blocks.inner(comm, x, np.abs(y))) for x, y in pairs]
        terms = np.maximum(terms, sums)
    found = fingerprint(plant, basis, horizon)
    stored = {"D": 0 * found["D"]} | stored  # a file without D has none
    different = []
    for name, size in zip(NAMES, terms, strict=True):
        now, then = found[name], stored[name]
        allowed = _SAME * largest(comm, then) + _ROUNDING * size
        if now.shape != then.shape or largest(comm, now - then) > allowed:
            different.append(name)
    orthonormal = largest(comm, basis.coordinates(basis.columns) - np.eye(basis.size)) < _SAME
    return different + ["mass"] * (not orthonormal)


def _times(plant: Plant, horizon: float) -> list[float]:
    return [0.0, 0.375 * horizon, horizon] if plant.varying() or plant.drivers else [0.0]
