"""Plants that change with time, against dense solutions of the differential equation."""

import functools
import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.dense import collocation
from dolfinx_riccati.model import tabulation
from support import descriptor, filters, hard, models, moving, varying
from support.common import COMM, assert_close, assert_raises_everywhere, once
from support.dense import random_problem, rod

SMALL, RODS = varying.small(), varying.rods(30)
core, slow, heavy = pytest.mark.core, pytest.mark.slow, pytest.mark.heavy
exhaustive = pytest.mark.exhaustive


@pytest.fixture(autouse=True)
def few_probes(request, monkeypatch):
    """Only a pulse needs them all, and on three ranks they would take most of the time."""
    if "pulse" not in request.node.name:
        monkeypatch.setattr(tabulation, "_PROBES", (8, 8))


@functools.cache
def exact(family, name):
    d, breaks = (SMALL if family == "small" else RODS)[name]
    return d.integrate(breaks, 1e-12)


def check(family, name, solution, rtol):
    d = (SMALL if family == "small" else RODS)[name][0]
    errors = varying.errors(d, exact(family, name), solution, np.sin(np.arange(d.G.shape[1]) + 1.0))
    assert max(errors.values()) <= 10 * rtol, errors
    assert solution.error_estimate <= rtol


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("rtol", [pytest.param(1e-4, marks=heavy), 1e-9])
@pytest.mark.parametrize("name", SMALL)
def test_a_small_plant_meets_the_tolerance(name, rtol):
    check("small", name, SMALL[name][0].problem().solve(rtol=rtol), rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        *(pytest.param(name, 1e-4, marks=core) for name in ("turning", "switch", "mass")),
        *(pytest.param(name, 1e-4, marks=exhaustive) for name in ("fast", "front")),
        *(
            pytest.param(name, 1e-9, marks=exhaustive)
            for name in ("turning", "switch", "mass", "front")
        ),
    ],
)
def test_a_basis_meets_the_tolerance(name, rtol, sparse_only):
    check("rods", name, RODS[name][0].problem().solve(rtol=rtol), rtol)


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("everything", marks=core), "whole state"])
def test_a_solution_survives_a_file(name, folder, sparse_only):
    d = RODS[name][0]
    problem = d.problem()
    problem.solve(rtol=1e-4).save(folder / "varying.npz")
    check("rods", name, dr.load(folder / "varying.npz", problem.system), 1e-4)


def test_a_file_is_refused_for_a_plant_that_differs_between_its_fingerprints(folder):
    d = SMALL["turning"][0]
    d.problem().solve().save(folder / "varying.npz")
    other = d.but(A=lambda t: (1 + t * (t - 0.375) * (t - 1)) * d.A(t))
    with pytest.raises(ValueError, match="varies with time in another way"):
        dr.load(folder / "varying.npz", other.system())


@pytest.mark.slow
def test_steps_that_do_not_fit_in_memory_are_taken_again(monkeypatch):
    monkeypatch.setattr(collocation, "_KEPT_NUMBERS", 1)
    monkeypatch.setattr(collocation, "_LEAST_KEPT", 3)
    solution = SMALL["table"][0].problem().solve()
    assert not solution._inner.evolution.projected.trajectory.whole
    check("small", "table", solution, 1e-8)


@pytest.mark.slow
@heavy
@pytest.mark.parametrize("seed", [2162, 2173, pytest.param(2161, marks=exhaustive)])
def test_hard_plants(seed):
    case = moving.case(seed)
    report = hard.trial(case, once(case.references), COMM)
    assert report.verdict == "right", f"{case}: {report}"


@slow
@heavy
def test_a_plant_with_penalties_is_solved_on_a_basis_while_it_varies():
    case = moving.case(2110)
    report = hard.trial(case, once(case.references), COMM)
    assert report.verdict == "right", f"{case}: {report}"
    assert report.basis_size < 40


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lie", "strang"])
def test_a_splitting_gives_what_the_stepwise_engine_gives(method, sparse_only):
    problem = RODS["everything"][0].problem()
    ours, theirs = (problem.solve(method, 3, 1e-7, engine=e) for e in ("auto", "stepwise"))
    assert ours._inner.task.interpolation is not None
    for s in 0.5, 1.0:
        assert dr.distance(ours.at(s), theirs.at(s)) <= 1e-6 * theirs.at(1.0).norm()
        assert_close(ours.controller().gain(1 - s), theirs.controller().gain(1 - s), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
@heavy
def test_a_splitting_sees_what_one_step_between_its_usual_samples_adds(sparse_only):
    d = rod(30)
    brief = np.eye(1, 30, 3)
    problem = d.but(C=lambda t: d.C + brief * (0.56 < t < 0.59)).problem()
    ours, theirs = (problem.solve("lie", 32, 1e-7, engine=e) for e in ("auto", "stepwise"))
    for s in 14 / 32, 15 / 32:
        assert dr.distance(ours.at(s), theirs.at(s)) <= 1e-6 * theirs.at(s).norm()


def test_noise_is_refused_but_a_splitting_still_takes_it(monkeypatch):
    monkeypatch.setattr(tabulation, "MAX_EVALUATIONS", 100)
    monkeypatch.setattr(tabulation, "_FOR_A_SPLITTING", 50)
    d = random_problem(0, n=3)
    problem = d.but(A=lambda t: (1 + 1e-3 * np.sin(1e15 * t)) * d.A).problem()
    assert_raises_everywhere(dr.ConvergenceError, "A is too rough", problem.solve)
    assert_close(problem.solve("strang", 2).at(1.0).to_dense(), d.splitting("strang", 2), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("index", [descriptor.index_1, descriptor.index_2])
@pytest.mark.parametrize("name", [pytest.param("turning", marks=core), "mass"])
def test_a_singular_mass(index, name, sparse_only):
    """The rates of index 1, and with them its equations without mass, vary too."""
    d = random_problem(1, n=5).but(M=np.diag(np.arange(1.0, 6)))
    d = varying.cases(d, np.eye(5, k=1))[name][0].but(r=None)
    d = d.but(M=lambda t: np.diag(np.arange(1.0, 6) + t)) if name == "mass" else d

    def written(t):
        frozen = {key: value(t) for key, value in vars(d).items() if callable(value)}
        return index(np.random.default_rng(0), d.but(**frozen))

    first, Z = written(0.0)
    varies = (
        {"M": lambda t: written(t)[0].M} if name == "mass" else {"A": lambda t: written(t)[0].A}
    )
    problem, x0 = first.but(**varies).problem(), np.ones(5)
    solution, (P, _, _) = problem.solve(rtol=1e-6), d.integrate()(0.6)
    assert_close(solution.controller().gain(0.4) @ Z, d.gain(0.4, P), 1e-5)
    run = dr.simulate(problem, Z @ x0, solution.controller(), 12)
    assert_close(run.cost, d.least_cost(x0), 5e-3)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", [False, pytest.param(True, marks=heavy)], ids=["low rank", "full rank"]
)
def test_a_filter_for_a_plant_that_varies(noise, folder, sparse_only):
    d, (moved, _) = SMALL["everything"][0], SMALL["mass"]
    system, start = d.but(M=moved.M, f=None, D=None).system(), np.ones((1, 6))
    V, N = (lambda t: (1 + t) * np.eye(2)), (lambda t: (2 - t) * np.eye(3))
    Q = (lambda t: t * d.M) if noise else None
    problem = dr.KalmanProblem(system, 1.0, lambda t: d.B(2 * t), V, d.C, N, Q, start)
    problem.solve(rtol=1e-6).save(folder / "filter.npz")
    estimator = dr.load(folder / "filter.npz", system)
    S = filters.covariance(
        d.A, moved.M, lambda t: d.B(2 * t), V, d.C, N, start.T @ start, 1, Q or 0
    )
    for t in 0.3, 1.0:
        assert_close(estimator.gain(t), S(t) @ d.C(t).T @ la.inv(N(t)), 1e-5)
        if not noise:
            assert_close(estimator.covariance(t).to_dense(), S(t), 1e-5)


def burgers(comm):
    """Return a plant along a stored trajectory, with a boundary input, and its `update`."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 16), ("Lagrange", 1))
    state, v, x = fem.Function(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
    residual = (0.1 * state.dx(0) * v.dx(0) + state * state.dx(0) * v) * ufl.dx

    def update(t):
        state.x.array[:] = np.interp(t, [0, 0.25, 0.5, 1], [0, 2, 1, 3]) * np.sin(3 * x) + 1

    heater = models.dirichlet(V, lambda p: p[0] < 1e-9, 1.0)
    return models.Model(V, ufl.derivative(residual, state), [heater], [v * ufl.dx]), update, x


@pytest.mark.slow
@core
def test_a_nonlinear_residual_along_a_stored_trajectory(sparse_only):
    model, update, _ = burgers(COMM)
    mass = ufl.TrialFunction(model.V) * ufl.TestFunction(model.V) * ufl.dx
    problem = dr.RiccatiProblem(model.system(update=update), state_weight=mass)
    found = problem.solve(rtol=1e-6).cost(models.profile(model.V, 0))

    @once
    def expected():
        model, update, x = burgers(MPI.COMM_SELF)
        form, c = fem.form(-model.a), models.vector(model.outputs[0])[None]
        M = models.matrix(ufl.TrialFunction(model.V) * ufl.TestFunction(model.V) * ufl.dx)
        d = random_problem(0, 17, 1, 1).but(
            M=M, C=c, Q=M, B=0 * c.T, G=c[:0], R=np.eye(1), W=np.eye(1)
        )

        @functools.lru_cache(1)
        def frozen(t):
            update(t)
            full = d.but(A=fem.assemble_matrix(form).to_dense())
            return descriptor.without_rows(full, [np.argmin(x)], np.eye(1))

        free, S = frozen(0.0)
        P = free.but(A=lambda t: frozen(t)[0].A, B=lambda t: frozen(t)[0].B).integrate(
            (0.25, 0.5), 1e-9
        )
        moments = free.M @ S @ models.profile(model.V, 0).x.array
        return moments @ P(1.0)[0] @ moments

    assert_close(found, expected, 1e-5)


@pytest.mark.slow
def test_a_short_burst_in_a_form_is_found_between_the_probes():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("Lagrange", 1))
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    burst = ufl.conditional(ufl.And(t > 0.3001, t < 0.3011), 1e3, 0.0)
    system = dr.System.from_forms(burst * u * v * ufl.dx, [], time=t)
    x0 = fem.Function(V)
    x0.x.array[:] = 1.0
    cost = dr.RiccatiProblem(system, terminal=[v * ufl.dx]).solve().cost(x0)
    assert_close(cost, np.exp(-2.0), 1e-7)


@pytest.mark.slow
def test_a_mass_from_a_form_and_what_it_cannot_meet():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 8), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    t, ports = fem.Constant(V.mesh, 0.0), ([models.dirichlet(V, value=1.0)], [x * v * ufl.dx])
    a, slope, x0 = u.dx(0) * v.dx(0) * ufl.dx, fem.Constant(V.mesh, 0.0), models.profile(V, 0)
    heavy = dr.System.from_forms(a, *ports, (1 + t + slope * t * x) * u * v * ufl.dx, time=t)
    # On the clock τ = log(1 + t), the plant is constant.
    light, weight = dr.System.from_forms(a, *ports), lambda tau: np.exp(tau)
    expected = dr.RiccatiProblem(light, np.log(2), None, weight, weight).solve().cost(x0)
    assert_close(dr.RiccatiProblem(heavy).solve().cost(x0), expected, 1e-7)
    slope.value = 1.0
    assert_raises_everywhere(ValueError, "time derivative", dr.RiccatiProblem(heavy).solve)


def test_data_that_keep_a_memory_are_refused_at_once():
    d, calls = random_problem(0, n=3), itertools.count(1)
    problem = d.but(A=lambda t: next(calls) * d.A).problem()
    assert_raises_everywhere(dr.ConvergenceError, "other values for the same t", problem.solve)
    assert next(calls) < 30


@pytest.mark.slow
@core
def test_equations_without_mass_may_gain_entries():
    def A(t):
        return (
            -np.eye(4)
            + np.eye(4, k=1)
            + np.eye(4, k=-1) * [1, 0, 1, 0]
            + t * np.eye(4, k=2) * [0, 0, 0, 1]
        )

    def regular(t):
        x, w = [0, 2], [1, 3]
        return A(t)[x][:, x] - A(t)[x][:, w] @ la.solve(A(t)[w][:, w], A(t)[w][:, x])

    system = dr.System.from_matrices(A, [0, 0, 1.0, 0], [1.0, 0, 0, 0], np.diag([1.0, 0, 1, 0]))
    d = random_problem(0, 2, 1, 1, 0).but(
        A=regular, M=np.eye(2), B=np.eye(2, 1, -1), C=np.eye(1, 2)
    )
    expected = d.but(R=np.eye(1), W=np.eye(1)).least_cost(np.ones(2))
    assert_close(dr.RiccatiProblem(system).solve(rtol=1e-5).cost(np.ones(4)), expected, 1e-4)


@slow
@heavy
@pytest.mark.exhaustive
def test_steps_that_drown_in_rounding_are_refused_for_that():
    given = moving.case(2150).written()[0]
    with pytest.raises(dr.ConvergenceError, match=r"after rounding errors above 1e-03 in \d+ of"):
        given.problem(given.system(comm=COMM)).solve()
