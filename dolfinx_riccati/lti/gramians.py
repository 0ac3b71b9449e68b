"""Factors of Gramians, and balancing by the square-root method."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.lti.resolvent import Resolvent
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

#: Hankel singular values below this fraction of the largest are rounding.
RESOLVED = 1e3 * EPS


class Gramians:
    """Solves the Lyapunov equations of a stable A, in continuous time or with a sample time."""

    def __init__(self, A: Array, dt: float | None = None) -> None:
        schur = Resolvent(A)
        self._T, self._left, self._right = schur.T, schur.left, schur.right
        self._loads = self._functionals = np.eye(len(A))
        if dt is not None:  # the Cayley transform has the same Gramians
            inverse = scipy.linalg.solve_triangular(self._T + self._loads, self._loads)
            self._T = self._loads - 2 * inverse
            self._loads = self._functionals = math.sqrt(2) * inverse
        self.stable = bool(np.all(self._T.diagonal().real < 0))

    def controllability(self, B: Array) -> Array:
        """Return Z with A X + X Aᵀ + B Bᵀ = 0 for X = Z Zᵀ, or the same with a sample time."""
        return _real(self._right @ _hammarling(self._T, self._loads @ (self._left @ B)))

    def observability(self, C: Array) -> Array:
        """Return the same for Aᵀ and Cᵀ."""
        loads = (C @ self._right @ self._functionals).T
        return _real(self._left.T @ _hammarling(self._T.T[::-1, ::-1], loads[::-1])[::-1])


def _hammarling(T: Any, B: Any) -> Any:
    """Return an upper triangular R with T X + X Tᴴ + B Bᴴ = 0 for X = R Rᴴ (Hammarling, 1982).

    The small singular values of R keep digits that X itself would not hold.
    """
    kind, values = np.result_type(T, B), T.diagonal()
    if np.any(values.real >= 0):
        raise ConvergenceError(
            "A model that should be stable has no Gramians, since one of its computed poles does "
            "not decay."
        )
    B, R = B.astype(kind), np.zeros(T.shape, kind)
    diagonal = not np.triu(T, 1).any()
    negligible = EPS**2 * np.abs(B).max(initial=0.0)
    for j in reversed(range(len(T))):
        if (norm := np.linalg.norm(B[j])) <= negligible:
            continue
        R[j, j] = norm / math.sqrt(-2 * values[j].real)
        row = B[j] / R[j, j]
        load = -(T[:j, j] * R[j, j] + B[:j] @ row.conj())
        shifted = values[:j] + values[j].conj()
        if diagonal or not j:
            R[:j, j] = load / shifted
        else:
            np.fill_diagonal(upper := T[:j, :j].copy(), shifted)
            R[:j, j] = scipy.linalg.solve_triangular(upper, load, check_finite=False)
        B[:j] -= np.outer(R[:j, j], row)
    return R


def _real(Z: Any) -> Array:
    """Return a real square factor of the real matrix Z Zᴴ."""
    if not np.iscomplexobj(Z):
        return np.asarray(Z)
    return np.linalg.qr(np.hstack([Z.real, Z.imag]).T, mode="r").T


class Balancing(NamedTuple):
    """The Hankel singular values, and the states in which both Gramians are their diagonal."""

    values: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, observability: Array, controllability: Array) -> "Balancing":
        """Take factors of the two Gramians."""
        U, values, Vt = np.linalg.svd(observability.T @ controllability, full_matrices=False)
        keep = values > RESOLVED * values.max(initial=0.0)
        root = np.sqrt(values[keep])
        return cls(
            values[keep], observability @ U[:, keep] / root, controllability @ Vt[keep].T / root
        )

    def leading(self, order: int) -> tuple[Array, Array]:
        """Return the left and the right vectors of so many states."""
        return self.left[:, :order], self.right[:, :order]
