"""Carry loads and outputs over from the unknowns without mass to the state."""

import copy
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.kernel import CANCELLED
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.saddle import Bordered
from dolfinx_riccati.model.dae import Blocks, DAEStructure
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import Array


class Equivalent(NamedTuple):
    """Functionals in the form blockᵀ x + weightsᵀ (B u + f), with x in the unknowns with mass."""

    block: Array
    weights: Array


class AlgebraicVariables:
    """The coefficients K_a a that a space has besides its states. Every method is collective.

    Blocks here have a row for every coefficient, and A, B and f are those of all coefficients.
    """

    def __init__(
        self,
        K: tuple[PETSc.Mat, PETSc.Mat],
        masses: tuple[PETSc.Mat, PETSc.Mat],
        A: PETSc.Mat,
        B: Term[Array],
        f: Term[Array],
    ) -> None:
        """Take K for the states and K_a, and the mass of all coefficients and of the states."""
        (self._K_x, self._K_a), (self._mass, M) = K, masses
        self._comm, self.A, self._B, self._f = blocks.communicator(M), A, B, f
        with blocks.temporary(*self.cut()) as parts:
            self.dae = DAEStructure(M, Blocks(*parts))

    def at(self, t: float, A: PETSc.Mat, mass: Bordered | None) -> "AlgebraicVariables":
        """Return the same for the matrices of another time."""
        other = copy.copy(self)
        other.A = A
        with blocks.temporary(*other.cut()) as parts:
            solves = mass if self.dae.constraint else None
            other.dae = self.dae.at(t, Blocks(*parts), solves)
        return other

    def cut(self) -> list[PETSc.Mat]:
        """Return the four `Blocks` of A, as new matrices."""
        parts, K = [], (self._K_x, self._K_a)
        for left in K:
            with blocks.temporary(left.transposeMatMult(self.A)) as rows:
                parts += [blocks.detached(rows.matMult(right)) for right in K]
        return parts

    def lifted(self, lift: Array, load: Array, name: str) -> Array:
        """Return a lift that meets the equations without mass under a load.

        What it gains is orthogonal to the states that the constraints allow, so its derivative
        acts on the multipliers alone.
        """
        if (least := self.dae.meet(self._unbalanced(lift, load), name)) is not None:
            lift = lift + blocks.times(self._K_x, least)
        return lift + blocks.times(self._K_a, self.dae.respond(self._unbalanced(lift, load)))

    def equivalent(self, functionals: Array, name: str) -> Equivalent:
        """Rewrite functionals, for lifts that stand still."""
        weights, on_a = np.zeros_like(functionals), blocks.transpose_times(self._K_a, functionals)
        if (least := self.dae.represent(on_a, name)) is not None:
            weights = -blocks.times(self._K_x, least)
        left = on_a + blocks.transpose_times(self._K_a, blocks.transpose_times(self.A, weights))
        weights = weights + blocks.times(self._K_a, self.dae.respond(left, transposed=True))
        return Equivalent(functionals + blocks.transpose_times(self.A, weights), weights)

    def offset(self, functionals: Equivalent, t: float) -> Array:
        """Return what the source adds to the functionals at the plant's time t."""
        return blocks.inner(self._comm, functionals.weights, self._f(t))

    def completed(self, t: float, x: Array, u: Array) -> Array:
        """Add the unknowns without mass that go with the coefficients x, while u stands still."""
        load = self._B(t) @ u[:, None] + self._f(t)
        x = x + blocks.times(self._K_a, self.dae.respond(self._unbalanced(x, load)))
        rate = blocks.transpose_times(self._K_x, blocks.times(self.A, x) + load)
        return x + blocks.times(self._K_a, self.dae.multipliers(rate))

    def require_untouched(self, block: Array, name: str) -> None:
        """Refuse a block that is not zero on the unknowns without mass."""
        if largest(self._comm, blocks.transpose_times(self._K_a, block)):
            raise ValueError(
                f"{name} acts on unknowns that have no mass, such as a pressure, which is not "
                "supported. Keep it to the others, and weigh these through outputs."
            )

    def _unbalanced(self, x: Array, load: Array) -> Array:
        return blocks.transpose_times(self._K_a, blocks.times(self.A, x) + load)

    def refuse_derivative(self, functionals: Equivalent, moving: Array, name: str) -> None:
        """Refuse functionals that would see the time derivative of some `moving` lifts."""
        both, p = np.hstack([functionals.weights, moving]), functionals.weights.shape[1]
        gram = blocks.inner(self._comm, both, blocks.times(self._mass, both))
        sizes = np.sqrt(np.abs(np.diag(gram)))
        seen = np.abs(gram[:p, p:]) > CANCELLED * np.outer(sizes[:p], sizes[p:])
        if largest(self._comm, seen):
            raise ValueError(
                f"{name}[{np.argmax(seen.any(axis=1))}] would depend on the time derivative of an "
                "input or of boundary data, as a pressure does on blowing and suction. Measure a "
                "velocity instead, or act through a force."
            )
