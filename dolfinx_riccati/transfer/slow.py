"""The slowest poles of a projection: add those that it lacks, and mark those that the plant lacks.

Neither kind changes the transfer function, but either can be the rightmost pole of a loop. Every
function is collective.
"""

import functools
import math
from typing import Any

import numpy as np

from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.lti.model import unmoved
from dolfinx_riccati.subspace import growth
from dolfinx_riccati.subspace.projection import projected
from dolfinx_riccati.support.arrays import Array, by_parts
from dolfinx_riccati.transfer.projection import Projection

# The search for slow modes takes so many steps at a time, and at most so many.
_STEPS, _MAX_STEPS = 8, 64
# A Ritz vector has converged once its part along the last two steps is below this.
_CONVERGED = 1e-6
# A mode this close to a basis has a Ritz value there, with an error of about the square.
_NEAR = 1e-3
# A Ritz pair whose residual exceeds this fraction of |λ| is no mode of the plant.
_SPURIOUS = 1e-2
# So many Ritz vectors are examined at a time, which bounds the work arrays.
_COLUMNS = 32


def with_slow_modes(projection: Projection, rate: float) -> bool:
    """Add the modes with Re λ > rate that the ports hardly touch. Tell whether there were any.

    Arnoldi's method finds those nearest to the origin, which are the slowest of a diffusion
    or of a structure with proportional damping.
    """
    if projection.whole:
        return False
    dynamics, ritz = projection.dynamics, projection.latest.resolvent.values
    projection.ladder.cover(np.zeros(1), ritz, _MAX_STEPS)
    pole, A = float(projection.ladder.serving(np.zeros(1))[0]), None
    with dynamics.basis() as basis:
        basis.span(dynamics.solve(pole, dynamics.noise(1), growth.ARNOLDI_TOLERANCE)[1])
        latest, complete = basis.columns.copy(), False
        while not complete and latest.shape[1] and basis.size < _MAX_STEPS:
            latest = growth.arnoldi(basis, dynamics, latest, [pole] * _STEPS)
            A = projected(dynamics, basis, A)
            found, complete = on_root(basis.comm, functools.partial(_converged, A, pole, rate))
        modes = basis.normalised(basis.combine(found))
    outside = basis.norms(modes - projection.basis.combine(projection.basis.coordinates(modes)))
    if added := basis.comm.bcast(bool(np.any(outside > _NEAR))):
        projection.hold(modes)
    return added


def _converged(A: Array, pole: float, rate: float) -> tuple[Array, bool]:
    """Return the converged Ritz vectors with Re λ > rate, and whether all up to a faster are."""
    values, vectors = np.linalg.eig(A)
    converged, slow = np.linalg.norm(vectors[-2:], axis=0) < _CONVERGED, values.real > rate
    distances = np.abs(values - pole)
    nearer = distances <= distances[converged & ~slow].min(initial=math.inf)
    found = vectors[:, converged & slow & (values.imag >= 0)]
    return np.hstack([found.real, found.imag]), bool(converged[nearer].all())


def spurious_poles(projection: Projection, rightmost: complex) -> Any:
    """Return the Ritz values that have not converged, if a loop's rightmost pole is one of them."""
    estimate, comm = projection.latest, projection.comm
    ritz, nothing = estimate.resolvent.values, np.zeros(0, complex)
    if projection.whole or projection.dynamics.symmetric:  # then Ritz values lie left of the modes
        return nothing
    if not comm.bcast(unmoved(np.array([rightmost.real]), ritz.real, None).any()):
        return nothing
    values, vectors = on_root(comm, lambda: np.linalg.eig(estimate.model.system.A))
    order = np.flatnonzero((values.imag >= 0) & (values.real < 0))
    order, found = order[np.argsort(np.abs(values.real[order] - rightmost.real))], nothing
    for some in np.split(order, range(1, len(order), _COLUMNS)):
        residuals = _residuals(projection, values[some], vectors[:, some])
        found = np.r_[found, values[some][comm.bcast(residuals > _SPURIOUS * np.abs(values[some]))]]
        if not len(found):
            break
    return np.r_[found, found.conj()]


def _residuals(projection: Projection, values: Any, vectors: Any) -> Array:
    """Return |σ − λ| ‖(σ − λ) (σM − A)⁻¹ M v − v‖, which is about ‖(A − λM) v‖ for a smooth v."""
    dynamics, basis, norms = projection.dynamics, projection.basis, np.zeros(len(values))
    poles = projection.ladder.serving(np.abs(values))
    for pole in np.unique(poles).tolist():
        states = by_parts(basis.combine, vectors[:, served := poles == pole])
        resolve = functools.partial(dynamics.resolve, pole, tolerance=growth.ARNOLDI_TOLERANCE)
        images = by_parts(resolve, states)
        distances = dynamics.pencil.moved[pole] - values[served]
        gaps = distances * images - states
        norms[served] = np.abs(distances) * np.hypot(basis.norms(gaps.real), basis.norms(gaps.imag))
    return norms
