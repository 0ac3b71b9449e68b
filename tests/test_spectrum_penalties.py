"""Eigenvalues of plants with penalties, against those of the constrained plant."""

import pickle

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_raises_everywhere, once
from support.spectra import assert_rightmost, bar, bar_squares, damped, raised


def structure(K, M, D):
    tip = np.arange(K.shape[0]) == K.shape[0] - 1
    return dr.System.second_order(K, 1.0 * tip, 1.0 * tip, mass=M, damping=D)


def first_order(A, M):
    return dr.System.from_matrices(A, M @ np.ones(A.shape[0]), mass=M)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("cells", "penalty"),
    [(3, 1e30), (20, 1e8), (20, 1e12), (20, 1e16), (20, 1e20), (20, 1e30), slow(300, 1e30)],
)
def test_a_bar_clamped_in_its_stiffness_alone_is_stable(cells, penalty):
    (K, M), beta = bar(cells), 0.2 / cells
    found = dr.spectrum(structure(raised(K, penalty), M, beta * K), count=4)
    assert_rightmost(found, damped(bar_squares(cells, 1), 0.0, beta), 4)


@pytest.mark.parametrize("penalty", [1e8, 1e16, 1e30])
def test_penalties_in_the_damping_and_in_the_mass_of_a_bar(penalty):
    K, M = bar(20)
    held = damped(bar_squares(20, 1), 0.0, 0.01)
    both = structure(raised(K, penalty), M, 0.01 * raised(K, penalty))
    assert_rightmost(dr.spectrum(both), held)
    assert_rightmost(
        dr.spectrum(structure(K, M, raised(0.01 * K, penalty)), count=5), [0, *held], 5
    )
    heavy = dr.spectrum(structure(raised(K, 1.0), raised(M, penalty), 0.01 * K))
    np.testing.assert_allclose(heavy[:2], np.array([1j, -1j]) / penalty**0.5, 1e-6, 1e-9)
    assert_rightmost(heavy[2:], held, 4)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("penalty", [1e8, 1e16, 1e30])
@pytest.mark.parametrize("cells", [20, 600])
def test_penalties_in_a_first_order_plant(cells, penalty):
    (K, M), held = bar(cells), -bar_squares(cells, 1)
    assert_rightmost(dr.spectrum(first_order(-raised(K, penalty), M), count=3), held, 3)
    heavy = dr.spectrum(first_order(-raised(K, penalty), raised(M, penalty)), count=3)
    assert_rightmost(heavy, [-1.0, *held], 3)


@pytest.mark.slow
@pytest.mark.core
def test_a_slow_mode_beside_a_penalty_is_not_taken_for_a_zero():
    K, M = bar(600)
    found = dr.spectrum(first_order(-raised(K, 1.0), raised(M, 1e12)), count=3)
    assert_rightmost(found, [-1e-12, *-bar_squares(600, 1)], 3)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_a_clamp_by_a_boundary_integral(penalty):
    V = fem.functionspace(mesh.create_unit_interval(COMM, 16), ("Lagrange", 1))
    q, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, clamp = q.dx(0) * v.dx(0) * ufl.dx, fem.Constant(V.mesh, penalty) * q * v * ufl.ds
    system = dr.System.second_order(k + clamp, [v * ufl.dx], [v * ufl.dx], damping=0.02 * k)
    assert_rightmost(dr.spectrum(system, count=4), damped(bar_squares(16, 2), 0.0, 0.02), 4)


def ring(cells, penalty):
    """The heat equation with a loss, whose two ends are tied by a penalty."""
    K, M = bar(cells)
    difference = sp.csr_array(([1.0, -1.0], ([0, 0], [0, cells])))
    return first_order(-(K + M + penalty * difference.T @ difference), M)


def test_a_moderate_tie_gives_the_periodic_spectrum():
    angles = 2 * np.pi * np.arange(30) / 30
    expected = -1 - 12 * 30**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
    assert_rightmost(dr.spectrum(ring(30, 1e8), count=3), expected, 3)


@pytest.mark.parametrize(
    ("cells", "penalty"), [slow(30, 1e13), (30, 1e20), (30, 1e30), (900, 1e24), (900, 1e30)]
)
def test_a_tie_that_has_rounded_the_other_entries_away_is_refused(cells, penalty):
    system = ring(cells, penalty)
    assert_raises_everywhere(
        dr.ConvergenceError, "ounding.*penalties", lambda: dr.spectrum(system, count=3)
    )


def stokes(comm, cells):
    """The space and the two forms of Taylor–Hood elements on the unit square."""
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    both = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    W = fem.functionspace(mesh.create_unit_square(comm, cells, cells), both)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    return W, a, ufl.inner(u, v) * ufl.dx


def cavity(cells):
    """K and M without the walls, and the eigenvalues on a basis of the solenoidal velocities."""
    W, *forms = stokes(MPI.COMM_SELF, cells)
    K, M = map(models.matrix, forms)
    free = np.setdiff1d(np.arange(len(K)), models.dirichlet(W.sub(0)).dof_indices()[0])
    K, M = K[np.ix_(free, free)], M[np.ix_(free, free)]
    u = M.diagonal() > 0
    Z = scipy.linalg.null_space(K[np.ix_(~u, u)])
    return K, M, -scipy.linalg.eigvalsh(*(Z.T @ X[np.ix_(u, u)] @ Z for X in (K, M)))


@pytest.mark.parametrize("penalty", [1e8, 1e30])
def test_a_penalised_pressure_pin(penalty):
    K, M, expected = once(lambda: cavity(3))
    pinned = raised(sp.csr_array(K), -penalty, np.flatnonzero(M.diagonal() == 0)[:1])
    assert_rightmost(dr.spectrum(first_order(-pinned, sp.csr_array(M)), count=3), expected, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "penalty"), [(3, 1e10), (3, 1e30), (9, 1e20)])
def test_penalised_walls_in_stokes_flow(cells, penalty):
    W, a, mass = stokes(COMM, cells)
    u, v = ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0]
    walls = fem.Constant(W.mesh, penalty) * ufl.inner(u, v) * ufl.ds
    system = dr.System.from_forms(a + walls, [v[0] * ufl.dx], mass=mass)
    assert_rightmost(dr.spectrum(system, count=3), once(lambda: cavity(cells)[2]), 3)


@pytest.mark.slow
def test_the_loops_of_a_penalised_bar_are_those_of_the_clamped_one():
    K, M = bar(12)
    K0, M0, tip = K.toarray()[1:, 1:], M.toarray()[1:, 1:], np.eye(12)[:, -1:]
    A = np.block([[0 * K0, np.eye(12)], [-np.linalg.solve(M0, np.hstack([K0, 0.02 * K0]))]])
    B, C = np.vstack([0 * tip, np.linalg.solve(M0, tip)]), np.vstack([tip, 0 * tip]).T
    clamped = structure(sp.csr_array(K0), sp.csr_array(M0), sp.csr_array(0.02 * K0))
    solution = dr.RiccatiProblem(clamped, np.inf).solve()
    small = dr.lqg(solution, dr.KalmanProblem(clamped, np.inf).solve()).reduce(4)
    loop = np.block([[A, B @ small.C], [small.B @ C, small.A]])
    copy = pickle.loads(pickle.dumps(small))
    found = dr.spectrum(structure(raised(K, 1e30), M, 0.02 * K), copy, 4)
    assert_rightmost(found, np.linalg.eigvals(loop), 4)
