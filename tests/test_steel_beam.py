"""A clamped steel beam in SI units, from its forms to a simulated loop on one sensor."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, once
from support.dense import Dense

FORCE, TIP, R, NOISE = (0.25, 0.1, 0.05), (0.5, 0.0, 0.05), 1e-16, 1e-16


def beam(comm, N):
    corners, cells = [(0, 0, 0), (0.5, 0.1, 0.05)], (10 * N, 2 * N, N)
    V = fem.functionspace(
        mesh.create_box(comm, corners, cells, mesh.CellType.hexahedron), ("P", 1, (3,))
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    k = (1.6e11 * shear + 1.2e11 * ufl.div(u) * ufl.div(v)) * ufl.dx
    wall = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    bent, moving = fem.Function(V), fem.Function(V)
    bent.interpolate(lambda x: [-2e-3 * x[0] * (x[2] - 0.025), 0 * x[0], 1e-3 * x[0] ** 2])
    moving.interpolate(lambda x: [0 * x[0], x[0] ** 2, np.sin(9 * x[0])])
    return V, k, 7850 * ufl.inner(u, v) * ufl.dx, wall, (bent, moving)


def modal_gains(N):
    """Return the gains K and L in all modes of a serial mesh, and the map from those to q."""
    V, k, m, wall, _ = beam(MPI.COMM_SELF, N)
    free, x = (
        np.setdiff1d(np.arange(3 * len(V.tabulate_dof_coordinates())), wall.dof_indices()[0]),
        V.tabulate_dof_coordinates(),
    )
    inverse, U = la.eigh(*(models.matrix(form)[np.ix_(free, free)] for form in (m, k)))
    w, shapes = inverse**-0.5, np.zeros((3 * len(x), len(free)))
    shapes[free] = U * w
    b, c = (shapes[3 * np.argmin(la.norm(x - point, axis=1)) + 2] for point in (FORCE, TIP))
    # The state is (ω η, η'), whose norm is the energy.
    A = np.block([[np.diag(0 * w), np.diag(w)], [-np.diag(w), -np.diag(5 + 1e-6 * w * w)]])
    B, C, one = np.r_[0 * b, b][:, None], np.r_[c / w, 0 * c][None] / math.sqrt(R), np.eye(len(A))
    gains = [
        G.T @ Dense(F, G, H, one, one[:0], np.eye(1), np.eye(1)).closed_form()(math.inf)
        for F, G, H in ((A, B, C), (A.T, C.T, B.T))
    ]
    return gains[0][0], gains[1][0] / math.sqrt(NOISE), shapes, w, x


def in_modes(pair, shapes, w, x, M):
    """Return (ω η, η') for a pair of functions on any ranks."""
    V, owned = pair[0].function_space, pair[0].function_space.dofmap.index_map.size_local
    points = np.vstack(COMM.allgather(V.tabulate_dof_coordinates()[:owned]))
    order = np.argmin(la.norm(x[:, None] - points, axis=2), axis=1)
    q, v = (
        np.vstack(COMM.allgather(f.x.array.reshape(-1, 3)[:owned]))[order].ravel() for f in pair
    )
    return np.r_[w * (shapes.T @ M @ q), shapes.T @ M @ v]


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.usefixtures("sparse_only")
def test_the_gains_are_those_of_all_modes():
    _, solution, estimator, _ = designed(1)
    K, L, *modes = once(lambda: modal_gains(1))
    M = once(lambda: models.matrix(beam(MPI.COMM_SELF, 1)[2]))
    for gain, expected in (solution.controller().gain(0.0), K), (estimator.gain(0.0), L):
        assert la.norm(in_modes(gain[0], *modes, M) - expected) <= 1e-7 * la.norm(expected)


def designed(N):
    V, k, m, wall, start = beam(COMM, N)
    force, tip = (dr.point(V.sub(2), point) for point in (FORCE, TIP))
    system = dr.System.second_order(k, [force], [tip], mass=m, damping=5 * m + 1e-6 * k, bcs=[wall])
    problem = dr.RiccatiProblem(system, math.inf, control_weight=R)
    solution, estimator = problem.solve(), dr.KalmanProblem(system, sensor_intensity=NOISE).solve()
    return problem, solution, estimator, start


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("N", [1, 3])
def test_the_beam_is_damped_from_one_sensor(N):
    problem, solution, estimator, start = designed(N)
    laws = None, solution.controller(), dr.lqg(solution, estimator, estimate=start)
    free, state, sensor = (dr.simulate(problem, start, law, 1500, duration=0.1) for law in laws)
    assert_close(sensor.outputs, state.outputs, 1e-6)
    assert_close(state.cost, solution.cost(start), 0.05)
    assert state.cost < 0.8 * free.cost
