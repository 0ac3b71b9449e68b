"""The recurrences that extend a basis with one factorisation. Every method is collective."""

from collections.abc import Sequence

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.structure import SecondOrder
from dolfinx_riccati.subspace import growth
from dolfinx_riccati.subspace.growth import ARNOLDI_TOLERANCE
from dolfinx_riccati.support.arrays import Array

# A unit state starts a recurrence only if it is this far from the basis. Nearer ones, such as seeds
# that the basis of an earlier solve holds, may differ from it by rounding alone.
_NEW = 1e-8
# The displacements of an earlier basis of pairs lie this close to the span of its velocities.
_HELD = 1e-10
# The half of a state that is below this fraction of it gets no recurrence of its own.
_MINOR_HALF = 1e-3


def _new_columns(basis: Basis, states: Array, distance: float = _NEW) -> Array:
    """Extend a basis by the directions that are worth a recurrence, and return them."""
    old = basis.size
    basis.extend(basis.normalised(states), distance)
    return basis.columns[:, old:].copy()


def _restarted(basis: Basis, states: Array) -> Array:
    """Do the same. If there are none, take those that exceed the errors of the solves."""
    found = _new_columns(basis, states)
    return found if found.shape[1] else _new_columns(basis, states, ARNOLDI_TOLERANCE)


class Chain:
    """Block rational Arnoldi: each step adds (σM − A)⁻¹ M times the vectors of the step before."""

    def __init__(self, basis: Basis, dynamics: Dynamics) -> None:
        self._basis, self._dynamics, self._latest = basis, dynamics, basis.columns[:, :0]

    @property
    def width(self) -> int:
        """The number of vectors that a step adds to the basis."""
        return self._latest.shape[1]

    def hold(self, states: Array) -> None:
        """Add states of any scale to the basis."""
        self._basis.span(states)

    def seed(self, states: Array) -> None:
        """Do the same, and go on from them too."""
        self._latest = np.hstack([self._latest, _new_columns(self._basis, states)])
        self.hold(states)

    def restart(self, states: Array) -> None:
        """Go on from these states alone."""
        self._latest = _restarted(self._basis, states)

    def advance(self, poles: Sequence[float]) -> None:
        """Take a step for each pole."""
        self._latest = growth.arnoldi(self._basis, self._dynamics, self._latest, poles)


class PairedChain:
    """Block Lanczos on K⁻¹ M, for a structure with the damping α M + β K.

    Its Krylov space is that of the displacements and of the velocities, for A and for Aᵀ. So each
    solve gives two vectors, (q, 0) and (0, q), and the projection is a structure again. These are
    the load-dependent Ritz vectors of Wilson, Yuan and Dickens (1982).
    """

    def __init__(self, basis: Basis, operator: SecondOrder) -> None:
        self._basis, self._operator, self._halves = basis, operator, operator.structure.halves
        #: Two bases of one space, which are orthonormal as velocities and as displacements.
        self._shapes, self._displacements = Basis(operator.structure.M), Basis(operator.structure.S)
        self._latest = self._shapes.columns

    @property
    def width(self) -> int:
        """The number of vectors that a step adds to the basis."""
        return 2 * self._latest.shape[1]

    def hold(self, states: Array) -> None:
        """Add both halves of the vectors of another basis."""
        old = self._shapes.size
        for half in self._halves.cut(states)[::-1]:
            self._shapes.extend(self._shapes.normalised(half), _HELD)
        self._pair(old)

    def seed(self, states: Array) -> None:
        """Add both halves of states of any scale, and go on from the larger ones too."""
        (q, v), old = self._halves.cut(states), self._shapes.size
        halves, norms = (
            np.hstack([q, v]),
            np.r_[self._displacements.norms(q), self._shapes.norms(v)],
        )
        larger = norms > _MINOR_HALF * np.tile(np.hypot(*np.split(norms, 2)), 2)
        self._latest = np.hstack([self._latest, _new_columns(self._shapes, halves[:, larger])])
        self._shapes.span(halves)
        self._pair(old)

    def restart(self, states: Array) -> None:
        """Go on from the halves of these states alone."""
        old = self._shapes.size
        self._latest = _restarted(self._shapes, np.hstack(self._halves.cut(states)))
        self._pair(old)

    def advance(self, poles: Sequence[float]) -> None:
        """Take a step for each pole. With that damping, σ² M + σ D + K combines M and K alone."""
        shapes, first = self._shapes, self._shapes.size
        for pole in poles:
            if self.width:
                old, load = shapes.size, blocks.times(shapes.M, self._latest)
                shapes.extend(self._operator.dynamic(pole, load, ARNOLDI_TOLERANCE))
                self._latest = shapes.columns[:, old:].copy()
        self._pair(first)

    def _pair(self, first: int) -> None:
        """Add the shapes from this one on to the basis."""
        shapes, old = self._shapes.columns[:, first:], self._displacements.size
        self._displacements.span(shapes)
        displacements = self._displacements.columns[:, old:]
        self._basis.append(self._halves.joined(displacements, 0 * displacements))
        self._basis.append(self._halves.joined(0 * shapes, shapes))
