"""Lexicographic least squares, which chooses among the steady states of a plant.

Each objective is minimised over the minimisers of those before it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.checks import unit_diagonal

#: A value below this fraction of the terms that it is summed from counts as zero.
CANCELLED = 1e-10
# So does an eigenvalue of a weight with a unit diagonal below this.
_UNWEIGHTED = 1e-13


class Objective(NamedTuple):
    """(G c − wanted)ᵀ weight (G c − wanted), for each column of `wanted`."""

    G: Array
    #: For each row of G, the size of the terms that it is summed from.
    sizes: Array
    weight: Array
    wanted: Array

    @classmethod
    def of_quadratic(cls, H: Array, linear: Array, size: float) -> "Objective":
        """Return cᵀ H c + 2 cᵀ linear, for a semidefinite H whose terms have this size."""
        values, vectors = np.linalg.eigh(H)
        roots, rows = np.sqrt(values[kept := values > _UNWEIGHTED * size]), vectors[:, kept].T
        G, wanted = roots[:, None] * rows, -rows @ linear / roots[:, None]
        return cls(G, np.full(len(G), np.sqrt(size)), np.eye(len(G)), wanted)


def nearest(objectives: Iterable[Objective], shape: tuple[int, int]) -> Array:
    """Return the minimisers c as columns. The last objective is |c|²."""
    c, free = np.zeros(shape), np.eye(shape[0])
    for G, sizes, weight, wanted in objectives:
        sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
        root, G, rest = _root(weight) * sizes.T, G @ free / sizes, (wanted - G @ c) / sizes
        if not (len(root) and free.size):
            continue
        G = np.where(np.linalg.norm(G, axis=1, keepdims=True) > CANCELLED, G, 0.0)
        # What can be reached must not depend on the units, so it is decided without the weight.
        seen = np.linalg.qr(root.T)[0].T if len(root) < len(G) else np.eye(len(G))
        U, values, rows = np.linalg.svd(seen @ G)
        rank = int(np.sum(values > CANCELLED))
        if rank == len(root):
            step = U.T @ seen @ rest / values[:, None]
        else:
            step = _stiff_least_squares(root @ G @ rows[:rank].T, root @ rest)
        c, free = c + free @ rows[:rank].T @ step, free @ rows[rank:].T
    return c


def _root(weight: Array) -> Array:
    """Return independent rows Z with Zᵀ Z = weight. A diagonal weight gives single entries."""
    units = np.sqrt(np.diag(weight))
    if np.count_nonzero(weight) == np.count_nonzero(units):
        return np.diag(units)[units > 0]
    values, vectors = np.linalg.eigh(unit_diagonal(weight))
    return (vectors[:, kept := values > _UNWEIGHTED] * np.sqrt(values[kept])).T * units


def _stiff_least_squares(A: Array, b: Array) -> Array:
    """Solve for an A of full column rank whose rows may differ by many decades.

    That takes sorted rows and pivoted columns (Cox and Higham, 1998).
    """
    if not A.size:
        return np.zeros((0, b.shape[1]))
    rows = np.argsort(-np.abs(A).max(axis=1))
    Q, R, columns = scipy.linalg.qr(A[rows], mode="economic", pivoting=True)
    return scipy.linalg.solve_triangular(R, Q.T @ b[rows])[np.argsort(columns)]
