"""The upper bound on the structured singular value μ, for a complex change of each channel.

It is the least ‖D X D⁻¹‖₂ over positive diagonal D, and equals μ for up to three channels (Doyle,
1982). The disk margin is 1 / max μ(S − I/2) (Seiler, Packard and Gahinet, 2020).
"""

from typing import Any

import numpy as np
import scipy.optimize

from dolfinx_riccati.support.arrays import Array

# Sweeps of Osborne's balancing, which minimises the Frobenius norm in the place of the 2-norm.
_SWEEPS = 12
# A triangular X has its least norm at D = ∞. No scale moves by more than e to this power at once.
_RANGE = 20.0


def _balanced(X: Any) -> Any:
    """Return D X D⁻¹ with rows and columns of equal norms, for each of a stack of matrices."""
    X, off = X.copy(), ~np.eye(X.shape[-1], dtype=bool)
    for _ in range(_SWEEPS if off.any() else 0):
        for i, others in enumerate(off):
            row, column = (np.linalg.norm(part[:, others], axis=1) for part in (X[:, i], X[..., i]))
            logs = np.log(np.maximum([column, row], np.finfo(float).tiny))
            factor = np.exp(np.clip((logs[0] - logs[1]) / 2, -_RANGE, _RANGE))[:, None]
            X[:, i, others] *= factor
            X[:, others, i] /= factor
    return X


def rough_mu(X: Any) -> Array:
    """Return a bound on μ for each of a stack of matrices, which is at least that of `mu`."""
    return np.linalg.norm(_balanced(X), 2, axis=(1, 2))


def mu(X: Any) -> float:
    """Return the bound for one matrix. Its logarithm is convex in log D."""
    X = _balanced(X[None])[0]

    def log_norm(logs: Array) -> tuple[float, Array]:
        scales = np.exp(np.clip(logs, -_RANGE, _RANGE))
        U, values, Vh = np.linalg.svd(scales[:, None] * X / scales)
        return np.log(values[0]), np.abs(U[:, 0]) ** 2 - np.abs(Vh[0]) ** 2

    if len(X) == 1 or not X.any():
        return float(np.abs(X).max())
    return float(np.exp(scipy.optimize.minimize(log_norm, np.zeros(len(X)), jac=True).fun))
