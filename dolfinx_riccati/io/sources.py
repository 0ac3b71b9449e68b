"""Recognise a file or folder by its contents, and list the matrices in it."""

import contextlib
import functools
import gzip
import io
import re
import tempfile
from pathlib import Path
from typing import IO, Any, cast

from dolfinx_riccati.io import hdf5, market, matlab, npz, petsc
from dolfinx_riccati.io.variables import MAX_ENTRIES, Variable

_GZIP, _ZIP, _NPY = b"\x1f\x8b", b"PK", b"\x93NUMPY"
_MATLAB_73 = b"\x00\x02IM"  # the version and the byte order in its header
_SUFFIXES = re.compile(r"(\.(mtx|mm|petsc|bin|dat|txt|npy|npz))?(\.gz)?$", re.IGNORECASE)


def variables(path: Path, stack: contextlib.ExitStack) -> list[Variable]:
    """List the matrices at a path. They can be read until `stack` closes."""
    if path.is_dir():
        files = (file for file in sorted(path.iterdir()) if file.is_file())
        return [_in_folder(file) for file in files if not file.name.startswith(".")]
    with path.open("rb") as file:
        start = file.read(520)
    if start.startswith(_GZIP):
        return variables(_unpacked(path, stack), stack)
    if start.startswith(_ZIP):
        return list(npz.variables(path, stack))
    if hdf5.recognises(path):
        return list(hdf5.variables(path, stack))
    if start[124:128] == _MATLAB_73:
        raise ValueError("it is truncated or damaged")
    if start[126:128] in (b"IM", b"MI") or (0 in start[:4] and not petsc.integer_type(start)):
        return list(matlab.classic(path))
    if start.startswith(b"# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it with save('-v7', ...)")
    if petsc.integer_type(start) or b"matrixmarket" in start.lower():
        raise ValueError("it holds a single matrix; pass the folder that holds A, B and C")
    raise ValueError("it is empty, truncated, or not a MATLAB .mat, NumPy .npz or HDF5 file")


def _unpacked(path: Path, stack: contextlib.ExitStack) -> Path:
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
    with gzip.open(path) as packed, copy.open("wb") as plain:
        while chunk := packed.read(2**24):
            if plain.write(chunk) and plain.tell() > 16 * MAX_ENTRIES:
                raise ValueError("it unpacks to more than the size limit allows")
    return copy


def _in_folder(path: Path) -> Variable:
    """`rail.A.mtx` answers to `A`, to `rail.A` and to its whole name."""
    stem = _SUFFIXES.sub("", path.name, count=1)
    parts = re.split(r"[._\- ]", stem)
    letters = [part for part in parts if len(part) == 1 and part.isalpha()]
    # A letter in front counts only in a matrix file, as in `A_rail.mtx` but not `a.out`.
    short = letters[-1] if letters and stem != path.name else parts[-1]
    return Variable((short, stem, path.name), path.name, functools.partial(_read_file, path))


def is_petsc(path: Path) -> bool:
    """Tell whether a file in a folder is in PETSc's binary format."""
    with _opened(path) as file:
        return petsc.integer_type(file.read(8)) is not None


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as raw:
        packed = raw.read(2) == _GZIP
    return cast(IO[bytes], gzip.open(path) if packed else path.open("rb"))


def _read_file(path: Path) -> Any:
    with _opened(path) as file:
        start = file.read(8)
        file.seek(0)
        if integer := petsc.integer_type(start):
            return petsc.read(file, integer)
        if start.startswith(_NPY):
            data = file.read()
            return npz.read_array(io.BytesIO(data), len(data))
        return npz.read_sparse(file) if start.startswith(_ZIP) else market.read(file)
