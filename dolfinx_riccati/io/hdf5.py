"""HDF5 files: those of MATLAB 7.3, which stores by columns, and plain ones, read as written."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.io.variables import Variable, compressed, require_within_limits, unreadable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # the others are its doubles
_MAX_DEPTH = 8  # of groups, which may contain themselves
_NOT_NUMBERS = "it is not a numeric matrix"
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
#: Attributes of programs that store by columns.
_BY_COLUMNS = ("MATLAB_class", "OCTAVE_NEW_FORMAT")
#: Beside `data`, any of these shows that there is a sparse matrix.
_INDEX_PARTS = ("indptr", "indices", "row", "col")
#: What SciPy, h5sparse and AnnData call the format and the shape of a sparse matrix.
_FORMAT_KEYS = ("format", "h5sparse_format", "encoding-type")
_SHAPE_KEYS = ("shape", "h5sparse_shape")


def recognises(path: Path) -> bool:
    """Tell whether a file is HDF5, with or without a user block in front."""
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(2 * offset, _SMALLEST_USER_BLOCK)
    return False


def variables(path: Path, stack: contextlib.ExitStack) -> Iterator[Variable]:
    """List the matrices in all groups of a file, which stays open as long as `stack`."""
    import h5py

    def walk(group: Any, prefix: str, by_columns: bool) -> Iterator[Variable]:
        for name in group:
            origin = prefix + name
            if name.startswith("#"):  # where MATLAB keeps the contents of cells and objects
                continue
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                yield unreadable(name, origin, "a link")
                continue
            item = group[name]
            kind = _text(item.attrs.get("MATLAB_class", ""))
            turned = by_columns or any(key in item.attrs for key in _BY_COLUMNS)
            plain = kind in {"", "struct", *_NUMERIC_CLASSES}
            if "MATLAB_object_decode" in item.attrs or not plain:
                yield unreadable(name, origin, f"a MATLAB {kind.replace('_', ' ') or 'object'}")
            elif "MATLAB_sparse" in item.attrs:
                yield Variable((name, origin), origin, functools.partial(_matlab_sparse, item))
            elif not isinstance(item, h5py.Group):
                yield Variable((name, origin), origin, functools.partial(_dense, item, turned))
                if name.endswith("_data") and _has_sparse(
                    group, start := name.removesuffix("data")
                ):
                    read = functools.partial(_sparse, group, start)
                    yield Variable((start[:-1], prefix + start[:-1]), prefix + start[:-1], read)
            elif kind != "struct" and _has_sparse(item, ""):
                yield Variable((name, origin), origin, functools.partial(_sparse, item, ""))
            elif "jc" in item or prefix.count(".") >= _MAX_DEPTH:
                yield unreadable(name, origin, "a group")
            else:
                if not (kind or from_matlab or "A" in item or "a" in item):
                    # Neither a struct nor a system, so it may be a matrix in an unknown layout.
                    yield unreadable(name, origin, "a group")
                yield from walk(item, f"{origin}.", turned)

    with path.open("rb") as file:
        from_matlab = file.read(6) == b"MATLAB"
    yield from walk(stack.enter_context(h5py.File(path, "r")), "", from_matlab)


def _text(value: Any) -> str:
    text = np.ravel(value)[0]
    return text.decode("latin1") if isinstance(text, bytes) else str(text)


def _dense(item: Any, by_columns: bool) -> Any:
    if getattr(item, "shape", None) is None:
        raise ValueError(_NOT_NUMBERS)
    if item.attrs.get("MATLAB_empty") or item.attrs.get("Python.Empty"):  # it holds its shape
        return np.zeros((0, 0))
    require_within_limits(item.shape)
    return _numbers(item).T if by_columns else _numbers(item)


def _matlab_sparse(item: Any) -> Any:
    shape = int(np.ravel(item.attrs["MATLAB_sparse"])[0]), item["jc"].size - 1
    require_within_limits(shape, item["ir"].size if "ir" in item else 0)
    data, rows = (
        _numbers(item[key]).ravel() if key in item else np.zeros(0) for key in ("data", "ir")
    )
    return compressed("csc", data, rows, _numbers(item["jc"]).ravel(), shape)


def _has_sparse(group: Any, prefix: str) -> bool:
    return f"{prefix}data" in group and any(prefix + part in group for part in _INDEX_PARTS)


def _sparse(group: Any, prefix: str) -> Any:
    """Read the arrays of a SciPy sparse matrix, whose names start with `prefix`."""
    import h5py

    def dataset(part: str) -> Any:
        if not isinstance(group.get(prefix + part, getlink=True), h5py.HardLink):
            raise ValueError(f"it is a sparse matrix without its {prefix}{part}")
        return group[prefix + part]

    def read(part: str) -> Any:
        return _numbers(dataset(part)).ravel()

    def attribute(keys: tuple[str, ...]) -> Any:
        return next((group.attrs[prefix + k] for k in keys if prefix + k in group.attrs), None)

    shape = attribute(_SHAPE_KEYS)
    rows, columns = shape = tuple(map(int, read("shape") if shape is None else np.ravel(shape)))
    require_within_limits(shape, 0)
    if (stated := attribute(_FORMAT_KEYS)) is not None:
        kind = _text(stated)
    elif f"{prefix}format" in group and dataset("format").size == 1:
        kind = _text(dataset("format")[()])
    elif f"{prefix}row" in group:
        kind = "coo"
    else:
        kind = "csc" if dataset("indptr").size == columns + 1 != rows + 1 else "csr"
    kind = kind.lower().removesuffix("_matrix").removesuffix("_array")
    if kind in ("csr", "csc"):
        return compressed(kind, read("data"), read("indices"), read("indptr"), shape)
    if kind == "coo":
        return scipy.sparse.coo_array((read("data"), (read("row"), read("col"))), shape)
    raise ValueError(f"its sparse format is {kind}; save it as csr, csc or coo")


def _numbers(dataset: Any) -> Any:
    require_within_limits((), dataset.size)
    if dataset.dtype.names == ("real", "imag"):
        raise ValueError("it is complex; only real data are supported")
    if dataset.dtype.kind not in "biufc" or dataset.external or dataset.is_virtual:
        raise ValueError(_NOT_NUMBERS)
    return np.asarray(dataset[()])
