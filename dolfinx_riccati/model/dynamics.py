"""What an engine may do with a plant M x' = A x, and with its adjoint."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import rounded, to_extended
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.linalg.saddle import Constraint
from dolfinx_riccati.linalg.solvers import mass_solve
from dolfinx_riccati.model import dissipation
from dolfinx_riccati.model.dissipation import EnergyBalance
from dolfinx_riccati.support.arrays import EPS, Array, Indices

# `bulk` is at most this multiple of the median rate |Aᵢᵢ|/Mᵢᵢ.
_OUTLIER = 1e4
# The binary exponents of floats lie within this of zero.
_LOWEST_OCTAVE = 1100
# A consistent mass can be this many times smaller than its diagonal.
_MASS_SPREAD = 4.0


class Dynamics(Products):
    """Products with A, solves with σM − A and with M, and the inner product of M.

    A *state* is a block like x, and a *load* is one like M x. Every method is collective. Solvers
    are made when they are first needed, for blocks of about `width` columns; `destroy` frees them.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        M: PETSc.Mat,
        options: SolverOptions | None = None,
        width: int = 1,
        constraint: Constraint | None = None,
    ) -> None:
        super().__init__(A)
        self.comm, self.width, self.mass = blocks.communicator(M), max(width, 1), Products(M)
        self._M, self._options, self._constraint = M, options or SolverOptions(), constraint
        #: The dimension of the space of states.
        self.size: int = self.basis().most
        self._root_mass = np.sqrt(blocks.diagonal(M))

    @functools.cached_property
    def adjoint(self) -> "Dynamics":
        """The same for Aᵀ. It is freed with this object."""
        if self.symmetric:
            return self
        return Dynamics(partition.transposed(self._matrix), self._M, self._options, self.width)

    @functools.cached_property
    def pencil(self) -> Pencil:
        """The solvers for σM − A."""
        return self.pencil_with(self._M, self.symmetric)

    def pencil_with(self, mass: PETSc.Mat, symmetric: bool) -> Pencil:
        """Return new solvers for σ · mass − A."""
        return Pencil(self._matrix, mass, self._options, self.width, symmetric, self.radius)

    def destroy(self) -> None:
        """Free the solvers and the adjoint."""
        if (pencil := vars(self).pop("pencil", None)) is not None:
            pencil.destroy()
        if (adjoint := vars(self).pop("adjoint", self)) is not self:
            adjoint.destroy()
            adjoint._matrix.destroy()

    def solve(self, pole: complex, load: Array, tolerance: float) -> tuple[Any, Any]:
        """Return σ and (σM − A)⁻¹ · load. σ is `pole`, unless that lies in the spectrum."""
        return self.pencil.solve(pole, load, tolerance)

    def solve_at(self, pole: complex, load: Array, tolerance: float) -> Any:
        """Return (σM − A)⁻¹ · load at exactly this pole."""
        return self.pencil.solve_at(pole, load, tolerance)

    def vector_solver(self, pole: float) -> Callable[[PETSc.Vec, PETSc.Vec, float], None]:
        """Return `solve_at` as a function of (load, state, tolerance), for a plant of A alone."""
        return self.pencil.solver(pole).solve_vector

    def mass_solve(self, load: Array, tolerance: float = 1e-14) -> Array:
        """Return M⁻¹ · load."""
        if self._constraint is not None:
            return self._constraint.split(load)[0]
        return mass_solve(self._M, load, tolerance)

    def consistent(self, load: Array) -> Array:
        """Return a load without its part G p, which is orthogonal to the constrained states."""
        return load if self._constraint is None else self._constraint.consistent(load)

    def rough_state(self, load: Array) -> Array:
        """Return a cheap approximation to M⁻¹ · load."""
        return load / self._root_mass**2

    def scaled(self, load: Array) -> Array:
        """Return a block whose Euclidean products are close to those of M⁻¹ · load in L²."""
        return load / self._root_mass

    def load_norms(self, load: Array) -> Array:
        """Return about the L² norm of each column of M⁻¹ · load."""
        return blocks.column_norms(self.comm, self.scaled(load))

    def state_norms(self, state: Array) -> Array:
        """Return about the L² norm of each column."""
        return blocks.column_norms(self.comm, state * self._root_mass)

    def noise(self, columns: int) -> Array:
        """Return seeded loads that excite every mode."""
        return blocks.noise(self._M, columns) * self._root_mass

    def basis(self, columns: Array | None = None) -> Basis:
        """Return a basis of states, which is empty unless orthonormal columns are given."""
        return Basis(self._M, columns, self._constraint)

    def complete_basis(self) -> Basis:
        """Return V = L⁻ᵀ for M = L Lᵀ, for a plant that is small enough to be dense.

        The unknowns are taken from slow to fast, so no slow vector touches a stiffer unknown.
        """
        M = np.concatenate(self.comm.allgather(blocks.local_rows(self._M).toarray()))
        order = np.argsort(np.concatenate(self.comm.allgather(self._rates)), kind="stable")
        M = M[np.ix_(order, order)]
        if self._constraint is None:
            V = _orthonormal(M)
        else:
            G = np.concatenate(self.comm.allgather(blocks.local_rows(self._constraint.G).toarray()))
            Z = self.comm.bcast(_solutions(G[order], np.sqrt(np.diag(M))))
            V = Z @ _orthonormal(Z.T @ M @ Z)
        V = V[np.argsort(order)]
        return self.basis(np.asfortranarray(V[slice(*self._M.getOwnershipRange())]))

    @functools.cached_property
    def radius(self) -> float:
        """An estimate of the largest magnitude of an eigenvalue, within a small factor."""
        signs = np.sign(blocks.noise(self._M, 2))
        return largest(self.comm, self.scaled(self.times(self.scaled(signs))))

    @functools.cached_property
    def bulk(self) -> float:
        """The radius without a minority of far stiffer rows, such as penalties."""
        counts = self.rate_octaves()[1]
        if not counts.any():
            return self.radius
        median = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2)) - _LOWEST_OCTAVE
        return min(self.radius, _OUTLIER * 2.0**median)

    def rate_octaves(self) -> tuple[Indices, Array]:
        """Return the octave of each own row's rate |Aᵢᵢ|/Mᵢᵢ, and the number of rows in each.

        A row without a rate is in octave 0, and is not counted.
        """
        rates = self._rates
        octaves = np.where(rates > 0, np.frexp(rates)[1] + _LOWEST_OCTAVE, 0)
        counts = np.bincount(octaves[rates > 0], minlength=2 * _LOWEST_OCTAVE)
        return octaves, total(self.comm, counts)

    @staticmethod
    def rate_of(octave: int) -> float:
        """Return the rate at the top of an octave."""
        return math.ldexp(1.0, octave - _LOWEST_OCTAVE)

    def growth_bound(self) -> float:
        """Return a rate at which no state's norm grows, from Gershgorin's discs of A + Aᵀ."""
        rows = blocks.local_rows(self._matrix)
        rounding = dissipation.ROW_ROUNDING * EPS * abs(rows).sum(axis=1)
        if not self.symmetric:
            rows = (rows + blocks.local_rows(self.adjoint._matrix)) / 2
        centre = blocks.diagonal(self._matrix)[:, 0]
        edge = centre + (abs(rows).sum(axis=1) - np.abs(centre)) - rounding
        return _MASS_SPREAD * largest(self.comm, self.rough_state(np.maximum(edge, 0)[:, None]))

    def balance(self, rate: float) -> EnergyBalance:
        """Tell whether the norm of a state can grow faster than a rate ≥ 0."""
        if math.isinf(bound := self.growth_bound()):
            return dissipation.UNKNOWN
        if bound < rate:
            return EnergyBalance(0)
        factorise = self.pencil.recipes.factorise and not self._options.chosen()
        found = dissipation.balance(self._matrix, self._M, rate, factorise)
        # Constraints may rule some of the growing directions out.
        return dissipation.UNKNOWN if found.growing and self._constraint else found

    def rate_scale(self, states: Array) -> float:
        """Return the largest Σ |Aᵢᵢ| xᵢ² + ‖M⁻¹ A x‖ over some unit states x."""
        diagonal = total(self.comm, np.abs(blocks.diagonal(self._matrix)[:, 0]) @ states**2)
        return float(np.max(diagonal + self.load_norms(self.times(states)), initial=0.0))

    @property
    def _rates(self) -> Array:
        return self.rough_state(np.abs(blocks.diagonal(self._matrix)))[:, 0]


def _solutions(G: Array, sizes: Array) -> Array:
    """Return a basis of Gᵀ x = 0 by elimination, which mixes only what the constraints join."""
    weighted = G / sizes[:, None]
    pivots = scipy.linalg.qr((weighted / np.abs(weighted).max(axis=0)).T, pivoting=True)[2]
    bound, free = pivots[: G.shape[1]], np.sort(pivots[G.shape[1] :])
    Z = np.eye(len(G))[:, free]
    Z[bound] = -np.linalg.solve(G[bound].T, G[free].T)
    return Z


def _orthonormal(M: Array) -> Array:
    """Return an upper triangular V with Vᵀ M V = I."""

    def inverse_root(gram: Array) -> Array:
        return scipy.linalg.solve_triangular(scipy.linalg.cholesky(gram), np.eye(len(gram)))

    V = inverse_root(M)
    if np.count_nonzero(M) > len(M):  # a second pass removes the condition number of M
        V = V @ inverse_root(rounded(V.T @ (to_extended(M) @ V)))
    return V
