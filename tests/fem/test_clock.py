"""Uniform states of an insulated rod obey scalar equations, whose solutions are known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.fem.clock import Clock
from support.common import COMM, assert_close

V = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
a, mass, mean = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx, v * ufl.dx
t, zero, one = fem.Constant(V.mesh, 0.0), fem.Function(V), fem.Function(V)
one.x.array[:] = 1.0
START, WIDTH = 0.6113, 1 / 2000
window = fem.Constant(V.mesh, np.array([START, START + WIDTH]))
during = ufl.And(t >= window[0], t < window[1])
#: Its integral is 1.
pulse = ufl.conditional(during, 1 / WIDTH, 0.0)
s = ufl.variable(t)

PULSES = {
    "vector constant": pulse * x,
    "variable": ufl.replace(pulse, {t: s}) * x,
    "derivative": ufl.diff(x * ufl.max_value(ufl.min_value(s, window[1]), window[0]), s),
    "tensor": ufl.dot(ufl.conditional(during, window, 2 * window), ufl.as_vector([x, 1])),
    "beside a large entry": ufl.dot(ufl.as_vector([1e15 * t, pulse]), ufl.as_vector([x, x])),
    "overflow": x / (1 + ufl.exp(1e9 * (t - window[0]) * (t - window[1]))),
    "singular": ufl.conditional(ufl.And(x > 0.5, t > 0.5), pulse + ufl.sqrt(t - 0.5), 0.0),
    "condition": ufl.conditional(ufl.And(during, x > 0.5), 1.0, 0.0),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_landmark_lies_in_a_pulse_however_it_is_written(name):
    clock = Clock(COMM, t, None)
    assert clock.moves(PULSES[name] * v * ufl.dx)
    marks = clock.landmarks(1.0)
    assert np.any((marks > START) & (marks < START + WIDTH))


def system(form=a, outputs=(), **more):
    return dr.System.from_forms(form, [], outputs, time=t, **more)


CASES = {
    "matrix": lambda: (
        dr.RiccatiProblem(system(a + pulse * u * v * ufl.dx), terminal=[mean]),
        one,
        np.exp(-2),
    ),
    "source": lambda: (
        dr.RiccatiProblem(system(outputs=[mean], source=pulse * v * ufl.dx)),
        zero,
        1 - START - 2 * WIDTH / 3,
    ),
    "output": lambda: (dr.RiccatiProblem(system(outputs=[pulse * v * ufl.dx])), one, 1 / WIDTH),
    "state_weight": lambda: (
        dr.RiccatiProblem(system(), state_weight=pulse * u * v * ufl.dx),
        one,
        1.0,
    ),
    "target": lambda: (
        dr.RiccatiProblem(system(), state_weight=mass, target=pulse),
        zero,
        1 / WIDTH,
    ),
    "output_weight": lambda: (
        dr.RiccatiProblem(system(outputs=[mean]), output_weight=pulse),
        one,
        1.0,
    ),
    "reference": lambda: (
        dr.RiccatiProblem(system(outputs=[mean]), reference=pulse),
        zero,
        1 / WIDTH,
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "source" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
@pytest.mark.exhaustive
def test_a_pulse_counts_wherever_it_stands(name):
    problem, x0, expected = CASES[name]()
    assert_close(problem.solve(rtol=1e-7).cost(x0), expected, 1e-6)


@pytest.mark.slow
def test_a_filter_takes_a_short_reading():
    # 1/Σ grows by ∫ c²/N dt = 1.
    sensor = pulse * v * ufl.dx
    problem = dr.KalmanProblem(system(), 1.0, [], 1.0, [sensor], 1 / WIDTH, initial=[one])
    assert_close(problem.solve(rtol=1e-7).covariance(1.0).eigenvalues()[0], 0.5, 1e-6)


@pytest.mark.slow
def test_a_pulse_in_a_dirichlet_value_of_a_128th_of_the_horizon():
    wall = fem.Constant(V.mesh, 0.0)
    ends = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.1)

    def update(time):
        wall.value = START <= time < START + 1 / 128

    bcs = [fem.dirichletbc(wall, ends, V)]
    with pytest.warns(UserWarning, match="only on a Dirichlet boundary"):
        plant = dr.System.from_forms(a, [], [dr.point(V, [0.0])], bcs=bcs, update=update)
    assert_close(dr.RiccatiProblem(plant).solve().cost(zero), 1 / 128, 1e-7)


@pytest.mark.slow
def test_a_form_from_a_function_follows_the_time():
    problem = dr.RiccatiProblem(system(), state_weight=lambda _: (1 + t) * u * v * ufl.dx)
    assert_close(problem.solve().cost(one), 1.5, 1e-7)


@pytest.mark.core
def test_a_time_that_nothing_holds_is_reported():
    other = fem.Constant(V.mesh, 1.0)
    plant = system(outputs=[mean])
    for problem in dr.RiccatiProblem(plant, reference=other), dr.KalmanProblem(plant, 1.0):
        with pytest.warns(UserWarning, match="time= has no effect") as caught:
            problem.solve()
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "use",
    [
        lambda plant: dr.RiccatiProblem(plant, reference=t),
        lambda plant: dr.RiccatiProblem(plant, output_weight=lambda _: 1 + t),
        lambda plant: dr.RiccatiProblem(plant, terminal=[t * v * ufl.dx]),
        lambda plant: dr.RiccatiProblem(plant, terminal_weight=mass, target=lambda _: t),
        lambda plant: dr.KalmanProblem(plant, 1.0, sensor_intensity=1 + t),
    ],
    ids=["reference", "function", "terminal", "target", "filter"],
)
def test_a_time_that_only_a_cost_or_a_filter_holds_is_not(use):
    use(plant := system(outputs=[mean]))
    assert_close(dr.RiccatiProblem(plant).solve().cost(one), 1.0, 1e-8)
