import functools

import numpy as np
import pytest
from petsc4py import PETSc

import dolfinx_riccati as dr
from support.common import (
    COMM,
    REFERENCE,
    assert_close,
    assert_raises_everywhere,
    once,
    options_of,
    rail_file,
)
from support.dense import Dense, random_problem, rod
from support.models import heat

TIMES = (0.0, 1e-5, 1e-3, 0.03, 0.4, 1.0)


def error_of(dense, solution, exact, times=TIMES):
    expected = [exact(s * dense.T) for s in times]
    found = [solution.at(s * dense.T).to_dense() for s in times]
    scale = max(map(dense.norm, expected)) or 1.0
    return max(dense.norm(P - Q) for P, Q in zip(found, expected, strict=True)) / scale


def by_ode(dense):
    value = dense.integrate()
    return lambda s: value(s)[0]


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("nx", "label"), [(nx, label) for nx in (16, 128) for label in REFERENCE["heat"][f"nx {nx}"]]
)
def test_heat_reference(nx, label):
    solution = heat(nx).solve(**options_of(label))
    assert heat(nx).system.dofs == nx**2
    assert_close(solution.at(1.0).eigenvalues()[:3], REFERENCE["heat"][f"nx {nx}"][label], 1e-7)
    assert 0 < solution.error_estimate <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "label"),
    [
        pytest.param(n, label, marks=[pytest.mark.slow] * (n > 371))
        for n in (371, 1357, 5177)
        for label in ("exact", "lie, 90 steps", "strang, 90 steps")
    ],
)
def test_rail_reference(n, label):
    system = dr.read_problem(rail_file(n), 1.0).system
    C = system._inner.plant.space.gather(system._inner.plant.C.latest).T
    solution = dr.RiccatiProblem(system, 4500.0, terminal=C / 10).solve(**options_of(label))
    assert_close(solution.at(4500.0).eigenvalues()[:3], REFERENCE["rail"][f"n {n}"][label], 1e-7)


@functools.cache
def heat_with_an_idle_rank(nx):
    """The heat problem's own matrices, moved so that rank 0 owns no unknowns."""
    plant, idle = heat(nx).system._inner.plant, COMM.size > 1
    layout = np.r_[[0] * idle, np.linspace(0, nx**2, COMM.size + 1 - idle).astype(int)]
    A, M = (
        dr.linalg.blocks.sparse(
            COMM, dr.linalg.blocks.redistribute(COMM, dr.linalg.blocks.local_rows(X), layout)
        )
        for X in (plant.A.latest.matrix, plant.space.M)
    )
    B, C, G = map(
        plant.space.gather, (plant.B.latest, plant.C.latest, heat(nx)._inner.cost.G.block)
    )
    system = dr.System.from_matrices(A, B, C.T, mass=M)
    assert (system._inner.plant.space.layout[1] == 0) == idle
    return dr.RiccatiProblem(system, 1.0, G.T)


@pytest.mark.parametrize(
    ("nx", "label"),
    [
        pytest.param(nx, label, marks=[pytest.mark.slow] * (nx > 16))
        for nx in (16, 128)
        for label in REFERENCE["heat"][f"nx {nx}"]
    ],
)
@pytest.mark.core
def test_heat_reference_where_a_rank_owns_nothing(nx, label):
    P = heat_with_an_idle_rank(nx).solve(**options_of(label)).at(1.0)
    assert_close(P.eigenvalues()[:3], REFERENCE["heat"][f"nx {nx}"][label], 1e-7)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("seed", "n"), [(0, 8), (1, 25), (2, 40)])
@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
def test_random_systems_agree_with_an_ode_solve(seed, n):
    dense = random_problem(seed, n)
    solution = dense.problem().solve()
    assert error_of(dense, solution, by_ode(dense)) < 1e-7
    P = solution.at(0.7).to_dense()
    assert np.array_equal(P, P.T)
    assert np.linalg.eigvalsh(P)[0] > -1e-14 * np.abs(P).max()


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("method", "order"), [("lie", 1), ("strang", 2)])
@pytest.mark.core
@pytest.mark.usefixtures("both_routes")
@pytest.mark.slow
def test_order_in_time(method, order):
    dense = random_problem(3)
    exact, problem = by_ode(dense), dense.problem()
    errors = [error_of(dense, problem.solve(method, steps), exact, [1.0]) for steps in (64, 128)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("shift", [0.0, 1.5, -0.5])
@pytest.mark.parametrize("method", ["lie", "strang"])
@pytest.mark.usefixtures("both_routes")
def test_splitting_is_the_papers_scheme_also_between_grid_points(method, shift):
    dense = random_problem(4, n=5)
    solution = dense.problem().solve(method, 5, shift=shift)
    scheme = functools.partial(dense.splitting, method, 5, shift=shift)
    assert error_of(dense, solution, scheme, [0.0, 0.07, 0.4, 0.93, 1.0]) < 1e-7


@pytest.mark.thinned(13)
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize(
    "plant", [{}, {"diffusion": 0.02, "speed": 1.0}, {"reaction": 45.0}], ids=str
)
@pytest.mark.usefixtures("both_routes")
@pytest.mark.exhaustive
def test_true_error_is_within_ten_rtol_over_the_horizon(plant, rtol):
    dense = rod(120, **plant)
    solution = dense.problem().solve(rtol=rtol)
    exact = once(lambda: dict(zip(TIMES, map(dense.closed_form(), TIMES), strict=True)))
    assert solution.error_estimate <= rtol
    assert error_of(dense, solution, exact.get) <= 10 * rtol


def edge_cases():
    base = random_problem(5, n=6)
    A = -(base.A @ base.A.T)
    eigenvector = np.linalg.eig(np.linalg.solve(base.M, A))[1][:, 0].real
    return {
        "B = 0": base.but(B=0 * base.B),
        "C = 0": base.but(C=0 * base.C),
        "no terminal cost": base.but(G=base.G[:0]),
        "everything zero": base.but(A=0 * A, B=0 * base.B, C=0 * base.C, G=0 * base.G),
        "A = 0": base.but(A=0 * A),
        "repeated outputs": base.but(C=base.C[[0, 0, 0]], G=base.C[[0]]),
        "singular W": base.but(W=np.ones((3, 3))),
        "eigenvector": base.but(A=A, C=(base.M @ eigenvector)[None], W=np.eye(1), G=base.G[:0]),
        "n = 1": random_problem(6, n=1),
        "n = 2": random_problem(7, n=2),
    }


@pytest.mark.thinned(5)
@pytest.mark.parametrize("name", edge_cases())
@pytest.mark.usefixtures("both_routes")
@pytest.mark.exhaustive
def test_edges(name):
    dense = edge_cases()[name]
    assert error_of(dense, dense.problem().solve(), by_ode(dense)) < 1e-7
    for engine in "subspace", "stepwise":
        solution = dense.problem().solve("lie", 2, engine=engine)
        assert error_of(dense, solution, functools.partial(dense.splitting, "lie", 2), [1.0]) < 1e-7
    if name in ("everything zero", "eigenvector"):
        assert solution.at(1.0).rank == (name == "eigenvector")


@pytest.mark.usefixtures("both_routes")
def test_scalar_closed_form():
    one = np.ones((1, 1))
    solution = Dense(0 * one, one, one, one, one[:0], one, one, T=2.0).problem().solve()
    assert_close([solution.at(s).norm() for s in (0.3, 2.0)], np.tanh([0.3, 2.0]), 1e-12)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("c", [1e8, 1e-8])
@pytest.mark.parametrize("unit", ["cost", "equation", "time", "input"])
@pytest.mark.usefixtures("both_routes")
def test_scaled_data_give_the_scaled_answer(unit, c):
    d = rod(30, diffusion=0.1, speed=0.5)
    scaled, factor = {
        "cost": (d.but(C=c * d.C, G=c * d.G, B=d.B / c), c**2),
        "equation": (d.but(M=c * d.M, A=c * d.A, B=c * d.B), c**-2),
        "time": (d.but(A=c * d.A, B=c * d.B, R=c * d.R, W=c * d.W, T=1 / c), 1.0),
        "input": (d.but(B=c * d.B, R=c**2 * d.R), 1.0),
    }[unit]
    found = scaled.problem().solve().at(scaled.T).to_dense() / factor
    expected = d.closed_form()(1.0)
    assert d.norm(found - expected) < 1e-7 * d.norm(expected)


@pytest.mark.usefixtures("both_routes")
def test_cost_stays_accurate_under_a_heavy_terminal_weight():
    dense = rod(60, diffusion=0.3)
    dense, x0 = dense.but(G=1e4 * dense.G), np.ones(60)
    expected = x0 @ dense.M @ dense.closed_form()(1.0) @ dense.M @ x0
    assert_close(dense.problem().solve().cost(x0), expected, 1e-6)


@pytest.mark.usefixtures("both_routes")
def test_slow_mode_survives_extreme_stiffness():
    # Integer conductivities make the row sums exactly zero, so the mean is exactly conserved.
    n, T = 40, 100.0
    D = np.diff(np.eye(n), axis=0)
    A = -D.T @ np.diag(np.where(np.arange(n - 1) % 8 < 3, 1e12, 1e6)) @ D
    system = dr.System.from_matrices(A, np.zeros(n), np.eye(n)[5])
    assert_close(dr.RiccatiProblem(system, T).solve().cost(np.ones(n)), T, 1e-7)


def solves_and_reductions(problem, **options):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("RiccatiSolve", "RiccatiReduce")]
    before = np.array([event.getPerfInfo()["count"] for event in events])
    problem.solve(**options)
    return np.array([event.getPerfInfo()["count"] for event in events]) - before


@pytest.mark.core
def test_communication_does_not_grow_with_the_steps():
    few, many = (solves_and_reductions(heat(16), method="lie", steps=n) for n in (64, 65536))
    assert np.all(few > 0)
    assert np.all(many <= 1.25 * few)


@pytest.mark.core
def test_size_limit_raises_with_the_error_reached():
    match = r"max_basis = 20.*estimate at \d.*Try"
    assert_raises_everywhere(
        dr.ConvergenceError, match, lambda: heat(16).solve(max_basis=20, rtol=1e-12)
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "lie", "steps": 200, "engine": "stepwise"}])
@pytest.mark.usefixtures("both_routes")
def test_overflow_raises(options):
    system = dr.System.from_matrices(np.diag([-1.0, 900.0]), [1.0, 0.0], [1.0, 1.0])
    solve = functools.partial(dr.RiccatiProblem(system, 1.0).solve, **options)
    assert_raises_everywhere(dr.ConvergenceError, "overflows.*Try", solve)


@pytest.mark.slow
def test_unreachable_tolerance_raises():
    assert_raises_everywhere(
        dr.ConvergenceError, "Try a larger rtol", lambda: heat(16).solve(rtol=1e-17)
    )
    dense = rod(30, reaction=900.0, m=1)  # nine unstable modes and one input
    assert_raises_everywhere(dr.ConvergenceError, "Try", lambda: dense.problem().solve(rtol=1e-13))


@pytest.mark.slow
def test_long_sweeps_spare_dense_solves_and_stay_within_the_limit(sparse_only):
    system = dr.read_problem(rail_file(1357), 1.0).system
    problem, sweeps = dr.RiccatiProblem(system, 4500.0), []
    free = problem.solve(rtol=1e-6, progress=sweeps.append)
    tight = problem.solve(rtol=1e-6, max_basis=int(1.2 * free.basis_size), progress=sweeps.append)
    long = sweeps.index(1.0)
    assert long < len(sweeps) - long - 2
    assert dr.distance(free.at(4500.0), tight.at(4500.0)) <= 1e-5 * free.at(4500.0).norm()
