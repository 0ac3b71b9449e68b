"""Complex poles for a residual that oscillates, as those of flows and structures do.

The error of a projection is a sum over the Ritz values θ of the closed loop, and the term of θ is
mended by one solve at the pole −θ. So the poles are chosen one after another from the mirrored
Ritz values, each to damp what the earlier ones have left of these terms.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.support.arrays import Array

# A mode oscillates if it turns this many radians while it decays or the horizon passes, and real
# poles serve until such modes carry this share of the error.
_TURNS, _SHARE = 2.0, 0.5
# Over a finite horizon, the poles stay this many times 1/T from the imaginary axis.
_DISTANCE = 4.0
# Poles are tried at so many of the largest terms, at these multiples of their real parts.
_CANDIDATES, _WIDENINGS = 12, 2.0 ** np.arange(8)
# A pole that lies this close to the real axis is moved onto it.
_NEARLY_REAL = 0.3


class Terms(NamedTuple):
    """The terms of an error: their Ritz values, moved into the left half-plane, and sizes."""

    values: Any
    sizes: Array

    @classmethod
    def of(cls, closed: Array, seen: Array, weights: Array, horizon: float) -> "Terms":
        """Expand the residual seen · weights in the eigenvectors of the closed loop."""
        values, X = np.linalg.eig(closed)
        shares = np.linalg.norm(np.linalg.lstsq(X, weights, rcond=None)[0], axis=1)
        decay = np.maximum(np.abs(values.real) + _DISTANCE / horizon, 1e-8 * np.abs(values))
        sizes = np.linalg.norm(seen @ X, axis=0) * shares / np.where(decay > 0, decay, math.inf)
        return cls(-decay + 1j * values.imag, sizes / (sizes.max(initial=0.0) or 1.0))

    def oscillate(self) -> bool:
        """Tell whether real poles would hardly damp these terms."""
        turning = np.abs(self.values.imag) > -_TURNS * self.values.real
        return bool(np.sum(self.sizes[turning] ** 2) > _SHARE * np.sum(self.sizes**2))

    def poles(self, vectors: int, repeats: int) -> list[complex]:
        """Return poles, each `repeats` times, for at least so many vectors to a right-hand side."""
        chosen: list[complex] = []
        sizes = self.sizes * (self.values.imag >= 0)
        while sum(2 if pole.imag else 1 for pole in chosen) < vectors and sizes.any():
            largest = self.values[np.argsort(sizes)[-_CANDIDATES:]]
            real, imag = np.broadcast_arrays(np.outer(_WIDENINGS, -largest.real), largest.imag)
            trials = (real + 1j * np.abs(imag) * (np.abs(imag) > _NEARLY_REAL * real)).ravel()
            left = sizes * _damping(trials[:, None], self.values) ** repeats
            best = int(np.argmin(np.sum(left**2, axis=1)))
            chosen, sizes = chosen + [complex(trials[best])] * repeats, left[best]
        return chosen


def _damping(pole: Any, values: Any) -> Array:
    """Return the factor by which an ADI step, with the conjugate pole too, reduces each mode."""
    first = np.abs((values + pole.conj()) / (values - pole))
    return first * np.where(pole.imag, np.abs((values + pole) / (values - pole.conj())), 1.0)
