"""The frequency response, from a projection where that is exact enough, or by direct solves."""

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.lti.resolvent import Unresolved, stacked_product
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.interface import MAX_BASIS
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.transfer.direct import Direct
from dolfinx_riccati.transfer.ports import Ports
from dolfinx_riccati.transfer.projection import LEAST_STEPS, Estimate, Excess, Projection

# A factorisation at a complex point costs so many real ones.
_COMPLEX_COST = 12.0
# The dense work for one of k vectors costs as much as its solve if k² is this multiple of n.
_DENSE_SOLVE = 20.0
# The n roundings in a product add up to this multiple of their sum over √n.
_RANDOM_SUM = 4.0
# So many frequencies share a pass, which bounds the dense work arrays.
_PASS = 1000


def response(dynamics: Dynamics, ports: Ports, frequencies: Array, rtol: float) -> Any:
    """Return G(iω) for ascending frequencies ω ≥ 0. Collective."""
    found = np.zeros((len(frequencies), *ports.D.shape), complex)
    missing, whole = np.ones(len(frequencies), bool), None
    if min(dynamics.size, LEAST_STEPS * sum(ports.D.shape)) <= MAX_BASIS:
        projection = Projection(dynamics, ports)
        for start in range(0, len(frequencies), _PASS):
            some = slice(start, start + _PASS)
            with contextlib.suppress(Unresolved):  # direct solves take these frequencies
                found[some], missing[some] = _projected(projection, frequencies[some], rtol)
        dynamics.pencil.keep()
        whole = projection.whole_space
    if missing.any():
        with blocks.temporary(Direct(dynamics, ports, whole)) as direct:
            for i in np.flatnonzero(missing):
                found[i] = direct(float(frequencies[i]), rtol)[0]
    return dynamics.comm.bcast(found)


def _projected(projection: Projection, frequencies: Array, rtol: float) -> tuple[Any, Any]:
    """Return the model's response, and where it is not exact enough.

    The basis grows until it has cost as much as direct solves at the frequencies that remain.
    """
    dynamics = projection.dynamics
    cost = _COMPLEX_COST * dynamics.recipes.solves_per_factorisation
    while True:
        estimate = projection.estimate(frequencies)
        with np.errstate(all="ignore"):
            rounding = _rounding(estimate, dynamics.size)
            allowed = _allowed(estimate, rounding, rtol)
            truncation = np.nan_to_num(estimate.model.errors / np.maximum(allowed, rounding))
            exact = np.all(np.maximum(estimate.model.errors, rounding) <= allowed, axis=(1, 2))
        exact &= np.isfinite(estimate.response).all(axis=(1, 2))
        exact, excess = dynamics.comm.bcast(
            (exact, Excess(frequencies, truncation.max(axis=(1, 2))))
        )
        size = projection.basis.size
        pays = cost * np.sum(excess.ratios > 1) > size + size**3 / (_DENSE_SOLVE * dynamics.size)
        if projection.whole or not (pays and projection.grow(estimate, excess)):
            return estimate.response, ~exact


def _allowed(estimate: Estimate, rounding: Array, rtol: float) -> Array:
    """Return rtol |Gᵢⱼ|. Where rounding exceeds that, the largest of its row and column stand in.

    They are compared as they are, and after each port has been scaled to the norm one.
    """
    system, sizes = estimate.model.system, np.abs(estimate.response)
    units = np.outer(np.linalg.norm(system.C, axis=1), np.linalg.norm(system.B, axis=0))
    units[units == 0] = 1.0
    for unit, axis in itertools.product((np.ones_like(units), units), (1, 2)):
        rounding = np.minimum(rounding, rtol * unit * (sizes / unit).max(axis=axis, keepdims=True))
    return np.maximum(rtol * sizes, rounding)


def _rounding(estimate: Estimate, unknowns: int) -> Array:
    """Estimate what the rounding of the projected matrices does to each entry, to first order."""
    (system, rounding, frequencies, *_), (X, Z) = estimate.model, map(np.abs, estimate.states)
    share = min(_RANDOM_SUM / math.sqrt(unknowns), 1.0)
    squares = (share * rounding) ** 2 + (EPS * system.A) ** 2
    of_A = np.sqrt(Z.swapaxes(1, 2) ** 2 @ stacked_product(squares, X**2))
    x, z = np.linalg.norm(X, axis=1)[:, None], np.linalg.norm(Z, axis=1)[..., None]
    b, c = np.linalg.norm(system.B, axis=0), np.linalg.norm(system.C, axis=1)[:, None]
    return of_A + EPS * (frequencies[:, None, None] * z * x + z * b + c * x)
