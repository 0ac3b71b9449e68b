from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_riccati.dense.extended import to_extended

seeds, sizes = st.integers(0, 2**16), st.integers(1, 7)
fractions = np.vectorize(Fraction, otypes=[object])


def exactly(X):
    return fractions(X.high) + fractions(X.low)


def assert_near(found, expected, terms, tolerance=1e-26):
    assert np.all(np.abs((exactly(found) - expected).astype(float)) <= tolerance * terms)


@given(seeds, sizes)
def test_arithmetic_agrees_with_fractions_whatever_the_units(seed, k):
    random = np.random.default_rng(seed)
    units = 10.0 ** random.uniform(-20, 20, k)
    A, B = (
        to_extended(random.uniform(-1, 1, (k, k))) / 3 * units / units[:, None] for _ in range(2)
    )
    a, b, ratios = exactly(A), exactly(B), units / units[:, None]
    assert_near(A - B, a - b, ratios)
    assert_near(A * B, a * b, ratios**2)
    assert_near(A / 7.0, a / 7, ratios)
    assert_near(A @ B, a @ b, ratios)


def test_solve_copes_with_a_matrix_that_is_singular_in_double_precision():
    H = to_extended(np.ones((14, 14))) / (np.arange(14) + np.arange(1.0, 15)[:, None])  # Hilbert's
    inverse = la.invhilbert(14, exact=True)
    assert_near(np.linalg.solve(H, np.eye(14)), inverse, float(np.abs(inverse).max()), 1e-9)


def test_a_numpy_function_cannot_drop_the_extra_digits_unnoticed():
    with pytest.raises(TypeError, match="extended precision"):
        np.asarray(to_extended(np.eye(2)))
