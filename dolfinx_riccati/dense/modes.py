"""The modes of a dense matrix that do not decay, and the Hautus test on them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.maps import Equation
from dolfinx_riccati.support.arrays import EPS, Array

#: Rounding moves a simple eigenvalue by up to this many ε times the entries that it rests on.
EIGENVALUE_ROUNDING = 100.0
# Computed eigenvectors that are parallel to within this belong to one Jordan block.
_PARALLEL = 1e-7


class Mode(NamedTuple):
    """An eigenvalue with Re λ ≥ 0, to rounding."""

    #: Re λ, and whether rounding can move λ to the imaginary axis.
    rate: float
    neutral: bool
    #: Orthonormal eigenvectors.
    vectors: Any


class HautusMargin(NamedTuple):
    """The least ‖C v‖ over unit eigenvectors v, for scaled rows C, and the rate of that mode."""

    size: float
    rate: float


def nondecaying_modes(A: Array) -> Iterator[Mode]:
    """Yield each eigenvalue of the upper half plane that does not decay."""
    if not len(A):
        return
    order = np.argsort(-np.abs(A.diagonal()), kind="stable")  # QR suits a matrix graded downwards
    both = scipy.linalg.eig(A[np.ix_(order, order)], left=True)[1:]
    left, vectors = (X[np.argsort(order)] for X in both)
    # Rayleigh quotients do not share the error of ε‖A‖ that stiff rows give to the eigenvalues.
    values = np.sum(vectors.conj() * (A @ vectors), axis=0)
    terms = np.sum(np.abs(vectors) * (np.abs(A) @ np.abs(vectors)), axis=0)
    rounding = EIGENVALUE_ROUNDING * EPS * terms
    # The condition number is 1/|w*v|. A Jordan block of size 2 moves by √ε at most.
    cosines = np.maximum(np.abs(np.sum(left.conj() * vectors, axis=0)), math.sqrt(EPS))
    for i in np.flatnonzero((values.real >= -rounding) & (values.imag >= 0)):
        same = np.abs(values - values[i]) <= rounding + rounding[i]
        U, sizes, _ = np.linalg.svd(vectors[:, same], full_matrices=False)
        rate = max(float(values[i].real), 0.0)
        yield Mode(rate, rate * cosines[i] <= rounding[i], U[:, sizes > _PARALLEL * sizes[0]])


def least_margin(modes: list[Mode], rows: Array, *, entrywise: bool) -> HautusMargin:
    """Return the least Hautus margin of some modes, for the functionals in `rows`.

    Each functional is measured against its norm or, if `entrywise`, against the products that
    it sums. That does not depend on the units of the states, and finds exact cancellation only.
    """
    found = HautusMargin(math.inf, 0.0)
    for rate, _, X in modes:
        scale = np.linalg.norm(np.abs(rows) @ np.abs(X) if entrywise else rows, axis=1)
        seen = rows @ X / np.where(scale > 0, scale, 1.0)[:, None]
        found = min(found, HautusMargin(least_singular_value(seen), rate))
    return found


def least_singular_value(X: Any) -> float:
    """Return the least ‖X v‖ over unit vectors v."""
    return float(np.linalg.svd(X, compute_uv=False)[-1]) if len(X) >= X.shape[1] else 0.0


def sorted_schur(A: Array, slowest: float) -> tuple[Array, Array, int]:
    """Return a real Schur form with the eigenvalues Re λ ≥ slowest first, and their number."""
    T, U = scipy.linalg.schur(A)
    # Sorting moves sensitive eigenvalues across the border, which SciPy's own sort refuses.
    T, U, _, _, count, *_ = scipy.linalg.lapack.dtrsen(T.diagonal() >= slowest, T, U, job="N")
    return T, U, count


def bernoulli(equation: Equation) -> Array | None:
    """Return the Y ⪰ 0 with Aᵀ Y + Y A = Y S Y that mirrors the growing modes of A.

    This is the algebraic Bernoulli equation (Barrachina, Benner and Quintana-Ortí, 2007).
    Y = W X⁻¹ Wᵀ, where Aᵀ W = W T spans those modes and Tᵀ X + X T = Wᵀ S W. Returns None if
    no mode grows, or if X is not definite in double precision, as for a mode that b misses.
    """
    A, b, signed_b = map(rounded, (equation.A, equation.b, equation.signed_b))
    if not (rates := [mode.rate for mode in nondecaying_modes(A) if not mode.neutral]):
        return None
    T, W, count = sorted_schur(A.T, min(rates) / 2)
    T, W = T[:count, :count], W[:, :count]
    if not count:
        return None
    X, scale, failed = scipy.linalg.lapack.dtrsyl(T, T, W.T @ signed_b @ (b.T @ W), trana="T")
    triangle, indefinite = scipy.linalg.lapack.dpotrf(X / scale)
    if failed or indefinite:
        return None
    Z = scipy.linalg.solve_triangular(triangle, W.T, trans="T")
    return Z.T @ Z
