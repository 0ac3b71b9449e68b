"""Complex poles for a residual that oscillates, as those of flows and structures do.

The residual is a sum of terms of size cⱼ over the Ritz values θⱼ of the closed loop. ADI steps with
the poles σᵢ multiply a term by ρ(θ) = Π (θ + σ̄ᵢ)/(θ − σᵢ). The poles are chosen greedily, near the
mirrored Ritz values −θ̄ⱼ, to minimise Σ |cⱼ ρ(θⱼ)|². This is a weighted variant of the adaptive
poles of Druskin and Simoncini (2011).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.support.arrays import Array

# A mode oscillates if |Im θ| > _TURNS · (|Re θ| + _DISTANCE / T). Real poles are used until such
# modes carry this share of Σ cⱼ².
_TURNS, _SHARE = 2.0, 0.5
# Over a finite horizon, the poles stay this many times 1/T from the imaginary axis.
_DISTANCE = 4.0
# Poles are tried at so many of the largest terms, at these multiples of their real parts.
_CANDIDATES, _WIDENINGS = 12, 2.0 ** np.arange(8)


class ResidualModes(NamedTuple):
    """The Ritz values θⱼ, moved into the left half-plane, and the sizes cⱼ of their terms."""

    values: Any
    sizes: Array

    @classmethod
    def of(cls, closed: Array, residual: Array, weights: Array, horizon: float) -> "ResidualModes":
        """Expand residual · weights in the eigenvectors of the closed loop."""
        values, X = np.linalg.eig(closed)
        shares = np.linalg.norm(np.linalg.lstsq(X, weights, rcond=None)[0], axis=1)
        decay = np.maximum(np.abs(values.real) + _DISTANCE / horizon, 1e-8 * np.abs(values))
        sizes = np.linalg.norm(residual @ X, axis=0) * shares / np.where(decay > 0, decay, math.inf)
        return cls(-decay + 1j * values.imag, sizes / (sizes.max(initial=0.0) or 1.0))

    def oscillate(self) -> bool:
        """Tell whether real poles would hardly damp these terms."""
        oscillating = np.abs(self.values.imag) > -_TURNS * self.values.real
        return bool(np.sum(self.sizes[oscillating] ** 2) > _SHARE * np.sum(self.sizes**2))

    def poles(self, vectors: int, repeats: int) -> list[complex]:
        """Return poles, each `repeats` times, for at least so many vectors to a right-hand side."""
        chosen: list[complex] = []
        sizes = self.sizes * (self.values.imag >= 0)
        while sum(2 if pole.imag else 1 for pole in chosen) < vectors and sizes.any():
            largest = self.values[np.argsort(sizes)[-_CANDIDATES:]]
            real, imag = np.broadcast_arrays(np.outer(_WIDENINGS, -largest.real), largest.imag)
            trials = (real + 1j * np.abs(imag)).ravel()
            left = sizes * _damping(trials[:, None], self.values) ** repeats
            best = int(np.argmin(np.sum(left**2, axis=1)))
            chosen, sizes = chosen + [complex(trials[best])] * repeats, left[best]
        return chosen


def _damping(pole: Any, values: Any) -> Array:
    """Return the factor by which an ADI step, with the conjugate pole too, reduces each mode."""
    first = np.abs((values + pole.conj()) / (values - pole))
    return first * np.where(pole.imag, np.abs((values + pole) / (values - pole.conj())), 1.0)
