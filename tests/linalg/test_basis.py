import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

from dolfinx_riccati.linalg.basis import Basis
from support.common import COMM, assert_close
from support.dense import rod

D = rod(60)
SPACE = D.system()._inner.plant.space


@pytest.mark.core
@settings(max_examples=10)
@given(st.integers(0, 2**16), st.integers(1, 45), st.floats(0, 12))
def test_span_is_orthonormal_and_complete_whatever_the_scales(seed, rank, decades):
    random = np.random.default_rng(seed)
    block = (
        random.standard_normal((60, rank))
        * np.logspace(0, -decades, rank)
        @ random.standard_normal((rank, 50))
    )
    block *= 10.0 ** random.integers(-8, 8, 50)
    with Basis(SPACE.M) as basis:
        for part in np.split(block[slice(*SPACE.M.getOwnershipRange())], [3], axis=1):
            basis.span(part)
    V = SPACE.gather(basis.columns)
    assert_close(V.T @ D.M @ V, np.eye(basis.size), 1e-13)
    norms = np.abs(block).max(axis=0)
    assert_close(V @ V.T @ D.M @ block / norms, block / norms, 1e-12)
    assert basis.size <= rank + 3


@pytest.mark.slow
def test_a_basis_has_room_for_more_entries_than_32_bits_can_count():
    M = PETSc.Mat().createPython((2**24, 2**24), None, comm=COMM)
    basis = Basis(M)
    basis._reserve(129)  # the pages are never touched
    assert COMM.allreduce(basis._storage.size) > 2**31
