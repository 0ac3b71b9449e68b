"""Every public argument, with every kind of object that a DOLFINx user holds."""

import functools
import math
import warnings

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere
from support.dense import random_problem


@functools.cache
def holdings():
    V = fem.functionspace(domain := models.square(COMM, 2), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), models.profile(V, 1)
    a, t = u * v * ufl.dx, fem.Constant(domain, 0.5)
    matrix = fem.petsc.assemble_matrix(fem.form(a))
    matrix.assemble()
    return {
        "function": f,
        "constant": t,
        "expression": 1 + ufl.sin(t),
        "field expression": 2 * f,
        "coordinate": ufl.SpatialCoordinate(domain),
        "test function": v,
        "list of functions": [f, f],
        "linear form": v * ufl.dx,
        "bilinear form": a,
        "compiled form": fem.form(a),
        "space": V,
        "mesh": domain,
        "measure": ufl.dx,
        "tags": mesh.meshtags(domain, 2, np.zeros(0, np.int32), 1),
        "condition": models.dirichlet(V, lambda x: np.isclose(x[0], 0), 1.0),
        "point": dr.point(V, (0.3, 0.3)),
        "periodic": dr.periodic(V),
        "vector": f.x,
        "Vec": f.x.petsc_vec,
        "Mat": matrix,
        "MatrixCSR": fem.assemble_matrix(fem.form(a)),
    }


def calls():
    """Return each function with valid arguments, and the kinds that work for each argument."""
    held = holdings()
    a, b, f, V = (held[name] for name in ("bilinear form", "linear form", "function", "space"))
    system = dr.System.from_forms(a, [b], [b])
    problem, one = dr.RiccatiProblem(system), np.ones(9)
    solution, controller = problem.solve(), problem.solve().controller()
    number, signal, load = "constant", "constant, expression", "linear form, point"
    return [
        (
            dr.System.from_forms,
            {"a": a, "inputs": [b]},
            {"a": "bilinear form", "mass": "bilinear form", "outputs": load}
            | {"inputs": f"{load}, condition", "feedthrough": "", "update": ""}
            | {"source": load, "bcs": "condition", "constraints": "periodic", "time": number}
            | {"entity_maps": ""},
        ),
        (
            dr.System.from_matrices,
            {"A": -np.eye(9), "B": one},
            {"A": "Mat", "B": "Mat, Vec", "C": "Mat, Vec", "mass": "Mat", "source": "Vec"}
            | {"comm": "", "feedthrough": ""},
        ),
        (
            dr.RiccatiProblem,
            {"system": system},
            {"system": "", "horizon": number, "terminal": f"{load}, Mat, Vec"}
            | dict.fromkeys(["control_weight", "output_weight", "reference"], signal)
            | dict.fromkeys(["state_weight", "terminal_weight"], "bilinear form, Mat"),
        ),
        (
            dr.RiccatiProblem,
            {"system": system, "state_weight": 1e3 * a, "control_weight": 1e3},
            {"cross_weight": f"{load}, Vec", "target": f"function, {signal}, field expression"},
        ),
        (
            problem.solve,
            {"method": "lie", "steps": 2},
            dict.fromkeys(["rtol", "shift", "poles"], number)
            | dict.fromkeys(["method", "steps", "engine", "progress", "max_basis"], "")
            | dict.fromkeys(["petsc_options", "petsc_options_prefix"], ""),
        ),
        (solution.at, {}, {"s": number}),
        (solution.cost, {}, {"x0": "function, list of functions"}),
        (solution.save, {}, {"path": ""}),
        (solution.export, {"path": "", "times": 0.0}, {"path": ""}),
        (solution.at(1.0).apply, {}, {"x": "function"}),
        (controller, {"t": 0.0, "x": f}, {"t": number, "x": "function"}),
        (controller.gain, {}, {"t": number}),
        (controller.feedforward, {}, {"t": number}),
        (
            dr.simulate,
            {"problem": problem, "x0": f, "steps": 1},
            {"x0": "function", "duration": number}
            | dict.fromkeys(["problem", "controller", "steps", "file", "observer"], "")
            | {"petsc_options": ""},
        ),
        (dr.distance, {"first": solution.at(1.0)}, {"second": ""}),
        (dr.load, {"path": "", "system": system}, {"path": "", "system": ""}),
        (dr.read_problem, {"path": "", "horizon": 1.0}, {"path": "", "names": "", "comm": ""}),
        (dr.point, {"V": V, "x": (0.3, 0.3)}, {"V": "space", "x": "", "weight": number}),
        (dr.periodic, {"V": V}, {"V": "space", "axes": ""}),
    ]


@pytest.mark.slow
def test_an_object_works_or_is_refused_at_once():
    faults = []
    for function, valid, arguments in calls():
        for argument, works in arguments.items():
            for kind, value in holdings().items():
                try:
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore", UserWarning)
                        function(**valid | {argument: value})
                    outcome = "works"
                except Exception as error:
                    outcome = type(error).__name__
                    # The right kind of object may still have the wrong shape or arity.
                    if isinstance(error, ValueError) and any(
                        map(str(error).count, ("shape", "arity"))
                    ):
                        outcome = "TypeError"
                if outcome != ("works" if kind in works.split(", ") else "TypeError"):
                    faults.append(f"{function} with a {kind} as {argument}: {outcome}")
    assert not faults, "\n".join(faults)


@pytest.mark.core
def test_expressions_follow_the_time_and_other_constants_stay():
    model = models.standard(models.square(COMM, 2))
    t, c = fem.Constant(model.V.mesh, 7.0), fem.Constant(model.V.mesh, 2.0)
    system, x0 = model.system(time=t), models.profile(model.V, 9)
    written = dr.RiccatiProblem(
        system,
        control_weight=[c * (1 + t), c],
        output_weight=lambda _: ufl.as_vector([t]),
        reference=ufl.conditional(t > 0.5, ufl.sin(c * t), 1.0),
    )
    c.value = 100.0
    plain = dr.RiccatiProblem(
        system,
        control_weight=lambda t: np.diag([2 + 2 * t, 2]),
        output_weight=lambda t: t,
        reference=lambda t: math.sin(2 * t) if t > 0.5 else 1.0,
    )
    assert_close(written.solve("strang", 7).cost(x0), plain.solve("strang", 7).cost(x0), 1e-12)
    assert t.value == 7.0
    constant = dr.RiccatiProblem(system, math.inf, control_weight=c / 100).solve()
    assert_close(constant.cost(x0), dr.RiccatiProblem(system, math.inf).solve().cost(x0), 1e-12)


@pytest.mark.core
def test_dirichlet_dofs_may_be_unsorted_and_repeated():
    model = models.standard(models.square(COMM, 5))
    sides = [fem.locate_dofs_geometrical(model.V, lambda x, i=i: x[i] < 1e-9) for i in (1, 0, 1)]
    model.bcs = [fem.dirichletbc(3.0, np.concatenate(sides)[::-1].copy(), model.V)]
    found, x0 = model.problem(), models.profile(model.V, 9)
    model.bcs = [fem.dirichletbc(3.0, np.unique(np.concatenate(sides)), model.V)]
    assert found.system.dofs == 25
    assert_close(found.solve().cost(x0), model.problem().solve().cost(x0), 1e-12)


def test_a_run_may_end_before_the_horizon():
    problem, x0 = random_problem(0, n=4).problem(), np.ones(4)
    controller = problem.solve().controller()
    whole, half = (dr.simulate(problem, x0, controller, 10 * n, duration=n / 2) for n in (2, 1))
    assert_close(half.controls, whole.controls[:11], 1e-12)
    assert half.cost < dr.simulate(problem, x0, controller, 11, duration=0.55).cost < whole.cost
    assert_raises_everywhere(
        ValueError, "outside the horizon", lambda: dr.simulate(problem, x0, duration=1.1)
    )


@pytest.mark.usefixtures("sparse_only")
def test_a_failure_inside_slepc_is_a_convergence_error():
    A = scipy.sparse.diags([-3e4, -1.0, 3e4], [-1, 0, 1], (30, 30))
    system = dr.System.from_matrices(lambda t: A * (1 + 1e-9 * t), np.ones(30), np.ones(30))
    problem = dr.RiccatiProblem(system, terminal=np.ones(30))
    assert_raises_everywhere(
        dr.ConvergenceError, "Try", lambda: problem.solve("lie", 1, engine="stepwise")
    )


def test_each_object_says_what_it_is():
    problem = random_problem(0, n=4).problem()
    solution = problem.solve("lie", 3)
    for value, words in [
        (problem.system, "<System with 4 unknowns, 2 inputs and 3 outputs>"),
        (problem, "<RiccatiProblem with horizon 1, weighing outputs of <System"),
        (solution, "<Solution over the horizon 1, lie with 3 steps, error estimate"),
        (solution.at(1.0), "<Operator of rank 4"),
        (solution.controller(), "<Controller for 2 inputs"),
        (dr.simulate(problem, np.ones(4), steps=2), "<Run of 2 steps to t = 1, with cost"),
    ]:
        assert repr(value).startswith(words)
