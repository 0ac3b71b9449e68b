"""Sums of sparse matrices."""

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import private
from dolfinx_riccati.linalg.pencil import Pencil
from support.common import COMM, ROOT, assert_close


@pytest.mark.core
def test_a_pencil_whose_sum_loses_the_inodes_of_its_terms():
    """Pairs of rows share a pattern in A, and no two rows do in σM − A."""
    n, comm = 200, private(COMM)
    line = sp.diags_array([1.0, -4.0, 1.0], offsets=[-1, 0, 1], shape=(n // 2, n // 2))
    A = sp.csr_array(sp.kron(line, [[2.0, 0.5], [0.25, 2.0]]))
    M = sp.csr_array(sp.diags_array([0.1, 1.0, 0.1], offsets=[-8, 0, 8], shape=(n, n)))
    own, rhs = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size), np.ones((n, 1))
    matrices = (blocks.square(comm, X[own]) for X in (A, M))
    with blocks.temporary(Pencil(*matrices, SolverOptions(), 1, False, 10.0)) as pencil:
        found = np.concatenate(comm.allgather(pencil.solve_at(3.0, rhs[own], 1e-14)))
    assert_close(found, np.linalg.solve((3 * M - A).toarray(), rhs), 1e-13)


def test_no_source_file_adds_matrices_in_place():
    sources = (ROOT / "dolfinx_riccati").rglob("*.py")
    assert not [path.name for path in sources if ".axpy(" in path.read_text()]
