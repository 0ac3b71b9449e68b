"""The error of a projected transfer function, from the residuals in the full plant.

Let r and r̃ be the residuals of an input's state and of an output's adjoint state at s, let
R(s) = (sM − A)⁻¹, w = R(σ) r and w̃ = R(σ)ᵀ r̃. The error of that entry of G is exactly

    r̃ᵀ R(s) r = r̃ᵀ w + (σ − s) w̃ᵀ M w + (σ − s)² w̃ᵀ M R(s) M w.

Each term is bounded by norms. A random sketch gives ‖r‖ at every s (Balabanov and Nouy, 2019). One
solve for each port and real pole σ gives ‖w‖ / ‖r‖ for the frequencies next to that pole. The norm
of R(s) M is estimated from the model. Every function and method is collective.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import total
from dolfinx_riccati.lti.resolvent import stacked_product
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.growth import ARNOLDI_TOLERANCE
from dolfinx_riccati.support.arrays import Array

# So many random states sketch the residuals.
_SKETCH = 4
# A pole below this fraction of the rate of most rows is slow.
_SLOW = 1e-3
# A mode outside the basis is taken to have the least damping ratio of the Ritz values within this
# factor of its frequency, and of so many more on each side, but no less than this.
_OCTAVE, _NEIGHBOURS, _LEAST_DAMPING = 2.0, 4, 1e-6


class Sizes(NamedTuple):
    """‖w‖ and |rᵀ w|^½, with a row for each frequency and a column for each port."""

    state: Array
    energy: Array


class Residuals:
    """r(s) = loads − (sM − A) V x(s), for A or for its adjoint."""

    def __init__(self, dynamics: Dynamics, loads: Array) -> None:
        self.dynamics, self.loads = dynamics, loads
        Z = dynamics.rough_state(dynamics.noise(_SKETCH))
        if dynamics.constraint is not None:
            Z = dynamics.constraint.project(Z)
        self._Z, self._images = Z, np.hstack([dynamics.transpose_times(Z), dynamics.mass.times(Z)])
        self._of_loads = blocks.inner(dynamics.comm, Z, loads)

    def sizes(self, basis: Basis, points: Any, X: Any, poles: Array) -> Sizes:
        """Take the coordinates x(s) at each point, and the pole σ that serves it."""
        dynamics, comm = self.dynamics, basis.comm
        rates, moments = np.split(stacked_product(basis.inner(self._images).T, X), 2, axis=1)
        sketches = self._of_loads + rates - points[:, None, None] * moments
        norms, lengths = np.linalg.norm(sketches, axis=1), np.linalg.norm(X, axis=1)
        random = np.random.default_rng(basis.size).standard_normal((len(points), 2)) @ [1, 1j]
        weights = random[:, None] / np.where(lengths > 0, lengths, np.inf)
        found = Sizes(norms.copy(), norms.copy())
        for pole in np.unique(poles).tolist():
            # A random combination of the residuals that this pole serves, for each port.
            g = weights[served := poles == pole]
            both = g, g * points[served, None]
            mixes = [np.einsum("sj,skj->kj", h, X[served]).real for h in both]
            share, mixed = comm.bcast((g.sum(axis=0).real, np.hstack(mixes)))
            x, moved = np.hsplit(basis.combine(mixed), 2)
            r = self.loads * share + dynamics.times(x) - dynamics.mass.times(moved)
            sketched = np.linalg.norm(blocks.inner(comm, self._Z, r), axis=0)
            if pole < _SLOW * dynamics.bulk:  # Vᵀ r is rounding, which such a solve magnifies
                r = r - dynamics.mass.times(basis.combine(basis.inner(r)))
            w = dynamics.solve(pole, r, ARNOLDI_TOLERANCE)[1]
            sketched[sketched == 0] = np.inf
            found.state[served] *= basis.norms(w) / sketched
            found.energy[served] *= np.sqrt(np.abs(total(comm, np.sum(r * w, axis=0)))) / sketched
        return found


def resolvent_norms(frequencies: Array, ritz: Any, symmetric: bool) -> Array:
    """Return 1 / the distance from iω to the plant's eigenvalues, as far as Ritz values tell."""
    distances = np.abs(1j * frequencies[:, None] - ritz).min(axis=1)
    if not symmetric:
        ritz = ritz[np.argsort(np.abs(ritz))]
        moduli = np.maximum(np.abs(ritz), np.finfo(float).tiny)
        ratios = np.maximum(np.abs(ritz.real) / moduli, _LEAST_DAMPING)
        for i in np.flatnonzero(frequencies):
            first, last = np.searchsorted(moduli, frequencies[i] * np.array([1 / _OCTAVE, _OCTAVE]))
            near = ratios[max(first - _NEIGHBOURS, 0) : last + _NEIGHBOURS]
            distances[i] = min(distances[i], near.min() * max(frequencies[i], moduli[0]))
    return 1 / np.maximum(distances, np.finfo(float).tiny)


def bound(outputs: Sizes, inputs: Sizes, distances: Array, resolvents: Array) -> Array:
    """Return the bound for each frequency, output and input, given |σ − s| and ‖R(s) M‖."""
    energies, states = (
        np.einsum("si,sj->sij", getattr(outputs, name), getattr(inputs, name))
        for name in ("energy", "state")
    )
    return energies + (distances * (1 + distances * resolvents))[:, None, None] * states
