"""Empirical interpolation, the affine decomposition X(t) = X(t₀) + Σ wⱼ(t) (X(tⱼ) − X(t₀)).

One set of *nodes* tⱼ and weights serves all the data of a problem, and so every linear function of
them, such as their projection on a basis. The method is that of Barrault, Maday, Nguyen and Patera
(2004). The nodes come from a pivoted QR factorisation, as in Drmač and Gugercin (2016).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense import piecewise
from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.piecewise import Piecewise
from dolfinx_riccati.support.arrays import Array

# In units of the allowed error: the pivot below which the QR factorisation is truncated, and the
# largest error that the result may have on a second sketch.
_LEFT_OUT, _MISSED = 10.0, 100.0


class EmpiricalInterpolation(NamedTuple):
    """The times tⱼ and the weights wⱼ, which are polynomials between breaks."""

    breaks: Array
    times: list[float]
    #: The coefficients of the weights. None means that the times are the nodes of every piece.
    coefficients: Array | None

    @classmethod
    def of(cls, sketches: Piecewise) -> "EmpiricalInterpolation":
        """Choose the times from two independent sketches, in units of their allowed errors.

        A pivoted QR factorisation picks them from the nodes of the first. If the second does not
        follow, the first was too small to show every term, and all nodes are kept.
        """
        breaks, count = sketches.breaks, len(sketches.coefficients)
        nodes = [t for pair in itertools.pairwise(breaks) for t in piecewise.inner_nodes(*pair)]
        values = np.einsum("ij,pj...->pi...", piecewise.TO_INNER_NODES, sketches.coefficients)
        values = values.reshape(len(nodes), 2, -1)
        first, second = np.moveaxis(values - values[0], 1, 0)
        first = np.pad(first[:, np.abs(first).max(axis=0) > 1], ((0, 0), (0, 1)))
        R, order = scipy.linalg.qr(first.T, mode="r", pivoting=True, overwrite_a=True)
        rank = int(np.sum(np.abs(R.diagonal()) > _LEFT_OUT))
        weights = np.zeros((len(nodes), rank))
        if rank:
            weights[order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank]).T
        if np.abs(weights @ second[order[:rank]] - second).max(initial=0.0) > _MISSED:
            return cls(breaks, nodes, None)
        by_piece = weights.reshape(count, piecewise.DEGREE + 1, rank)
        coefficients = piecewise.FROM_INNER_NODES @ by_piece
        return cls(breaks, [nodes[i] for i in (0, *order[:rank])], coefficients)

    def weights(self, t: float) -> tuple[slice, Array]:
        """Return some of the times, and the weights of their changes since the first."""
        (i, now), width = piecewise.locate(self.breaks, t), piecewise.DEGREE + 1
        if self.coefficients is None:
            return slice(i * width, (i + 1) * width), now @ piecewise.FROM_INNER_NODES
        return slice(1, None), now @ self.coefficients[i]

    def spread(self, times: list[float]) -> Array:
        """Return the weight of the value at each node, in a row for each of some times."""
        rows = np.zeros((len(times), len(self.times)))
        for row, t in zip(rows, times, strict=True):
            which, weights = self.weights(t)
            row[which] = weights
            row[0] += 1 - weights.sum()
        return rows

    def interpolant(self, values: Sequence[Matrix]) -> "Interpolant":
        """Return the function of time that has these values at the nodes."""
        return Interpolant(self, values[0], np.array([rounded(X - values[0]) for X in values]))


class Interpolant(NamedTuple):
    """A matrix as a function of the plant's time."""

    interpolation: EmpiricalInterpolation
    first: Matrix
    changes: Array

    def __call__(self, t: float) -> Matrix:
        """Return the value at t."""
        which, weights = self.interpolation.weights(t)
        return self.first + piecewise.combination(weights, self.changes[which])
