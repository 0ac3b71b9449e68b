"""Solve σ W − Aᵀ W − W A = R for many complex σ and symmetric R, to a few digits."""

from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.piecewise import combination
from dolfinx_riccati.support.arrays import Array

# Eigenvectors lose the square of their condition number.
_MAX_CONDITION = 1e6
# LAPACK's solver for triangular equations uses no matrix products, so it gets only small blocks.
_BLOCK = 48


class Lyapunov:
    """A in its eigenvectors or, if those are nearly dependent, in Schur form."""

    def __init__(self, A: Array) -> None:
        values, X = np.linalg.eig(A)
        real, upper = values.imag == 0, values.imag > 0
        #: The eigenvalues: the real ones, one of each pair, and then their conjugates.
        self.values = np.r_[values[real], values[upper], values[upper].conj()]
        self._pairs = slice(real.sum(), len(A) - upper.sum()), slice(len(A) - upper.sum(), None)
        self._X = np.hstack([X[:, real].real, X[:, upper].real, X[:, upper].imag])
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(self._X)
        inverse = scipy.linalg.lapack.dgecon(factors, np.abs(self._X).sum(axis=0).max())[0]
        self._schur = None
        if inverse * _MAX_CONDITION * len(A) > 1:
            self._inverse = scipy.linalg.lapack.dgetri(factors, pivots)[0]
        else:
            self._schur = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))

    def solve(self, shifts: Any, into: Any, back: Any, R: Array) -> Array:
        """Return Re Σ back[i, j] Wⱼ for each i, where Wⱼ has shifts[j] and Σ into[j, l] R[l].

        The changes of coordinates are real, and are made before the equations are mixed.
        """
        if self._schur is not None:
            T, U = self._schur
            mixed = U.T @ combination(into, R) @ U
            halves = [shift / 2 * np.eye(len(T)) - T for shift in shifts]
            W = np.array([_triangular(S, S, X) for S, X in zip(halves, mixed, strict=True)])
            return combination(back, U.conj() @ W @ U.conj().T).real
        W = combination(into, self._X.T @ R @ self._X)
        for _ in range(2):  # the eigenvectors are the columns x ± i y
            x, y = (W[:, part] for part in self._pairs)
            y *= 1j
            x += y
            y *= -2
            y += x
            W = W.swapaxes(1, 2)
        W /= shifts[:, None, None] - self.values - self.values[:, None]
        for _ in range(2):
            x, y = (W[:, part] for part in self._pairs)
            y -= x
            y *= 0.5
            x += y
            y *= 1j
            W = W.swapaxes(1, 2)
        mixed = np.ascontiguousarray(combination(back, W).real)
        return self._inverse.T @ mixed @ self._inverse


def _triangular(S: Any, T: Any, R: Any) -> Any:
    """Return W with Sᵀ W + W T = R, for upper triangular S and T."""
    if len(T) > len(S):
        return _triangular(T, S, R.T).T
    if len(S) <= _BLOCK:
        W, scale, _ = scipy.linalg.lapack.ztrsyl(S.conj(), T, R, trana="C")
        return W / scale
    a, b = slice(len(S) // 2), slice(len(S) // 2, None)
    top = _triangular(S[a, a], T, R[a])
    return np.vstack([top, _triangular(S[b, b], T, R[b] - S[a, b].T @ top)])
