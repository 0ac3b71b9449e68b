"""Tell whether a stored basis belongs to a plant, from the plant's projection on it."""

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.precise import precise_times
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array

NAMES = ("A", "B", "C", "offset", "source")


def fingerprint(plant: Plant, basis: Basis, horizon: float) -> dict[str, Array]:
    """Project the plant on a basis, at three times if it varies. Collective."""
    found = []
    for t in _times(plant, horizon):
        A, (C, offset) = precise_times(plant.A(t), basis.columns), plant.C(t)
        found.append([*map(basis.inner, (A, plant.B(t), C)), offset, basis.inner(plant.f(t))])
    return {name: np.array([row[i] for row in found]) for i, name in enumerate(NAMES)}


def differences(plant: Plant, basis: Basis, horizon: float, stored: dict[str, Array]) -> list[str]:
    """Return the names of what differs from a stored fingerprint. Collective.

    Symmetry can make a projection zero, so rounding is judged by the terms that it sums.
    """
    comm, V, wall = basis.comm, np.abs(basis.columns), largest(basis.comm, plant.space.lift)
    terms = np.zeros(len(NAMES))
    for t in _times(plant, horizon):
        A, C = np.abs(blocks.diagonal(plant.A(t))), np.abs(plant.C(t).block)
        pairs = [
            (V, A * V),
            (V, plant.B(t)),
            (V, C),
            (wall + 0 * A, C),
            (V, np.abs(plant.f(t)) + wall * A),
        ]
        terms = np.maximum(
            terms, [largest(comm, blocks.inner(comm, x, np.abs(y))) for x, y in pairs]
        )
    found = fingerprint(plant, basis, horizon)
    different = [
        name
        for name, size in zip(NAMES, terms, strict=True)
        if found[name].shape != stored[name].shape
        or largest(comm, found[name] - stored[name])
        > 1e-9 * largest(comm, stored[name]) + 1e-12 * size
    ]
    orthonormal = largest(comm, basis.coordinates(basis.columns) - np.eye(basis.size)) < 1e-9
    return different + ["mass"] * (not orthonormal)


def _times(plant: Plant, horizon: float) -> list[float]:
    return [0.0, 0.375 * horizon, horizon] if plant.varying() else [0.0]
