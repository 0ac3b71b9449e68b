"""Files in which PETSc has stored one triangle of a symmetric matrix."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_riccati as dr
from support.common import assert_raises_everywhere, once
from support.files import (
    DENSE,
    A,
    E,
    assert_reads_as,
    market,
    petsc,
    write_folder,
)

SYMMETRIC = A + A.T + np.eye(6, k=3) + np.eye(6, k=-3)


def write_sbaij(path, block=1, convert=False, **symmetric):
    """Let PETSc write the given matrices from SBAIJ storage; the mass is absent unless given."""
    write_folder(path, encode=petsc, name="{}.dat")
    (path / "E.dat").unlink()
    for name, value in symmetric.items():
        item = PETSc.Mat().createSBAIJ(value.shape, block, nnz=6 // block, comm=MPI.COMM_SELF)
        item.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        for i, j in zip(*value.nonzero(), strict=True):
            item.setValue(i, j, value[i, j])
        item.assemble()
        viewer = PETSc.Viewer().createBinary(str(path / f"{name}.dat"), "w", comm=MPI.COMM_SELF)
        (item.convert("aij") if convert else item).view(viewer)
        viewer.destroy()


@pytest.mark.core
@pytest.mark.parametrize("block", [1, 2, 3])
@pytest.mark.parametrize("mass", [{}, {"E": 2 * np.eye(6)}], ids=["no mass", "lumped"])
def test_one_triangle_of_a_gets_a_warning(folder, block, mass):
    once(lambda: write_sbaij(folder / "model", block, A=SYMMETRIC, **mass))
    with pytest.warns(UserWarning, match=r"model: .* in A\.dat, .*SBAIJ.*convert") as caught:
        dr.read_problem(folder / "model", 1.0)
    assert MPI.COMM_WORLD.allgather([str(w.message) for w in caught]) == MPI.COMM_WORLD.size * [
        [str(caught[0].message)]
    ]


@pytest.mark.parametrize("block", [1, 2])
def test_one_triangle_of_the_mass_is_refused_with_the_cause(folder, block):
    once(lambda: write_sbaij(folder / "model", block, A=SYMMETRIC, E=E))
    cause = r"A\.dat and E\.dat.*SBAIJ.*convert"
    with pytest.warns(UserWarning, match=cause):
        assert_raises_everywhere(
            ValueError, f"not symmetric.*{cause}", lambda: dr.read_problem(folder / "model", 1.0)
        )


@pytest.mark.parametrize("block", [1, 2])
def test_sbaij_converted_as_the_warning_says_is_read_whole(folder, block):
    once(lambda: write_sbaij(folder / "model", block, convert=True, A=SYMMETRIC, E=E))
    assert_reads_as(folder / "model", DENSE.but(A=SYMMETRIC))


@pytest.mark.slow
@pytest.mark.parametrize(("encode", "triangle"), [(market, np.triu(A)), (petsc, np.tril(A))])
def test_a_triangle_that_cannot_be_sbaij_gets_no_warning(folder, encode, triangle):
    once(lambda: write_folder(folder / "model", encode, "{}.dat", A=sp.csr_matrix(triangle)))
    assert_reads_as(folder / "model", DENSE.but(A=triangle))


def test_half_filled_diagonal_blocks_get_a_warning(folder):
    """A parallel SBAIJ matrix that was given only its upper entries stores zeros below them."""
    blocks = sp.bsr_matrix(np.kron(np.eye(3), [[-2.0, 1.0], [0.0, -2.0]]), blocksize=(2, 2))
    once(lambda: write_folder(folder / "model", petsc, "{}.dat", A=blocks))
    with pytest.warns(UserWarning, match=r"A\.dat.*SBAIJ"):
        dr.read_problem(folder / "model", 1.0)
