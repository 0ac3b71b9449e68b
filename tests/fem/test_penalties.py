"""A boundary penalty in the forms, against the Dirichlet condition that it stands for."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support.common import COMM, assert_close
from support.models import dirichlet, profile


def plants(g, nx, on_the_wall):
    """Heat with cold walls, and an input on the left one."""
    V = fem.functionspace(mesh.create_unit_square(COMM, nx, nx), ("Lagrange", 1))
    u, v, shape = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    shape.interpolate(lambda x: np.sin(np.pi * x[1]) * (x[0] < 1e-9))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    g, on_the_wall = fem.Constant(V.mesh, g), fem.Constant(V.mesh, on_the_wall)
    sensor = fem.Function(V)
    sensor.interpolate(lambda x: 30 * np.maximum(0.1 - (x[0] - 0.6) ** 2 - (x[1] - 0.5) ** 2, 0.0))
    pushed, outputs = g * shape * v * ufl.ds, [(sensor + on_the_wall * shape) * v * ufl.dx]
    penalised = dr.System.from_forms(a + g * u * v * ufl.ds, [pushed], outputs)
    exact = dr.System.from_forms(a, [dirichlet(V, value=shape)], outputs)
    return penalised, exact, profile(V, 9), pushed


@pytest.mark.slow
@pytest.mark.parametrize(
    "g",
    [
        1e13,
        pytest.param(1e16, marks=pytest.mark.core),
        1e18,
        pytest.param(1e30, marks=pytest.mark.core),
    ],
)
@pytest.mark.usefixtures("sparse_only")
def test_a_penalty_of_any_size_gives_the_boundary_input(g):
    *systems, x0, _ = plants(g, 20, float(g > 1e20))
    found, expected = (dr.RiccatiProblem(S, math.inf, control_weight=1e-3).solve() for S in systems)
    assert found.basis_size < 110
    assert_close(found.at(0.0).eigenvalues()[:3], expected.at(0.0).eigenvalues()[:3], 2e-7)
    assert_close(found.controller()(0.0, x0), expected.controller()(0.0, x0), 1e-6)


@pytest.mark.slow
@pytest.mark.core
def test_a_disturbance_through_a_penalty_beyond_double_precision_is_a_boundary_value():
    penalised, exact, _, pushed = plants(1e30, 5, 1.0)
    assert penalised.dofs == exact.dofs == 16
    found = dr.KalmanProblem(penalised, disturbances=[pushed]).solve().gain(0.0)[0]
    assert_close(found.x.array, dr.KalmanProblem(exact).solve().gain(0.0)[0].x.array, 1e-7, 1.0)
