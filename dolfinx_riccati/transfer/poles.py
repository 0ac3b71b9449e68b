"""The real poles of a projection, each of which serves the frequencies next to it."""

import math
from typing import Any

import numpy as np

from dolfinx_riccati.eigen import confirmation
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.poles import FewPoles, rounded_pole
from dolfinx_riccati.support.arrays import Array, Mask

# A pole serves the frequencies within this factor of it.
_REACH = 4.0
# So many solves count as spent before the first, which lets a small plant have its poles at once.
_CREDIT = 40.0
# A Ritz value at zero has up to so many times the error that an eigensolver leaves it with.
_INEXACT = 1e3


def zeros(ritz: Any, rate: float) -> Mask:
    """Mark the Ritz values that are zero but for rounding, given the rate of most rows."""
    return confirmation.zeros(ritz, _INEXACT * rate)


class Ladder:
    """It starts from the poles that are factorised already. Every method is collective."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._added = dynamics, 0
        kept = {key.pole.real for key in dynamics.pencil.solvers.store.solvers} - {0.0}
        first = FewPoles(dynamics, math.inf).cycle if dynamics.proportional or not kept else []
        self.poles: list[float] = sorted({*first, *kept})
        #: The least modulus of a Ritz value. Lower frequencies, and the pole 0, count as this.
        self._slowest = np.finfo(float).tiny

    def serving(self, frequencies: Array) -> Array:
        """Return the pole next to each frequency."""
        return np.array(self.poles)[np.argmin(self._ratios(frequencies), axis=1)]

    def cover(self, frequencies: Array, ritz: Any, solves: int) -> None:
        """Add poles for these frequencies, while all new ones cost less than so many solves."""
        dynamics = self._dynamics
        moduli = np.abs(ritz[~zeros(ritz, dynamics.bulk)])
        self._slowest = dynamics.comm.bcast(float(moduli.min(initial=dynamics.radius or 1.0)))
        wanted = np.clip(frequencies, self._slowest, max(dynamics.radius, self._slowest))
        while (self._added + 1) * dynamics.recipes.solves_per_factorisation <= _CREDIT + solves:
            far = wanted[self._ratios(wanted).min(axis=1) > math.log(_REACH)]
            if not len(far):
                return
            served = far[far < _REACH**2 * far.min()]
            pole = rounded_pole(math.sqrt(served.min() * served.max()))
            self.poles = sorted({*self.poles, pole})
            self._added += 1

    def _ratios(self, frequencies: Array) -> Array:
        """Return |log(ω / σ)| for each frequency and pole."""
        own, poles = (np.log(np.maximum(X, self._slowest)) for X in (frequencies, self.poles))
        return np.abs(own[:, None] - poles)
