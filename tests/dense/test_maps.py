import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_riccati.dense.doubling import Flow
from dolfinx_riccati.dense.maps import Equation, RiccatiMap
from support.common import assert_close

seeds, sizes = st.integers(0, 2**16), st.integers(1, 6)


@given(seeds, sizes, st.integers(0, 3), st.integers(0, 3))
def test_composition_is_one_map_after_the_other(seed, k, first_rank, second_rank):
    normal = np.random.default_rng(seed).standard_normal
    Z, H1, H2 = normal((3, k, k))
    first = RiccatiMap(normal((k, k)), normal((k, first_rank)), H1 @ H1.T)
    second = RiccatiMap(normal((k, k)), normal((k, second_rank)), H2 @ H2.T)
    Y = Z @ Z.T
    by_formula = (
        first.H + first.Phi.T @ np.linalg.solve(np.eye(k) + Y @ first.U @ first.U.T, Y) @ first.Phi
    )
    assert_close(first.of_factor(Z), by_formula, 1e-11)
    assert_close(first.then(second)(Y), second(by_formula), 1e-10)


@given(st.floats(-1e9, 5), st.floats(1e-3, 1e3), st.floats(1e-6, 1))
def test_flow_of_a_scalar_equation_has_its_closed_form(a, q, s):
    root = np.sqrt(a * a + q)
    rate = -a + root if a < 0 else q / (a + root)
    expected = q * np.tanh(root * s) / (rate * np.tanh(root * s) + root * (1 - np.tanh(root * s)))
    flow = Flow(Equation(np.array([[a]]), np.ones((1, 1)), np.array([[q]]), 1), 1.0)
    assert_close(flow.advance(np.zeros((1, 1)), s)[0, 0], expected, 1e-10)
