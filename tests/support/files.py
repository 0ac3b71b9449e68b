"""A small system, written in each of the formats that users bring."""

import gzip
import io

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

N = 6
A = np.diag(-np.arange(2.0, 2 + N)) + np.eye(N, k=1) - 2 * np.eye(N, k=-1)
E = 4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)
B, C, G = np.arange(N, dtype=float)[:, None], np.eye(N)[[1, 4]] * 20, np.ones((1, N))
CLEAN = {"A": sp.csc_matrix(A), "E": sp.csc_matrix(E), "B": B, "C": C, "G": G}


def market(matrix, **options):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **{"symmetry": "general"} | options)
    return buffer.getvalue()


def petsc(matrix, integer=">i4"):
    if not sp.issparse(matrix):
        return (
            np.array([1211216, *matrix.shape, -1], integer).tobytes()
            + matrix.astype(">f8").tobytes()
        )
    rows = matrix.tocsr()
    header = np.r_[1211216, rows.shape, rows.nnz, np.diff(rows.indptr), rows.indices]
    return header.astype(integer).tobytes() + rows.data.astype(">f8").tobytes()


def write_folder(path, encode=market, name="{}.mtx", **changes):
    path.mkdir()
    for key, value in (CLEAN | changes).items():
        data = value if isinstance(value, bytes) else encode(value)
        (path / name.format(key)).write_bytes(gzip.compress(data) if name.endswith("gz") else data)


def write_mat(path, drop="", compress=False, struct=False, **changes):
    data = {key: value for key, value in CLEAN.items() if key not in drop} | changes
    scipy.io.savemat(
        path, {"sys": data} if struct else data, appendmat=False, do_compression=compress
    )


def write_v73(path, struct=False, **changes):
    """The layout that MATLAB uses: transposed arrays, and groups for sparse matrices."""
    with h5py.File(path, "w", userblock_size=512) as file:
        parent = file.create_group("sys") if struct else file
        for key, value in (CLEAN | changes).items():
            if sp.issparse(value):
                item = parent.create_group(key)
                item.update(
                    data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
                )
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                item = parent.create_dataset(key, data=value.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_npz(path, drop="", **changes):
    with path.open("wb") as file:
        data = {"A": A, "E": E, "B": B, "C": C, "G": G}
        np.savez(file, **{key: value for key, value in data.items() if key not in drop} | changes)
