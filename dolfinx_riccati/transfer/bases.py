"""One basis that holds the Krylov spaces of the inputs and of the outputs. All is collective.

A Galerkin projection on it matches as many moments as a two-sided one, and is dissipative if the
plant is.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.chains import Chain, PairedChain
from dolfinx_riccati.subspace.stiff import Splitter
from dolfinx_riccati.support.arrays import Array

# A unit vector of one side joins the basis only if it is this far from it.
_HELD = 1e-12
# It may miss each constraint by this, which saves most projections.
_SLACK = 1e-13


class Bases:
    """The states of A are side 0, and those of Aᵀ are side 1.

    With a symmetric A, or a structure with proportional damping, one recurrence serves both sides.
    Otherwise each has a basis of its own, since its next step must not start from the other's
    vectors. With penalty rows, each state of a side joins as a slow and a stiff part.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.basis = dynamics.basis(slack=_SLACK)
        self.sides: list[Basis] = [self.basis] * 2
        self._chains: list[Chain | PairedChain]
        self._splitter = Splitter(dynamics, varies=False)
        if dynamics.proportional is not None:
            self._chains = [PairedChain(self.basis, dynamics.proportional)]
        elif dynamics.symmetric and not self._splitter.active:
            self._chains = [Chain(self.basis, dynamics)]
        else:
            self.sides = [dynamics.basis(), dynamics.basis()]
            self._chains = list(map(Chain, self.sides, (dynamics, dynamics.adjoint)))
        self._joined = [0, 0]

    def begin(self, bases: Sequence[Array]) -> None:
        """Take an orthonormal basis for each side, or none. All must still be empty."""
        for side, columns in enumerate(bases):
            if len(self._chains) > 1:
                self.sides[side].adopt(columns)
            else:
                self._chains[0].hold(columns)
        if bases and len(self._chains) > 1 and not self._splitter.active:
            self.basis.adopt(bases[0])
            self._joined[0] = self.basis.size
        self._join()

    def hold(self, states: Array) -> None:
        """Add states of A, of any scale."""
        self._chains[0].hold(states)
        self._join()

    def advance(self, first: Sequence[Array], pole: float, vectors: float) -> None:
        """Add the `first` states of each side, and about so many vectors by Arnoldi steps."""
        starts = first if len(self._chains) > 1 else [np.hstack(first)]
        for chain, states in zip(self._chains, starts, strict=True):
            chain.restart(states)
        if width := sum(chain.width for chain in self._chains):
            for chain in self._chains:
                chain.advance([pole] * max(round(vectors / width) - 1, 0))
        self._join()

    def _join(self) -> None:
        if len(self._chains) > 1:
            for i, side in enumerate(self.sides):
                for part in reversed(self._splitter(side.columns[:, self._joined[i] :])):
                    self.basis.extend(part, _HELD, np.inf)
                self._joined[i] = side.size
