"""A histogram of distributed values by their binary exponents, which shows gaps among scales."""

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.linalg.parallel import total
from dolfinx_riccati.support.arrays import Array

# The binary exponents of floats lie within this of zero.
_RANGE = 1100


class Octaves:
    """Counts of the positive values. Octave j holds those in [2ʲ⁻¹, 2ʲ). Made collectively."""

    def __init__(self, comm: MPI.Intracomm, values: Array) -> None:
        #: The octave of each own value. A zero lies below all others.
        self.own = np.where(values > 0, np.frexp(values)[1], -_RANGE)
        counts = total(comm, np.bincount(self.own[values > 0] + _RANGE, minlength=2 * _RANGE))
        #: The octaves that hold values on any rank, in ascending order, and how many each holds.
        self.occupied, self.counts = np.flatnonzero(counts) - _RANGE, counts[counts > 0]

    @property
    def median(self) -> float:
        """The top of the median's octave, or 0 if no value is positive."""
        middle = np.searchsorted(np.cumsum(self.counts), self.counts.sum() / 2)
        return 2.0 ** int(self.occupied[middle]) if len(self.occupied) else 0.0

    def gaps(self, ratio: float) -> list[tuple[int, int]]:
        """Return the occupied octaves on both sides of each gap of at least this ratio."""
        wide = np.flatnonzero(np.diff(self.occupied) >= np.log2(ratio))
        return [(int(self.occupied[i]), int(self.occupied[i + 1])) for i in wide]
