import math

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.eigen import rightmost
from support import models
from support.common import COMM, assert_raises_everywhere, data_file


@pytest.fixture(params=["dense", "search"])
def route(request, monkeypatch):
    if request.param == "search":
        monkeypatch.setattr(rightmost, "_DENSE", 0)


def rod(n, velocity=0.0):
    """Central differences for u'' − velocity u' on (0, 1), and their eigenvalues."""
    low, high = (n + 1) ** 2 + np.array([0.5, -0.5]) * velocity * (n + 1)
    A = sp.diags([low, -(low + high), high], [-1, 0, 1], shape=(n, n), format="csr")
    waves = np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    return A, 2 * np.sqrt(low * high) * waves - (low + high)


def turning(value):
    return sp.csr_array([[value.real, value.imag], [-value.imag, value.real]])


def plant(A, mass=None):
    return dr.System.from_matrices(A, np.ones(A.shape[0]), mass=mass)


def check(found, everything, count=6, rtol=1e-7, atol=0.0):
    everything = np.asarray(everything, complex)
    expected = everything[np.lexsort((-everything.imag, -everything.real.round(9)))][:count]
    assert found.dtype == complex
    assert np.all(np.diff(found.real) <= 0)
    assert all(np.array_equal(found, other) for other in COMM.allgather(found))
    np.testing.assert_allclose(found.real, expected.real, rtol, atol + rtol * abs(found.imag).max())
    np.testing.assert_allclose(np.sort(abs(found)), np.sort(abs(expected)), rtol, atol)


@pytest.mark.parametrize("velocity", [0.0, 15.0])
@pytest.mark.parametrize("shift", [0.0, 300.0, -1e6])
def test_a_rod_has_its_known_eigenvalues(route, velocity, shift):
    A, values = rod(80, velocity)
    check(dr.spectrum(plant(A + shift * sp.eye(80))), values + shift)


@pytest.mark.slow
@pytest.mark.core
def test_a_fast_unstable_oscillation_is_found_beside_slow_diffusion():
    A, values = rod(2000)
    A = sp.block_diag([A, turning(0.5 + 1e4j)], "lil")
    A[:2000, 2000] = 1.0
    check(dr.spectrum(plant(A.tocsr())), [*values, 0.5 + 1e4j, 0.5 - 1e4j], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [1e-3 + 1e2j, 1e-3 + 1e6j, 1e9 + 1e9j, -20 + 3e3j, 1e7 + 0j])
def test_no_place_hides_a_mode(hidden):
    A, values = rod(1500, 5.0)
    A = sp.block_diag([A, turning(hidden)], "csr")
    check(dr.spectrum(plant(A)), [*values, hidden, hidden.conjugate()])


def test_repeated_eigenvalues_are_repeated(route):
    A, values = rod(30, 3.0)
    check(dr.spectrum(plant(sp.block_diag([A] * 4)), count=9), np.tile(values, 4), 9)


@pytest.mark.parametrize("rate", [0.0, -2.0])
def test_one_eigenvalue_may_fill_a_large_space(rate):
    check(dr.spectrum(plant(rate * sp.eye(900, format="csr"))), np.full(900, rate))


def test_a_periodic_plant_has_a_zero_and_double_eigenvalues(route):
    n = 90
    A = n**2 * scipy.linalg.circulant(np.r_[-2.0, 1.0, np.zeros(n - 3), 1.0])
    check(dr.spectrum(plant(A)), -((2 * n * np.sin(np.pi * np.arange(n) / n)) ** 2), atol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_tiny_plant_gives_all_that_it_has(route, n):
    A = np.random.default_rng(n).standard_normal((n, n))
    check(dr.spectrum(plant(A)), np.linalg.eigvals(A))


@pytest.mark.parametrize("rate", [1e-9, 1e9])
def test_units_do_not_matter(route, rate):
    A, values = rod(80, 8.0)
    units = sp.diags(10 ** np.random.default_rng(0).uniform(-6, 6, 80))
    check(dr.spectrum(plant(rate * units @ A @ units, units @ units)) / rate, values)


def test_a_penalty_does_not_blur_the_slow_modes(route):
    A = rod(80, 4.0)[0].toarray()
    values = np.linalg.eigvals(A[1:-1, 1:-1])
    A[0, 0] = A[-1, -1] = -1e20
    check(dr.spectrum(plant(A)), values)


@pytest.mark.slow
def test_a_steel_bar_in_si_units(route):
    n, density, modulus, damping = 40, 7850.0, 2.1e11, 1e-6
    L, values = rod(n)
    A = sp.bmat([[None, sp.eye(n)], [modulus * L, damping * modulus * L]])
    M = sp.block_diag([sp.eye(n), density * sp.eye(n)])
    roots = [np.roots([1, damping * w, w]) for w in -values * modulus / density]
    check(dr.spectrum(plant(A, M)), np.ravel(roots))


@pytest.mark.parametrize(
    "velocity", [40.0, *(pytest.param(v, marks=pytest.mark.slow) for v in (70.0, 150.0))]
)
@pytest.mark.exhaustive
def test_far_from_normal_the_values_are_right_or_refused(route, velocity):
    A, values = rod(100, velocity)
    try:
        found = dr.spectrum(plant(A))
    except dr.ConvergenceError:
        assert velocity > 40
    else:
        check(found, values, rtol=1e-5)


@pytest.mark.thinned(5)
@pytest.mark.slow
@pytest.mark.parametrize("velocity", [30.0, 55.0, 62.0, 68.0])
@pytest.mark.parametrize("frequency", [1e3, 5e4])
@pytest.mark.exhaustive
def test_a_sensitive_unstable_mode_is_never_overlooked(route, velocity, frequency):
    (slow, values), (wave, rates) = rod(120, 3.0), rod(60, velocity)
    shift = 1 - rates.max() + 1j * frequency
    A = sp.block_diag([slow, sp.kron(wave, sp.eye(2)) + sp.kron(sp.eye(60), turning(shift))])
    try:
        found = dr.spectrum(plant(A))
    except dr.ConvergenceError:
        assert velocity > 30
    else:
        check(found, [*values, *(rates + shift), *(rates + shift).conj()], rtol=1e-6)


@pytest.mark.slow
def test_a_search_that_cannot_end_is_refused(monkeypatch):
    monkeypatch.setattr(rightmost, "_MAX_POLES", 4)
    A = sp.block_diag([turning(-1 + 1j * k) for k in range(1, 301)], "csr")
    assert_raises_everywhere(dr.ConvergenceError, "not established", lambda: dr.spectrum(plant(A)))


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("horizon", [0.1, math.inf])
def test_a_closed_loop_with_feedthrough(route, horizon):
    n, random = 60, np.random.default_rng(1)
    M = sp.diags([1 / 6, 2 / 3, 1 / 6], [-1, 0, 1], shape=(n, n)).toarray()
    A = rod(n, 4.0)[0].toarray() + 25 * M
    B, C = random.standard_normal((n, 2)), random.standard_normal((2, n))
    system = dr.System.from_matrices(A, B, C, M, feedthrough=[[0.3, 0.0], [0.1, 0.2]])
    controller = dr.RiccatiProblem(system, horizon).solve().controller()
    K = controller.gain(0.0)
    check(dr.spectrum(system, controller), scipy.linalg.eigvals(A - B @ K, M))
    other = dr.System.from_matrices(0.9 * A, 2 * B, C, 1.1 * M)
    check(dr.spectrum(other, controller), scipy.linalg.eigvals(0.9 * A - 2 * B @ K, 1.1 * M))


def test_a_plant_that_varies_is_frozen_at_the_start():
    A, values = rod(20)
    system = dr.System.from_matrices(lambda t: (1 + t) * A, np.ones(20), np.ones(20))
    dr.simulate(dr.RiccatiProblem(system, 1.0), np.ones(20), steps=2)
    check(dr.spectrum(system), values)


@pytest.mark.slow
def test_a_loop_through_a_boundary_input_decays_at_its_rightmost_eigenvalue():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 24), ("Lagrange", 1))
    u, v, x0 = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    x0.x.array[:] = 1.0
    end = models.dirichlet(V, lambda x: x[0] < 1e-9, 1.0)
    design, other = (
        dr.System.from_forms(
            u.dx(0) * v.dx(0) * ufl.dx,
            [end],
            [v * ufl.dx],
            mass=(1 + fem.Constant(V.mesh, slope) * ufl.SpatialCoordinate(V.mesh)[0])
            * u
            * v
            * ufl.dx,
        )
        for slope in (0.0, 0.5)
    )
    controller = dr.RiccatiProblem(design, math.inf).solve().controller()
    for system in design, other:
        run = dr.simulate(dr.RiccatiProblem(system, 1.5), x0, controller, steps=150)
        rate = math.log(run.outputs[-1, 0] / run.outputs[-2, 0]) / run.times[1]
        assert dr.spectrum(system, controller, 1)[0] == pytest.approx(rate, rel=2e-4)


def test_a_mass_that_is_not_symmetric(route):
    A = rod(50, 4.0)[0].toarray()
    M = sp.diags([0.25, 0.7, 0.05], [-1, 0, 1], shape=A.shape).toarray()
    system = dr.System.from_matrices(A, np.ones(50), np.ones(50), M)
    controller = dr.RiccatiProblem(system, math.inf).solve().controller()
    check(dr.spectrum(system), scipy.linalg.eigvals(A, M))
    check(dr.spectrum(system, controller), scipy.linalg.eigvals(A - controller.gain(0.0), M))


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, 2])
def test_a_singular_mass_gives_the_finite_eigenvalues(route, index):
    random, A = np.random.default_rng(2), rod(50, 4.0)[0].toarray()
    G = 50 * random.standard_normal((50, 5))
    A, M = np.block([[A, G], [-G.T, (index - 2) * np.eye(5)]]), np.diag([1.0] * 50 + [0.0] * 5)
    B = M @ random.standard_normal((55, 1))
    system = dr.System.from_matrices(A, B, 30 * B.T, M)
    controller = dr.RiccatiProblem(system, math.inf).solve().controller()
    for law, K in (None, 0 * B.T), (controller, controller.gain(0.0)):
        values = scipy.linalg.eigvals(A - B @ K, M)
        check(dr.spectrum(system, law), values[abs(values) < 1e7])


def flow_space(domain, degree, velocities, pressures):
    cell = domain.basix_cell()
    parts = [
        basix.ufl.element("Lagrange", cell, degree, shape=velocities),
        basix.ufl.element("Lagrange", cell, degree - 1, shape=pressures),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    return ufl.TrialFunctions(W), ufl.TestFunctions(W), [models.dirichlet(W.sub(0))]


@pytest.mark.slow
def test_the_first_stokes_eigenvalue():
    (u, p), (v, q), bcs = flow_space(models.square(COMM, 20), 2, (2,), None)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    system = dr.System.from_forms(a, [v[0] * ufl.dx], mass=ufl.inner(u, v) * ufl.dx, bcs=bcs)
    assert dr.spectrum(system, count=1)[0] == pytest.approx(-52.344691168, rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("cells", [24, 100])
def test_orszags_eigenvalue_of_poiseuille_flow(cells):
    domain = mesh.create_interval(COMM, cells, [-1.0, 1.0])
    (w, p), (z, q), bcs = flow_space(domain, 8, (4,), (2,))
    y, i = ufl.SpatialCoordinate(domain)[0], ufl.as_matrix([[0, -1], [1, 0]])
    u, v, r, s = (ufl.as_vector([f[k], f[k + 1]]) for f in (w, z) for k in (0, 2))
    a = (
        (ufl.dot(w.dx(0), z.dx(0)) + ufl.dot(w, z)) / 10_000
        + (1 - y**2) * (ufl.dot(i * u, r) + ufl.dot(i * v, s))
        - 2 * y * ufl.dot(v, r)
        - ufl.dot(p, i * r + s.dx(0))
        - ufl.dot(q, i * u + v.dx(0))
    ) * ufl.dx
    system = dr.System.from_forms(a, [z[0] * ufl.dx], mass=ufl.dot(w, z) * ufl.dx, bcs=bcs)
    expected = [0.00373967 + 0.23752649j, 0.00373967 - 0.23752649j]
    np.testing.assert_allclose(dr.spectrum(system, count=2), expected, rtol=0, atol=2e-8)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_cylinder_wake_is_unstable_and_its_loop_is_stable():
    problem = dr.read_problem(data_file("cylinder.mat"), math.inf)
    found = dr.spectrum(problem.system)
    np.testing.assert_allclose(found[:2], 1.85221418 + np.array([1j, -1j]) * 17.0277706, 1e-8)
    assert found[2].real < 0
    assert dr.spectrum(problem.system, problem.solve().controller(), 2)[0].real < 0


def test_bad_arguments_are_refused_on_every_rank():
    system, small = plant(rod(9)[0]), dr.System.from_matrices([[0.0]], [1.0], [1.0])
    controller = dr.RiccatiProblem(small, 1.0).solve().controller()
    for kind, match, arguments in [
        (TypeError, "system must", [np.eye(2)]),
        (TypeError, "controller must", [system, lambda t, x: 0.0]),
        (TypeError, "count must", [system, None, 2.0]),
        (ValueError, "count must", [system, None, COMM.rank]),
        (ValueError, "does not fit", [system, controller]),
    ]:
        assert_raises_everywhere(kind, match, lambda given=arguments: dr.spectrum(*given))
