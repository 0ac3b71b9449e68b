"""Sums and compression of factored matrices, in the inner product of the mass matrix."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.subspace.interface import Factored
from dolfinx_riccati.support.arrays import Array, symmetric


def eigenpairs(Y: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the eigenvalues above `tolerance` times the largest, descending, and their vectors."""
    values, vectors = np.linalg.eigh(Y)
    keep = np.flatnonzero(values > tolerance * values.max(initial=0.0))[::-1]
    return values[keep], vectors[:, keep]


def importance(core: Array) -> Array:
    """Return the relative change of a core's value per unit change of each basis vector."""
    P, q, c = core[:-1, :-1], core[-1, :-1], core[-1, -1]
    size = np.linalg.norm(P) or 1.0
    return np.linalg.norm(P, axis=1) / size + np.abs(q) / (np.sqrt(size * abs(c)) or np.inf)


def compressed_sum(
    M: PETSc.Mat, terms: Sequence[tuple[Array, Array]], tolerance: float
) -> tuple[Factored, float]:
    """Return Σ L D Lᵀ on few orthonormal columns, and the norm of what was cut. Collective.

    Each term is (L, D); D has a last row and column for the constant coordinate.
    """
    with Basis(M) as basis:
        for L, D in terms:
            basis.extend(L * importance(D), 0.01 * tolerance)
    core = np.zeros((basis.size + 1,) * 2)
    for L, D in terms:
        change = scipy.linalg.block_diag(basis.coordinates(L), 1.0)
        core += change @ D @ change.T
    U = basis.comm.bcast(_kept_directions(core, tolerance))
    change = scipy.linalg.block_diag(U, 1.0)
    kept = symmetric(change.T @ core @ change)
    cut = np.linalg.norm((core - change @ kept @ change.T)[:-1, :-1], 2) if basis.size else 0.0
    return Factored(Basis(M, basis.combine(U)), kept), float(cut)


def _kept_directions(core: Array, tolerance: float) -> Array:
    """The leading eigenvectors, and what they miss of the feedforward if that matters."""
    values, U = eigenpairs(core[:-1, :-1], tolerance)
    missed = core[-1, :-1]
    for _ in range(2):
        missed = missed - U @ (U.T @ missed)
    size, least = np.linalg.norm(missed), tolerance**2 * values.max(initial=0) * abs(core[-1, -1])
    if len(values) < len(missed) and size**2 > least:
        return np.column_stack([U, missed / size])
    return U


def joint_coordinates(M: PETSc.Mat, first: Array, second: Array) -> tuple[Array, Array]:
    """Return the coordinates of two blocks in one orthonormal basis of both. Collective."""
    with Basis(M) as basis:
        basis.span(first)
        basis.span(second)
        return basis.coordinates(first), basis.coordinates(second)


def spectral_norm(X: Array) -> float:
    """Return the norm of a symmetric matrix."""
    return float(np.abs(np.linalg.eigvalsh(X)).max(initial=0.0))
