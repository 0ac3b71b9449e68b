"""The array type of the package, and two helpers for small dense matrices."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

EPS = float(np.finfo(float).eps)


def symmetric(X: Array) -> Array:
    """Return the symmetric part of X."""
    return (X + X.T) / 2


def square_root(X: Array) -> Array:
    """Return Z with Z Zᵀ = X, for a positive semidefinite X."""
    values, vectors = np.linalg.eigh(X)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])
