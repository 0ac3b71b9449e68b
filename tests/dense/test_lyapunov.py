import numpy as np
import pytest

from dolfinx_riccati.dense.lyapunov import Lyapunov
from support.common import assert_close

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "A",
    [RANDOM.standard_normal((9, 9)), np.diag(-np.arange(5.0)), np.eye(110, k=1) - np.eye(110)],
    ids=["pairs", "real", "Jordan block"],
)
def test_real_and_imaginary_parts_solve_their_equation(A):
    R = RANDOM.standard_normal(A.shape)
    R, shift = R + R.T, 7 + 3j
    parts = Lyapunov(A).solve(
        np.array([shift]), np.eye(1, dtype=complex), np.array([[1], [-1j]]), R[None]
    )
    W = parts[0] + 1j * parts[1]
    assert_close(shift * W - A.T @ W - W @ A, R + 0j, 1e-11)
