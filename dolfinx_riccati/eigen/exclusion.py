"""Show that a part of the complex plane holds no eigenvalue.

Let k Arnoldi steps with Z = (σM − A)⁻¹M lead from a random unit vector v to the unit vector p(Z) v.
If w is a left unit eigenvector for the eigenvalue μ of Z, then |p(μ)| |w* v| = |w* p(Z) v| ≤ 1,
however far from normal Z is. And |w* v| is seldom far below 1/√n. So there is no eigenvalue where
|p| is far above √n.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

Values = NDArray[np.complex128]

# About the chance that a random vector holds too little of a given mode to show it.
_CHANCE = 1e-6
# A point is exposed unless |p| has this much to spare, so that no cell is halved for ever.
_SPARE = math.log(30.0)
# Rounding moves a Ritz value, the more the further from normal Z is, and with it the tiny region
# where |p| is small. So each counts as a disc: of a part of itself, and a part of the largest.
_UNCERTAINTY, _ROUNDING = 3e-3, 1e-12
# The disc grows with the condition number, up to this part, beyond which first order says nothing.
_MAX_UNCERTAINTY = 0.25
# A Ritz value with so small a residual is an eigenvalue of a plant within rounding of this one.
_CONVERGED = 1e-10
# Enough halvings to come from the largest float to the smallest, and cells to fill 100 MB.
_MAX_HALVINGS, _MAX_CELLS = 4200, 50_000


class Probe(NamedTuple):
    """The function p(λ) = c Π (1/(σ − λ) − θⱼ), scaled so that |p| < 1 at the eigenvalues."""

    pole: complex
    ritz: Values
    log_scale: float
    #: How far rounding may have moved each Ritz value, and the λ of those that have converged.
    uncertainty: Array
    converged: Values

    @classmethod
    def from_arnoldi(cls, pole: complex, H: Values, size: int) -> "Probe":
        """Take the (k + 1, k) Hessenberg matrix of a plant with `size` states."""
        growth = np.log(np.abs(H.diagonal(-1))).sum()
        ritz, left, right = scipy.linalg.eig(H[:-1], left=True)
        moduli, cosines = np.abs(ritz), np.abs(np.sum(left.conj() * right, axis=0))
        moved = _ROUNDING * moduli.max() / np.maximum(cosines, EPS)
        own = np.clip(moved, _UNCERTAINTY * moduli, _MAX_UNCERTAINTY * moduli)
        uncertainty = own + _ROUNDING * moduli.max()
        is_converged = np.abs(H[-1, -1] * right[-1]) + EPS * moduli.max() < _CONVERGED * moduli
        log_scale = math.log(_CHANCE / math.sqrt(size)) - growth
        return cls(pole, ritz, log_scale, uncertainty, pole - 1 / ritz[is_converged])

    def estimates(self) -> Values:
        """Return the zeros of p, which approximate eigenvalues, from the pole outward."""
        ritz = self.ritz[np.argsort(-np.abs(self.ritz))]
        return self.pole - 1 / ritz[np.abs(ritz) > EPS * np.abs(ritz[0])]

    def least(self, centres: Values, radii: Array) -> Array:
        """Return a lower bound on log |p| in each disc."""
        offset, radii = (self.pole - centres)[:, None], radii[:, None]
        distance, middle = np.abs(offset), np.abs(1 - self.ritz * offset)
        with np.errstate(divide="ignore", invalid="ignore"):
            near = (middle - np.abs(self.ritz) * radii) / (distance + radii)
            far = np.where(distance > radii, (middle - radii / (distance - radii)) / distance, 0.0)
            factors = np.maximum(np.maximum(near, far) - self.uncertainty, 0.0)
            return self.log_scale + np.log(factors).sum(axis=1)


class Region:
    """The rectangles of the upper half plane that no probe has cleared yet."""

    def __init__(self, radius: float, real: bool) -> None:
        """Begin with all points up to `radius`, or with the real ones among them."""
        self._low = np.array([complex(-radius, 0.0)])
        self._high = np.array([complex(radius, 0.0 if real else radius)])

    def exposed(self, probes: Sequence[Probe], border: float) -> complex | None:
        """Return a point right of the border that may be an eigenvalue, or None if none can be."""
        # Probes may see a sensitive eigenvalue in different places, and each clear that of the
        # other. So only a later probe can dismiss a converged Ritz value.
        for i, probe in enumerate(probes):
            seen = probe.converged[probe.converged.real > border]
            if len(seen := seen[~cleared(probes[i + 1 :], seen)]):
                return complex(seen[np.argmax(seen.real)])
        inside = self._high.real > border
        low, high = self._low[inside], self._high[inside]
        low = np.maximum(low.real, border) + 1j * low.imag
        for _ in range(_MAX_HALVINGS):
            left = ~cleared(probes, (low + high) / 2, np.abs(high - low) / 2)
            self._low, self._high = low, high = low[left], high[left]
            if not len(low):
                return None
            centres = (low + high) / 2
            if len(points := centres[~cleared(probes, centres)]):
                return complex(points[np.argmax(points.real)])
            if len(low) > _MAX_CELLS:
                break
            sides = high - low
            half = np.where(sides.real >= sides.imag, sides.real, 1j * sides.imag) / 2
            low, high = np.r_[low, low + half], np.r_[high - half, high]
        raise ConvergenceError(f"Too many eigenvalues have a real part near {border:.6g}.")


def cleared(
    probes: Sequence[Probe], centres: Values, radii: Array | None = None
) -> NDArray[np.bool_]:
    """Tell which discs some probe shows to be empty; without radii, which points, with room."""
    needed, radii = (_SPARE, np.zeros(len(centres))) if radii is None else (0.0, radii)
    empty = np.zeros(len(centres), bool)
    for probe in reversed(probes):
        empty[~empty] = probe.least(centres[~empty], radii[~empty]) > needed
    return empty
