import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_riccati as dr
from dolfinx_riccati.stepwise.march import DenseSteps, Stepped
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere, once, rail_file
from support.dense import random_problem, rod
from support.models import heat


def assert_engines_agree(problem, times, rtol=1e-8, **scheme):
    fast, stepped = (problem.solve(rtol=rtol, engine=e, **scheme) for e in ("subspace", "stepwise"))
    scale = max(fast.at(s).norm() for s in (0.0, *times))
    assert isinstance(stepped._inner.evolution, Stepped | DenseSteps)
    assert stepped.error_estimate <= rtol
    assert max(dr.distance(fast.at(s), stepped.at(s)) for s in times) <= 10 * rtol * scale


@pytest.mark.parametrize(("method", "shift"), [("lie", 1.0), ("strang", 0.0)])
def test_agrees_with_the_fast_path_on_heat(method, shift):
    assert_engines_agree(heat(16), (0.25, 0.6, 1.0), method=method, steps=4, shift=shift)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("method", "steps"), [("lie", 9), ("strang", 3)])
@pytest.mark.exhaustive
def test_agrees_with_the_fast_path_on_rail(method, steps):
    assert_engines_agree(
        dr.read_problem(rail_file(371), 4500.0), (1500.0, 4500.0), method=method, steps=steps
    )


@pytest.mark.parametrize("plant", [{"reaction": 14.0}, {"diffusion": 0.05, "speed": 1.0}], ids=str)
@pytest.mark.usefixtures("both_routes")
def test_agrees_with_the_fast_path_on_unstable_and_transporting_plants(plant):
    assert_engines_agree(rod(16, **plant).problem(), (1.0,), rtol=1e-6, method="lie", steps=3)


@pytest.mark.slow
@pytest.mark.heavy
def test_solves_per_step_do_not_grow_with_the_mesh():
    PETSc.Log.begin()
    event, counts = PETSc.Log.Event("RiccatiSolve"), []
    for nx in 32, 128:
        marks = []
        heat(nx).solve(
            "lie",
            8,
            1e-6,
            engine="stepwise",
            progress=lambda _, m=marks: m.append(event.getPerfInfo()["count"]),
        )
        counts.append(marks[7] - marks[3])
    assert 0 < counts[1] <= 1.2 * counts[0]


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.heavy
def test_rank_stays_bounded_over_a_thousand_steps():
    solution = heat(16).solve("lie", 1000, 1e-6, engine="stepwise")
    ranks = [basis.size for basis, _ in solution._inner.evolution.factors]
    assert max(ranks[500:]) <= max(ranks[:500]) <= 14
    assert dr.distance(solution.at(1.0), heat(16).solve("lie", 1000).at(1.0)) < 1e-5


def varying(names):
    """Data that are not symmetric in time, and whose A(t) and A(s) do not commute."""
    d, e = random_problem(11, n=4, p=2, q=1), random_problem(12, n=4, p=2, q=1)
    changes = {
        "A": lambda t: d.A + t**2 * e.A.T,
        "B": lambda t: d.B + np.sin(2 * t) * e.B,
        "C": lambda t: d.C + np.exp(-2 * t) * e.C,
        "R": lambda t: d.R + 3 * t * e.R,
        "W": lambda t: d.W + 3 * t**2 * e.W,
    }
    return d.but(**{name: changes[name] for name in names})


@pytest.mark.slow
@pytest.mark.thinned(5)
@pytest.mark.parametrize(
    ("names", "method", "order", "engine"),
    [
        ("BRW", "strang", 2, "auto"),
        ("BRW", "lie", 1, "auto"),
        ("ABCRW", "strang", 2, "stepwise"),
        ("ABCRW", "strang", 2, "auto"),
        ("C", "lie", 1, "stepwise"),
    ],
)
@pytest.mark.usefixtures("both_routes")
def test_order_with_data_that_vary(names, method, order, engine):
    dense = varying(names)
    exact, errors = dense.integrate(), []
    for steps in 8, 16:
        solution = dense.problem().solve(method, steps, rtol=1e-6, engine=engine)
        errors.append(dense.norm(solution.at(1.0).to_dense() - exact(1.0)[0]))
    assert isinstance(solution._inner.evolution, Stepped | DenseSteps) == (engine == "stepwise")
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)
    tolerance = 2 / 16**order
    assert_close(solution.at(0.3).to_dense(), exact(0.3)[0], tolerance)
    assert_close(solution.controller().gain(0.2), dense.gain(0.2, exact(0.8)[0]), tolerance)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_engines_agree_when_the_inputs_and_weights_vary():
    assert_engines_agree(varying("BRW").problem(), (0.3, 1.0), method="strang", steps=4)


@pytest.mark.slow
@pytest.mark.usefixtures("both_routes")
def test_forms_follow_the_time_constant_and_restore_it():
    def build(comm):
        model = models.standard(models.square(comm, 2), diffusion=0.05)
        t, (u, v) = fem.Constant(model.V.mesh, 7.0), model.a.arguments()[::-1]
        model.a += t * u.dx(0) * v * ufl.dx
        model.inputs[0] = (1 + t) * model.inputs[0]
        model.outputs[0] = (2 - t * t) * model.outputs[0]
        return model, t

    model, t = build(COMM)
    solution = dr.RiccatiProblem(model.system(time=t), 1.0).solve("strang", 3)
    cost = solution.cost(models.profile(model.V, 9))
    assert t.value == 7.0

    @once
    def expected():
        serial, clock = build(models.MPI.COMM_SELF)

        def frozen(t):
            clock.value = t
            return models.dense_problem(serial)[0]

        dense = frozen(0.0).but(**{name: lambda t, n=name: getattr(frozen(t), n) for name in "ABC"})
        solution = dense.problem(dense.system(comm=models.MPI.COMM_SELF)).solve("strang", 3)
        return solution.cost(models.profile(serial.V, 9).x.array)

    assert_close(cost, expected, 1e-7)


def test_unsupported_combinations_say_what_to_use():
    fixed = random_problem(0, n=3)
    heavy = fixed.but(M=lambda t: fixed.M)
    for match, call in [
        ("strang", lambda: fixed.problem().solve(engine="stepwise")),
        ("constant, symmetric", lambda: heavy.problem().solve("lie", 2, engine="stepwise")),
        ("finite horizon", lambda: varying("B").but(T=np.inf).problem()),
        ("subspace", lambda: fixed.but(Q=np.eye(3)).problem().solve("lie", 2, engine="stepwise")),
    ]:
        assert_raises_everywhere(ValueError, match, call)
