from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import dolfinx_riccati as dr
from dolfinx_riccati.linalg import distribute, recipes, solvers
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.solvers import LinearSolver
from dolfinx_riccati.support.handles import inner
from support.common import COMM, REFERENCE, assert_close, assert_raises_everywhere
from support.dense import rod
from support.models import heat


def assert_solves_heat(**options):
    solution = heat(16).solve(**options)
    assert dr.distance(solution.at(0.01), heat(16).solve(rtol=1e-11).at(0.01)) < 1e-7
    assert_close(solution.at(1.0).eigenvalues()[:3], REFERENCE["heat"]["nx 16"]["exact"], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-2},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"mat_mumps_icntl_7": 2},
    ],
    ids=str,
)
def test_chosen_solvers_meet_rtol_even_if_inexact(options):
    before = PETSc.Options().getAll()
    assert_solves_heat(petsc_options=options)
    assert PETSc.Options().getAll() == before


@pytest.mark.core
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre")
def test_hypre_serves_symmetric_and_other_plants():
    assert_solves_heat(petsc_options={"pc_type": "hypre"})
    d = rod(150, 20.0)
    P = d.problem().solve(petsc_options={"pc_type": "hypre"}, max_basis=140).at(d.T).to_dense()
    assert_close(P, d.closed_form()(d.T), 1e-7)


def test_the_fastest_cholesky_factorisation_is_chosen_and_may_fail(monkeypatch):
    """The pole 4 lies below the unstable eigenvalues, so σM − A is indefinite there."""
    used, set_up = [], LinearSolver._set_up
    monkeypatch.setattr(LinearSolver, "_set_up", lambda x: used.append(x._choices[0]) or set_up(x))
    rates = np.r_[7.0, 5.0, -np.arange(1.0, 2999)]
    system = dr.System.from_matrices(
        scipy.sparse.diags(rates).tocsr(), 0 * rates, comm=MPI.COMM_SELF
    )
    dynamics = inner(system).plant.A(0.0).with_solvers(SolverOptions(), 1)
    for pole in 9.0, 4.0:
        shift, x = dynamics.solve(pole, np.ones((3000, 1)), 1e-12)
        assert_close(x[:, 0], 1 / (shift - rates), 1e-12)
    best = "cholmod" if PETSc.Sys.hasExternalPackage("suitesparse") else "mumps"
    assert used[0]["pc_factor_mat_solver_type"] == best
    dynamics.destroy()


@pytest.mark.core
def test_chosen_poles(monkeypatch):
    used, solver = set(), dr.linalg.pencil.Pencil.solver
    monkeypatch.setattr(
        dr.linalg.pencil.Pencil, "solver", lambda self, pole: used.add(pole) or solver(self, pole)
    )
    P = heat(16).solve(poles=[20.0, 900.0]).at(1.0)
    assert used == {20.0, 900.0}
    assert_close(P.eigenvalues()[:3], REFERENCE["heat"]["nx 16"]["exact"], 1e-7)


def test_a_pole_on_an_eigenvalue_is_moved():
    A = np.diag([3.0, *-np.arange(1.0, 12)])
    problem = dr.RiccatiProblem(dr.System.from_matrices(A, np.ones(12), np.ones(12)), 1.0)
    assert_close(
        problem.solve(poles=[3.0]).at(1.0).to_dense(), problem.solve().at(1.0).to_dense(), 1e-7
    )


def test_conjugate_gradients_on_an_unstable_plant():
    d = rod(30, reaction=45.0)
    solution = d.problem().solve(petsc_options={"ksp_type": "cg", "pc_type": "bjacobi"})
    assert_close(solution.at(1.0).to_dense(), d.closed_form()(1.0), 1e-7)


@pytest.mark.parametrize("missing", [{"mumps"}, {"mumps", "superlu_dist"}], ids=len)
def test_a_petsc_without_mumps(monkeypatch, missing):
    present = recipes.has_package
    monkeypatch.setattr(recipes, "has_package", lambda name: name not in missing and present(name))
    assert "mumps" not in str(recipes.direct(heat(16).system._inner.plant.space.M, True))
    assert_solves_heat()


@pytest.mark.parametrize(
    ("options", "match"),
    [
        (
            {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
            r"DIVERGED_\w+ after 2 iterations, with residual.*Try",
        ),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "residual stalled at.*Try"),
    ],
)
@pytest.mark.parametrize(
    "scheme", [{}, {"method": "lie", "steps": 2, "engine": "stepwise"}], ids=len
)
def test_a_failing_ksp_raises(options, match, scheme):
    assert_raises_everywhere(
        dr.ConvergenceError, match, lambda: heat(16).solve(petsc_options=options, **scheme)
    )
    assert not PETSc.Options().hasName("riccati_ksp_type")


@pytest.mark.parametrize("ksp", ["preonly", "gmres"])
@pytest.mark.core
def test_a_factorisation_that_fails_on_one_rank_raises_on_all(ksp):
    # With σ = 1 or 3, the pole's second try, the last rank's block has a zero pivot.
    A = np.diag([*-np.arange(1.0, 8), 1.0, 3.0])
    problem = dr.RiccatiProblem(dr.System.from_matrices(A, np.ones(9), np.ones(9)))
    options = {"ksp_type": ksp, "pc_type": "bjacobi", "sub_pc_type": "lu"}
    assert_raises_everywhere(
        dr.ConvergenceError,
        "linear solve failed",
        lambda: problem.solve(petsc_options=options, poles=[1.0]),
    )


def test_options_under_a_prefix_are_obeyed_and_kept():
    database = PETSc.Options("mine_")
    database["ksp_type"], database["pc_type"] = "preonly", "none"
    try:
        with pytest.raises(dr.ConvergenceError):
            heat(16).solve(petsc_options_prefix="mine_")
        heat(16).solve(petsc_options_prefix="mine_", petsc_options={"pc_type": "lu"})
        assert database.getString("pc_type") == "none"
    finally:
        del database["ksp_type"], database["pc_type"]


def test_misspelt_options_are_refused():
    assert_raises_everywhere(
        ValueError, "petsc_options", lambda: heat(16).solve(petsc_options={"pc_type": "choleski"})
    )
    assert_raises_everywhere(
        ValueError, "ksp_tpye", lambda: heat(16).solve(petsc_options={"ksp_tpye": "cg"})
    )


@pytest.mark.parametrize(
    ("dim", "side", "factorise"), [(1, 100_000, True), (2, 150, True), (3, 28, False)]
)
def test_the_solver_follows_the_dimension_of_the_graph(dim, side, factorise):
    A = line = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    for _ in range(dim - 1):
        A = scipy.sparse.kronsum(A, line)
    matrix = dr.System.from_matrices(A, [], comm=COMM)._inner.plant.A.latest.matrix
    assert recipes.Recipes(matrix, True, 2, {}).factorise == factorise


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize(("shift", "definite"), [(0.0, True), (-1e-7, False)])
def test_a_mass_that_conjugate_gradients_cannot_judge_is_factorised(shift, definite):
    M = scipy.sparse.diags_array([-1.0, 2.0 + shift, -1.0], offsets=[-1, 0, 1], shape=(12_000,) * 2)
    matrix = distribute.square_matrix(COMM, M, distribute.layout_of(COMM, M, "M"), "M")
    assert solvers.definiteness(matrix, 2000) is None
    assert solvers.is_definite(matrix) is definite


def test_a_symmetric_matrix_whose_pattern_is_not():
    """Tiny entries on one side of the diagonal must not reach an ordering for symmetric ones."""
    random, n = np.random.default_rng(0), 60
    stray = 1e-20 * (random.random((n, n)) < 0.03)
    K = scipy.sparse.csr_array(2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1) + stray)
    system = dr.System.from_matrices(-K, np.ones(n), np.ones(n), comm=MPI.COMM_SELF)
    solution = dr.RiccatiProblem(system).solve(poles=[1.0, 4.0])
    dense = dr.RiccatiProblem(system).solve()
    assert dr.distance(solution.at(1.0), dense.at(1.0)) < 1e-7 * dense.at(1.0).norm()
