"""The Hautus test: how strongly do some functionals touch the modes that do not decay?"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.support.arrays import EPS, Array

#: Rounding moves a simple eigenvalue by up to this many ε times the entries that it rests on.
BLUR = 100.0
# Computed eigenvectors that are parallel to within this belong to one Jordan block.
_PARALLEL = 1e-7


class Touch(NamedTuple):
    """The size of some functionals on the mode that they touch least, and its growth rate."""

    size: float
    rate: float


def lasting_modes(A: Array) -> Iterator[tuple[float, Any]]:
    """Yield the growth rate and orthonormal eigenvectors of each eigenvalue that does not decay."""
    order = np.argsort(-np.abs(A.diagonal()), kind="stable")  # the QR algorithm's way of grading
    vectors = np.linalg.eig(A[np.ix_(order, order)])[1][np.argsort(order)]
    # Rayleigh quotients do not share the error of ε‖A‖ that stiff rows give to the eigenvalues.
    values = np.sum(vectors.conj() * (A @ vectors), axis=0)
    blur = BLUR * EPS * np.sum(np.abs(vectors) * (np.abs(A) @ np.abs(vectors)), axis=0)
    for i in np.flatnonzero((values.real >= -blur) & (values.imag >= 0)):
        same = np.abs(values - values[i]) <= blur + blur[i]
        U, sizes, _ = np.linalg.svd(vectors[:, same], full_matrices=False)
        yield max(float(values[i].real), 0.0), U[:, sizes > _PARALLEL * sizes[0]]


def faintest(A: Array, rows: Array, *, entrywise: bool) -> Touch:
    """Return the lasting mode of A that the functionals in `rows` touch least.

    Each functional is measured against its norm or, if `entrywise`, against the products that
    it sums. That does not depend on the units of the states, and finds exact cancellation only.
    """
    found = Touch(math.inf, 0.0)
    for rate, X in lasting_modes(A):
        scale = np.linalg.norm(np.abs(rows) @ np.abs(X) if entrywise else rows, axis=1)
        seen = rows @ X / np.where(scale > 0, scale, 1.0)[:, None]
        found = min(found, Touch(least_singular_value(seen), rate))
    return found


def least_singular_value(X: Any) -> float:
    """Return the least ‖X v‖ over unit vectors v."""
    return float(np.linalg.svd(X, compute_uv=False)[-1]) if len(X) >= X.shape[1] else 0.0
