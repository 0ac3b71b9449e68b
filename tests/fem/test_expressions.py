from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh

from dolfinx_riccati.fem.clock import Clock
from dolfinx_riccati.fem.signals import plain
from support.common import assert_close

DOMAIN = mesh.create_unit_interval(MPI.COMM_SELF, 1)
t = fem.Constant(DOMAIN, 9.0)
p, K = (fem.Constant(DOMAIN, np.array(x)) for x in ([0.25, -2.0], [[2.0, 1.0], [0.5, 3.0]]))


def signal(expression):
    return plain(expression, Clock(MPI.COMM_SELF, t, None), "reference")


def test_values_are_those_of_compiled_code():
    s, (i, j), A = ufl.variable(t), ufl.indices(2), K + t * ufl.Identity(2)
    functions = (
        ufl.cos,
        ufl.tan,
        ufl.cosh,
        ufl.sinh,
        ufl.tanh,
        ufl.acos,
        ufl.asin,
        ufl.atan,
        ufl.erf,
    )
    entries = ufl.as_vector(
        [
            *(function(t) for function in functions),
            ufl.conditional(t > 0, ufl.sin(t) / t, 1.0),
            ufl.conditional(ufl.And(t >= 0.5, ufl.Not(ufl.eq(t, 1))), ufl.sqrt(t - 0.5), 2.0),
            ufl.conditional(ufl.Or(t <= 0.5, ufl.ne(t, t)), 3.0, (t - 0.5) ** 0.3),
            1 / (1 + ufl.exp(900 - 1800 * t)),
            ufl.exp(-1 / t),
            ufl.max_value(ufl.ln(t), p[1]) + ufl.min_value(ufl.sqrt(t - 0.5), 0.6),
            ufl.atan2(t, p[1]) + ufl.sign(t - p[0]) * abs(p[1]),
            ufl.diff(s**3 * p[0], s),
            ufl.det(A) + ufl.inv(A)[0, 1] + ufl.tr(A * A.T),
            ufl.as_tensor(A[i, j] * p[j], (i,))[1] + ufl.inner(ufl.outer(p, t * p), ufl.sym(K)),
            ufl.conditional(t < p[0], p, ufl.perp(t * p))[0],
        ]
    )
    compiled, found = fem.Expression(entries, np.array([[0.5]]), comm=DOMAIN.comm), signal(entries)
    for time in 0.0, 0.25, 0.5, 0.75, 1.0:
        t.value = time
        expected = compiled.eval(DOMAIN, np.zeros(1, np.int32)).ravel()
        np.testing.assert_allclose(found(time), expected, rtol=1e-14, equal_nan=False)


def test_matrices_and_bessel_functions():
    assert_close(signal(t * K.T)(2.0), [[4, 1], [2, 6]], 0.0)
    assert_close(signal(K * p), [-1.5, -5.875], 0.0)
    assert_close(signal(ufl.bessel_J(1, t))(2.0), scipy.special.j1(2.0), 1e-14)


def test_what_is_no_signal_is_refused():
    with pytest.raises(TypeError, match="position"):
        signal(t * ufl.SpatialCoordinate(DOMAIN)[0])
    with pytest.raises(TypeError, match="free indices"):
        signal(t * p[ufl.Index()])
