"""Kalman filters with drifts, and with noises that are correlated."""

import math

import numpy as np
import pytest
import scipy.linalg as la

import dolfinx_riccati as dr
from dolfinx_riccati.subspace import search
from support import descriptor, filters, holding, structures
from support.common import assert_close, assert_raises_everywhere, once
from support.dense import random_problem, rod

V, N, INTENSITY = np.diag([1.0, 2.0]), np.diag([0.01, 0.03]), np.array([[1.0, 0.3], [0.3, 0.5]])


def two_sensors(n=70, **more):
    d = rod(n, **more)
    loads = d.M @ np.cos(np.outer(np.linspace(0, 3, n), [0, 1]))
    return d.but(C=np.vstack([d.C, 10 * d.G])), loads


def problem(system, **more):
    return dr.KalmanProblem(system, **{"disturbance_intensity": V, "sensor_intensity": N} | more)


@pytest.mark.slow
@pytest.mark.thinned(4)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize(
    "kind", ["heat", "transport", "unstable", "singular", "slow", "fast", "units", "inputs"]
)
def test_the_filter_is_that_of_the_bordered_plant(kind, folder):
    shapes = {"transport": {"diffusion": 0.02, "speed": 1.0}, "unstable": {"reaction": 14.0}}
    d, loads = two_sensors(**shapes.get(kind, {}))
    if kind == "singular":
        d, loads = d.but(A=d.A - np.diag(d.A.sum(axis=1))), loads[:, 1:]
    intensity = INTENSITY[: loads.shape[1], : loads.shape[1]]
    intensity = intensity * {"slow": 1e-6, "fast": 1e6}.get(kind, 1.0)
    if kind == "inputs":
        d, loads = d.but(D=np.array([[0.1, 0.0], [0.2, 0.3]])), d.B
    covariance, gain = once(
        lambda: holding.stationary(d.A, d.M, d.B, V, d.C, N, loads, intensity, d.D)
    )
    if kind == "units":
        units = np.r_[np.ones(70), 1e9, 1e-7]
        covariance, gain = covariance * np.outer(units, units), gain * units[:, None]
        loads, intensity = loads / units[70:], intensity * np.outer(units[70:], units[70:])
    drifts = "inputs" if kind == "inputs" else loads
    estimator = problem(d.system(), drifts=drifts, drift_intensity=intensity).solve()
    estimator.save(folder / "filter.npz")
    for found in estimator, dr.load(folder / "filter.npz", d.system()):
        holding.assert_filter(found, 0.0, covariance, gain)


@pytest.mark.slow
@pytest.mark.thinned(2)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("varies", [False, True])
def test_a_finite_horizon_begins_with_known_drifts(varies, folder):
    d = random_problem(1, p=2)
    loads, x0 = d.G.T, np.arange(8.0)
    intensity = (lambda t: (1 + t) * INTENSITY) if varies else INTENSITY
    A, M, F, _, C = holding.bordered(d.A, d.M, d.B, V, d.C, loads, INTENSITY)
    start, both = (
        np.pad(np.outer(x0, x0), (0, 2)),
        lambda t: la.block_diag(V, (1 + t * varies) * INTENSITY),
    )
    expected = filters.covariance(A, M, F, both, C, N, start, 1.0)
    more = {"horizon": 1.0, "initial": x0, "drifts": loads, "drift_intensity": intensity}
    (estimator := problem(d.system(), **more).solve()).save(folder / "filter.npz")
    for found in estimator, dr.load(folder / "filter.npz", d.system()):
        holding.assert_filter(found, 0.6, S := expected(0.6), la.solve(N, C @ S).T, 1e-6)


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("engine", ["subspace", "stepwise"])
def test_the_splittings_take_drifts(engine):
    d = random_problem(1, p=2)
    given = problem(d.system(), horizon=1.0, drifts="inputs")
    found = given.solve("strang", 400, engine=engine)
    assert_close(found.drift_gain(1.0), given.solve().drift_gain(1.0), 1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("sparse_only")
def test_drifts_go_with_state_noise_and_a_warm_start():
    d, loads = two_sensors(40)
    system, more = d.system(), {"drifts": loads, "state_noise": d.M}
    first = problem(system, **more).solve()
    gain = holding.stationary(d.A, d.M, d.B, V, d.C, N, loads, 50 * INTENSITY, Q=d.M)[1]
    again = problem(system, drift_intensity=50 * INTENSITY, **more).solve(start=first)
    holding.assert_filter(again, 0.0, None, gain)
    with pytest.raises(ValueError, match="as many drifts"):
        problem(system).solve(start=first)


@pytest.mark.core
@pytest.mark.thinned(2)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("index", [descriptor.index_1, descriptor.index_2])
def test_a_singular_mass_has_the_same_drifts(index):
    d = random_problem(7, n=12, p=2).but(M=np.diag(np.arange(1.0, 13)))
    larger, _ = index(np.random.default_rng(0), d)
    covariance, gain = holding.stationary(d.A, d.M, d.B, V, d.C, N, d.B, INTENSITY)
    found = problem(larger.system(), drifts="inputs", drift_intensity=INTENSITY).solve()
    assert_close(found.drift_gain(0.0), gain[12:], 1e-7)
    assert_close(found.drift_covariance(0.0), covariance[12:, 12:], 1e-7)


@pytest.mark.core
@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize(
    ("damping", "free"), [("Rayleigh", False), ("gyroscopic", False), ("Rayleigh", True)]
)
def test_a_structure_has_drifts(damping, free):
    K, M, D, B, Cq, Cv = structures.steel_rod(30, damping, free)
    system, b = structures.from_matrices(K, M, D, B[:, 1:], Cq, Cv), B[:, 1:]
    noise, unit = np.diag([1e-8, 1e-8]), 1e4  # displacements are measured in 1/unit
    A = np.block([[0 * K, unit * np.eye(30)], [-la.solve(M, K) / unit, -la.solve(M, D)]])
    F, C = np.vstack([0 * b, la.solve(M, b)]), la.block_diag(Cq / unit, Cv)
    gain = holding.stationary(A, np.eye(60), F, np.eye(1), C, noise, F, 1e4 * np.eye(1))[1]
    found = dr.KalmanProblem(
        system, sensor_intensity=noise, drifts="inputs", drift_intensity=1e4
    ).solve()
    assert_close(found.gain(0.0) * np.repeat([unit, 1.0], 30)[:, None], gain[:60], 1e-6)
    assert_close(found.drift_gain(0.0), gain[60:], 1e-7)


@pytest.mark.core
@pytest.mark.slow
@pytest.mark.usefixtures("sparse_only")
def test_rounding_may_turn_a_rigid_motion_into_a_growing_oscillation(monkeypatch):
    """The double eigenvalue 0 of a free rod can come out as 9e-11 ± 4e-6 i."""
    split, all_copies = np.array([[9e-11, -2.4e-3], [6e-9, 9e-11]]), search.all_copies
    monkeypatch.setattr(
        search, "all_copies", lambda task, dynamics, _: all_copies(task, dynamics, split)
    )
    test_a_structure_has_drifts("Rayleigh", free=True)


def test_a_drift_may_reach_the_sensors_alone():
    """An input that acts only through the feedthrough is a bias of the readings."""
    system = dr.System.from_matrices([[-1.0]], [0.0], [1.0], feedthrough=2.0)
    for loads, variance in ([], 1.5), ([1.0], None):
        found = dr.KalmanProblem(
            system, disturbances=loads, drifts="inputs", drift_intensity=9.0
        ).solve()
        assert_close(found.drift_gain(0.0), [[3.0]], 1e-7)
        assert variance is None or math.isclose(found.drift_covariance(0.0).item(), variance)


@pytest.mark.core
def test_drifts_that_the_sensors_cannot_tell_apart_are_refused():
    d, loads = two_sensors(30)
    system, unseen = d.system(), d.A @ la.null_space(d.C)[:, :1]
    insulated = d.but(
        A=d.A - np.diag(d.A.sum(axis=1)), C=d.C[:1] - d.C[1:] * d.C[0].sum() / d.C[1].sum()
    )
    K, M, D, B, Cq, Cv = structures.steel_rod(20, "Rayleigh", False)
    moving = dr.System.second_order(K, B[:, 1:], None, Cv, M, D, acceleration_outputs=Cq)
    for match, plant, more in [
        ("tell apart: 3 drifts, and 2 sensors", system, {"drifts": np.hstack([loads, d.B[:, :1]])}),
        ("tell apart.* only 1 of the 2", system, {"drifts": loads[:, [0, 0]] * [1.0, 1e-9]}),
        ("tell apart.* only 0 of the 1", system, {"drifts": unseen}),
        ("tell apart.* only 0 of the 1", insulated.system(), {"drifts": loads[:, 0]}),
        ("tell apart.* only 0 of the 1", moving, {"drifts": "inputs"}),
        ('loads or "inputs"', system, {"drifts": "outputs"}),
        ("drift_intensity needs drifts", system, {"drift_intensity": 2.0}),
        (
            "drift_intensity must be .* definite",
            system,
            {"drifts": loads, "drift_intensity": [1, 0]},
        ),
        ("time for drift_intensity", system, {"drifts": loads, "drift_intensity": lambda t: 1 + t}),
        ("time for drifts", system, {"drifts": lambda t: (1 + t) * loads, "horizon": 1.0}),
    ]:
        assert_raises_everywhere(ValueError, match, lambda: dr.KalmanProblem(plant, **more))  # noqa: B023


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("own", [0.0, 1.0])
@pytest.mark.parametrize("drifting", [False, True])
def test_correlated_noises_agree_with_scipy(own, drifting, folder):
    (d, loads), G = two_sensors(), np.array([[0.2, 0.1, 0.0], [-0.1, 0.3, 0.1]])
    V, d = np.diag([1.0, 2.0, 0.5]), d.but(B=np.column_stack([d.B, loads[:, 1]]))
    loads = loads[:, : int(drifting)]
    A, M, F, both, C = holding.bordered(d.A, d.M, d.B, V, d.C, loads, np.eye(int(drifting)))
    G_padded = np.pad(G, ((0, 0), (0, int(drifting))))
    expected = once(lambda: filters.stationary(A, M, F, both, C, own * N, G=G_padded))
    more = {"sensor_intensity": own * N + G @ V @ G.T, "cross_intensity": V @ G.T, "drifts": loads}
    estimator = problem(d.system(), disturbance_intensity=V, **more).solve()
    estimator.save(folder / "filter.npz")
    for found in estimator, dr.load(folder / "filter.npz", d.system()):
        holding.assert_filter(found, 0.0, *expected)


def test_a_cross_intensity_may_vary(folder):
    d, S = random_problem(2, p=2), np.array([[0.05, 0.02], [0.0, -0.1]])
    system = d.system()
    estimator = problem(system, horizon=1.0, cross_intensity=lambda t: t * S).solve()
    estimator.save(folder / "filter.npz")
    # The same equation without a cross term has A − F S N⁻¹ C and V − S N⁻¹ Sᵀ.
    A, rest = (
        lambda t: d.A - t * d.B @ S @ la.solve(N, d.C),
        lambda t: V - t * t * S @ la.solve(N, S.T),
    )
    expected = filters.covariance(A, d.M, d.B, rest, d.C, N, np.zeros((8, 8)), 1.0)(0.8)
    gain = la.solve(N, d.C @ expected + 0.8 * la.solve(d.M, d.B @ S).T).T
    for found in estimator, dr.load(folder / "filter.npz", system):
        holding.assert_filter(found, 0.8, expected, gain, 1e-6)


@pytest.mark.core
def test_intensities_that_no_noises_have_are_refused():
    system = random_problem(2, p=2).system()
    for match, more in [
        ("cross_intensity is too large", {"cross_intensity": np.eye(2)}),
        (
            "cross_intensity is too large",
            {"cross_intensity": 1e-3 * np.eye(2), "sensor_intensity": 0},
        ),
        (r"must have shape \(2, 2\)", {"cross_intensity": np.ones(2)}),
        ("sensor_intensity must be symmetric positive definite", {"sensor_intensity": [1.0, 0.0]}),
        ("time for cross_intensity", {"cross_intensity": lambda t: np.zeros((2, 2))}),
    ]:
        assert_raises_everywhere(ValueError, match, lambda: problem(system, **more))  # noqa: B023


@pytest.mark.slow
def test_simulated_noise_has_its_correlation_and_its_drift():
    system = dr.System.from_matrices([[-1.0]], [1.0], [1.0])
    control = dr.RiccatiProblem(system, math.inf, control_weight=1e12)
    solution, tau = control.solve(), 1e-3
    estimator = dr.KalmanProblem(system, sensor_intensity=4.0, cross_intensity=2.0).solve()
    run = dr.simulate(control, [0.0], dr.lqg(solution, estimator), 200, duration=200 * tau, noise=1)
    x, v = run.outputs[:, 0], (run.readings - run.outputs)[1:, 0]
    assert_close(v, 2 * (np.diff(x) / tau + x[1:]), 1e-3)  # v = 2 w

    estimator = dr.KalmanProblem(system, disturbances=[], drifts=[1.0], drift_intensity=9.0).solve()
    idle = dr.lqg(solution, estimator, limits=(0, 0))
    x = dr.simulate(control, [0.0], idle, 1000, duration=1000 * tau, noise=1).outputs[:, 0]
    assert_close(np.var(np.diff(np.diff(x) / tau + x[1:])) / tau, 9.0, 0.15)
