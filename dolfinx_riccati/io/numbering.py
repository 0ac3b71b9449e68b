"""Match the rows of a stored solution to the coefficients of a space, whatever the partition."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
from petsc4py import PETSc

from dolfinx_riccati.io.archive import Reader
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together, total
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.support.arrays import EPS, Array, Indices

# Another partition may round a point differently. This part of the largest coordinate is far
# more than that, and far less than any cell.
_SAME_POINT = 1024 * EPS
# Labels match within a distance of 1, so whole numbers are spread further apart than that.
_SPREAD = 4.0
# The columns of a label that hold its field, and whether it is an unknown.
_FIELD, _UNKNOWN = 3, 4
# The entries of an orientation are of order 1, or else rounding.
_NEGLIGIBLE = 1e-12
# Labels are compared in pieces of this many rows, about 12 MB.
_ROWS = 2**18


class Numbering(NamedTuple):
    """Where this rank's data stand in the file."""

    #: The row of each own coefficient, among all coefficients.
    full: Indices
    #: The row of each own unknown, among the unknowns.
    free: Indices


class Orientation:
    """The change c = R x from a space's coefficients to those in a file, and back.

    R only mixes the coefficients of one edge or face, which one rank owns. Functionals change
    with R⁻ᵀ. Making it is collective.
    """

    def __init__(self, space: Space) -> None:
        pair, self._comm = space.orientation(), space.comm
        self._identity = pair is None
        n = space.owned
        identity = scipy.sparse.csr_array((np.ones(n), np.arange(n), np.arange(n + 1)), (n, n))
        self._R, self._inverse = pair or (identity, identity)
        constrained = np.ones(n)
        constrained[space.free] = 0.0
        with together(space.comm):
            if np.any((abs(self._R) @ constrained)[space.free] > _NEGLIGIBLE):
                raise ValueError(
                    "A solution cannot be stored or loaded if constraints hold only some of the "
                    "Nédélec or Raviart–Thomas coefficients of an edge or face."
                )
        #: R and R⁻¹ on the unknowns.
        self.free = self._R[space.free][:, space.free]
        self._free_inverse = self._inverse[space.free][:, space.free]

    def store_states(self, block: Array) -> Array:
        """Return R · block, for all coefficients."""
        return block if self._identity else self._R @ block

    def load_states(self, block: Array) -> Array:
        """Return R⁻¹ · block, for all coefficients."""
        return block if self._identity else np.asfortranarray(self._inverse @ block)

    def store_loads(self, block: Array) -> Array:
        """Return R⁻ᵀ · block, for all coefficients."""
        return self._inverse.T @ block

    def load_loads(self, block: Array) -> Array:
        """Return Rᵀ · block, for all coefficients."""
        return np.asfortranarray(self._R.T @ block)

    def store_functionals(self, block: Array) -> Array:
        """Return R⁻ᵀ · block, for the unknowns."""
        return self._free_inverse.T @ block

    def load_functionals(self, block: Array) -> Array:
        """Return Rᵀ · block, for the unknowns."""
        return np.asfortranarray(self.free.T @ block)

    def store_weight(self, Q: PETSc.Mat) -> scipy.sparse.csr_array:
        """Return this rank's rows of R⁻ᵀ Q R⁻¹. Collective."""
        if self._identity:
            return blocks.local_rows(Q)
        own, start = self._free_inverse, Q.getOwnershipRange()[0]
        shape = own.shape[0], Q.getSize()[1]
        rows = scipy.sparse.csr_array((own.data, own.indices + start, own.indptr), shape)
        with (
            blocks.temporary(blocks.sparse(self._comm, rows)) as inverse,
            blocks.temporary(Q.ptap(inverse)) as product,
        ):
            return blocks.local_rows(product)


def labels(space: Space) -> Array:
    """Return (x, y, z, field, is an unknown) for each own coefficient."""
    table = np.pad(space.labels(), ((0, 0), (0, 1)))
    table[space.free, _UNKNOWN] = 1.0
    return table


def match(reader: Reader, space: Space) -> Numbering | None:
    """Find each own label in the file. Returns None unless each is there once. Collective."""
    own = labels(space)
    tolerance = _SAME_POINT * (largest(space.comm, own[:, :_FIELD]) or 1.0)
    sides = space.sides()
    with_sides = sides is not None and reader.has("sides")
    if sides is not None and with_sides:
        own = np.hstack([own, sides])
    scale = np.full(own.shape[1], 1 / tolerance)
    scale[[_FIELD, _UNKNOWN]] = _SPREAD
    tree = scipy.spatial.KDTree(own * scale)
    full, free, hits = np.zeros((3, len(own)), dtype=np.int64)
    unknowns = 0
    with together(space.comm), reader.intact():
        for start, chunk in _stored_labels(reader, with_sides):
            _, nearest = tree.query(chunk * scale, p=np.inf, distance_upper_bound=1.0)
            rows = np.flatnonzero(nearest < len(own))  # the tree gives len(own) for no match
            is_unknown = chunk[:, _UNKNOWN].astype(np.int64)
            unknowns_before = unknowns + np.cumsum(is_unknown) - is_unknown
            full[nearest[rows]] = start + rows
            free[nearest[rows]] = unknowns_before[rows]
            np.add.at(hits, nearest[rows], 1)
            unknowns += int(is_unknown.sum())
    if total(space.comm, np.array([np.any(hits != 1)]))[0]:
        return None
    return Numbering(full, free[space.free])


def _stored_labels(reader: Reader, with_sides: bool) -> Iterator[tuple[int, Array]]:
    """Yield the first row number and the labels of each piece, with sides as a last column."""
    names = ["labels", "sides"] if with_sides else ["labels"]
    for pieces in zip(*(reader.chunks(name, _ROWS) for name in names), strict=True):
        yield pieces[0][0], np.hstack([chunk for _, chunk in pieces])
