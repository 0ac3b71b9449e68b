import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.transfer.direct import Direct
from support import flows, hard, models, plants
from support.common import COMM, assert_close, assert_raises_everywhere, once
from support.dense import random_problem
from support.plants import Matrices


def assert_each_close(found, expected, rtol=1e-6):
    """Every entry at every frequency must keep the promise."""
    assert found.shape == expected.shape
    assert np.max(np.abs(found - expected) / np.abs(expected)) <= 10 * rtol


@pytest.fixture
def direct_solves(monkeypatch):
    """The frequencies at which iωM − A is factorised."""
    seen, solve = [], Direct.__call__
    monkeypatch.setattr(Direct, "__call__", lambda *given: seen.append(given[1]) or solve(*given))
    return seen


def damper(K, M):
    return 1e-5 * K + sp.diags_array(0.3 * (np.arange(K.shape[0]) == 40))


PLANTS = {
    "heat": (lambda: plants.line(400, inputs=(0.2, 0.5)), np.logspace(-1, 2.5, 80)),
    "transport": (lambda: plants.line(1000, 1e-3, 1.0), np.linspace(0, 60, 80)),
    "string": (
        lambda: plants.string(300, lambda K, M: 0.01 * M + 1e-6 * K),
        np.pi * np.arange(1, 121) / 10,
    ),
    "local damper": (lambda: plants.string(300, damper), np.linspace(0, 30, 100)),
    "undamped": (lambda: plants.string(300, lambda K, M: 0 * K), np.linspace(0.1, 20, 100)),
    "unstable": (lambda: plants.line(400, reaction=45.0), np.logspace(-1, 2.5, 80)),
}


@pytest.mark.core
@pytest.mark.thinned(2)
@pytest.mark.parametrize("name", PLANTS)
def test_many_frequencies_come_from_a_projection(name, direct_solves):
    make, frequencies = PLANTS[name]
    found = dr.frequency_response(make().system(), frequencies)
    assert_each_close(found, once(lambda: make().response(frequencies)))
    assert len(direct_solves) <= 2


@pytest.mark.core
def test_a_response_far_below_rounding_keeps_its_digits(direct_solves):
    plant, frequencies = plants.line(300, inputs=(0.1,), outputs=(0.9,)), np.logspace(0, 4, 12)
    expected = plant.response(frequencies)
    assert np.abs(expected).min() < 1e-12 * np.abs(expected).max()
    assert_each_close(dr.frequency_response(plant.system(), frequencies), expected)
    assert 0 < len(direct_solves) < 6


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.core
@pytest.mark.parametrize(
    "build",
    [
        lambda comm: flows.flow(models.square(comm, 8)),
        lambda comm: flows.flow(models.square(comm, 8), wind=1.0, ends="enclosed"),
        lambda comm: flows.cahn_hilliard(models.square(comm, 16)),
    ],
    ids=["Stokes with a pressure sensor", "enclosed Oseen flow", "index 1"],
)
def test_singular_masses(build):
    frequencies = np.logspace(-1, 3, 40)

    @once
    def expected():
        d = models.dense_problem(build(MPI.COMM_SELF))[0]
        pinned = np.diag(d.M) == 0
        if np.abs(d.A @ pinned).max() < 1e-12:  # the level of the pressure is free
            d.A[np.argmax(pinned), np.argmax(pinned)] = 1.0
        return Matrices.of(d).response(frequencies)

    assert_each_close(dr.frequency_response(build(COMM).system(), frequencies), expected)


@pytest.mark.slow
@pytest.mark.core
def test_a_steel_body_in_si_units_through_its_resonances():
    def forms(comm):
        box = mesh.create_box(
            comm, [(0, 0, 0), (0.5, 0.1, 0.05)], (10, 2, 2), mesh.CellType.hexahedron
        )
        V = fem.functionspace(box, ("Lagrange", 1, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        stress = 1.6e11 * ufl.sym(ufl.grad(u)) + 1.2e11 * ufl.div(u) * ufl.Identity(3)
        K, M = ufl.inner(stress, ufl.grad(v)) * ufl.dx, 7850 * ufl.inner(u, v) * ufl.dx
        root = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, flows.inlet), V)
        return K, M, [models.load(V, seed) for seed in (1, 2, 3)], root

    @once
    def reference():
        K, M, loads, root = forms(MPI.COMM_SELF)
        free = np.setdiff1d(np.arange(297), root.dof_indices()[0])
        K, M = (models.matrix(form)[np.ix_(free, free)] for form in (K, M))
        b, *c = (models.vector(form)[free] for form in loads)
        resonances = np.sort(np.linalg.eigvals(np.linalg.solve(M, K)).real)[:10] ** 0.5
        omega = np.r_[resonances, np.geomspace(100, resonances[-1], 60)]
        q = np.array(
            [np.linalg.solve(K - w * w * M + 1j * w * (2 * M + 1e-8 * K), b) for w in omega]
        )
        return omega, np.stack([q @ c[0], 1j * omega * (q @ c[1])], axis=1)[..., None]

    K, M, (b, on_q, on_v), root = forms(COMM)
    body = dr.System.second_order(K, [b], [on_q], [on_v], M, 2 * M + 1e-8 * K, [root])
    assert_each_close(dr.frequency_response(body, reference[0]), reference[1])


@pytest.mark.core
def test_a_boundary_input_against_the_closed_form():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 150), ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    end = models.dirichlet(V, flows.inlet, 1.0)
    rod = dr.System.from_forms(u.dx(0) * v.dx(0) * ufl.dx, [end], [dr.point(V, [0.5])])
    root = np.sqrt(1j * (frequencies := np.linspace(0, 50, 20)))
    expected = (np.cosh(root / 2) / np.cosh(root))[:, None, None]
    assert_each_close(dr.frequency_response(rod, frequencies), expected)


@pytest.mark.core
def test_a_skew_mass_a_feedthrough_and_frequencies_in_any_order(both_routes):
    d = random_problem(4, n=30).but(D=np.arange(6.0).reshape(3, 2))
    d = d.but(M=d.M + 0.1 * (np.eye(30, k=1) - np.eye(30, k=-1)))
    frequencies = np.array([3.0, -0.5, 0.0, 3.0, 0.5, 40.0])
    found = dr.frequency_response(d.system(), frequencies, rtol=1e-9)
    assert_each_close(found, Matrices.of(d).response(frequencies), 1e-9)
    assert dr.frequency_response(d.system(), []).shape == (0, 3, 2)
    assert_close(dr.frequency_response(d.system(), 3.0), found[:1], 1e-6)


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("kind", hard.KINDS, ids=lambda kind: kind.__name__)
def test_hard_plants_on_a_basis(kind, sparse_only):
    d = kind(np.random.default_rng(1), 90, True)
    rates = np.sort(np.abs(np.linalg.eigvals(np.linalg.solve(d.M, d.A))))
    frequencies = np.geomspace(rates[2] / 3, 3 * rates[45], 30)
    found, expected = (
        dr.frequency_response(d.system(), frequencies),
        Matrices.of(d).response(frequencies),
    )
    sizes = np.abs(expected).max(axis=(1, 2))
    assert np.all(np.abs(found - expected).max(axis=(1, 2)) <= 1e-5 * sizes)


def test_as_many_outputs_as_states():
    plant = plants.line(120)._replace(C=np.eye(120))
    found, expected = dr.frequency_response(plant.system(), [0.0, 7.0]), plant.response([0.0, 7.0])
    assert_each_close(found, expected)


@pytest.mark.core
def test_a_frequency_on_a_pole_is_refused(both_routes):
    insulated = models.standard(models.square(COMM, 5), velocity=0.0).system()
    K = np.diag([2.0, 5.0, 7.0])
    undamped = dr.System.second_order(K, np.ones(3), np.ones(3))
    free = dr.System.second_order(np.array([[1.0, -1], [-1, 1]]) / 3, [1.0, 0], [0, 1.0])
    for system, pole in (insulated, 0.0), (undamped, math.sqrt(5)), (free, 0.0):
        assert_raises_everywhere(
            ValueError,
            f"frequency {pole:g} lies on a pole",
            lambda: dr.frequency_response(system, [1.0, pole]),  # noqa: B023
        )
    near = math.sqrt(5) + 1e-7
    expected = np.sum(1 / (np.diag(K) - near**2)).reshape(1, 1, 1)
    assert_each_close(dr.frequency_response(undamped, [near]), expected)


@pytest.mark.core
def test_what_has_no_response_is_refused():
    d = random_problem(0, n=4)
    system, moving = d.system(), d.but(A=lambda t: (1 + t) * d.A).system()
    for kind, match, call in [
        (ValueError, "varies with time, in A", lambda: dr.frequency_response(moving, [1.0])),
        (ValueError, "varies with time, in A", moving.reduce),
        (ValueError, "needs inputs and outputs", dr.System.from_matrices(d.A, d.B).reduce),
        (ValueError, "complex", lambda: dr.frequency_response(system, [1j])),
        (ValueError, "NaN or Inf", lambda: dr.frequency_response(system, [math.inf])),
        (ValueError, "list of numbers", lambda: dr.frequency_response(system, np.eye(2))),
        (ValueError, "between 0 and 1", lambda: dr.frequency_response(system, [1.0], 2.0)),
        (TypeError, "must be a System", lambda: dr.frequency_response(d.problem(), [1.0])),
    ]:
        assert_raises_everywhere(kind, match, call)
    if COMM.size > 1:
        assert_raises_everywhere(
            ValueError, "differs between", lambda: dr.frequency_response(system, [COMM.rank])
        )
    with_source = d.but(f=lambda t: t * np.ones(4)).system()
    assert_each_close(dr.frequency_response(with_source, [1.0]), Matrices.of(d).response([1.0]))
