import codecs
import gzip
import io
import re
import zipfile
from functools import partial

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_riccati as dr
from support.common import assert_close, assert_raises_everywhere, once
from support.files import (
    CLEAN,
    DENSE,
    A,
    B,
    C,
    E,
    G,
    assert_reads_as,
    market,
    petsc,
    sparse_parts,
    write_folder,
    write_hdf5,
    write_mat,
    write_mat_objects,
    write_npz,
    write_v73,
)

EXPECTED = DENSE.integrate()(1.0)[0]
CSR = sp.csr_matrix(A)


def by_petsc_itself(path):
    path.mkdir()
    for name, value in CLEAN.items():
        rows = sp.csr_matrix(value)
        item = PETSc.Mat().createAIJ(
            rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=MPI.COMM_SELF
        )
        if name == "B":
            item = PETSc.Vec().createWithArray(B.ravel(), comm=MPI.COMM_SELF)
        viewer = PETSc.Viewer().createBinary(str(path / f"{name}.dat"), "w", comm=MPI.COMM_SELF)
        (item.convert("dense") if name == "C" else item).view(viewer)
        viewer.destroy()


def scipy_npz(matrix):
    buffer = io.BytesIO()
    sp.save_npz(buffer, matrix) if sp.issparse(matrix) else np.save(buffer, matrix)
    return buffer.getvalue()


def edited(edit):
    return partial(write_folder, encode=lambda matrix: edit(market(matrix, precision=17)))


def packed(path, write=write_mat):
    write(path)
    path.write_bytes(gzip.compress(path.read_bytes()))


def marked(path, **attributes):
    """A file without a user block, in which only A has attributes and is stored by columns."""
    write_hdf5(path, A=A.T)
    with h5py.File(path, "r+") as file:
        file["A"].attrs.update(attributes)


def v73_without_attributes(path):
    write_v73(path, A=A)
    with h5py.File(path, "r+") as file:
        file["A"].attrs.clear()


VARIATIONS = {
    "hdf5": write_hdf5,
    "hdf5 group": partial(write_hdf5, group="models/rail", B=B.ravel(), note="steel"),
    "hdf5 group named M": partial(write_hdf5, group="M"),
    "hdf5 user block": partial(write_hdf5, user_block=512),
    "hdf5 long user block": partial(write_hdf5, user_block=2048),
    "hdf5 gzipped": partial(packed, write=write_hdf5),
    "hdf5 csr": partial(write_hdf5, sparse=sparse_parts("csr")),
    "hdf5 csc": partial(write_hdf5, sparse=sparse_parts("csc", "dataset")),
    "hdf5 anndata": partial(write_hdf5, sparse=sparse_parts("csc", "encoding-type", "/", "shape")),
    "hdf5 coo": partial(write_hdf5, sparse=sparse_parts("coo")),
    "hdf5 flat csr": partial(write_hdf5, sparse=sparse_parts("csr", separator="_")),
    "hdf5 MATLAB_class": partial(marked, MATLAB_class="double"),
    "hdf5 octave": partial(marked, OCTAVE_NEW_FORMAT=1),
    "v7.3 gzipped": partial(packed, write=partial(write_v73, A=A)),
    "v7.3 bare": v73_without_attributes,
    "v4": lambda path: scipy.io.savemat(path, CLEAN, appendmat=False, format="4"),
    "v5": write_mat,
    "v7": partial(write_mat, compress=True),
    "v7.3": write_v73,
    "v7.3 struct": partial(write_v73, struct=True, B=B.T),
    "struct": partial(write_mat, struct=True, note="steel"),
    "gzipped mat": packed,
    "dense and sparse": partial(write_mat, A=A, B=sp.csc_matrix(B), C=sp.csc_matrix(C)),
    "integer and single": partial(
        write_mat, A=A.astype(np.int8), E=E.astype(np.float32), C=C.astype(np.uint8)
    ),
    "turned vectors": partial(write_mat, B=B.T, G=G.T),
    "lower case": partial(write_mat, drop="ABCEG", a=A, b=B, c=C, m=E, g=G),
    "zero D": partial(write_mat, D=np.zeros((2, 1))),
    "empty D": partial(write_mat, D=np.zeros((0, 0))),
    "npz": partial(write_npz, B=B.ravel(), unrelated=np.array([{}], dtype=object)),
    "npz csr": partial(
        write_npz,
        drop="A",
        A_data=CSR.data,
        A_indices=CSR.indices,
        A_indptr=CSR.indptr,
        A_shape=CSR.shape,
    ),
    "market": write_folder,
    "symmetric": partial(write_folder, E=market(CLEAN["E"], symmetry="symmetric")),
    "symmetric array": partial(write_folder, E=market(E, symmetry="symmetric"), A=A.astype(int)),
    "gzip": partial(write_folder, name="rail.{}.mtx.gz"),
    "no suffix": partial(write_folder, name="rail_6_c60.{}"),
    "letter first": partial(write_folder, name="{}_rail.MTX"),
    "crlf and bom": edited(lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n")),
    "utf-16": edited(lambda text: text.decode().encode("utf-16")),
    "fortran": edited(lambda text: re.sub(rb"(\d)[eE]([+-]?\d)", rb"\1D\2", text)),
    "petsc": by_petsc_itself,
    "petsc 64": partial(write_folder, encode=partial(petsc, integer=">i8"), name="{}.petsc.gz"),
    "scipy files": partial(write_folder, encode=scipy_npz, name="{}.npz"),
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", VARIATIONS)
def test_variations_give_the_result_of_a_clean_file(folder, name):
    once(lambda: VARIATIONS[name](folder / "model"))
    assert_close(dr.read_problem(folder / "model", 1.0).solve().at(1.0).to_dense(), EXPECTED, 1e-7)


@pytest.mark.slow
@pytest.mark.core
def test_names_and_weights(folder):
    once(lambda: write_mat(folder / "model", drop="A", K=A, M=np.eye(6), Q=np.diag([1.0, 3.0])))
    names = {"A": "K", "mass": "E", "G": None}
    problem = dr.read_problem(
        folder / "model", 1.0, control_weight=0.5, output_weight="Q", names=names
    )
    dense = DENSE.but(G=G[:0], R=0.5 * np.eye(1), W=np.diag([1.0, 3.0]))
    assert_close(problem.solve().at(1.0).to_dense(), dense.integrate()(1.0)[0], 1e-7)


def cut(write, keep):
    def truncated(path):
        write(path)
        path.write_bytes(path.read_bytes()[:keep])

    return truncated


def huge_npy(path):
    write_npz(path, drop="A")
    with zipfile.ZipFile(path, "a") as archive, archive.open("A.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        )


def huge_v73(path):
    write_v73(path)
    with h5py.File(path, "r+") as file:
        del file["B"]
        file.create_dataset("B", (10**6, 10**6), "f8", chunks=(10, 10))


def huge_v5(path):
    write_mat(path, drop="AECG", A=A, C=C)
    path.write_bytes(
        path.read_bytes().replace(
            np.array([6, 6], "i4").tobytes(), np.array([10**6] * 2, "i4").tobytes()
        )
    )


def mass_in_unknown_layout(path):
    write_hdf5(path)
    with h5py.File(path, "r+") as file:
        file.move("E", "M/values")


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


HEADER = b"%%MatrixMarket matrix coordinate real general\n"
PATTERN = HEADER.replace(b"real", b"pattern")
FAULTS = {
    "which of E and M is the mass": partial(write_mat, M=E),
    "which of A and a is A": partial(write_mat, a=A),
    "C is missing": partial(write_mat, drop="C"),
    "D must be 2 x 1": partial(write_mat, D=np.ones((2, 2))),
    "A: it is complex": partial(write_mat, A=1j * A),
    "B: it is complex": partial(write_v73, B=np.zeros((6, 1), [("real", "f8"), ("imag", "f8")])),
    "E.mtx: it is complex": partial(write_folder, E=1j * E),
    "A.bin: it is complex": partial(
        write_folder, encode=petsc, name="{}.bin", A=petsc(CSR) + bytes(8 * CSR.nnz)
    ),
    "B: it contains NaN": partial(write_npz, B=B * np.nan),
    "A.mtx: it contains NaN or Inf": partial(write_folder, A=HEADER + b"6 6 1\n1 1 inf\n"),
    "C must have 6 columns": partial(write_mat, C=C.T),
    "mass is zero": partial(write_mat, E=0 * E),
    "(?#mixed signs)singular": partial(write_mat, E=np.kron(np.diag([-1.0, 1]), np.ones((3, 3)))),
    "(?#negative diagonal)singular": partial(write_mat, E=np.eye(6) - 1 - np.eye(6)[::-1]),
    "A: it is a sparse matrix without its shape": partial(
        write_hdf5, sparse=sparse_parts("csr", without="shape")
    ),
    "M: it is a group": mass_in_unknown_layout,
    "E: it is a link": partial(write_hdf5, E=h5py.SoftLink("/stored"), stored=E),
    "(?#hdf5)truncated": cut(write_hdf5, -100),
    "(?#subsystem)truncated": cut(write_mat_objects, -4),
    "not a numeric matrix": partial(write_mat, A="text"),
    "pickled": partial(write_npz, A=np.array([Bomb()], dtype=object)),
    "empty": cut(write_mat, 0),
    "A.mtx: it is empty": partial(write_folder, A=b""),
    "(?#v5)truncated": cut(write_mat, -8),
    "(?#v7)truncated": cut(partial(write_mat, compress=True), -20),
    "(?#v7.3)truncated": cut(write_v73, -100),
    "(?#npz)truncated": cut(write_npz, -100),
    "A.mtx: it is truncated": partial(write_folder, A=HEADER + b"6 6 2\n1 1 1\n"),
    "A.bin: it is truncated": partial(
        write_folder, encode=petsc, name="{}.bin", A=petsc(CSR)[: -4 * CSR.nnz]
    ),
    "malformed.*1,5": partial(write_folder, A=HEADER + b"6 6 1\n1 1 1,5\n"),
    "indices start at 1": partial(write_folder, A=HEADER + b"6 6 1\n0 0 1\n"),
    "both triangles": partial(write_folder, E=market(CLEAN["E"]).replace(b"general", b"symmetric")),
    "claims to be a pattern": partial(write_folder, A=PATTERN + b"6 6 1\n1 1 2.5\n"),
    "C.mtx: it is truncated": partial(write_folder, C=PATTERN + b"2 6 2\n1 1\n"),
    "cannot be skew": partial(
        write_folder, A=PATTERN.replace(b"general", b"skew-symmetric") + b"6 6 1\n2 1\n"
    ),
    "(?#mtx)above the limit": partial(write_folder, A=HEADER + b"6 6 90000000000\n"),
    "(?#petsc)above the limit": partial(
        write_folder, A=np.array([1211216, 2e9, 2e9, 5], ">i4").tobytes()
    ),
    "(?#npz)above the limit": huge_npy,
    "(?#v7.3)above the limit": huge_v73,
    "(?#v5)above the limit": huge_v5,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_get_one_line_with_the_file_and_the_cause(folder, cause):
    once(lambda: FAULTS[cause](folder / "model"))
    one_line = rf"\A{folder}/model.*{cause}.*(\nRaised on rank 0\.)?\Z"  # pytest appends notes
    assert_raises_everywhere(ValueError, one_line, lambda: dr.read_problem(folder / "model", 1.0))


def test_a_pattern_has_entries_of_one(folder):
    files = {
        "A": PATTERN.replace(b"general", b"symmetric") + b"6 6 3\n1 1\n3 2\n6 1\n",
        "C": PATTERN + b"2 6 4\n1 2\n2 5\n2 1\n2 5\n",  # one position twice
        "D": PATTERN + b"2 1 0\n",
    }
    once(lambda: write_folder(folder / "model", **files))
    dynamics, outputs = np.zeros((6, 6)), np.zeros((2, 6))
    dynamics[[0, 2, 1, 5, 0], [0, 1, 2, 0, 5]] = outputs[[0, 1, 1], [1, 4, 0]] = 1
    assert_reads_as(folder / "model", DENSE.but(A=dynamics, C=outputs))


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_matrix])
def test_a_negative_definite_mass_gives_the_same_system(folder, storage):
    once(lambda: write_mat(folder / "model", E=storage(-E), A=storage(-A), B=storage(-B)))
    assert_reads_as(folder / "model")


SQUARE = np.triu(np.arange(36.0).reshape(6, 6)) / 20


@pytest.mark.thinned(3)
@pytest.mark.parametrize("storage", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize(
    ("stored", "inputs"),
    [(B, B), (B.T, B), (SQUARE[:, 3:], SQUARE[:, 3:]), (SQUARE, SQUARE)],
    ids=["column", "row", "tall", "square"],
)
def test_naming_b_for_c_gives_its_transpose(folder, storage, stored, inputs):
    once(lambda: write_mat(folder / "model", B=storage(stored)))
    identity = np.eye(inputs.shape[1])
    dense = DENSE.but(B=inputs, C=inputs.T, R=identity, W=identity)
    assert_reads_as(folder / "model", dense, names={"C": "B"})


def test_naming_c_for_b_leaves_c_as_it_is(folder):
    once(lambda: write_mat(folder / "model", C=SQUARE))
    dense = DENSE.but(B=SQUARE, C=SQUARE, R=np.eye(6), W=np.eye(6))
    assert_reads_as(folder / "model", dense, names={"B": "C"})


def test_a_feedthrough_is_used(folder):
    D = np.array([[0.5], [-2.0]])
    once(lambda: write_mat(folder / "model", D=D))
    assert_reads_as(folder / "model", DENSE.but(D=D))
