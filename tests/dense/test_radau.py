import math

import numpy as np
import pytest

from dolfinx_riccati.dense.maps import Equation
from dolfinx_riccati.dense.radau import Radau


@pytest.mark.parametrize("overflow", [math.nan, math.inf])
def test_a_step_whose_error_overflows_is_taken_again(overflow, monkeypatch):
    """Y' = 1 − Y² from tanh(0.1), with the first two error estimates spoilt."""
    spoilt, estimate = [overflow] * 2, Radau._error
    monkeypatch.setattr(Radau, "_error", lambda *a: spoilt.pop() if spoilt else estimate(*a))
    one = np.eye(2)
    steps = Radau(1e-9, 0.5, 1.0, None, rough=False).steps(
        lambda s: Equation(0 * one, one, one, 2),
        math.tanh(0.1) * one,
        (0.0, 1.0),
        lambda s: lambda error, Y, b: np.linalg.norm(error),
    )
    *_, last = steps
    assert not spoilt and last(1.0)[0, 0] == pytest.approx(math.tanh(1.1), rel=1e-8)
