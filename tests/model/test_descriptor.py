"""Plants whose mass is singular or not symmetric, against dense solutions on their states."""

import functools
import math
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_riccati as dr
from support import descriptor, exact, flows, models
from support.common import COMM, ROOT, assert_close, assert_raises_everywhere, data_file, once
from support.dense import Dense, definite, random_problem, rod

core, slow = pytest.mark.core, pytest.mark.slow
MANUAL = ROOT / "docs/cluster.md"

PLANTS = {
    "Stokes": flows.flow,
    "Oseen, enclosed": functools.partial(flows.flow, wind=1.0, ends="enclosed"),
    "Oseen, periodic": functools.partial(flows.flow, wind=1.0, ends="periodic"),
    "P1-P1": functools.partial(flows.flow, degree=1, wind=1.0, stabilised=0.05),
    "P1-P1, enclosed": functools.partial(flows.flow, degree=1, stabilised=0.05, ends="enclosed"),
    "blowing": functools.partial(flows.blowing, balanced=False),
    "blowing, enclosed": functools.partial(flows.blowing, ends="enclosed"),
    "water": flows.water,
    "Boussinesq": flows.boussinesq,
    "Cahn-Hilliard": flows.cahn_hilliard,
    "eddy currents": flows.eddy_currents,
    "SUPG": flows.supg,
}


def dense(model, T, whole_state=False):
    """Return the regular dense problem, the inner product of its states, and that of `start`."""
    M, n = models.matrix(model.mass), len(fem.Function(model.V).x.array)
    B, lift = np.zeros((2, n, len(model.inputs)))
    for j, item in enumerate(model.inputs):
        if isinstance(item, fem.DirichletBC):
            item.set(values := np.zeros(n))
            lift[:, j], model.bcs = values, [*model.bcs, item]
        else:
            B[:, j] = models.vector(item)
    K, C = models.elimination(model), np.array([models.vector(form) for form in model.outputs])
    S = np.linalg.pinv(K.T @ M @ K) @ K.T @ M
    weights = model.control_weight * np.eye(B.shape[1]), np.eye(len(C))
    d = Dense(-models.matrix(model.a), B, C, M, C[:0], *weights, T, M if whole_state else None)
    d = descriptor.on_states(d, K, lift - K @ S @ lift)
    if not d.M.any(axis=0).all():
        d, reduction, *_ = descriptor.regular(d)
        S = reduction @ S
    return d, S @ start(model).x.array


def start(model):
    """A state that meets no constraint."""
    return models.profile(model.V, 9)


def expected(build, nx, T, whole_state=False):
    """Return the leading eigenvalues of P, and the cost and the first control from `start`."""
    d, x = dense(build(models.square(MPI.COMM_SELF, nx)), T, whole_state)
    X, K = exact.Reference(d, exact.Double(0.4)).follow(T, "exact", 1)[T]
    return la.eigvalsh(X + X.T, d.M + d.M.T)[::-1][:2], x @ X @ x, -K @ x


@pytest.mark.slow
@pytest.mark.thinned(5)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("T", [1.0, math.inf])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[core] * (name in ("P1-P1, enclosed", "SUPG"))) for name in PLANTS],
)
def test_each_class_of_plant(name, T):
    nx = 4
    model = PLANTS[name](models.square(COMM, nx))
    values, cost, control = once(lambda: expected(PLANTS[name], nx, T))
    model.horizon = T
    solution = model.problem().solve()
    assert_close(solution.at(T).eigenvalues()[:2], values, 1e-7)
    assert_close(solution.cost(start(model)), cost, 1e-7)
    assert_close(solution.controller()(0.0, start(model)), control, 1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("sparse_only")
@pytest.mark.parametrize("name", [pytest.param("blowing", marks=core), "P1-P1", "Boussinesq"])
def test_kinetic_energy_as_the_cost_survives_a_file(name, folder):
    model = PLANTS[name](models.square(COMM, 5))
    _, cost, control = once(lambda: expected(PLANTS[name], 5, 1.0, whole_state=True))
    problem = model.problem(state_weight=model.mass)
    problem.solve().save(folder / "flow.h5")
    solution = dr.load(folder / "flow.h5", model.system())
    assert_close(solution.controller()(0.0, start(model)), control, 1e-7)
    assert_close(solution.cost(start(model)), cost, 1e-7)


@pytest.mark.slow
@core
@pytest.mark.usefixtures("sparse_only")
def test_gains_are_free_of_divergence_to_rounding():
    model = flows.flow(models.square(COMM, 8), wind=1.0, viscosity=0.02)
    q = ufl.TestFunctions(model.V)[1]
    for gain in model.problem().solve().controller().gain(0.0):
        u = ufl.split(gain)[0]
        missed, terms = (
            fem.assemble_vector(fem.form(q * x * ufl.dx)) for x in (ufl.div(u), u[0].dx(0))
        )
        for vector in missed, terms:
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            vector.scatter_forward()
        largest = [COMM.allreduce(np.abs(x.array).max(), MPI.MAX) for x in (missed, terms)]
        assert largest[0] < 1e-13 * largest[1]


def both_indices(seed, n=14, k=4, r=3):
    """A random plant with equations of index 1 and 2, in which all terms touch all unknowns."""
    random, size = np.random.default_rng(seed), n + k + r
    d = random_problem(seed, size)
    A, M = d.A.copy(), la.block_diag(definite(random, n), np.zeros((k + r,) * 2))
    A[n:, -r:] = A[-r:, n:] = 0.0
    A[-r:, :n] = A[:n, -r:].T * random.uniform(-3, 3, (r, 1))
    d.B[-r:] = 0.0
    order = random.permutation(size)
    square = np.ix_(order, order)
    return d.but(A=A[square], M=M[square], B=d.B[order], C=d.C[:, order], G=d.G[:, order])


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize(
    "scheme", [{}, {"method": "lie", "steps": 4}, {"method": "strang", "steps": 3}], ids=str
)
def test_matrices_in_any_order(scheme):
    d = both_indices(1)
    small, S, *_ = descriptor.regular(d)
    plain = small.without_cross_terms()
    P = plain.splitting(*scheme.values()) if scheme else plain.closed_form()(d.T)
    solution = d.problem().solve(**scheme)
    assert_close(d.M @ solution.at(d.T).to_dense() @ d.M, S.T @ small.M @ P @ small.M @ S, 1e-7)
    assert_close(solution.controller().gain(0.0), small.gain(0.0, P) @ S, 1e-7)


@pytest.mark.slow
@core
def test_a_run_from_an_inconsistent_state_solves_every_equation():
    d, load = both_indices(2), np.sin(np.arange(21.0))
    small, S, Z, lift = descriptor.regular(d.but(B=np.column_stack([d.B, load]), R=np.eye(3)))
    x0, u = np.cos(np.arange(21.0)), np.array([0.3, -0.2, 1.0])
    rest = -la.solve(small.A, small.B @ u)
    end = Z @ (rest + la.expm(la.solve(small.M, small.A)) @ (S @ x0 - rest)) + lift @ u
    run = dr.simulate(d.but(f=load).problem(), x0, lambda t, x: u[:2], steps=150)
    assert_close(run.state, end, 1e-3)
    assert_close(run.outputs[-1], d.C @ run.state, 1e-11)
    assert_close((d.A @ run.state + d.B @ u[:2] + load)[~d.M.any(axis=0)], np.zeros(7), 1e-12, 1.0)


@pytest.mark.parametrize("source", ["constant", "varying"])
@pytest.mark.slow
def test_the_simulated_cost_is_the_least_cost(source):
    d, x0 = both_indices(3), np.cos(np.arange(21.0))
    load = np.sin(np.arange(21.0)) * d.M.any(axis=0)
    problem = d.but(
        f=load if source == "constant" else lambda t: np.cos(3 * t) * load, r=np.ones(3)
    )
    problem = problem.but(G=d.G * d.M.any(axis=0)).problem()
    solution = problem.solve()
    gaps = [
        dr.simulate(problem, x0, solution.controller(), n).cost - solution.cost(x0)
        for n in (30, 60)
    ]
    assert 3 < gaps[0] / gaps[1] < 5
    assert abs(gaps[1]) < 1e-2 * solution.cost(x0)


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("T", [1.0, pytest.param(math.inf, marks=core)])
@pytest.mark.parametrize("weight", [1e22, 1e30])
def test_penalty_rows_are_dirichlet_conditions(weight, T):
    d = rod(40, 0.3, 1.0).but(T=T, G=np.zeros((0, 40)))
    d.A[[0, -1], [0, -1]] -= weight
    d.B[:, 0] = weight * np.eye(40)[0]
    small, S = descriptor.without_rows(d, [0, 39], np.array([[1.0, 0.0], [0.0, 0.0]]))
    gain = small.gain(0.0, small.without_cross_terms().closed_form()(T)) @ S
    assert_close(d.problem().solve().controller().gain(0.0), gain, 1e-7)


def test_a_penalty_row_whose_flux_is_read_stays_in_the_plant():
    d = rod(10, 0.3)
    d.A[0, 0], d.B[0] = -1e22, 0.0
    assert d.system().dofs == 9
    assert d.but(C=1e22 * np.eye(10)[:1]).system().dofs == 10


@pytest.mark.usefixtures("sparse_only")
@pytest.mark.parametrize(
    "poles", [[2 + 3j, 30.0], [2 + 3j, 2 - 3j, 30.0], np.array([1 - 2j])], ids=str
)
def test_complex_poles_may_be_given(poles):
    d = rod(80, 0.05, 1.0)
    assert_close(d.problem().solve(poles=poles).at(1.0).to_dense(), d.closed_form()(1.0), 1e-7)
    assert_raises_everywhere(ValueError, "real part", lambda: d.problem().solve(poles=[-1 + 1j]))


def pendulum():
    """Two masses whose positions a force holds together: index 3."""
    A = np.zeros((5, 5))
    A[:2, 2:4], A[2:4, :2], A[2:4, 4], A[4, :2] = np.eye(2), -np.eye(2), [1, -1], [1, -1]
    return A


def with_entries(*places):
    """Three stable states and two more unknowns, coupled at some places."""
    A = la.block_diag(-np.eye(3), 0, 0)
    A[tuple(zip(*places, strict=True))] = 1.0
    return A


@core
@pytest.mark.parametrize(
    ("A", "states", "match"),
    [
        (pendulum(), 4, "index 3"),
        (with_entries((3, 3)), 3, "pencil .* is singular"),
        (with_entries((3, 3), (0, 4)), 3, "pencil .* is singular"),
        (with_entries((2, 3), (3, 4), (4, 0)), 3, "index above 2"),
        (with_entries((3, 3), (0, 4), (4, 0), (4, 1)), 3, "not the transposes"),
    ],
)
def test_other_structures_are_refused_by_name(A, states, match):
    M = np.diag(1.0 * (np.arange(5) < states))
    ones = np.ones(5)
    assert_raises_everywhere(ValueError, match, lambda: dr.System.from_matrices(A, ones, ones, M))


@pytest.mark.slow
@core
def test_what_a_flow_cannot_do_is_refused():
    def refused(match, model, solve=None, **cost):
        assert_raises_everywhere(
            ValueError, match, lambda: model.problem(**cost).solve(**solve or {})
        )

    domain = models.square(COMM, 3)
    refused(r"inputs\[0\].*as much must leave", flows.blowing(domain, "enclosed", balanced=False))
    model = flows.flow(domain, ends="enclosed")
    refused("stepwise", model, {"method": "lie", "steps": 2, "engine": "stepwise"})
    everything = ufl.inner(*model.a.arguments()) * ufl.dx
    refused("state_weight acts on unknowns that have no mass", model, state_weight=everything)
    model.outputs = [dr.point(model.V.sub(1), (0.3, 0.4))]
    refused(r"outputs\[0\] reads a level", model)
    model = flows.blowing(domain)
    model.outputs = [dr.point(model.V.sub(1), (0.3, 0.4))]
    refused(r"outputs\[0\] would depend on the time derivative", model)


@pytest.mark.exhaustive
@slow
def test_the_field_split_of_the_manual_solves_a_flow_in_three_dimensions():
    def control(**options):
        model = flows.flow(mesh.create_unit_cube(COMM, 4, 4, 4), wind=1.0, ends="enclosed")
        return model.problem().solve(rtol=1e-6, **options).controller()(0.0, start(model))

    direct, names = control(), {}
    exec(re.search(r"### Flows in 3D.*?```python(.*?)```", MANUAL.read_text(), re.DOTALL)[1], names)
    try:
        assert_close(control(petsc_options=names["field_split"]), direct, 1e-5)
    finally:
        for name in names["field_split"]:
            del PETSc.Options("constraint_riccati_")[name]


@pytest.mark.exhaustive
@slow
def test_the_cylinder():
    solution = dr.read_problem(data_file("cylinder.mat"), math.inf).solve()
    assert_close(
        solution.at(math.inf).eigenvalues()[:3], [4898.26295, 3439.176949, 137.162394], 1e-8
    )
