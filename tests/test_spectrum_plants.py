"""Eigenvalues of structures and of transport, against modal and separable references."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.eigen import rightmost
from support import models, spectra
from support.common import COMM, once
from support.spectra import assert_rightmost, damped


def structure(K, M, D):
    tip = 1.0 * (np.arange(K.shape[0]) == K.shape[0] - 1)
    return dr.System.second_order(K, tip, tip, mass=M, damping=D)


def plant(A):
    return dr.System.from_matrices(A, np.ones(A.shape[0]))


def test_defective_zeros_are_exact():
    A = scipy.linalg.block_diag([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 2, 0, 0], [2, -2, 0, 0]], 0, 0)
    found = dr.spectrum(plant(A))
    np.testing.assert_allclose(found[np.argsort(found.imag)], [-2j, 0, 0, 0, 0, 2j], 1e-12)


@pytest.mark.parametrize(
    ("cells", "alpha"), [(30, 0.0), (30, 20.0), pytest.param(300, 0.0, marks=pytest.mark.slow)]
)
def test_a_free_steel_rod(cells, alpha):
    (K, M), stiffness, density = spectra.bar(cells), 2.1e7 * math.pi, 0.785
    K, M = stiffness * K, density * M
    expected = damped(stiffness / density * spectra.bar_squares(cells, 0), alpha, 1e-6)
    assert_rightmost(dr.spectrum(structure(K, M, alpha * M + 1e-6 * K)), expected)


@pytest.mark.core
@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("alpha", "beta", "searches"),
    [(0.1, 1e-3, 1), (0.0, 0.0, 1), (0.2, 0.0, 1), (0.0, 0.2, 2), (3.2, 1e-3, 2), (9.0, 0.2, 1)],
    ids=["light", "none", "of the mass", "past the limit", "nearly critical", "overdamped"],
)
def test_proportional_damping_takes_the_undamped_modes_where_those_settle_it(
    alpha, beta, searches, monkeypatch
):
    sizes, run = [], rightmost._Search.run
    monkeypatch.setattr(rightmost, "_DENSE", 0)
    monkeypatch.setattr(
        rightmost._Search, "run", lambda self: sizes.append(self._dynamics.size) or run(self)
    )
    cells = 300 if searches == 1 and alpha < 1 else 20
    K, M = (X[1:, 1:] for X in spectra.bar(cells))
    found = dr.spectrum(structure(K, M, alpha * M + beta * K if alpha or beta else None), count=5)
    expected = damped(spectra.bar_squares(cells, 1), alpha, beta)
    assert_rightmost(found, expected, 5)
    assert len(sizes) == searches and (sizes[-1] == cells) == (cells == 300)
    if not beta:  # of the modes with the same real part, the slowest come first
        np.testing.assert_allclose(abs(found), np.sort(abs(expected))[:5], 1e-6)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("partner", [1, 2, 3])
def test_a_coupling_whose_rows_cancel_is_not_overlooked(sign, partner):
    pair = np.eye(4)[0] + sign * np.eye(4)[partner]
    assert_rightmost(dr.spectrum(plant(np.outer(pair, pair)), count=1), [2.0, 0.0], 1)


def test_the_rightmost_may_lie_at_the_far_end_of_the_spectrum():
    A, values = spectra.transport(700, 0.0)
    assert_rightmost(dr.spectrum(plant(-A), count=2), -values, 2)


@pytest.mark.slow
def test_a_cantilever_in_hermite_elements():
    K, M = spectra.cantilever(200)
    found = dr.spectrum(structure(K, M, 0.03 * M + 4e-4 * K), count=4)
    assert_rightmost(found, damped(spectra.cantilever_squares(4), 0.03, 4e-4), 4)


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("cells", [176, 185, 206])
def test_two_dense_results_that_agree_by_chance_are_not_trusted(cells):
    """At these sizes the QR algorithm leaves errors of a few times 1e-6."""
    K, M = spectra.cantilever(cells)
    found = dr.spectrum(dr.System.from_matrices(-K, np.ones(2 * cells), mass=M), count=1)
    assert_rightmost(found, -spectra.cantilever_squares(2), 1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_peclet_number_of_a_hundred():
    A, values = spectra.transport(600, 100.0)
    assert_rightmost(dr.spectrum(plant(A), count=4), values, 4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_species_that_react_in_a_fast_stream():
    A, values = spectra.transport(200, 90.0)
    reaction = np.array([[1900.0, -4e5], [1e-3, 1920.0]])
    found = dr.spectrum(plant(sp.csr_array(sp.kronsum(A, reaction))))
    assert_rightmost(found, values[:, None] + np.linalg.eigvals(reaction))


@pytest.mark.slow
def test_convection_diffusion_and_reaction_on_a_square():
    (A, along), (B, across) = spectra.transport(60, 50.0), spectra.transport(50, 20.0)
    found = dr.spectrum(plant(sp.csr_array(sp.kronsum(A, B) + 900 * sp.eye(3000))))
    assert_rightmost(found, 900 + along[:, None] + across)


def beam(comm):
    """The space, stiffness and mass of a steel beam in SI units, and its damping's factors."""
    box = mesh.create_box(comm, [(0, 0, 0), (0.5, 0.1, 0.05)], (10, 2, 2), mesh.CellType.hexahedron)
    V = fem.functionspace(box, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    k = (1.6e11 * shear + 1.2e11 * ufl.div(u) * ufl.div(v)) * ufl.dx
    return V, k, 7850 * ufl.inner(u, v) * ufl.dx, (5.0, 1e-6)


def plate(comm):
    """The same for a Mindlin plate of aluminium, with the deflection and two rotations."""
    sheet = mesh.create_rectangle(comm, [(0, 0), (0.4, 0.3)], (5, 4), mesh.CellType.quadrilateral)
    V = fem.functionspace(sheet, basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(3,)))
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), 2e-3
    a, b = (ufl.as_vector([w[1], w[2]]) for w in (u, v))
    bending = 0.7 * ufl.inner(ufl.sym(ufl.grad(a)), ufl.grad(b)) + 0.3 * ufl.div(a) * ufl.div(b)
    shear = ufl.inner(ufl.grad(u[0]) - a, ufl.grad(v[0]) - b)
    k = 7.7e10 * t**3 / 12 * bending * ufl.dx + 2.2e10 * t * shear * ufl.dx(degree=2)
    return V, k, 2700 * t * (u[0] * v[0] + t**2 / 12 * ufl.inner(a, b)) * ufl.dx, (0.5, 1e-5)


def clamp(V):
    return fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("body", [beam, plate])
def test_a_clamped_body_has_its_modal_eigenvalues(body):
    def reference():
        V, k, m, factors = body(MPI.COMM_SELF)
        K, M = models.matrix(k), models.matrix(m)
        free = np.setdiff1d(np.arange(len(K)), clamp(V).dof_indices()[0])
        return damped(spectra.lowest(K[np.ix_(free, free)], M[np.ix_(free, free)], 6), *factors)

    V, k, m, (alpha, beta) = body(COMM)
    load = ufl.TestFunction(V)[0] * ufl.dx
    system = dr.System.second_order(
        k, [load], [load], mass=m, damping=alpha * m + beta * k, bcs=[clamp(V)]
    )
    assert_rightmost(dr.spectrum(system), once(reference))
