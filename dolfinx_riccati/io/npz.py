"""NumPy and SciPy files. Nothing is ever unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.io.variables import Variable, compressed, require_within_limits


def read_array(file: IO[bytes], size: int) -> Any:
    """Read an array in .npy format from a file of `size` bytes."""
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded; store a sparse matrix A as the "
            "arrays A_data, A_indices, A_indptr and A_shape of its CSR form"
        )
    require_within_limits(shape if len(shape) > 1 else (), math.prod(shape))
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError("it is truncated")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(f"{name}.npy") as file:
        return read_array(file, archive.getinfo(f"{name}.npy").file_size)


def _sparse(archive: zipfile.ZipFile, prefix: str) -> Any:
    """Read the members that `scipy.sparse.save_npz` writes, with a prefix to their names."""

    def read(part: str) -> Any:
        return _member(archive, prefix + part)

    kind = (
        read("format").astype(str).item() if f"{prefix}format.npy" in archive.namelist() else "csr"
    )
    shape = read("shape")
    require_within_limits(shape, 0)
    if kind in ("csr", "csc"):
        return compressed(kind, read("data"), read("indices"), read("indptr"), shape)
    if kind == "coo":
        where = (
            read("coords")
            if f"{prefix}coords.npy" in archive.namelist()
            else (read("row"), read("col"))
        )
        return scipy.sparse.coo_array((read("data"), tuple(where)), tuple(shape))
    if kind == "dia":
        return scipy.sparse.dia_array((read("data"), read("offsets")), tuple(shape))
    raise ValueError(f"its sparse format is {kind}; save it as csr, csc, coo or dia")


def variables(path: Path, stack: contextlib.ExitStack) -> Iterator[Variable]:
    """List the arrays and sparse matrices of an archive, which stays open as long as `stack`."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    sparse = [
        name[:-5] for name in names if name.endswith("_data") and f"{name[:-4]}shape" in names
    ]
    for name in sparse:
        yield Variable((name,), name, functools.partial(_sparse, archive, f"{name}_"))
    for name in names:
        if name.rpartition("_")[0] not in sparse:
            yield Variable((name,), name, functools.partial(_member, archive, name))


def read_sparse(file: IO[bytes]) -> Any:
    """Read a file from `scipy.sparse.save_npz`."""
    with zipfile.ZipFile(file) as archive:
        return _sparse(archive, "")
