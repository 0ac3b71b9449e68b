import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_riccati import ConvergenceError
from dolfinx_riccati.dense import fitting, piecewise
from support.common import assert_close


@settings(max_examples=6)
@given(st.floats(0.01, 0.9), st.floats(0.002, 0.05))
def test_a_short_pulse_is_found_to_the_last_bit(start, width):
    def pulse(t):
        return np.array([np.sin(3 * t) + (start <= t < start + width)])

    fitted = fitting.fit(pulse, 1.0, 1e-11, "r")
    times = [0.0, np.nextafter(start, 0), start, start + width / 2, start + width, 1.0]
    assert_close([fitted(t) for t in times], [pulse(t) for t in times], 1e-9)
    assert len(fitted.coefficients) < 12


@pytest.mark.parametrize("spacing", ["equal", "not dividing", "random"])
def test_kinks_cost_few_evaluations(spacing):
    knots = np.arange(101) * {"not dividing": 0.0103}.get(spacing, 0.01)
    if spacing == "random":
        knots[1:-1] = np.sort(np.random.default_rng(0).random(99))
    calls = []

    def table(t):
        calls.append(t)
        return np.array([np.interp(t, knots, np.sin(6 * knots)) * (1 + t)])

    fitted, times = fitting.fit(table, 1.0, 1e-10, "r", probes=64), np.linspace(0, 1, 1001)
    assert len(calls) < {"equal": 3500, "not dividing": 7000, "random": 12_000}[spacing]
    assert len(fitted.coefficients) < 110
    assert_close([fitted(t) for t in times], [table(t) for t in times], 1e-9)


def test_noise_is_refused(monkeypatch):
    monkeypatch.setattr(fitting, "MAX_EVALUATIONS", 5000)
    random = np.random.default_rng(0)
    with pytest.raises(ConvergenceError, match="reference is too rough"):
        fitting.fit(lambda t: random.random(1), 1.0, 1e-10, "reference")


def test_octave_table_follows_a_boundary_layer():
    def layer(s):
        return np.array([[np.exp(-1e4 * s) + np.sin(20 * s)], [1e-9 * np.cos(40 * s)]])

    table, times = piecewise.OctaveTable(layer, 1.0, 1e-9), [0.0, *np.geomspace(1e-7, 1, 30)]
    for row in 0, 1:
        assert_close([table(s)[row] for s in times], [layer(s)[row] for s in times], 1e-9)
