import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import dolfinx_riccati as dr
from support.common import COMM, assert_close, assert_raises_everywhere
from support.dense import random_problem

D = random_problem(0, n=7)
EXPECTED = D.integrate()(1.0)[0]


def to_petsc(array, kind="aij", rows=PETSc.DECIDE):
    columns = rows if array.shape[0] == array.shape[1] else PETSc.DECIDE
    matrix = PETSc.Mat().create(COMM)
    matrix.setSizes(((rows, array.shape[0]), (columns, array.shape[1])))
    matrix.setType(kind)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for i in range(*matrix.getOwnershipRange()):
        matrix.setValues([i], range(array.shape[1]), array[i])
    matrix.assemble()
    return matrix


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        np.ndarray.tolist,
        to_petsc,
        lambda X: to_petsc(X, "dense"),
    ],
)
@pytest.mark.core
def test_every_kind_of_matrix_gives_the_same_operator(convert):
    problem = D.but(**{name: convert(getattr(D, name)) for name in "ABCMG"}).problem()
    assert_close(problem.solve().at(1.0).to_dense(), EXPECTED, 1e-7)


@pytest.mark.core
def test_petsc_data_may_be_distributed_differently_and_are_left_alone():
    A = to_petsc(D.A, rows=7 * (COMM.rank == COMM.size - 1))
    B = to_petsc(D.B)
    problem = D.but(A=A, M=to_petsc(D.M), B=[B.getColumnVector(j) for j in range(2)]).problem()
    assert A.norm() == pytest.approx(np.linalg.norm(D.A))
    A.scale(2.0)
    solution, x = problem.solve(), A.createVecRight()
    x.set(1.0)
    assert_close(solution.cost(x), (D.M @ EXPECTED @ D.M).sum(), 1e-7)
    assert_close(solution.at(1.0).apply(x).sum(), (EXPECTED @ D.M).sum(), 1e-7)
    assert_close(solution.controller()(0.0, x), -D.gain(0, EXPECTED).sum(axis=1), 1e-7)
    assert isinstance(dr.simulate(problem, x, solution.controller(), 2).state, PETSc.Vec)


@pytest.mark.core
def test_nan_in_one_ranks_rows_is_reported_by_all():
    A = D.A.copy()
    A[-1, 0] = np.nan
    assert_raises_everywhere(ValueError, "A contains NaN", D.but(A=to_petsc(A)).system)


@pytest.mark.core
def test_sub_communicators_solve_different_problems():
    comm = COMM.Split(COMM.rank // 2)
    dense = random_problem(COMM.rank // 2, n=6)
    solution = dense.problem(dense.system(comm=comm)).solve()
    comm.Free()
    assert_close(solution.at(1.0).to_dense(), dense.integrate()(1.0)[0], 1e-7)
