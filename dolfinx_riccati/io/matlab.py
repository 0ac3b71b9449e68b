"""MATLAB files of versions up to 7.

SciPy cannot list a file that holds an object, so the names are read here, and SciPy is given one
variable at a time.
"""

import functools
import io
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from dolfinx_riccati.io.variables import Variable, compressed, require_within_limits, unreadable

_FILE_HEADER, _TAG = 128, 8  # in bytes
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX, _COMPRESSED = 14, 15  # the types of element that hold a variable
_STRUCT, _SPARSE, _OPAQUE = 2, 5, 17  # classes of array
_DENSE = range(6, 16)  # the classes from double to uint64
_OTHER_CLASSES = {1: "cell array", _STRUCT: "struct array", 4: "char array", 16: "function handle"}
#: Bytes that hold a variable's flags, sizes and name with room to spare, compressed or not.
_HEAD = 2**16


def classic(path: Path) -> Iterator[Variable]:
    """List the variables of a file of version 7 or older, and the fields of its structs."""
    with path.open("rb") as file:
        order = _BYTE_ORDERS.get(file.read(_FILE_HEADER)[_FILE_HEADER - 2 :])
        if order is None:
            file.seek(0)
            for name, shape, kind in scipy.io.whosmat(file):  # version 4 has only matrices
                read = functools.partial(_load, path.read_bytes, name, shape, kind == "sparse")
                yield Variable((name,), name, read)
            return
        for start, length in _elements(file, order):
            file.seek(start)
            name, shape, array_class = _describe(file.read(min(length, _HEAD)), order)
            if not name:  # the subsystem, where objects keep their contents
                continue
            alone = functools.partial(_single_variable, path, start, length)
            read = functools.partial(_load, alone, name, shape, array_class == _SPARSE)
            if array_class == _STRUCT and shape == (1, 1):
                yield from _fields(name, read())
            elif array_class == _SPARSE or array_class in _DENSE:
                yield Variable((name,), name, read)
            else:
                yield unreadable(
                    name, name, f"a MATLAB {_OTHER_CLASSES.get(array_class, 'object')}"
                )


def _elements(file: IO[bytes], order: str) -> Iterator[tuple[int, int]]:
    """Yield the start and the length of each variable.

    A file cut short inside an optional variable must not just lack that variable.
    """
    start, size = _FILE_HEADER, file.seek(0, io.SEEK_END)
    while start < size:
        file.seek(start)
        length = _TAG + struct.unpack(f"{order}II", file.read(_TAG).ljust(_TAG))[1]
        if start + length > size:
            raise ValueError("it is truncated")
        yield start, length
        start += length


def _describe(head: bytes, order: str) -> tuple[str, tuple[int, ...], int]:
    """Return the name, shape and class of the variable that starts with these bytes."""
    if struct.unpack_from(f"{order}I", head)[0] == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[_TAG:], _HEAD)
    if struct.unpack_from(f"{order}I", head)[0] != _MATRIX:
        raise ValueError("it is damaged: one of its elements is not a variable")
    stream = io.BytesIO(head[_TAG:])
    array_class = struct.unpack_from(f"{order}I", _part(stream, order))[0] & 0xFF
    sizes = b"" if array_class == _OPAQUE else _part(stream, order)  # an object states none
    shape = tuple(np.frombuffer(sizes, f"{order}i4").tolist())
    return _part(stream, order).decode("latin1"), shape, array_class


def _part(stream: IO[bytes], order: str) -> bytes:
    """Read the data of the next part of a variable. Up to four bytes may stand in the tag."""
    tag = stream.read(_TAG)
    first, length = struct.unpack(f"{order}II", tag)
    if short := first >> 16:
        return tag[4 : 4 + short]
    return stream.read(length + -length % _TAG)[:length]


def _single_variable(path: Path, start: int, length: int) -> bytes:
    """Return the bytes of a file that holds just one of the variables."""
    with path.open("rb") as file:
        header = file.read(_FILE_HEADER)
        file.seek(start)
        return header + file.read(length)


def _load(contents: Callable[[], bytes], name: str, shape: tuple[int, ...], sparse: bool) -> Any:
    require_within_limits(shape, 0 if sparse else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the kind of sparse matrix
        return _sound(scipy.io.loadmat(io.BytesIO(contents()), variable_names=[name])[name])


def _sound(value: Any) -> Any:
    if scipy.sparse.issparse(value) and value.format == "csc":
        return compressed("csc", value.data, value.indices, value.indptr, value.shape)
    return value


def _fields(prefix: str, record: Any) -> Iterator[Variable]:
    for field in record.dtype.names or ():
        value, origin = record[field].item(), f"{prefix}.{field}"
        if isinstance(value, MatlabFunction):
            yield unreadable(field, origin, "a MATLAB function handle")
        elif isinstance(value, MatlabObject | MatlabOpaque):
            yield unreadable(field, origin, "a MATLAB object")
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _fields(origin, value)
        elif isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
            yield unreadable(field, origin, "MATLAB text, a cell array or a struct array")
        else:
            yield Variable((field, origin), origin, functools.partial(_sound, value))
