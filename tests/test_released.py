"""A fixed program against the whole released interface. Add to it, but never change a line."""

import math

import numpy as np
import pytest
import scipy.io
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.controller import Controller
from dolfinx_riccati.errors import ConvergenceError
from dolfinx_riccati.examples.convergence import Study
from dolfinx_riccati.operator import Operator
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.simulation import Run
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.system import System
from support import models
from support.common import COMM, COMMAND, assert_close, once, run


@pytest.mark.core
def test_a_program_with_matrices(folder):
    system = System.from_matrices([[0.0]], [1.0], [1.0], [[1.0]], COMM, [0.0])
    named = System.from_matrices(A=[[0.0]], B=[1.0], C=[1.0], mass=None, comm=COMM, source=None)
    assert (system.dofs, system.comm.size, named.function_space) == (1, COMM.size, None)
    problem = RiccatiProblem(system, 2.0, None, 1.0, 1.0, None, None, 0.0)
    assert (problem.system, problem.horizon) == (system, 2.0)
    solution = problem.solve("exact", None, 1e-8, 0.0, "auto", {}, "riccati_", False, max_basis=9)
    assert isinstance(solution, Solution)
    assert (solution.horizon, solution.error_estimate <= 1e-8) == (2.0, True)
    P, controller, value = solution.at(s=2.0), solution.controller(), math.tanh(2.0)
    assert isinstance(P, Operator) and isinstance(controller, Controller)
    found = [P.norm(), P.eigenvalues()[0], P.to_dense()[0, 0], P.apply(x=[1.0])[0]]
    found += [solution.cost(x0=[1.0]), controller.gain(t=0.0)[0, 0], -controller(t=0.0, x=[1.0])[0]]
    assert_close(found, [value] * 7, 1e-8)
    assert (P.rank, abs(P.eigenfunctions()[0][0]), controller.feedforward(t=0.0)[0]) == (1, 1, 0)
    assert_close(dr.distance(first=P, second=solution.at(0.0)), value, 1e-8)
    solution.save(path=folder / "solution.npz")
    assert_close(dr.load(path=folder / "solution.npz", system=named).cost([1.0]), value, 1e-8)

    seen = []
    result = dr.simulate(problem, [1.0], controller, 50, observer=lambda t, x: seen.append(t))
    assert isinstance(result, Run) and seen == result.times.tolist()
    assert result.outputs.shape == result.controls.shape == (51, 1)
    assert_close([result.cost, result.state[0]], [value, 1 / math.cosh(2.0)], 1e-3)

    stepped = problem.solve(
        method="strang",
        steps=40,
        rtol=1e-6,
        shift=0.1,
        engine="stepwise",
        petsc_options={"pc_type": "lu"},
        petsc_options_prefix="mine_",
        progress=seen.append,
        poles=[3.0],
    )
    assert_close(stepped.at(2.0).norm(), value, 1e-3)
    endless = RiccatiProblem(
        system=system,
        horizon=math.inf,
        terminal=None,
        control_weight=2.0,
        output_weight=1.0,
        state_weight=[[1.0]],
        terminal_weight=None,
        reference=None,
    )
    law = endless.solve().controller()
    result = dr.simulate(
        problem=endless, x0=[1.0], controller=law, steps=50, duration=1.0, petsc_options=None
    )
    assert_close(result.state[0], math.exp(-1), 1e-3)
    with pytest.raises(ConvergenceError) as caught:
        problem.solve(rtol=1e-17)
    assert isinstance(caught.value, RuntimeError) and ConvergenceError is dr.ConvergenceError

    once(lambda: scipy.io.savemat(folder / "model.mat", {"F": 0.0, "B": 1.0, "C": 1.0}))
    read = dr.read_problem(
        folder / "model.mat",
        2.0,
        control_weight=1.0,
        output_weight=1.0,
        names={"A": "F"},
        comm=COMM,
    )
    assert_close(read.solve().cost([1.0]), value, 1e-8)


def test_a_program_with_forms(folder):
    V = fem.functionspace(mesh.create_unit_square(COMM, 3, 3), ("Lagrange", 1))
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    a, m, b = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, v * ufl.dx
    by_map = dr.periodic(
        V=V, indicator=lambda x: np.isclose(x[0], 1), relation=lambda x: [x[0] - 1, x[1], x[2]]
    )
    system = System.from_forms(a, [b], [b], m, [], dr.periodic(V, (0,)), t, None)
    named = System.from_forms(
        a=a, inputs=[b], outputs=[b], mass=m, bcs=(), constraints=by_map, time=t, source=None
    )
    assert system.dofs == named.dofs == 12 and system.function_space is V
    x0 = fem.Function(V)
    x0.x.array[:] = 1.0
    terminal = [dr.point(V, (0.5, 0.5), 1e-9), dr.point(V=V, x=(0.2, 0.5), weight=1e-9)]
    problem = RiccatiProblem(system, 2.0, terminal)
    with pytest.warns(UserWarning, match="time= has no effect"):
        solution = problem.solve()
    assert_close(solution.cost(x0), math.tanh(2.0), 1e-8)
    assert isinstance(solution.controller().gain(0.0)[0], fem.Function)
    solution.export(folder / "gains.pvd", [0.0], 1)
    solution.export(path=folder / "named.pvd", times=[0.0], eigenfunctions=0)
    dr.simulate(problem, x0, None, 2, file=folder / "run.pvd")
    assert len(list(folder.glob("*.pvd"))) == 3


def test_a_program_with_sensors(folder):
    system = System.from_matrices([[0.0]], [1.0], [1.0], comm=COMM)
    problem = RiccatiProblem(system, math.inf)
    solution = problem.solve(start=problem.solve())
    kalman = dr.KalmanProblem(
        system=system,
        horizon=math.inf,
        disturbances=[1.0],
        disturbance_intensity=4.0,
        sensors=[1.0],
        sensor_intensity=1.0,
        state_noise=None,
        initial=None,
    )
    kalman.solve(rtol=1e-8).save(path=folder / "filter.npz")
    estimator = dr.load(folder / "filter.npz", system)
    assert_close([estimator.gain(t=0.0)[0, 0], estimator.covariance(t=0.0).norm()], [2, 2], 1e-7)
    small = dr.lqg(solution=solution, estimator=estimator).reduce(order=1)
    assert isinstance(small, dr.ReducedController) and small.order == 1
    found = [small.A.item(), (small.C @ small.B).item(), small.rightmost_eigenvalue.real]
    assert_close(found, [-3, -2, -1], 1e-7)
    small.save(path=folder / "small.npz")
    assert {"A", "B", "C", "D", "y0", "u0", "dt"} <= set(np.load(folder / "small.npz"))
    seen, law = [], small.sampled(dt=0.1)
    result = dr.simulate(
        problem,
        [1.0],
        law,
        10,
        duration=1.0,
        callback=lambda t, x: seen.append(t),
        sample_time=0.1,
        noise=1,
    )
    assert result.readings.shape == (len(seen), 1)


def test_a_program_with_a_set_point():
    system = System.from_matrices([[-1.0]], [1.0], [1.0], comm=COMM)
    problem = RiccatiProblem(system, math.inf, reference=2.0, control_target="steady")
    more = {"drifts": [1.0], "drift_intensity": 4.0, "cross_intensity": 0.0}
    solution, estimator = problem.solve(), dr.KalmanProblem(system, **more).solve()
    assert_close(estimator.drift_gain(t=0.0), [[2.0]], 1e-7)
    assert estimator.drift_covariance(t=0.0).shape == (1, 1)
    assert solution.controller(limits=(0.0, 1.0))(0.0, [0.0]) == 1.0
    digital = dr.lqg(solution, estimator, limits=(0.0, 5.0)).reduce(sample_time=0.1, delay=0)
    assert_close(digital.start(estimate=None)(y=[2.0], set_point=None), [2.0], 1e-7)
    result = dr.simulate(problem, [0.0], digital, duration=30.0, set_point=3.0)
    assert_close(result.outputs[-1], [3.0], 1e-6)


@pytest.mark.slow
def test_a_program_with_a_worst_case():
    system = System.from_matrices([[0.0]], [1.0], [1.0], comm=COMM)
    problem = RiccatiProblem(system, math.inf, disturbances="inputs", gamma=2.0)
    assert_close(problem.least_gamma(rtol=1e-4), 1.0, 1e-3)
    assert_close(problem.solve().cost([1.0]), 2 / math.sqrt(3), 1e-7)
    shaped = dr.loop_shaping(system, before=1.0, after=1.0, order=None, sample_time=None, slack=1.1)
    assert math.sqrt(2) <= shaped.gamma <= 1.15 * math.sqrt(2)


@pytest.mark.slow
def test_a_program_with_a_mesh_study():
    def build(domain):
        return models.standard(domain).problem()

    first = models.square(COMM)
    study = dr.refine(
        build=build, mesh=first, tolerance=0.05, tags=(), max_dofs=9999, progress=None
    )
    assert isinstance(study, dr.MeshStudy) and study.tags == ()
    assert study.system.function_space.mesh is study.mesh and study.solution.horizon > 0
    assert study.dofs[-1] == study.system.dofs and study.errors[-1] == study.error_estimate < 0.05


@pytest.mark.slow
def test_a_program_with_the_examples(folder):
    problem = dr.examples.periodic_heat(4, COMM, horizon=1.0)
    x0 = fem.Function(problem.system.function_space)
    dr.examples.plot_heat(problem, problem.solve(), x0, folder / "heat.png")
    study = dr.examples.convergence_study(8, 4, "lie", COMM, None)
    assert isinstance(study, Study) and len(study.errors) == 4
    assert list(study.eigenvalue_errors) == [4, 8] and "coupled" in study.orders()
    once(lambda: study.write(folder))
    assert (folder / "errors.csv").exists() and (folder / "heat.png").exists()


@pytest.mark.slow
@pytest.mark.launcher
def test_the_flags_of_the_command(folder):
    matrices = {"a": 0.0, "b": 1.0, "c": 1.0, "m": 1.0, "g": 0.0, "d": 0.0}
    scipy.io.savemat(folder / "model.mat", matrices)
    shared = "--method lie --steps 2 --rtol 1e-6 --max-basis 50 --output out --json"
    names = "--A a --B b --C c --mass m --G g --D d"
    for line in [
        f"heat --nx 4 --horizon 1 {shared}",
        f"solve model.mat --horizon 1 {names} --R 1 --W 1 --samples 2 {shared}",
        "solve model.mat --horizon inf --G none --control-weight 1 --output-weight 1 --json",
        "convergence --max-nx 4 --max-steps 2 --method strang --output out --json",
    ]:
        assert run(0, *COMMAND, *line.split(), cwd=folder).stdout.startswith("{")
