"""Plants whose eigenvalues are known in closed form or by modes, and a comparison with those."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from support.common import COMM


def assert_rightmost(found, everything, count=6, rtol=1e-6):
    """Each value is its own one of the reference, and none that is left lies further right."""
    everything = np.asarray(everything, complex).ravel()
    assert len(found) == count and np.all(np.diff(found.real) <= 0)
    assert all(np.array_equal(found, other) for other in COMM.allgather(found))
    taken = scipy.optimize.linear_sum_assignment(np.abs(found[:, None] - everything))[1]
    np.testing.assert_allclose(found, everything[taken], rtol)
    np.testing.assert_allclose(found.real, np.sort(everything.real)[::-1][:count], 1e-3, 1e-14)


def damped(squares, alpha, beta):
    """The roots of λ² + (α + β ω²) λ + ω² for each ω²."""
    half = (alpha + beta * np.asarray(squares)) / 2
    far = -half - np.sqrt(half**2 - squares + 0j)
    return np.r_[far, np.divide(squares, far, out=0 * far, where=far != 0)]


def lowest(K, M, count):
    """The least ω² of a definite K, from the pencil that keeps their digits."""
    K, M = (X.toarray() if sp.issparse(X) else X for X in (K, M))
    last = [len(K) - count, len(K) - 1]
    return 1 / scipy.linalg.eigh(M, K, eigvals_only=True, subset_by_index=last)[::-1]


def bar(cells):
    """K and M of linear elements on (0, 1), with free ends."""
    ends = np.r_[1.0, np.full(cells - 1, 2.0), 1.0]
    band = np.ones(cells)
    K = cells * sp.diags([-band, ends, -band], [-1, 0, 1])
    return K.tocsr(), (sp.diags([band, 2 * ends, band], [-1, 0, 1]) / (6 * cells)).tocsr()


def bar_squares(cells, held):
    """ω² of that bar with none, one or both of its ends held."""
    angles = np.pi / cells * (np.arange(cells + 1 - held) + held / 2)
    return 12 * cells**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))


def raised(matrix, penalty, rows=(0,)):
    """The matrix with a penalty added to some diagonal entries."""
    return (matrix + sp.diags(float(penalty) * np.isin(np.arange(matrix.shape[0]), rows))).tocsr()


def cantilever(cells):
    """K and M of a clamped Euler–Bernoulli beam with unit data, in cubic Hermite elements.

    The slopes are in units of the cell, so that every entry of K is exact.
    """
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    rows = (2 * np.arange(cells)[:, None] + np.arange(4)).ravel()
    gather = sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)))[:, 2:]
    K, M = (gather.T @ sp.kron(sp.eye(cells), X) @ gather for X in (bending, inertia))
    return (float(cells) ** 3 * K).tocsr(), (M / (420 * cells)).tocsr()


def cantilever_squares(count):
    """The least ω² = k⁴ of the continuous beam, with cos k cosh k = −1."""
    roots = [
        scipy.optimize.brentq(lambda k: np.cos(k) + 1 / np.cosh(k), j * np.pi, (j + 1) * np.pi)
        for j in range(count)
    ]
    return np.array(roots) ** 4


def transport(n, velocity):
    """Central differences for u'' − velocity u' on (0, 1), and their eigenvalues."""
    low, high = (n + 1) ** 2 + np.array([0.5, -0.5]) * velocity * (n + 1)
    A = sp.diags([low, -(low + high), high], [-1, 0, 1], shape=(n, n), format="csr")
    waves = np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    return A, 2 * np.sqrt(low * high) * waves - (low + high)
