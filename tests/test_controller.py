import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close
from support.dense import random_problem, rod


@pytest.mark.core
def test_gain_runs_on_the_plants_clock():
    dense = rod(40, diffusion=0.1, speed=1.0).but(T=2.0, R=np.array([[2.0, 0.5], [0.5, 1.0]]))
    controller, exact, x = dense.problem().solve().controller(), dense.closed_form(), np.ones(40)
    times = [0.0, 0.37, 1.5, 1.99, 1.99999, 2.0, 0.9]
    expected = np.array([dense.gain(t, exact(2.0 - t)) for t in times])
    assert_close([controller.gain(t) for t in times], expected, 1e-7)
    assert_close([controller(t, x) for t in times], -expected @ x, 1e-7)
    assert not controller.feedforward(0.3).any()


@pytest.mark.core
def test_a_call_takes_one_reduction_and_no_sparse_product():
    PETSc.Log.begin()
    problem = models.heat(16)
    controller, x = problem.solve().controller(), fem.Function(problem.system.function_space)
    events = [PETSc.Log.Event(name) for name in ("RiccatiReduce", "MatMult", "RiccatiSolve")]
    controller(0.0, x)
    before = np.array([event.getPerfInfo()["count"] for event in events])
    for t in np.linspace(0.1, 0.9, 10):
        controller(t, x)
    assert (np.array([event.getPerfInfo()["count"] for event in events]) - before).tolist() == [
        10,
        0,
        0,
    ]


REFERENCES = {
    "constant": np.array([1.0, -2.0, 0.5]),
    "smooth": lambda t: np.array([np.sin(9 * t), t**2, 1.0]),
    "step and kink": lambda t: np.array([1.0 * (t > 0.3), abs(t - 0.6), 0.0]),
}


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.usefixtures("both_routes")
def test_tracking_agrees_with_an_ode_solve(name):
    d, x = (
        random_problem(8, n=12).but(r=REFERENCES[name], f=np.cos(np.arange(12))),
        np.linspace(-1, 1, 12),
    )
    solution, exact = d.problem().solve(), d.integrate()
    assert_close(solution.cost(x), d.least_cost(x), 1e-7)
    times, controller = (0.0, 0.25, 0.3, 0.61, 0.99), solution.controller()
    forward = [-np.linalg.solve(d.R, d.B.T @ np.linalg.solve(d.M, exact(1 - t)[1])) for t in times]
    assert_close([controller.feedforward(t) for t in times], forward, 1e-7)
    assert_close(controller(0.25, x), forward[1] - d.gain(0.25, exact(0.75)[0]) @ x, 1e-7)


def test_hold_a_region_at_60_while_the_wall_is_at_20():
    model = models.standard(models.square(COMM, 6), velocity=0.0)
    V, v = model.V, ufl.TestFunction(model.V)
    right = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.5, 2.0, 0.0) * v * ufl.dx
    wall = models.dirichlet(V, lambda x: np.isclose(x[0], 0), 20.0)
    system = dr.System.from_forms(model.a, [right], [right], bcs=[wall], source=models.load(V, 4))
    problem = dr.RiccatiProblem(system, 2.0, control_weight=1e-6, reference=lambda t: 60.0)
    x0 = fem.Function(V)
    x0.x.array[:] = 20.0
    solution = problem.solve()
    controller = solution.controller()
    run = dr.simulate(problem, x0, controller, steps=20)
    assert_close(run.outputs[[0, 10], 0], [20.0, 60.0], 1e-4)
    assert_close(run.state.x.array[wall.dof_indices()[0]], 20 + 0 * wall.dof_indices()[0], 1e-12)
    feedback = COMM.allreduce(
        fem.assemble_scalar(fem.form(controller.gain(0.5)[0] * run.state * ufl.dx))
    )
    assert_close(
        controller(0.5, run.state), controller.feedforward(0.5) - feedback, 1e-10, feedback
    )


@pytest.mark.slow
@pytest.mark.usefixtures("both_routes")
def test_engines_agree_on_sources_wall_values_and_references():
    model = models.standard(models.square(COMM, 3), diffusion=0.3)
    model.bcs = [models.dirichlet(model.V, lambda x: np.isclose(x[1], 0), 3.0)]
    t, x0 = fem.Constant(model.V.mesh, 0.0), models.profile(model.V, 9)
    system = model.system(time=t, source=(1 + t) * models.load(model.V, 1))
    problem = dr.RiccatiProblem(system, 1.0, [models.load(model.V, 7)], reference=lambda t: [t])
    fast, stepped = (problem.solve("strang", 3, engine=e) for e in ("subspace", "stepwise"))
    assert_close(stepped.cost(x0), fast.cost(x0), 1e-7)
    assert_close(stepped.controller()(1 / 3, x0), fast.controller()(1 / 3, x0), 1e-7)
    fine = problem.solve("strang", 40)
    assert_close(dr.simulate(problem, x0, fine.controller(), 40).cost, fine.cost(x0), 3e-3)


@pytest.mark.slow
@pytest.mark.thinned(5)
@pytest.mark.parametrize("kind", ["linear", "steps", "irregular", "source and target"])
def test_known_data_from_a_table_of_samples(kind, both_routes):
    knots = np.linspace(0, 1, 25) ** (1.5 if kind == "irregular" else 1)
    values, d = 293 + np.sin(6 * knots), random_problem(4, n=4)

    def table(t):
        return (
            values[knots.searchsorted(t, "right") - 1]
            if kind == "steps"
            else np.interp(t, knots, values)
        )

    d = d.but(r=lambda t: np.array([table(t), 1.0, 293 - table(t)]))
    if kind == "source and target":
        d = d.but(f=lambda t: table(t) * d.B[:, 0], Q=d.M, target=lambda t: np.full(4, table(t)))
    solution, exact, x = d.problem().solve(), d.integrate(knots[1:-1]), np.ones(4)
    assert solution._inner.evolution.projected.trajectory._shared is not None
    found = [solution.controller().feedforward(t) for t in (0.0, 0.41, 0.9)]
    assert_close(found, [d.feedforward(t, exact(1 - t)[1]) for t in (0.0, 0.41, 0.9)], 1e-7)
    P, q, c = exact(1.0)
    assert_close(solution.cost(x), x @ d.M @ P @ d.M @ x + 2 * q @ x + c, 1e-7)
