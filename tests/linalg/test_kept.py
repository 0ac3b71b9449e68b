"""Kept systems hold a bounded number of factorisations, and so of MPI communicators."""

import gc
import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_riccati as dr
from dolfinx_riccati.linalg import blocks, saddle, solvers
from dolfinx_riccati.linalg.parallel import private
from support.common import COMM, assert_close

N = 9
LINE = sp.diags_array([1.2, -3.0, 0.8], offsets=[-1, 0, 1], shape=(N, N)).toarray()
OWN = slice(N * COMM.rank // COMM.size, N * (COMM.rank + 1) // COMM.size)
LOAD = np.cos(np.arange(N))[:, None]


def communicators_in_use():
    """MPI reuses free handles first, so the highest of many new ones counts those in use."""
    probes = [MPI.COMM_SELF.Dup() for _ in range(800)]
    highest = max(probe.py2f() % 2**20 for probe in probes)
    for probe in probes:
        probe.Free()
    return highest - len(probes)


def inverse(factor):
    with blocks.temporary(blocks.square(private(COMM), sp.csr_array(factor * LINE[OWN]))) as X:
        return saddle.Inverse(X)


def assert_solves(inverse, factor):
    found = np.concatenate(COMM.allgather(inverse(LOAD[OWN])))
    assert_close(found, la.solve(factor * LINE, LOAD), 1e-13)


@pytest.fixture
def few(monkeypatch):
    """Allow three solvers, and start without those that other tests keep."""
    monkeypatch.setattr(solvers, "MAX_SET_UP", 3)
    assert_solves(inverse(1.0), 1.0)


@pytest.mark.core
def test_the_last_object_on_a_communicator_may_be_collected_on_one_rank_only():
    """If only some ranks freed PETSc's inner communicator, the next clean-up would never end."""
    mirrored = COMM.Split(key=-COMM.rank)  # no other test has objects on these ranks in this order
    comm = private(mirrored)
    mirrored.Free()
    holder, held = PETSc.Vec().create(comm), PETSc.Vec().create(comm)
    holder.compose("held", held)
    del holder
    if COMM.rank:
        del held
    private(comm)
    assert PETSc.Vec().createMPI((1, None), comm=private(comm)).getSize() == COMM.size


@pytest.mark.core
def test_a_solver_that_one_rank_has_collected_is_freed_on_all(few):
    kept = []
    for factor in range(1, 12):
        kept.append(inverse(factor))
        assert_solves(kept[-1], factor)
        if factor % COMM.size == COMM.rank:
            kept.pop()
        if factor == 6:
            before = communicators_in_use()
    assert communicators_in_use() <= before


@pytest.mark.core
def test_a_solver_in_use_is_not_factorised_again(few):
    busy = inverse(2.0)
    assert_solves(busy, 2.0)
    ksp = id(busy._solver._ksp), busy._solver._ksp.handle
    for factor in range(3, 9):
        assert_solves(inverse(factor), factor)
        assert (id(busy._solver._ksp), busy._solver._ksp.handle) == ksp
        assert_solves(busy, 2.0)


def test_a_solver_that_starts_anew_keeps_the_options_that_it_was_made_with(few):
    database = PETSc.Options("algebraic_riccati_")
    database["pc_type"] = "jacobi"
    try:
        first = inverse(2.0)
        assert_solves(first, 2.0)
    finally:
        del database["pc_type"]
    for factor in range(3, 7):
        assert_solves(inverse(factor), factor)
    assert first._solver._ksp is None
    assert_solves(first, 2.0)
    assert first._solver._ksp.getPC().getType() == "jacobi"


def plant(kind, factor):
    """Return a system, and the gain that SciPy finds on a basis Z of its states."""
    A, M, Z = factor * LINE, np.eye(N), np.eye(N)
    if kind == "skew":
        M += 0.2 * np.eye(N, k=1)
    else:
        M[-1, -1], A[-1, -2] = 0.0, A[-2, -1]
        A[-1, -1] *= kind == "index 1"
        Z = la.null_space(A[-1:] if kind == "index 1" else np.vstack([A[-1], np.eye(N)[-1]]))
    b = LOAD * (np.arange(N) < N - 1)[:, None]
    mass, load = Z.T @ M @ Z, Z.T @ b
    rates, push = la.solve(mass, Z.T @ A @ Z), la.solve(mass, load)
    gain = push.T @ la.solve_continuous_are(rates, push, load @ load.T, 1.0)
    return dr.System.from_matrices(A, b, b.T, mass=M), Z.sum(axis=1), gain.sum(axis=1)


def check_sweep(kind, count):
    kept, used = [], []
    for factor in np.linspace(1, 2, count):
        system, x, push = plant(kind, factor)
        solution = dr.RiccatiProblem(system, math.inf).solve()
        kept.append((system, solution.controller(), x, push))
        if len(kept) in (count // 2, count):
            gc.collect()
            used.append(communicators_in_use())
    assert used[1] <= used[0]
    for system, controller, x, push in kept[0], kept[-1]:
        assert_close(controller(0.0, x), -push, 1e-7)
        again = dr.RiccatiProblem(system, math.inf).solve().controller()
        assert_close(again(0.0, x), -push, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["index 1", "index 2", "skew"])
def test_kept_controllers_stay_usable(few, kind):
    check_sweep(kind, 8)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["index 1", "skew"])
def test_six_hundred_controllers_are_kept(kind):
    check_sweep(kind, 600)
