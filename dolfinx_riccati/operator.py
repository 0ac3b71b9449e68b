"""The Riccati operator at one time, in factored form."""

import numpy as np

from dolfinx_riccati.fem.kinds import State
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.stepwise import lowrank
from dolfinx_riccati.subspace.acceptance import OPERATOR_CUTOFF
from dolfinx_riccati.subspace.interface import Factored
from dolfinx_riccati.support.arrays import Array, symmetric
from dolfinx_riccati.support.handles import inner

_MAX_DENSE = 10_000


class Operator:
    """The self-adjoint operator x ↦ P M x on L², with P = V Y Vᵀ.

    Made by `Solution.at` and `Estimator.covariance`.

    Eigenvalues below `cutoff` times the largest are not resolved and are left out.
    """

    def __init__(self, space: Space, factored: Factored, cutoff: float) -> None:
        self._space, self._basis = space, factored.basis
        self._values, self._vectors = lowrank.eigenpairs(factored.core[:-1, :-1], cutoff)

    @property
    def rank(self) -> int:
        """The number of eigenvalues."""
        return len(self._values)

    def norm(self) -> float:
        """Return the operator norm on L², which is the largest eigenvalue."""
        return float(self._values.max(initial=0.0))

    def eigenvalues(self) -> Array:
        """Return the eigenvalues in descending order, the same on every rank."""
        return self._values.copy()

    @one_thread()
    def eigenfunctions(self) -> list[State]:
        """Return L²-orthonormal eigenfunctions, in the order of the eigenvalues. Collective."""
        block = self._space.expand(self._basis.combine(self._space.comm.bcast(self._vectors)))
        return [self._space.state(column) for column in block.T]

    @one_thread()
    def apply(self, x: State) -> State:
        """Return P M x as a new state of the same kind as x. Collective."""
        space = self._space
        coordinates = self._basis.inner(space.moments(space.column(x, "x")))
        return space.state(space.expand(self._basis.combine(self._core() @ coordinates))[:, 0], x)

    def to_dense(self) -> Array:
        """Return the matrix P on every rank, for up to 10,000 unknowns. Collective.

        For a system from forms, rows follow the global numbering of the function space, with
        the constrained degrees of freedom included.
        """
        if self._space.layout[-1] > _MAX_DENSE:
            raise ValueError(
                f"to_dense is for up to {_MAX_DENSE} unknowns, and the system has "
                f"{self._space.layout[-1]}. Use apply, eigenvalues or eigenfunctions instead."
            )
        V = self._space.gather(self._space.expand(self._basis.columns))
        return symmetric(V @ self._core() @ V.T)

    def _core(self) -> Array:
        return self._vectors * self._values @ self._vectors.T

    @property
    def _inner(self) -> tuple[tuple[Space, Basis], Array]:
        return (self._space, self._basis), self._core()

    def __repr__(self) -> str:
        return f"<Operator of rank {self.rank} and norm {self.norm():.6g}>"


def resolved(space: Space, factored: Factored, rtol: float) -> Operator:
    """Return an operator with the eigenvalues that a solve to rtol resolves."""
    return Operator(space, factored, max(OPERATOR_CUTOFF * rtol, 1e-15))


@one_thread()
def distance(first: Operator, second: Operator) -> float:
    """Return the L² operator norm of the difference of two operators. Collective.

    They may live on nested meshes, partitioned in any way: the coarser operator is extended by
    zero. Spaces that are not nested, or have different inner products, raise ValueError.
    """
    if not (isinstance(first, Operator) and isinstance(second, Operator)):
        raise TypeError("distance takes two operators, as Solution.at returns them.")
    (one, Y), (other, Z) = inner(first), inner(second)
    U, V = common_coordinates(one, other)
    return lowrank.spectral_norm(U @ Y @ U.T - V @ Z @ V.T)


def common_coordinates(
    first: tuple[Space, Basis], second: tuple[Space, Basis]
) -> tuple[Array, Array]:
    """Return the coordinates of two orthonormal bases in one of the finer space. Collective."""
    (space, basis), (other, other_basis) = first, second
    if space.layout[-1] < other.layout[-1]:
        return common_coordinates(second, first)[::-1]
    moved = other.expand(other_basis.columns)
    if other is not space:
        if space.comm != other.comm:
            raise ValueError("The operators are distributed over different communicators.")
        moved = space.transfer(moved, other)
    U, V = lowrank.joint_coordinates(space.full_mass, space.expand(basis.columns), moved)
    if lowrank.spectral_norm(V.T @ V - np.eye(V.shape[1])) > 1e-7:
        raise ValueError("The operators' spaces are not nested, or their masses differ.")
    return U, V
