import numpy as np
import pytest

from dolfinx_riccati.dense import fitting
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from support.common import assert_close


def data(t):
    return np.cos(t * np.arange(4.0)) + np.array([0, 0, 0, abs(t - 0.3)])


@pytest.mark.parametrize(("seen", "times"), [(4, 4), (2, 26)], ids=["all terms", "too few"])
def test_a_table_has_a_time_for_each_term_or_keeps_every_node(seen, times):
    mix = np.random.default_rng(0).standard_normal((2, seen, 4))
    table = EmpiricalInterpolation.of(
        fitting.fit(lambda t: 1e10 * mix @ data(t), 1.0, 1e-10, "data")
    )
    assert len(table.times) == times
    found, where = table.interpolant([data(t) for t in table.times]), [0.0, 0.29, 0.77, 1.0]
    assert_close([found(t) for t in where], [data(t) for t in where], 1e-9)
    assert_close(
        table.spread(where) @ [data(t) for t in table.times], [data(t) for t in where], 1e-9
    )
