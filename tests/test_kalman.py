import math

from mpi4py import MPI

import control
import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import descriptor, filters, models
from support.common import COMM, assert_close, assert_raises_everywhere, once
from support.dense import definite, random_problem, rod

D, RANDOM = random_problem(3, n=7), np.random.default_rng(1)
F, SENSORS = RANDOM.standard_normal((7, 3)), RANDOM.standard_normal((2, 7))
V, N, Q = definite(RANDOM, 3), definite(RANDOM, 2), definite(RANDOM, 7)
STARTS = RANDOM.standard_normal((2, 7))
GIVEN = {"disturbances": F, "disturbance_intensity": V, "sensors": SENSORS, "sensor_intensity": N}
SKEW = D.M + 0.3 * (np.eye(7, k=1) - np.eye(7, k=-1))


@pytest.mark.core
def test_a_stationary_filter_agrees_with_python_control(both_routes):
    estimator = dr.KalmanProblem(D.system(), **GIVEN).solve()
    noise = la.solve(D.M, F) @ V @ la.solve(D.M, F).T
    L, S, _ = control.lqe(la.solve(D.M, D.A), np.eye(7), SENSORS, (noise + noise.T) / 2, N)
    assert_close(estimator.gain(0.0), L, 1e-7)
    assert_close(estimator.covariance(3.0).to_dense(), S, 1e-7)


def test_the_inputs_disturb_and_the_outputs_sense_by_default():
    system = D.but(D=np.ones((3, 2)), f=lambda t: t * F[:, 0]).system()
    expected = filters.stationary(D.A, D.M, D.B, np.eye(2), D.C, np.eye(3))[1]
    assert_close(dr.KalmanProblem(system).solve().gain(0.0), expected, 1e-7)


@pytest.mark.thinned(5)
@pytest.mark.core
@pytest.mark.parametrize("M", [D.M, SKEW], ids=["symmetric", "skew"])
@pytest.mark.parametrize("noise", [None, Q], ids=["low rank", "full rank"])
def test_a_finite_horizon_runs_on_the_plants_clock(M, noise, both_routes, folder):
    system = D.but(M=M).system()
    solved = dr.KalmanProblem(system, 1.5, **GIVEN, state_noise=noise, initial=STARTS).solve()
    solved.save(folder / "filter.npz")
    S = filters.covariance(D.A, M, F, V, SENSORS, N, STARTS.T @ STARTS, 1.5, Q * (noise is Q))
    for estimator in solved, dr.load(folder / "filter.npz", system):
        assert isinstance(estimator, dr.Estimator)
        for t in 0.0, 0.1, 1.5:
            assert_close(estimator.gain(t), S(t) @ SENSORS.T @ la.inv(N), 1e-7)
            if noise is None:
                assert_close(estimator.covariance(t).to_dense(), S(t), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "stepwise"])
def test_a_splitting_takes_data_that_are_not_symmetric_in_time(engine):
    varying = {"sensor_intensity": lambda t: (1 + 3 * t) * N, "disturbances": lambda t: (2 - t) * F}
    problem = dr.KalmanProblem(D.system(), 1.0, **GIVEN | varying, initial=STARTS[0])
    args = varying["disturbances"], V, SENSORS, varying["sensor_intensity"]
    S = filters.covariance(D.A, D.M, *args, np.outer(STARTS[0], STARTS[0]), 1.0)
    errors = [
        np.abs(
            problem.solve("strang", n, engine=engine).covariance(0.75).to_dense() - S(0.75)
        ).max()
        for n in (64, 128)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("index", [descriptor.index_1, descriptor.index_2])
@pytest.mark.parametrize("own", [True, False], ids=["own ports", "given ports"])
def test_a_singular_mass(index, own, both_routes):
    d = D.but(M=np.diag(np.diag(D.M)), Q=Q)
    larger, Z = index(np.random.default_rng(0), d)
    ports = {} if own else {"disturbances": larger.B, "sensors": larger.C}
    found = dr.KalmanProblem(larger.system(), state_noise=larger.Q, **ports).solve().gain(0.0)
    expected = filters.stationary(d.A, d.M, d.B, np.eye(2), d.C, np.eye(3), Q)[1]
    assert_close(found, Z @ expected, 1e-7)


def test_a_disturbance_that_a_sensor_feels_at_once():
    """The third unknown has no mass, and is x₀ + w."""
    A = np.array([[-1.0, 1, 0], [0, 0.5, 1], [1, 0, -1]])
    system = dr.System.from_matrices(A, [1.0, 0, 0], [0, 1.0, 1], np.diag([1.0, 1, 0]))
    found = dr.KalmanProblem(system, disturbances=[0, 0, 1.0]).solve().gain(0.0)
    small, one = np.array([[-1.0, 1], [1, 0.5]]), np.eye(1)
    expected = filters.stationary(
        small, np.eye(2), np.eye(2, 1, -1), one, np.ones((1, 2)), one, G=one
    )
    assert_close(found[:2], expected[1], 1e-7)


def test_a_disturbance_in_a_penalty_row_moves_the_boundary():
    d, gains = rod(20), []
    for penalty in 1e9, 1e30:
        A, load = d.A - penalty * np.diag(np.eye(20)[0]), penalty * np.eye(20, 1)
        problem = dr.KalmanProblem(d.but(A=A).system(), disturbances=load, sensor_intensity=1e-3)
        gains.append(d.C @ problem.solve(rtol=1e-6).gain(0.0))
    assert_close(gains[1], gains[0], 1e-5)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("everywhere", [False, True])
def test_forms_and_points_on_a_convected_field(everywhere, folder):
    def build(comm):
        model = models.standard(models.square(comm, 10), diffusion=0.05, reaction=2.0)
        model.bcs = [models.dirichlet(model.V, lambda x: x[0] < 1e-9, 3.0)]
        u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
        return model, models.load(model.V, 5), models.load(model.V, 6), u * v * ufl.dx

    model, load, sensor, mass = build(COMM)
    system, noise = model.system(), mass if everywhere else None
    problem = dr.KalmanProblem(system, math.inf, [load], 2.0, [sensor], 0.01, noise)
    problem.solve().save(folder / "filter.npz")
    (L,) = dr.load(folder / "filter.npz", system).gain(0.0)
    found = COMM.allreduce(fem.assemble_scalar(fem.form(L * models.profile(model.V, 9) * ufl.dx)))

    @once
    def expected():
        model, load, sensor, _ = build(MPI.COMM_SELF)
        d, K, M = models.dense_problem(model)
        F, C = K.T @ models.vector(load)[:, None], models.vector(sensor)[None] @ K
        L = filters.stationary(d.A, d.M, F, 2 * np.eye(1), C, 0.01 * np.eye(1), d.M * everywhere)[1]
        return models.profile(model.V, 9).x.array @ M @ K @ L[:, 0]

    assert_close(found, expected, 1e-7)


def test_a_disturbance_of_a_structure_is_a_force():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 12), ("Lagrange", 1))
    q, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    force, sensor, mass = dr.point(V, [0.3]), dr.point(V, [0.8]), q * v * ufl.dx
    string = dr.System.second_order(
        q.dx(0) * v.dx(0) * ufl.dx, [force], [sensor], damping=mass, bcs=[models.dirichlet(V)]
    )
    own, given = (
        dr.KalmanProblem(string, **ports).solve().covariance(0.0)
        for ports in ({}, {"disturbances": [force], "sensors": [sensor]})
    )
    assert dr.distance(own, given) < 1e-7 * own.norm()


def test_the_units_of_the_states_do_not_matter():
    units = 10.0 ** np.arange(-6, 8, 2)[:, None]
    A, B = la.solve(D.M, D.A), la.solve(D.M, D.B)
    system = dr.System.from_matrices(units * A / units.T, units * B, D.C / units.T)
    expected = filters.stationary(D.A, D.M, D.B, np.eye(2), D.C, np.eye(3))[1]
    assert_close(dr.KalmanProblem(system).solve().gain(0.0), units * expected, 1e-7)


UNSTABLE = dr.System.from_matrices(np.diag([1.0, -1.0]), [1.0, 1.0], [1.0, 1.0])


@pytest.mark.core
@pytest.mark.parametrize(
    ("kind", "match", "arguments"),
    [
        (dr.ConvergenceError, "the sensors see a mode", {"sensors": [0.0, 1.0]}),
        (ValueError, "needs sensors", {"sensors": []}),
        (ValueError, "sensor_intensity must be symmetric positive def", {"sensor_intensity": 0}),
        (ValueError, "disturbances has shape", {"disturbances": np.ones((3, 1))}),
        (ValueError, "state_noise must be symmetric positive", {"state_noise": -np.eye(2)}),
        (ValueError, "leave out initial", {"initial": [1.0, 0.0]}),
        (ValueError, "function of time for sensors", {"sensors": lambda t: [1.0, t]}),
    ],
)
def test_refusals_speak_of_sensors_and_disturbances(kind, match, arguments):
    assert_raises_everywhere(kind, match, lambda: dr.KalmanProblem(UNSTABLE, **arguments).solve())


@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_a_mode_without_noise_is_estimated_if_it_grows_and_reported_if_it_lasts():
    A, F, C = np.diag([1.0, -1.0]), np.array([[0.0], [1.0]]), np.ones((1, 2))
    expected = la.solve_continuous_are(A.T, C.T, F @ F.T, 1.0) @ C.T
    assert_close(dr.KalmanProblem(UNSTABLE, disturbances=F).solve().gain(0.0), expected, 1e-7)
    problem = dr.KalmanProblem(dr.System.from_matrices(np.diag([0.0, -1.0]), F, C))
    assert_raises_everywhere(dr.ConvergenceError, "The disturbances excite", problem.solve)


def test_a_file_for_another_plant_is_refused(folder):
    dr.KalmanProblem(D.system(), **GIVEN).solve().save(folder / "filter.npz")
    with pytest.raises(ValueError, match="difference in A"):
        dr.load(folder / "filter.npz", D.but(A=D.A.T).system())
