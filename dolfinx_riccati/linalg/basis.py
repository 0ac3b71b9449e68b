"""A growing basis that is orthonormal in the inner product of the mass matrix."""

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import phase, total
from dolfinx_riccati.linalg.saddle import Constraint
from dolfinx_riccati.support.arrays import Array

# A Gram matrix resolves singular values down to this fraction of the largest.
GRAM_RANGE = 1e-6
# What remains of a column below this fraction of its norm is rounding error.
ROUNDING = 3e-15
#: A unit column this close to the span counts as lying in it.
SPANNED = 1e-14
# A unit column that shrinks to this when it is orthogonalised again was rounding error.
_COLLAPSED = 0.1
# If the singular values of a block lie within this factor, its product with M is reused after it
# has been normalised. With a wider range, that would magnify the rounding of the product.
_EVEN = 10.0
# The storage grows by half, and by at least so many columns, to keep copies rare.
_LEAST_ROOM = 36


class Basis:
    """Columns V with Vᵀ M V = I, which meet a constraint if there is one.

    While it grows, inside a `with` block, `columns` is a view of an array with spare room, which
    leaving the block frees. A SLEPc BV would not do: with 32-bit indices it holds fewer than 2³¹
    entries, on however many ranks.
    """

    def __init__(
        self,
        M: PETSc.Mat,
        columns: Array | None = None,
        constraint: Constraint | None = None,
        slack: float = 0.0,
    ) -> None:
        """A new column is projected on the constraint if it misses that by more than `slack`."""
        self.M, self._constraint, self._slack = M, constraint, slack
        #: The size at which it spans all states.
        self.most: int = M.getSize()[0] - (0 if constraint is None else constraint.G.getSize()[1])
        self.comm = blocks.communicator(M)
        self.columns = np.empty((M.getLocalSize()[0], 0)) if columns is None else columns
        self._storage = self.columns

    def __enter__(self) -> "Basis":
        return self

    def __exit__(self, *_: object) -> None:
        if self._storage.shape[1] > self.size:
            self._reserve(self.size)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.columns.shape[1]

    def inner(self, block: Array) -> Array:
        """Return Vᵀ · block. Collective."""
        return blocks.inner(self.comm, self.columns, block)

    def coordinates(self, block: Array) -> Array:
        """Return Vᵀ M · block, the coordinates of the orthogonal projection. Collective."""
        return self.inner(blocks.times(self.M, block))

    def norms(self, block: Array) -> Array:
        """Return the norm of each column in the product of M. Collective."""
        squares = total(self.comm, np.sum(block * blocks.times(self.M, block), axis=0))
        return np.sqrt(np.maximum(squares, 0.0))

    def normalised(self, block: Array) -> Array:
        """Return the columns that are not zero, with the norm one in M. Collective."""
        norms = self.norms(block)
        return block[:, norms > 0] / norms[norms > 0]

    def combine(self, coefficients: Array) -> Array:
        """Return V · coefficients."""
        return blocks.mix(self.columns, coefficients)

    def adopt(self, columns: Array) -> None:
        """Become a larger basis that starts with this one. Its array is never written to."""
        self._storage = self.columns = columns

    def rotate(self, U: Array) -> None:
        """Replace V by V U, for an orthogonal U."""
        self._storage = self.columns = self.combine(U)

    def span(self, block: Array) -> None:
        """Extend the basis until it holds every column, whatever its scale. Collective."""
        self.extend(self.normalised(block), drop=SPANNED)

    @phase("Orthog")
    def extend(self, block: Array, drop: float = 0.0, relative: float = 1.0) -> float:
        """Append the directions in which a block leaves the span. Collective.

        This is block Gram–Schmidt with reorthogonalisation, and SVQB within a block (Stathopoulos
        and Wu, 2002). A direction is deflated if its singular value is below both `drop` and
        `relative` times the largest. Returns the largest.
        """
        leading = None
        while block.shape[1] and self.size < self.most:
            coordinates = self.coordinates(block)
            block = block - self.combine(coordinates)
            moments = blocks.times(self.M, block)
            values, vectors = blocks.singular_pairs(self.comm, block, moments)
            if leading is None:
                leading = float(values[-1])
                norm = np.hypot(np.linalg.norm(coordinates), leading)
                drop = max(min(drop, relative * leading), ROUNDING * norm)
            resolved = values > GRAM_RANGE * values[-1]
            keep = resolved & (values > drop)
            units = vectors[:, keep] / values[keep]
            reliable = self._constraint is None and all(_EVEN * values[keep] >= values[-1])
            self._add(blocks.mix(block, units), blocks.mix(moments, units) if reliable else None)
            if GRAM_RANGE * values[-1] <= drop:
                break
            block = blocks.mix(block, vectors[:, ~resolved])
        return leading or 0.0

    def _add(self, block: Array, moments: Array | None) -> None:
        """Orthogonalise nearly orthonormal columns again, and append. M · block may be given."""
        if not block.shape[1]:
            return
        if self._constraint is not None:  # normalising has magnified the rounding that breaks it
            block = self._constraint.project(block, self._slack)
        moments = blocks.times(self.M, block) if moments is None else moments
        block = block - self.combine(self.inner(moments))
        # The old moments serve, since the new block is orthogonal to what has been taken away.
        values, vectors = blocks.singular_pairs(self.comm, block, moments)
        keep = values > _COLLAPSED
        block = blocks.mix(block, vectors[:, keep] / values[keep])
        self.append(block)

    def append(self, block: Array) -> None:
        """Store orthonormal columns that are orthogonal to the basis."""
        size = self.size + block.shape[1]
        if size > self._storage.shape[1]:
            self._reserve(size + max(size // 2, _LEAST_ROOM))
        self._storage[:, self.size : size] = block
        self.columns = self._storage[:, :size]

    def _reserve(self, capacity: int) -> None:
        storage = np.empty((len(self.columns), capacity), order="F")
        storage[:, : self.size] = self.columns
        self._storage, self.columns = storage, storage[:, : self.size]
