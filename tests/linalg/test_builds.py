"""Builds of PETSc that lack a package, or whose MUMPS lacks a parallel ordering."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dolfinx_riccati as dr
from dolfinx_riccati.linalg import blocks, recipes, saddle, solvers
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import private
from dolfinx_riccati.linalg.pencil import Pencil
from support import flows, models
from support.common import COMM, assert_close, assert_raises_everywhere, once

needs_superlu = pytest.mark.skipif(
    not recipes.has_package("superlu_dist"), reason="this PETSc has no SuperLU_DIST"
)


@pytest.fixture(params=[pytest.param("superlu_dist", marks=needs_superlu), "no package"])
def without_mumps(request, monkeypatch):
    monkeypatch.setattr(recipes, "has_package", lambda name: name == request.param)


def own(n):
    return slice(n * COMM.rank // COMM.size, n * (COMM.rank + 1) // COMM.size)


def distributed(X):
    return blocks.square(private(COMM), sp.csr_array(X)[own(X.shape[0])])


def gathered(block):
    return np.concatenate(COMM.allgather(block))


def line(n, below=1.0, centre=-3.0):
    return sp.diags_array([below, centre, 1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.core
@pytest.mark.parametrize("saddle_point", [False, True])
@pytest.mark.parametrize("ordering", [1, 2], ids=["PT-Scotch", "ParMETIS"])
def test_a_parallel_ordering_that_mumps_may_lack(monkeypatch, capfd, ordering, saddle_point):
    """The wheel's MUMPS has no ParMETIS, and Debian's has neither."""
    monkeypatch.setattr(recipes, "_LARGE", 100)
    A, rhs = line(400, 0.5), np.cos(np.arange(400.0))[:, None]
    matrix = distributed(A)
    choices = recipes.Recipes(matrix, False, 1, {}, saddle_point).at(0.0)
    assert any("mat_mumps_icntl_28" in choice for choice in choices[:1]) == (COMM.size > 1)
    choices = [{**choice, "mat_mumps_icntl_29": ordering} for choice in choices]
    with blocks.temporary(solvers.LinearSolver(matrix, choices, SolverOptions())) as solver:
        found = gathered(solver.solve(rhs[own(400)], 1e-14))
    assert_close(found, la.solve(A.toarray(), rhs), 1e-13)
    assert not capfd.readouterr().out


@pytest.mark.core
def test_a_chosen_ordering_is_the_one_that_mumps_uses(monkeypatch):
    monkeypatch.setattr(recipes, "_LARGE", 100)
    options, one = SolverOptions({"mat_mumps_icntl_7": 2}), distributed(sp.eye_array(400))
    with blocks.temporary(Pencil(distributed(line(400)), one, options, 1)) as pencil:
        pencil.solve(1.0, blocks.noise(one), 1e-14)
        factor = pencil.solver(1.0)._ksp.getPC().getFactorMatrix()
        assert (factor.getMumpsInfog(32), factor.getMumpsInfog(7)) == (1, 2)  # sequential, AMF


@pytest.mark.slow
def test_a_plant_that_is_large_enough_for_a_parallel_analysis():
    """The input and the output are one eigenvector, so the equation is scalar."""
    n = recipes._LARGE
    angle = np.pi * (n // 3) / (n + 1)
    mode, rate = np.sqrt(2 / (n + 1)) * np.sin(angle * np.arange(1, n + 1)), 2 * np.cos(angle) - 3
    solution = dr.RiccatiProblem(dr.System.from_matrices(line(n), mode, mode), math.inf).solve()
    assert_close(solution.at(math.inf).norm(), rate + np.hypot(rate, 1.0), 1e-7)


@pytest.mark.core
@pytest.mark.parametrize("package", [pytest.param("superlu_dist", marks=needs_superlu), "mumps"])
def test_blocks_of_changing_width(package):
    A, random = line(200, 0.5), np.random.default_rng(0)
    options = SolverOptions({"pc_factor_mat_solver_type": package})
    pencil = Pencil(distributed(A), distributed(sp.eye_array(200)), options, 2)
    with blocks.temporary(pencil):
        for width in 2, 7, 3, 1, 12:
            rhs = random.standard_normal((200, width))
            found = gathered(pencil.solve(1.0, rhs[own(200)], 1e-14))
            assert_close(found, la.solve(np.eye(200) - A.toarray(), rhs), 1e-13)


def saddle_point(side, unit):
    """Return A and M of a flow on a staggered grid, whose mass and viscosity have this unit."""
    step, one = (
        sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1),
        sp.eye_array(side),
    )
    G = sp.vstack([sp.kron(step, one), sp.kron(one, step)])
    n = G.shape[0]
    A = sp.block_array([[unit * line(n, 0.5), G], [G.T, None]])
    return A, sp.diags_array(np.r_[np.full(n, unit), np.zeros(side**2)])


@pytest.mark.core
@pytest.mark.parametrize("unit", [1e-16, 1.0, 1e16])
@pytest.mark.parametrize("pole", [2.0, 1.0 + 3.0j])
def test_a_saddle_point_without_mumps(without_mumps, pole, unit):
    (A, M), (A1, M1) = saddle_point(8, unit), saddle_point(8, 1.0)
    n, moving = A.shape[0], M1.diagonal() > 0
    rhs = np.random.default_rng(0).standard_normal((n, 3)) * moving[:, None]
    pencil = Pencil(distributed(A), distributed(M), SolverOptions(), 3)
    with blocks.temporary(pencil):
        found = gathered(pencil.solve(pole, rhs[own(n)], 1e-13))
    found[moving] *= unit
    assert_close(found, la.solve((pole * M1 - A1).toarray(), rhs), 1e-10)


@pytest.mark.core
def test_a_matrix_without_a_diagonal_and_its_transpose(without_mumps):
    X = sp.kron(line(30), [[0.0, 2.0], [1.0, 0.0]], "csr")
    inverse, rhs = saddle.Inverse(distributed(X)), np.random.default_rng(0).random((60, 2))
    for transposed in False, True:
        expected = la.solve(X.toarray().T if transposed else X.toarray(), rhs)
        assert_close(gathered(inverse(rhs[own(60)], transposed)), expected, 1e-12)


@pytest.mark.core
def test_static_pivots_do_not_hide_a_singular_matrix(without_mumps):
    inverse = saddle.Inverse(distributed(sp.kron(line(6), np.ones((2, 2)), "csr")))
    rhs = np.arange(12.0)[own(12), None]
    assert_raises_everywhere(dr.ConvergenceError, "linear solve failed", lambda: inverse(rhs))


@pytest.mark.core
def test_a_breakdown_is_reported_as_mumps_gives_it():
    matrix = distributed(sp.kron(line(6), np.ones((2, 2)), "csr"))
    choices = [r for r in recipes.direct(matrix, False) if "mumps" in r.values()]
    solver = solvers.LinearSolver(matrix, choices, SolverOptions())
    assert_raises_everywhere(
        dr.ConvergenceError,
        r"by mumps broke down with \w+ZEROPIVOT and INFOG\(1\) = -10",
        lambda: solver.solve(blocks.noise(matrix), 1e-12),
    )


@pytest.mark.slow
@pytest.mark.parametrize("ends", [pytest.param("open", marks=pytest.mark.exhaustive), "enclosed"])
def test_a_flow_without_mumps(without_mumps, sparse_only, ends):
    """The reference lives on a dense basis of the velocities without divergence."""

    def build(comm):
        model = flows.flow(models.square(comm, 6), wind=1.0, ends=ends)
        model.outputs, model.horizon = model.outputs[:1], math.inf
        return model

    @once
    def expected():
        dense = models.dense_problem(build(MPI.COMM_SELF))[0]
        x = np.diag(dense.M) > 0
        Z = np.eye(len(x))[:, x] @ la.null_space(dense.A[np.ix_(~x, x)], 1e-10)
        M = Z.T @ dense.M @ Z
        free = dense.but(A=Z.T @ dense.A @ Z, B=Z.T @ dense.B, C=dense.C @ Z, M=M, G=dense.G @ Z)
        return free.norm(free.closed_form()(math.inf))

    assert_close(build(COMM).problem().solve().at(math.inf).norm(), expected, 1e-7)
