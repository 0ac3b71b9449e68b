"""The array type of the package, and helpers for small dense matrices."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

T = TypeVar("T", bound=Any)

EPS = float(np.finfo(float).eps)


def symmetric(X: T) -> T:
    """Return the symmetric part of a matrix, or of each in a stack."""
    return 0.5 * (X + X.swapaxes(-1, -2))


def norm_estimate(X: Array) -> float:
    """Return a tight lower bound on ‖X‖₂ from a few power steps, at a fraction of its cost."""
    if not (size := float(np.max(np.abs(X), initial=0.0))):
        return 0.0
    x = X[np.argsort(np.einsum("ij,ij->i", X, X))[-3:]].T / size
    for _ in range(3):
        x = X.T @ (X @ x / size) / size
        x /= np.abs(x).max()
    images, norms = (np.linalg.norm(block, axis=0) for block in (X @ x / size, x))
    return float(np.max(images) / np.max(norms) * size)


def square_root(X: Array) -> Array:
    """Return Z with Z Zᵀ = X, for a positive semidefinite X."""
    values, vectors = np.linalg.eigh(X)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])


def conditional(V: Array, S: Array, N: Array) -> tuple[Array, Array]:
    """Return G and the covariance of v − G w, which is independent of w.

    (w, v) has the covariance [[V, S], [Sᵀ, N]].
    """
    units = np.where(np.diag(V) > 0, np.diag(V), 1.0) ** -0.5
    G = S.T * units @ np.linalg.pinv(V * np.outer(units, units), 1e-12, hermitian=True) * units
    return G, symmetric(N - G @ S)


def by_parts(action: Callable[[Array], Array], block: Any) -> Any:
    """Apply a real linear map of columns to a block that may be complex."""
    if not np.iscomplexobj(block):
        return action(block)
    real, imag = np.hsplit(action(np.hstack([block.real, block.imag])), 2)
    return real + 1j * imag
