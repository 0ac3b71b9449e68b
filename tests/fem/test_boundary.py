"""Boundary values as inputs and as known data, and targets on a mesh."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere, once
from support.dense import Dense

core = pytest.mark.core


def side(axis, where):
    return lambda x: np.isclose(x[axis], where)


def shaped(V, where, profile):
    values = fem.Function(V)
    values.interpolate(profile)
    return models.dirichlet(V, where, values)


def plate(comm, nx=4):
    """Two inputs that share a corner, one of which also shares its side with a wall at 2."""
    model = models.standard(models.square(comm, nx), diffusion=0.2)
    V, (v, u) = model.V, model.a.arguments()
    model.bcs = [models.dirichlet(V, side(0, 0), 2.0)]
    model.inputs = [
        shaped(V, side(0, 0), lambda x: 1 + x[1]),
        shaped(V, side(1, 0), lambda x: np.cos(x[0])),
        model.inputs[0],
    ]
    return model, u * v * ufl.dx


def dense_plate(model, weight, T, wall=lambda t: 2.0):
    """Return the problem for z = x_I + M_II⁻¹ M_IB x_B, and the map from a state to z.

    Its outputs are the plant's and a factor of the weight, and the wall enters their reference.
    """
    M, A, n = models.matrix(weight), -models.matrix(model.a), len(models.matrix(weight))
    g = np.zeros((n, len(model.inputs) + 1))
    fixed = set()
    for column, item in zip(g.T, [*model.inputs, *model.bcs], strict=True):
        if isinstance(item, fem.DirichletBC):
            values = np.zeros(n)
            item.set(values)
            column[:], fixed = values, fixed | set(item.dof_indices()[0])
    g[model.bcs[0].dof_indices()[0], -1] = 1.0
    K = np.delete(np.eye(n), sorted(fixed), axis=1)
    to_z = la.solve(K.T @ M @ K, K.T @ M)
    g -= K @ to_z @ g
    B = K.T @ A @ g[:, :-1]
    B[:, 2] = K.T @ models.vector(model.inputs[2])
    C = np.vstack([models.vector(model.outputs[0]), la.cholesky(M)])
    d = Dense(K.T @ A @ K, B, C @ K, K.T @ M @ K, K[:0], 0.1 * np.eye(3), np.eye(n + 1), T)
    target = np.r_[0.0, C[1:] @ models.profile(model.V, 5).x.array]
    r, f = lambda t: target - wall(t) * C @ g[:, -1], lambda t: wall(t) * K.T @ A @ g[:, -1]
    return d.but(D=C @ g[:, :-1], r=r, f=f), to_z


@pytest.mark.slow
@core
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("wall", ["constant", "time", "update"])
@pytest.mark.thinned(3)
def test_agrees_with_a_dense_solution(wall):
    values = {"constant": lambda t: 2.0, "time": lambda t: t, "update": lambda t: abs(1 - 3 * t)}[
        wall
    ]
    (model, weight), clock = plate(COMM), {}
    if wall != "constant":
        level = fem.Constant(model.V.mesh, 7.0)
        model.bcs = [models.dirichlet(model.V, side(0, 0), level)]
        clock = (
            {"time": level} if wall == "time" else {"update": lambda t: level.value.fill(values(t))}
        )
    x0, target = (models.profile(model.V, seed) for seed in (9, 5))
    problem = dr.RiccatiProblem(
        model.system(**clock), control_weight=0.1, state_weight=weight, target=target
    )
    solution = problem.solve()

    @once
    def expected():
        serial, weight = plate(MPI.COMM_SELF)
        d, to_z = dense_plate(serial, weight, 1.0, values)
        z, exact = to_z @ models.profile(serial.V, 9).x.array, d.integrate()
        controls = [
            d.feedforward(t, exact(1 - t)[1]) - d.gain(t, exact(1 - t)[0]) @ z for t in (0, 0.6)
        ]
        return d.least_cost(z), controls

    assert_close(solution.cost(x0), expected[0], 1e-7)
    assert_close([solution.controller()(t, x0) for t in (0, 0.6)], expected[1], 1e-7)


@pytest.mark.slow
def test_the_simulation_shows_the_boundary_value_and_its_cost_is_least():
    model, weight = plate(COMM)
    x0, corner = models.profile(model.V, 9), dr.point(model.V, (0.0, 0.0))
    model.outputs = [corner]
    problem = dr.RiccatiProblem(
        model.system(), 0.5, None, 0.1, state_weight=weight, terminal_weight=weight, target=1.0
    )
    solution, seen = problem.solve(), []
    controller, least = solution.controller(), solution.cost(x0)

    def observer(t, x):
        seen.append(COMM.allreduce(corner.load @ x.x.array[: len(corner.load)]))

    run = dr.simulate(problem, x0, controller, 40, observer=observer)
    assert_close(run.outputs[:, 0], 2 + run.controls[:, 0] + run.controls[:, 1], 1e-12)
    assert_close(seen, run.outputs[:, 0], 1e-12)
    error = dr.simulate(problem, x0, controller, 160).cost - least
    assert abs(error) < min(abs(run.cost - least) / 8, 1e-3 * least)
    wrapped = dr.simulate(problem, x0, lambda t, x: controller(t, x), 40)
    assert_close(wrapped.controls, run.controls, 1e-9)
    for nudge in 0.2, -0.2:
        assert (
            dr.simulate(problem, x0, lambda t, x, d=nudge: controller(t, x) + d, 40).cost > run.cost
        )


def heated(nx, penalty=None):
    """Return the least cost and a later control, for a square with one heated side."""
    V = fem.functionspace(models.square(COMM, nx), ("Lagrange", 1))
    u, v, x0, shape = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    x0.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    shape.interpolate(lambda x: np.sin(np.pi * x[1]) * (x[0] < 1e-9))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if penalty is None:
        system = dr.System.from_forms(a, [models.dirichlet(V, value=shape)])
    else:
        g = fem.Constant(V.mesh, penalty)
        system = dr.System.from_forms(a + g * u * v * ufl.ds, [g * shape * v * ufl.ds])
    problem = dr.RiccatiProblem(system, math.inf, None, 1e-2, state_weight=u * v * ufl.dx)
    solution = problem.solve(rtol=1e-10)
    run = dr.simulate(problem, x0, solution.controller(), 20, duration=0.05)
    return np.array([solution.cost(x0), run.controls[-1, 0]])


@pytest.mark.slow
def test_a_boundary_input_is_the_limit_of_a_penalty():
    limit = heated(6)
    gaps = np.array([heated(6, penalty) / limit - 1 for penalty in (1e3, 1e4, 1e5, 1e6)])
    assert_close(gaps[:-1] / gaps[1:], np.full((3, 2), 10.0), 0.05)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_boundary_input_converges_with_the_mesh():
    steps = np.diff([heated(nx) for nx in (8, 16, 32, 64)], axis=0)
    assert_close(np.log2(steps[1] / steps[2]), [2.0, 2.0], 0.05)


@pytest.mark.slow
@core
def test_one_component_of_a_periodic_field():
    V = fem.functionspace(models.square(COMM, 4), ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    system = dr.System.from_forms(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + u[0] * v[0]) * ufl.dx,
        [models.dirichlet(V.sub(1), side(1, 1), 3.0)],
        [v[0] * ufl.dx, v[1] * ufl.dx, dr.point(V.sub(1), (1.0, 0.5))],
        bcs=[models.dirichlet(V.sub(1), side(1, 0), 1.0)],
        constraints=dr.periodic(V, axes=(0,)),
    )
    problem = dr.RiccatiProblem(system, math.inf, None, 1.0, [0, 1, 0], reference=5.0)
    run = dr.simulate(problem, fem.Function(V), problem.solve().controller(), 40, duration=8.0)
    # The steady profile is linear, with the mean (1 + 3u)/2, and u minimises (mean − 5)² + u².
    control = 1.5 * 4.5 / (1.5**2 + 1)
    assert system.dofs == 4 * 5 + 4 * 3
    assert_close(run.controls[-1], [control], 1e-7)
    assert_close(run.outputs[-1], [0.0, *[0.5 + 1.5 * control] * 2], 1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("sparse_only")
def test_both_engines_take_a_boundary_input_on_a_plant_that_varies():
    model, _ = plate(COMM, 3)
    t, x0 = fem.Constant(model.V.mesh, 0.0), models.profile(model.V, 9)
    costs = [
        model.problem().solve("strang", 2, engine=e).cost(x0) for e in ("subspace", "stepwise")
    ]
    assert_close(*costs, 1e-7)
    model.a = (1 + t) * model.a
    problem = dr.RiccatiProblem(model.system(time=t), 0.1)
    solution = problem.solve("strang", 8, 1e-5)
    assert_close(dr.simulate(problem, x0, solution.controller(), 24).cost, solution.cost(x0), 5e-3)


@pytest.mark.slow
def test_every_way_to_give_a_target_or_a_state():
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    model = models.standard(models.square(COMM, 2), basix.ufl.mixed_element(parts))
    V, (v, u), t = model.V, model.a.arguments(), fem.Constant(model.V.mesh, 3.0)
    x, system, x0 = ufl.SpatialCoordinate(V.mesh), model.system(time=t), models.profile(V, 9)

    def state(time):
        function = fem.Function(V)
        function.sub(0).interpolate(lambda x: np.array([time * x[0], 0 * x[0]]))
        function.sub(1).interpolate(lambda x: 2 + 0 * x[0])
        return function

    def solve(target):
        weight = ufl.inner(u, v) * ufl.dx
        return dr.RiccatiProblem(system, state_weight=weight, target=target).solve()

    solution = solve(ufl.as_vector([t * x[0], 0, 2]))
    assert_close(solution.cost(x0), solve(state).cost(x0), 1e-9)
    assert_close(solve(state(0.5)).cost(x0), solve(ufl.as_vector([x[0] / 2, 0, 2])).cost(x0), 1e-9)
    whole = np.concatenate(COMM.allgather(x0.x.petsc_vec.array))
    assert_close(solution.cost([x0, whole]), [solution.cost(x0)] * 2, 1e-9)
    assert_close(solution.controller()(0.3, whole), solution.controller()(0.3, x0), 1e-14)


@core
def test_a_function_may_be_given_as_its_own_array():
    model = models.standard(models.square(COMM, 6))
    solution, x0 = model.problem().solve(), models.profile(model.V, 9)
    assert_close(solution.cost(x0.x.array), solution.cost(x0), 1e-14)
    assert_raises_everywhere(ValueError, "shape", lambda: solution.cost(np.ones(1000)))


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_a_target_in_kelvin_does_not_cancel(folder, moving):
    def cost(base):
        model, weight = plate(COMM, 3)
        V, t = model.V, fem.Constant(model.V.mesh, 0.0)
        model.bcs = [models.dirichlet(V, side(0, 0), base)]
        model.inputs, model.outputs = [model.inputs[0], model.inputs[2]], []
        x0, wave = fem.Function(V), ufl.sin(ufl.SpatialCoordinate(V.mesh)[0] + (t if moving else 1))
        x0.x.array[:], system = base, model.system(time=t if moving else None)
        problem = dr.RiccatiProblem(
            system, state_weight=weight, terminal_weight=weight, target=base + 1e-3 * wave
        )
        problem.solve().save(folder / "kelvin.npz")
        return dr.load(folder / "kelvin.npz", system).cost(x0)

    assert_close(cost(293.15), cost(0.0), 1e-7)


def test_an_update_must_always_set_the_same_coefficients():
    model = models.standard(models.square(COMM, 2))
    levels = [fem.Constant(model.V.mesh, 0.0) for _ in range(2)]
    model.inputs[0] = (1 + levels[1]) * model.inputs[0]
    model.bcs = [models.dirichlet(model.V, side(0, 0), levels[0])]
    system = model.system(update=lambda t: levels[t > 0.5].value.fill(t))
    assert_raises_everywhere(
        ValueError, "same coefficients", lambda: dr.RiccatiProblem(system).solve()
    )
