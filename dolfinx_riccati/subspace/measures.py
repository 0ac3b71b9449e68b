"""The relative distance between two sets of samples on one basis."""

import numpy as np

from dolfinx_riccati.dense.solution import Samples
from dolfinx_riccati.support.arrays import Array, norm_estimate

# In the strict norm, the unit at s is this multiple of the peak from s on, but no more than the
# overall peak, and no less than _FLOOR times that.
_SHRUNK, _FLOOR = 100.0, 1e-20


def peaks(cores: list[Array]) -> Array:
    """Return the largest sizes of P, the feedforward and the constant from each sample on."""
    sizes, size = np.zeros((len(cores), 3)), 0.0
    for row, Y in zip(sizes, reversed(cores), strict=True):
        if np.linalg.norm(Y[:-1, :-1]) > size:  # the Frobenius norm is a cheap upper bound
            size = max(size, norm_estimate(Y[:-1, :-1]))
        row[:] = size, np.linalg.norm(Y[-1, :-1]), abs(Y[-1, -1])
    return np.maximum.accumulate(sizes)[::-1]


def units(peaks: Array, size: int, strict: bool = False) -> list[Array]:
    """Return columns d such that P, the feedforward and the constant peak near 1 in d Y dᵀ.

    The peak is that over all samples. If `strict`, a heavy terminal cost does not set the unit
    for the times to go at which P has shrunk far below it.
    """
    least, found = peaks[0] * (_FLOOR if strict else 1), []
    for quadratic, linear, constant in np.clip(_SHRUNK * peaks, least, peaks[0]):
        quadratic = quadratic or 1.0
        constant = max(constant, linear * (linear / quadratic)) or 1.0
        found.append(np.r_[np.full(size, quadratic), constant][:, None] ** -0.5)
    return found


def operator_distance(samples: Samples, other: Samples, units: list[Array]) -> float:
    """Return the largest norm of d (Y − Ỹ) dᵀ."""
    worst = 0.0
    for d, Y, Z in zip(units[::-1], samples.cores[::-1], other.cores[::-1], strict=True):
        if not np.linalg.norm(scaled := (Y - Z) * (d * d.T)) <= worst:
            worst = max(norm_estimate(scaled), worst)
    return worst


def law_sizes(laws: list[Array]) -> tuple[Array, Array]:
    """Return the largest norm of each input's gain, and of its feedforward."""
    values = np.array(laws)
    return np.linalg.norm(values[:, :-1], axis=1).max(axis=0), np.abs(values[:, -1]).max(axis=0)


def law_distances(samples: Samples, other: Samples) -> tuple[Array, Array]:
    """Return the largest distance of each input's gain, and of its feedforward."""
    return law_sizes([F - G for F, G in zip(samples.laws, other.laws, strict=True)])


def ratio(errors: Array, sizes: Array) -> float:
    """Return the largest error over its size; no error counts as zero, whatever the size."""
    with np.errstate(divide="ignore"):
        return float(np.max(errors[errors != 0] / sizes[errors != 0], initial=0.0))


def gain_distance(samples: Samples, other: Samples) -> float:
    """Return the largest distance of an input's gain, relative to that gain's largest norm."""
    return ratio(law_distances(samples, other)[0], law_sizes(samples.laws)[0])
