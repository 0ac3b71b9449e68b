"""Sums of sparse matrices."""

import re

import numpy as np
import scipy.sparse as sp

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import private
from dolfinx_riccati.linalg.pencil import Pencil
from support.common import COMM, ROOT, assert_close


def test_a_pencil_that_has_inodes_although_its_stiffness_has_none():
    """The one to three unknowns of a node share a pattern in M and in σM − A, but not in A."""
    side, comm = 12, private(COMM)
    line = sp.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    nodes = np.repeat(np.arange(side**2), np.random.default_rng(0).integers(1, 4, side**2))
    n, coupled = len(nodes), sp.csr_array(sp.kronsum(line, line))[nodes][:, nodes]
    M, A = sp.csr_array(coupled + sp.eye_array(n)), sp.csr_array(sp.diags_array(-1.0 - nodes))
    own, rhs = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size), np.ones((n, 1))
    matrices = (blocks.square(comm, X[own]) for X in (A, M))
    with blocks.temporary(Pencil(*matrices, SolverOptions(), 1)) as pencil:
        found = np.concatenate(comm.allgather(pencil.solve(3.0, rhs[own], 1e-14)))
    assert_close(found, np.linalg.solve((3 * M - A).toarray(), rhs), 1e-13)


def test_no_source_file_adds_or_transposes_matrices_in_place():
    in_place = re.compile(r"\.(axpy|aypx)\(|\.(transpose|hermitianTranspose)\(\)")
    sources = (ROOT / "dolfinx_riccati").rglob("*.py")
    assert not [path.name for path in sources if in_place.search(path.read_text())]
