"""The weight R on u − u_d, and the input that holds a reference."""

import math

import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem

import dolfinx_riccati as dr
from support import descriptor, flows, holding, models, structures
from support.common import COMM, assert_close, assert_raises_everywhere
from support.dense import at, random_problem, rod

WEIGHTS = "control_weight", "output_weight", "state_weight", "reference", "target"


def targeted(d, target, system=None):
    given = dict(zip(WEIGHTS, (d.R, d.W, d.Q, d.r, d.target), strict=True))
    terminal = d.G if math.isfinite(d.T) else None
    return dr.RiccatiProblem(system or d.system(), d.T, terminal, **given, control_target=target)


def shifted(d, target):
    """Return the same problem for the input u − u_d."""
    f, D = np.zeros(len(d.M)) if d.f is None else d.f, 0 * d.C @ d.B if d.D is None else d.D
    return d.but(
        f=lambda t: f + d.B @ at(target, t), r=lambda t: at(d.r, t) - D @ at(target, t), D=D
    )


def rest(d, solution):
    """Return the state, the outputs and the inputs at which a dense plant's loop settles."""
    law = solution.controller()
    K, forward = law.gain(0.0), law.feedforward(0.0)
    x = la.solve(d.B @ K - d.A, d.B @ forward + (0 if d.f is None else d.f))
    u = forward - K @ x
    return x, d.C @ x + (0 if d.D is None else d.D @ u), u


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize(
    ("target", "changes"),
    [
        (np.array([2.0, -1.0]), {}),
        (lambda t: np.array([np.sin(3 * t), 1.0 * (t > 0.4)]), {"D": np.ones((3, 2))}),
        (np.array([2.0, -1.0]), {"R": lambda t: (1 + t) * np.eye(2)}),
    ],
)
def test_a_control_target_is_a_shift_of_the_input(target, changes, folder):
    d, x0 = random_problem(3).but(r=np.ones(3), f=np.ones(8), **changes), np.arange(8.0)
    problem, other = targeted(d, target), shifted(d, target)
    (solution := problem.solve()).save(folder / "solution.npz")
    expected = other.integrate(breaks=[0.4])
    P, q, c = expected(1.0)
    for found in solution, dr.load(folder / "solution.npz", d.system()):
        assert_close(found.cost(x0), x0 @ d.M @ P @ d.M @ x0 + 2 * q @ x0 + c, 1e-7)
        for t in 0.0, 0.7:
            forward = other.feedforward(t, expected(1.0 - t)[1]) + at(target, t)
            assert_close(found.controller().feedforward(t), forward, 1e-7)
    assert_close(dr.simulate(problem, x0, solution.controller(), 500).cost, solution.cost(x0), 1e-4)


@pytest.mark.core
@pytest.mark.thinned(3, 3)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("kind", ["plain", "unstable", "singular", "feedthrough", "SI units"])
def test_the_steady_input_holds_the_reference(kind):
    d = rod(70, 0.1, reaction=3.0 * (kind == "unstable"))
    d = d.but(T=math.inf, C=np.vstack([d.C, d.G]), W=np.eye(2), r=np.array([2.0, 0.1]))
    d = d.but(f=d.M @ np.linspace(-1, 3, 70), D=np.ones((2, 2)) * (kind == "feedthrough"))
    if kind == "singular":
        d = d.but(A=d.A - np.diag(d.A.sum(axis=1)))
    if kind == "SI units":
        inputs, outputs = np.array([1e-6, 1e4]), np.array([1e7, 1e-5])
        d = d.but(B=d.B * inputs, C=outputs[:, None] * d.C, r=outputs * d.r)
        d = d.but(R=np.diag(inputs**2), W=np.diag(outputs**-2.0))
    solution = targeted(d, "steady").solve()
    x, y, _ = rest(d, solution)
    assert_close(y / d.r, np.ones(2), 1e-7)
    assert solution.cost(x) < 1e-9 * solution.cost(0 * x) < math.inf
    assert kind == "singular" or abs(rest(d, targeted(d, None).solve())[1] / d.r - 1).max() > 0.01


@pytest.mark.filterwarnings("ignore:.*thin margins")
@pytest.mark.parametrize("kind", ["units", "integrators", "turned integrators"])
def test_a_hard_plant_has_its_steady_states(kind):
    d = random_problem(8, n=6, m=1, p=1).but(T=math.inf, M=np.eye(6), r=np.array([2.0]))
    if kind == "units":
        s = 2.0 ** np.array([20, -20, 5, -12, 0, 17])
        d = d.but(A=d.A * s / s[:, None], B=d.B / s[:, None], C=d.C * s)
    else:
        d = d.but(A=np.eye(6, k=1), B=np.eye(6)[:, -1:], C=np.eye(6)[:1])
    if kind == "turned integrators":
        U = la.qr(random_problem(0, n=6).A)[0]
        d = d.but(A=U.T @ d.A @ U, B=U.T @ d.B, C=d.C @ U)
    _, compensator = holding.design(d.system(), d.r, weight=1.0)
    small = compensator.reduce(rtol=1e-6)
    loop = np.block([[d.A, d.B @ small.C], [small.B @ d.C, small.A]])
    known = np.r_[
        d.B @ (small.u0 + small.D_set_point @ [1.0] + 5), (small.B_set_point - 2 * small.B)[:, 0]
    ]
    assert_close(d.C @ np.linalg.solve(loop, -known)[:6], [3.0], 1e-7)


@pytest.mark.slow
def test_a_reference_that_no_input_holds_gets_the_nearest():
    d = random_problem(4).but(T=math.inf, r=np.array([1.0, 2.0, -1.0]))
    root, G = la.cholesky(d.W), -d.C @ la.solve(d.A, d.B)
    nearest = G @ la.lstsq(root @ G, root @ d.r)[0]
    with pytest.warns(UserWarning, match="No input holds") as caught:
        problem = targeted(d, "steady")
    assert ", ".join(f"{x:.4g}" for x in nearest - d.r) in str(caught[0].message)
    assert caught[0].filename == __file__
    assert_close(rest(d, problem.solve())[1], nearest, 1e-7)
    assert_close(rest(d, targeted(d.but(r=nearest), "steady").solve())[1], nearest, 1e-7)


def test_spare_inputs_take_the_least_weight():
    d = random_problem(5, m=3, p=1).but(T=math.inf, r=np.array([2.0]))
    along = la.solve(d.R, G := (-d.C @ la.solve(d.A, d.B))[0])
    assert_close(rest(d, targeted(d, "steady").solve())[2], 2 * along / (G @ along), 1e-7)


def test_a_target_state_is_held_as_nearly_as_it_can_be():
    d = rod(30).but(T=math.inf, C=np.zeros((0, 30)), W=None, target=np.full(30, 3.0))
    d, X = d.but(Q=d.M), -la.solve(d.A, d.B)
    nearest = X @ la.solve(X.T @ d.M @ X, X.T @ d.M @ d.target)
    assert_close(rest(d, targeted(d, "steady").solve())[0], nearest, 1e-7)


def test_the_steady_input_follows_a_reference_that_varies():
    d = random_problem(6, p=2).but(r=lambda t: np.array([1 + t, np.cos(t)]))
    G = -d.C @ la.solve(d.A, d.B)
    found, expected = (targeted(d, x).solve() for x in ("steady", lambda t: la.solve(G, d.r(t))))
    assert_close(found.controller().feedforward(0.3), expected.controller().feedforward(0.3), 1e-7)


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("index", [descriptor.index_1, descriptor.index_2])
def test_a_singular_mass_has_the_same_steady_input(index):
    d = random_problem(7, p=2).but(T=math.inf, M=np.diag(np.arange(1.0, 9)), r=np.ones(2))
    larger = index(np.random.default_rng(0), d)[0]
    found, expected = (targeted(x, "steady").solve().controller() for x in (larger, d))
    assert_close(found.feedforward(0.0), expected.feedforward(0.0), 1e-7)


@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("free", [False, True])
def test_a_structure_is_held_at_a_displacement(free):
    K, M, D, B, Cq, Cv = structures.steel_rod(40, "Rayleigh", free)
    system = structures.from_matrices(K, M, D, B[:, 1:], Cq, Cv)
    more = {"control_weight": 1e-8, "control_target": "steady"}
    law = dr.RiccatiProblem(system, math.inf, reference=[5.0, 0.0], **more).solve().controller()
    q = np.full(40, 5e-4) if free else 5e-4 * np.arange(1, 41) / 40
    assert_close(law(0.0, np.r_[q, 0 * q]), [(K @ q)[-1]], 1e-7, abs(law.feedforward(0.0)[0]))
    with pytest.warns(UserWarning, match=r"remainder \[0, -1\]"):  # no steady state moves
        dr.RiccatiProblem(system, math.inf, reference=[5.0, 1.0], **more)


def walled(domain):
    model = models.standard(domain, diffusion=0.5)
    model.bcs = [models.dirichlet(model.V, lambda x: np.isclose(x[0], 0), 293.0)]
    model.inputs[0] = models.dirichlet(model.V, lambda x: np.isclose(x[0], 1), 1.0)
    model.outputs.append(dr.point(model.V, [0.7, 0.4]))
    return model


def elastic(domain):
    """Slow creep of a vector field."""
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    ports = [models.load(V, seed) for seed in (1, 2)]
    return models.Model(V, a, ports, ports, bcs=[models.dirichlet(V, flows.inlet, np.zeros(2))])


@pytest.mark.core
@pytest.mark.slow
@pytest.mark.thinned(3)
@pytest.mark.parametrize("build", [walled, elastic, flows.flow])
def test_forms_hold_a_set_point_under_a_load_that_the_design_lacks(build):
    model = build(models.square(COMM, 6))
    reference, x0 = np.array([3.0, -1.0]), fem.Function(model.V)
    _, compensator = holding.design(model.system(), reference)
    load = ufl.inner(models.profile(model.V, 8), ufl.TestFunction(model.V)) * ufl.dx
    load = model.outputs[0] if build is flows.flow else load
    real = dr.RiccatiProblem(model.system(source=load), math.inf)
    small = compensator.reduce()
    duration = -25 / small.rightmost_eigenvalue.real
    for controller in compensator, small:
        run = dr.simulate(real, x0, controller, 100, duration=duration)
        assert_close(run.outputs[-1], reference, 1e-6)


@pytest.mark.core
def test_what_has_no_steady_input_is_refused():
    d = random_problem(0, p=2).but(r=np.ones(2))
    stuck = d.but(A=np.diag([0.0, *-np.ones(7)]), M=np.eye(8), f=np.ones(8))
    for match, case, target in [
        ('numbers or "steady"', d, "stationary"),
        (r"control_target has shape \(3,\)", d, np.ones(3)),
        ("control_target contains NaN", d, math.nan),
        ("function of time for control_target", d.but(T=math.inf), lambda t: t),
        ("function of time for the source", d.but(f=lambda t: np.full(8, t)), "steady"),
        ("function of time for A", d.but(A=lambda t: t * d.A), "steady"),
        ("no steady state under its source", stuck.but(B=np.eye(8, 2, -1)), "steady"),
    ]:
        assert_raises_everywhere(ValueError, match, lambda: targeted(case, target))  # noqa: B023
