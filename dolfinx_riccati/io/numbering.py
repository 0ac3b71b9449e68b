"""Match the rows of a stored solution to the coefficients of a space, whatever the partition."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from dolfinx_riccati.io.archive import Reader
from dolfinx_riccati.linalg.parallel import largest, together, total
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.support.arrays import EPS, Array, Indices


class Numbering(NamedTuple):
    """Where this rank's data stand in the file."""

    #: The row of each own coefficient, among all coefficients.
    full: Indices
    #: The row of each own unknown, among the unknowns.
    free: Indices


def labels(space: Space) -> Array:
    """Return (x, y, z, field, is an unknown) for each own coefficient."""
    table = np.pad(space.labels(), ((0, 0), (0, 1)))
    table[space.free, 4] = 1.0
    return table


def match(reader: Reader, space: Space) -> Numbering | None:
    """Find each own label in the file. Returns None unless each is there once. Collective."""
    own = labels(space)
    tolerance = 1024 * EPS * (largest(space.comm, own[:, :3]) or 1.0)
    scale = np.array([1, 1, 1, 0, 0]) / tolerance + np.array([0, 0, 0, 4, 4])
    tree = scipy.spatial.KDTree(own * scale)
    full, free, hits = np.zeros((3, len(own)), dtype=np.int64)
    unknowns = 0
    with together(space.comm), reader.intact():
        for start, chunk in reader.chunks("labels"):
            _, nearest = tree.query(chunk * scale, p=np.inf, distance_upper_bound=1.0)
            rows = np.flatnonzero(nearest < len(own))
            counts = unknowns + np.cumsum(chunk[:, 4].astype(np.int64))
            full[nearest[rows]], free[nearest[rows]] = start + rows, counts[rows] - 1
            np.add.at(hits, nearest[rows], 1)
            unknowns += int(chunk[:, 4].sum())
    if total(space.comm, np.array([np.any(hits != 1)]))[0]:
        return None
    return Numbering(full, free[space.free])
