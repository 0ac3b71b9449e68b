"""The null vectors of a sparse square matrix that has only a few, such as a constant pressure."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, saddle
from dolfinx_riccati.linalg.basis import GRAM_RANGE
from dolfinx_riccati.linalg.parallel import total
from dolfinx_riccati.support.arrays import EPS, Array, Indices, Mask

#: The search ends at this many null vectors.
MOST = 17
# Inverse iteration runs with this shift and for so many steps, on the equilibrated matrix. That
# takes a null vector to no more than _NULL.
_SHIFT, _STEPS, _NULL = 1e-12, 4, 50 * EPS
#: A sum over a null vector is zero once it has cancelled this far.
CANCELLED = 1e-9


def null_vectors(matrix: PETSc.Mat) -> Array:
    """Return a basis of the null space, or `MOST` vectors of it. Collective."""
    X, _, units = saddle.equilibrated(matrix)
    comm, shifted = blocks.communicator(X), X.copy()
    shifted.shift(_SHIFT)
    with blocks.temporary(saddle.pivoting_solver(shifted), shifted, X) as (solver, *_):
        for width in 2, MOST:
            V = blocks.noise(X, width)
            for _ in range(_STEPS):
                V = _SHIFT * solver.solve(V, 1e-8)
                values, vectors = blocks.singular_pairs(comm, V, V)
                V = blocks.mix(V, vectors[:, values > GRAM_RANGE * values[-1]])
            V = solver.solve(V / blocks.column_norms(comm, V), 1e-8)
            images = blocks.column_norms(comm, blocks.times(X, V))
            null = images <= _NULL * blocks.column_norms(comm, V)
            if null.sum() < width:
                break
    return units * V[:, null]


@dataclass(frozen=True)
class Kernel:
    """Null vectors, each of which is one at its own pinned unknown and zero at the others'.

    They stand for a change of variables x = N y, in which N is the identity with the vectors in
    the place of the pinned columns. Every method is collective.
    """

    comm: MPI.Intracomm
    vectors: Array
    #: Global numbers.
    pins: Indices

    @classmethod
    def of(cls, comm: MPI.Intracomm, vectors: Array, pins: Indices | None = None) -> "Kernel":
        """Pin vectors by Gauss–Jordan elimination, at their largest entries or at given ones."""
        V, start, found = vectors.copy(), blocks.offsets(comm, len(vectors))[comm.rank], []
        numbers = start + np.arange(len(V))
        for j in range(V.shape[1]):
            if pins is None:
                best = max(zip(np.abs(V[:, j]), numbers, strict=True), default=(0.0, -1))
                found.append(max(comm.allgather(best))[1])
            else:
                found.append(pins[j])
            row = total(comm, V[numbers == found[j]].sum(axis=0))
            other = j + int(np.argmax(np.abs(row[j:])))
            V[:, [j, other]], row[[j, other]] = V[:, [other, j]], row[[other, j]]
            if not row[j]:
                raise np.linalg.LinAlgError("The null vectors vanish at a pinned unknown.")
            column = V[:, j] / row[j]
            V -= np.outer(column, row)
            V[:, j] = column
        return cls(comm, V, np.array(found, dtype=np.int64))

    @property
    def pinned(self) -> Mask:
        """Which of this rank's unknowns are pinned."""
        return self._units.any(axis=1)

    @property
    def _units(self) -> Array:
        start = blocks.offsets(self.comm, len(self.vectors))[self.comm.rank]
        return 1.0 * (start + np.arange(len(self.vectors))[:, None] == self.pins)

    def expand(self, y: Array) -> Array:
        """Return N y."""
        return y + (self.vectors - (units := self._units)) @ blocks.inner(self.comm, units, y)

    def reduce(self, load: Array) -> Array:
        """Return Nᵀ · load."""
        units = self._units
        return load * ~units.any(axis=1, keepdims=True) + units @ self.products(load)

    def products(self, load: Array) -> Array:
        """Return the products of the vectors with a block, with zero for those that cancel."""
        sums = blocks.inner(self.comm, self.vectors, load)
        terms = blocks.inner(self.comm, np.abs(self.vectors), np.abs(load))
        return sums * (np.abs(sums) > CANCELLED * terms)

    def columns(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return matrix · N, without the entries that cancel."""
        with blocks.temporary(partition.magnitudes(matrix)) as sizes:
            terms = blocks.times(sizes, np.abs(self.vectors))
        sums, rows = blocks.times(matrix, self.vectors), blocks.local_rows(matrix)
        i, j = np.nonzero(np.abs(sums) > CANCELLED * terms)
        rows.data[np.isin(rows.indices, self.pins)] = 0.0
        rows = rows + scipy.sparse.csr_array((sums[i, j], (i, self.pins[j])), shape=rows.shape)
        return blocks.sparse(self.comm, rows, len(self.vectors))
