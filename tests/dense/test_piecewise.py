import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_riccati import ConvergenceError
from dolfinx_riccati.dense import piecewise
from support.common import assert_close


@settings(max_examples=6)
@given(st.floats(0.01, 0.9), st.floats(0.002, 0.05))
def test_a_short_pulse_is_found_to_the_last_bit(start, width):
    def pulse(t):
        return np.array([np.sin(3 * t) + (start <= t < start + width)])

    fitted = piecewise.fit(pulse, 1.0, 1e-11, "r")
    times = [0.0, np.nextafter(start, 0), start, start + width / 2, start + width, 1.0]
    assert_close([fitted(t) for t in times], [pulse(t) for t in times], 1e-9)
    assert len(fitted.coefficients) < 12


def test_noise_is_refused(monkeypatch):
    monkeypatch.setattr(piecewise, "_MAX_FITS", 200)
    random = np.random.default_rng(0)
    with pytest.raises(ConvergenceError, match="reference is too rough"):
        piecewise.fit(lambda t: random.random(1), 1.0, 1e-10, "reference")


def test_octave_table_follows_a_boundary_layer():
    def layer(s):
        return np.array([[np.exp(-1e4 * s) + np.sin(20 * s)], [1e-9 * np.cos(40 * s)]])

    table, times = piecewise.OctaveTable(layer, 1.0, 1e-9), [0.0, *np.geomspace(1e-7, 1, 30)]
    for row in 0, 1:
        assert_close([table(s)[row] for s in times], [layer(s)[row] for s in times], 1e-9)
