"""Grow a rational Krylov basis in the directions where a projected solution is wrong.

With A_k = Vᵀ A V, an adjoint state V z misses its equation by (Aᵀ V − M V A_kᵀ) z. Weighting z
with the solution gives the residual that matters, and ADI steps on it span the same space as
block rational Arnoldi. Their sizes are the sizes of the errors that they correct, so a
direction stops growing once it is accurate, and an inexact solve is mended in the next sweep.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.dense.maps import Equation, Flow
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import GRAM_RANGE, Basis
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.precise import precise_times

# ADI steps amplify unstable modes; past this factor they drown the other directions.
_MAX_AMPLIFICATION = 1e4


def sketch(factors: Sequence[Array], width: int) -> Array:
    """Return `width` seeded random combinations of the columns of all the factors."""
    random = np.random.default_rng(len(factors[0]))
    return sum(X @ random.standard_normal((X.shape[1], width)) for X in factors) / np.sqrt(width)


def residual(
    basis: Basis, matrix: PETSc.Mat, projected: Array, Z: Array, precise: bool = False
) -> Array:
    """Return (X V − M V X_k) Z for a sparse X with the projection X_k. Collective."""
    both = basis.combine(np.hstack([Z, projected @ Z]))
    width, times = Z.shape[1], precise_times if precise else blocks.times
    return times(matrix, both[:, :width]) - blocks.times(basis.M, both[:, width:])


def dominant(pencil: Pencil, block: Array, most: int, cutoff: float = GRAM_RANGE) -> Array:
    """Compress residuals to at most `most` columns, down to `cutoff` of the largest. Collective."""
    values, vectors = blocks.singular_pairs(pencil.comm, *[block / pencil.root_mass] * 2)
    return blocks.mix(block, vectors[:, values > cutoff * values.max(initial=0.0)][:, -most:])


def sweep(
    pencil: Pencil, rhs: Array, poles: Sequence[float], tolerance: float, drop: float, minor: float
) -> Array:
    """Return the ADI corrections w = (σM − A)⁻¹ r, r ← r − 2σ M w, for each pole. Collective.

    The first pole gives the largest corrections. Directions in which they are below both `drop`
    and `minor` times the largest are not followed further.
    """
    corrections: list[Array] = []
    start = np.linalg.norm(blocks.column_norms(pencil.comm, rhs / pencil.root_mass))
    for pole in poles if start else ():
        pole, w = pencil.solve(pole, rhs, tolerance)
        if not corrections:
            values, vectors = blocks.singular_pairs(pencil.comm, w, blocks.times(pencil.M, w))
            kept = vectors[:, values > min(drop, minor * values[-1]) - GRAM_RANGE * values[-1]]
            w, rhs = blocks.mix(w, kept), blocks.mix(rhs, kept)
        corrections.append(w)
        rhs = rhs - 2 * pole * blocks.times(pencil.M, w)
        size = np.linalg.norm(blocks.column_norms(pencil.comm, rhs / pencil.root_mass))
        if size > _MAX_AMPLIFICATION * start:
            break
    return np.hstack([rhs[:, :0], *corrections])


def paths(model: Model, Y: Array, starts: Array, horizon: float) -> Array:
    """Return X whose X Xᵀ weighs the states that the closed loop reaches from `starts`.

    It is the mean of x xᵀ along the paths, summed over time spans that double up to the horizon.
    """
    k, equation = model.size, model.equation(0.0)
    closed = (equation.A - equation.b @ (equation.b.T @ Y))[:k, :k]
    if np.isinf(horizon):
        horizon = 10 / np.abs(np.linalg.eigvals(closed).real).min()
    levels = [starts]
    for step in Flow(Equation(closed, np.zeros((k, 0)), np.zeros((k, k)), k), horizon).maps[:-1]:
        levels.append(_compress(np.hstack([levels[-1], step.Phi @ levels[-1]]) / np.sqrt(2)))
    return _compress(np.hstack(levels))


def _compress(X: Array) -> Array:
    """Return a factor of X Xᵀ with few columns."""
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    keep = values > 1e-14 * values.max(initial=0.0)
    return U[:, keep] * values[keep]
