"""Keep a basis efficient where a few rows are far stiffer than the rest, as under a penalty.

A vector with a part δ along such rows has the rate δ² ‖A‖, so a Galerkin projection cannot use it
for a slow mode. Deflation in L² does not see that. Every function is collective.
"""

import numpy as np

from dolfinx_riccati.linalg.basis import SPANNED, Basis
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import Array

# Rows are penalties if their rates stand this far above those of all other rows.
_GAP = 1e5
# The tolerance of the solves, which no later step refines.
_TOLERANCE = 1e-12


def gap(dynamics: Dynamics) -> tuple[int, int] | None:
    """Return the octaves on both sides of the highest such gap among the rows' rates."""
    return max(dynamics.octaves.gaps(_GAP), default=None)


class Splitter:
    """Splits states into a slow and a stiff part, so that each enters a basis by itself.

    If A varies, nothing is split: stiff vectors in the basis let rounding spoil the time steps.
    """

    def __init__(self, dynamics: Dynamics, varies: bool) -> None:
        self._dynamics = dynamics
        octaves = None if varies else gap(dynamics)
        self._pole = 0.0 if octaves is None else 2.0 ** (sum(octaves) // 2)

    @property
    def active(self) -> bool:
        """Whether states are split."""
        return bool(self._pole)

    def __call__(self, states: Array) -> list[Array]:
        """Return (I − G) x and G x, where G = (I − F²)³ and F = σ (σM − A)⁻¹ M.

        With σ amid the gap, G is 8 |λ/σ|³ on slow modes, and 1 − 3 (σ/λ)² on stiff ones.
        """
        if not (self.active and states.shape[1]):
            return [states]
        stiff, slow = states, 0 * states
        for _ in range(3):
            passed = self._filtered(self._filtered(stiff))
            stiff, slow = stiff - passed, slow + passed
        return [slow, stiff]

    def span(self, basis: Basis, states: Array) -> None:
        """Extend a basis until it holds every column, whatever its scale."""
        norms = self._dynamics.state_norms(states)
        slow, *stiff = self(states[:, norms > 0] / norms[norms > 0]) if self.active else [states]
        basis.span(slow)
        for part in stiff:
            basis.extend(part, SPANNED)

    def slow_block(self, A: Array) -> Array:
        """Return the part of a projection on Ritz vectors that lies below the gap."""
        slow = np.abs(A.diagonal()) < self._pole
        return A[np.ix_(slow, slow)]

    def _filtered(self, states: Array) -> Array:
        load = self._dynamics.mass.times(states)
        pole, image = self._dynamics.solve(self._pole, load, _TOLERANCE)
        return pole * image


def lifts(dynamics: Dynamics, B: Array, pole: complex) -> Array:
    """Return z = (σM − A)⁻¹ B for the inputs that act through a penalty.

    Such a B is so large that the rounding of a basis V spoils Vᵀ B. With z in the basis,
    Vᵀ B = (σ − Vᵀ A V) Vᵀ M z, in which A has the same errors, and they cancel in the gain.
    """
    z = dynamics.solve(pole, B, _TOLERANCE)[1].real
    return z[:, dynamics.load_norms(B) > dynamics.bulk * dynamics.state_norms(z)]
