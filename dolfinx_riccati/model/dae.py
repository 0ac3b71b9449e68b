"""Find the structure of a differential-algebraic equation (DAE) of index up to 2.

The unknowns without mass are changed into w and p, so that the plant reads

    M x' = A_xx x + A_xw w + G p,    0 = A_wx x + A_ww w,    0 = Gᵀ x,

with a regular A_ww (index 1) and a G of full rank (index 2). Either part may be missing.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, kernel, partition
from dolfinx_riccati.linalg.kernel import Kernel
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.linalg.saddle import Bordered, Constraint, Inverse
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.support.arrays import Array, Mask

# A constraint is the transpose of its multiplier's column if they differ by no more than this.
_SAME = 1e-11
_SINGULAR = "The pencil σM − A is singular for every σ, so the plant has no unique solution"
_UNCLEAR = (
    "The equations without mass do not determine their unknowns, and are not plain constraints "
    "either. That is so for a singular pencil σM − A, as of a curl–curl equation without a gauge, "
    "and for an index above 2. Neither is supported."
)


class Blocks(NamedTuple):
    """A, cut between the unknowns x that have a mass and the unknowns a that have none."""

    xx: PETSc.Mat
    xa: PETSc.Mat
    ax: PETSc.Mat
    aa: PETSc.Mat


class DAEStructure:
    """The plant in the form above. Every method is collective."""

    def __init__(self, M: PETSc.Mat, A: Blocks) -> None:
        self.comm = comm = blocks.communicator(M)
        with blocks.scope() as kept:
            rows, columns = partition.sums(A.aa)
            empty = (rows == 0) & (columns == 0)
            self._right, self._left = _kernels(A.aa, ~empty, kept)
            self._multipliers = empty | self._right.pinned
            p = self._multipliers
            #: Solves with A_ww, and the states that G allows; None without that part.
            self.static: Inverse | None = None
            self.constraint: Constraint | None = None
            self._factors, self._gauge = np.ones(0), Kernel.of(comm, np.zeros((0, 0)))
            if largest(comm, p):
                G = kept(partition.part(kept(self._right.columns(A.xa)), None, p))
                H = kept(self._left.columns(kept(partition.transposed(A.ax))))
                self._factors = _factors(G, kept(partition.part(H, None, p)), empty[p])
                self._gauge = _gauge(G, M)
                if largest(comm, needed := ~self._gauge.pinned):
                    self.constraint = Constraint(M, partition.part(G, None, needed))
        n, w = M.getLocalSize()[0], int(np.sum(~p))
        #: This rank's rows of x and of w among the unknowns (x, w, p).
        self.x, self.w = slice(n), slice(n, n + w)
        self._counts = [n, w, int(np.sum(~self._gauge.pinned))]
        self.mass: Bordered | None = self.constraint
        self._ww: PETSc.Mat | None = None
        self._forces = self._forces_of(A)
        #: The matrices of the unknowns (x, w, p).
        self.A, self.M = self.joined(A), self.padded(M)
        if self.constraint and self.constraint.G.getSize()[1] == M.getSize()[0]:
            raise ValueError("The constraints fix every unknown, so the plant has no state.")

    def at(self, t: float, A: Blocks, mass: Bordered | None) -> "DAEStructure":
        """Return the same for the matrices of another time, which has the same constraints."""
        for (now, size), (first, _) in zip(self._forces_of(A), self._forces, strict=True):
            if largest(self.comm, np.abs(now - first) > kernel.CANCELLED * size):
                raise ValueError(
                    f"At t = {t:g} the constraints or their multipliers' columns differ from those "
                    "at t = 0. They must be constant, as the divergence and the gradient are on "
                    "a mesh that stands still."
                )
        other = copy.copy(self)
        other.A, other.mass = other.joined(A), mass or self.constraint
        return other

    def padded(self, mass: PETSc.Mat) -> PETSc.Mat:
        """Return a mass of x as one of all unknowns."""
        return partition.joined(self.comm, self._counts, {(0, 0): mass})

    def joined(self, A: Blocks) -> PETSc.Mat:
        """Return the matrix of all unknowns, and factorise A_ww if it is new."""
        grid, w = {(0, 0): A.xx}, ~self._multipliers
        if largest(self.comm, w):
            grid[0, 1], grid[1, 0] = partition.part(A.xa, None, w), partition.part(A.ax, w, None)
            grid[1, 1] = partition.part(A.aa, w, w)
            if self._ww is None or _differ(grid[1, 1], self._ww):
                self._ww, self.static = grid[1, 1], _inverse(grid[1, 1])
        if self.constraint is not None:
            grid[0, 2], grid[2, 0] = self.constraint.G, partition.transposed(self.constraint.G)
        return partition.joined(self.comm, self._counts, grid)

    def _forces_of(self, A: Blocks) -> list[tuple[Array, Array]]:
        """Return what random multipliers do to all equations and their adjoints, with its size."""
        p, found = blocks.noise(A.aa) * self._multipliers[:, None], []
        for null, times, parts in (
            (self._right, blocks.times, (A.xa, A.aa)),
            (self._left, blocks.transpose_times, (A.ax, A.aa)),
        ):
            for X in parts:
                with blocks.temporary(partition.magnitudes(X)) as sizes:
                    found.append((times(X, a := null.expand(p)), times(sizes, np.abs(a))))
        return found

    def respond(self, load: Array, transposed: bool = False) -> Array:
        """Return the a whose w balances a load on the equations without mass, or the adjoint's."""
        a, w = np.zeros_like(load), ~self._multipliers
        if self.static is not None:
            a[w] = -self.static(load[w], transposed)
        return a

    def meet(self, load: Array, name: str) -> Array | None:
        """Return the least x that meets the constraints under a load on their equations."""
        values = self._factors[:, None] * self._left.reduce(load)[self._multipliers]
        if (sums := self._gauge.products(values)).any():
            j = int(np.flatnonzero(sums.any(axis=0))[0])
            terms = blocks.inner(self.comm, np.abs(self._gauge.vectors), np.abs(values))
            raise ValueError(
                f"No state meets the constraints under {name.format(j)}: their sum is missed by "
                f"{np.abs(sums[:, j]).max() / terms[:, j].max():.0e} of its terms. In an enclosed "
                "flow, as much must leave as enters."
            )
        return self._least(self.constraint, -values)

    def represent(self, functionals: Array, name: str) -> Array | None:
        """Return the least h for which hᵀ G p is the part of functionals of a that is due to p."""
        values = self._right.reduce(functionals)[self._multipliers]
        if (sums := self._gauge.products(values)).any():
            raise ValueError(
                f"{name}[{np.flatnonzero(sums.any(axis=0))[0]}] reads a level that the equations "
                "leave free, like that of the pressure in an enclosed flow. Measure a difference, "
                "such as that between two points."
            )
        return self._least(self.mass, values)

    def multipliers(self, load: Array) -> Array:
        """Return the a whose G p keeps x within the constraints under a load. Levels average 0."""
        a, p = np.zeros((len(self._multipliers), 1)), np.zeros((len(self._factors), 1))
        needed, levels = ~self._gauge.pinned, self._gauge.vectors
        if self.mass is not None:
            p[needed] = -self.mass.split(load)[1]
        gram = blocks.inner(self.comm, levels, levels)
        a[self._multipliers] = p - levels @ np.linalg.solve(gram, total(self.comm, levels.T @ p))
        return self._right.expand(a)

    def _least(self, mass: Bordered | None, values: Array) -> Array | None:
        if mass is None or not largest(self.comm, values):
            return None
        return mass.least(values[~self._gauge.pinned])


def _kernels(
    aa: PETSc.Mat, filled: Mask, kept: Callable[[PETSc.Mat], PETSc.Mat]
) -> tuple[Kernel, Kernel]:
    """Return the right and left null vectors among the rows and columns that are not empty."""
    comm = blocks.communicator(aa)
    right = left = np.zeros((int(filled.sum()), 0))
    if largest(comm, filled):
        right = left = kernel.null_vectors(X := kept(partition.part(aa, filled, filled)))
        if right.shape[1] and not blocks.is_symmetric(X):
            left = kernel.null_vectors(kept(partition.transposed(X)))
    if right.shape[1] == kernel.MOST or right.shape != left.shape:
        raise ValueError(_UNCLEAR)
    padded = np.zeros((2, len(filled), right.shape[1]))
    padded[:, filled] = right, left
    try:
        return (first := Kernel.of(comm, padded[0])), Kernel.of(comm, padded[1], first.pins)
    except np.linalg.LinAlgError:
        raise ValueError(_UNCLEAR) from None


def _inverse(ww: PETSc.Mat) -> Inverse:
    """Factorise a block that has shown no null vector, as a nilpotent one does not either."""
    inverse = Inverse(ww)
    try:
        inverse(blocks.noise(ww))
    except SolverError as error:
        raise ValueError(f"{_UNCLEAR} Their solve failed: {error.cause}.") from None
    return inverse


def _factors(G: PETSc.Mat, H: PETSc.Mat, empty: Mask) -> Array:
    """Return the factors that turn the constraints, the columns of H, into the columns of G."""
    comm = blocks.communicator(G)
    forces, constraints = partition.sums(G)[1], partition.sums(H)[1]
    if count := _count(comm, ((forces == 0) != (constraints == 0)) | (empty & (forces == 0))):
        raise ValueError(
            f"{_SINGULAR}: {count} of the unknowns without mass enter no equation, or have an "
            "empty equation."
        )
    products = blocks.local_rows(G).multiply(blocks.local_rows(H))
    with blocks.temporary(blocks.sparse(comm, products, len(empty))) as both:
        overlap = blocks.transpose_times(both, np.ones((G.getLocalSize()[0], 1)))[:, 0]
    factors = np.where(overlap < 0, -1, 1) * forces / np.where(forces > 0, constraints, 1.0)
    with (
        blocks.temporary(partition.scaled(H, np.ones(G.getLocalSize()[0]), factors)) as scaled,
        blocks.temporary(blocks.combination(1.0, scaled, -1.0, G)) as gap,
    ):
        differ = partition.sums(gap)[1] > np.where(empty, _SAME, kernel.CANCELLED) * forces
    if count := _count(comm, differ & (overlap == 0)):
        raise ValueError(
            f"{count} of the constraints hold none of the unknowns that their multipliers drive, "
            "as in a plant of index 3, where forces hold positions. An index above 2 is not "
            "supported. Constrain the velocities instead, or eliminate the constraints."
        )
    if count := _count(comm, differ):
        raise ValueError(
            f"{count} of the constraints are not the transposes of their multipliers' columns, up "
            "to a factor, as a plant of index 2 must have them. For a flow, write the pressure "
            "terms as p div v and q div u."
        )
    return np.where(forces > 0, factors, 1.0)


def _gauge(G: PETSc.Mat, M: PETSc.Mat) -> Kernel:
    """Return the combinations of the multipliers that drive nothing."""
    comm, weights = blocks.communicator(M), blocks.diagonal(M)[:, 0] ** -0.5
    X = partition.scaled(G, weights, np.ones(G.getLocalSize()[1]))
    with blocks.temporary(X, X.transposeMatMult(X)) as (_, gram):
        vectors = kernel.null_vectors(gram)
    if vectors.shape[1] == kernel.MOST:
        raise ValueError(
            f"{_SINGULAR}: {kernel.MOST} or more of the constraints follow from the others. For a "
            "flow, use a stable pair of elements, such as Taylor–Hood, or stabilise the pressure."
        )
    return Kernel.of(comm, vectors)


def _differ(first: PETSc.Mat, second: PETSc.Mat) -> bool:
    """PETSc's own comparison is not reliable for parallel matrices whose patterns differ."""
    changed = blocks.local_rows(first) != blocks.local_rows(second)
    return bool(largest(blocks.communicator(first), changed.nnz))


def _count(comm: MPI.Intracomm, mask: Mask) -> int:
    return int(total(comm, np.sum(mask)))
