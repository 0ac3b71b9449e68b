"""MATLAB files: versions up to 7 through SciPy, and 7.3 through HDF5."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dolfinx_riccati.io.variables import Variable, compressed, require_within_limits

_NOT_NUMBERS = "it is not a numeric matrix"


def classic(path: Path) -> Iterator[Variable]:
    """List the variables of a file of version 7 or older, and the fields of its structs."""
    with path.open("rb") as file:
        listed = scipy.io.whosmat(file)
    _require_complete(path)
    for name, shape, kind in listed:
        read = functools.partial(_classic_value, path, name, shape, kind)
        if kind == "struct" and shape == (1, 1):
            yield from _fields(name, read())
        else:
            yield Variable((name,), name, read)


def _require_complete(path: Path) -> None:
    """A file cut short inside an optional variable would otherwise just lack that variable."""
    with path.open("rb") as file:
        order = {b"IM": "little", b"MI": "big"}.get(file.read(128)[126:])
        position, size = 128, path.stat().st_size
        while order and position < size:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little" if order == "little" else "big")
    if order and position != size:
        raise ValueError("it is truncated")


def _classic_value(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    require_within_limits(shape, 0 if kind in ("sparse", "logical") else None)
    if kind in ("cell", "char", "object", "function", "opaque"):
        raise ValueError(_NOT_NUMBERS)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the kind of sparse matrix
        return _sound(scipy.io.loadmat(file, variable_names=[name])[name])


def _sound(value: Any) -> Any:
    if scipy.sparse.issparse(value) and value.format == "csc":
        return compressed("csc", value.data, value.indices, value.indptr, value.shape)
    return value


def _fields(prefix: str, struct: Any) -> Iterator[Variable]:
    for field in struct.dtype.names or ():
        value, origin = struct[field].item(), f"{prefix}.{field}"
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _fields(origin, value)
        else:
            yield Variable((field, origin), origin, functools.partial(_sound, value))


def hdf5(path: Path, stack: contextlib.ExitStack) -> Iterator[Variable]:
    """List the variables of a file of version 7.3, which stays open as long as `stack`."""
    import h5py

    def walk(group: Any, prefix: str) -> Iterator[Variable]:
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group) and "jc" not in item and prefix.count(".") < 8:
                yield from walk(item, f"{prefix}{name}.")
            else:
                yield Variable(
                    (name, prefix + name), prefix + name, functools.partial(_hdf5_value, item)
                )

    yield from walk(stack.enter_context(h5py.File(path, "r")), "")


def _hdf5_value(item: Any) -> Any:
    if "MATLAB_sparse" in item.attrs:
        shape = int(np.ravel(item.attrs["MATLAB_sparse"])[0]), item["jc"].size - 1
        require_within_limits(shape, item["ir"].size if "ir" in item else 0)
        data, rows = (
            _numbers(item[key]).ravel() if key in item else np.zeros(0) for key in ("data", "ir")
        )
        return compressed("csc", data, rows, _numbers(item["jc"]).ravel(), shape)
    if not hasattr(item, "dtype") or item.attrs.get("MATLAB_class") in (b"char", b"cell"):
        raise ValueError(_NOT_NUMBERS)
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    require_within_limits(item.shape)
    return _numbers(item).T  # MATLAB stores by columns


def _numbers(dataset: Any) -> Any:
    require_within_limits((), dataset.size)
    if dataset.dtype.names == ("real", "imag"):
        raise ValueError("it is complex; only real data are supported")
    if dataset.dtype.kind not in "biufc" or dataset.external or dataset.is_virtual:
        raise ValueError(_NOT_NUMBERS)
    return np.asarray(dataset[()])
