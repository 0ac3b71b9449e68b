"""The files of reduced controllers and models: named arrays, for NumPy or MATLAB.

Nothing here communicates. docs/files.md describes the members.
"""

import contextlib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from dolfinx_riccati.io import matlab, npz
from dolfinx_riccati.support import paths

CONTROLLER, MODEL = "dolfinx_riccati controller", "dolfinx_riccati model"
#: The version that is written, for each format. A controller's first version names neither.
VERSIONS = {CONTROLLER: 2, MODEL: 1}
_MATLAB = b"MATLAB"


def write(path: Path, kind: str, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or .mat file, which takes the place of an old one when it is complete."""
    if path.suffix not in (".npz", ".mat"):
        raise ValueError(f"{path} must end in .npz or .mat.")
    data, partial = {"format": kind, "version": VERSIONS[kind], **arrays}, paths.beside(path)
    try:
        with partial.open("xb") as file:
            if path.suffix == ".npz":
                np.savez(file, **data)
            else:
                scipy.io.savemat(file, data, oned_as="column")
        partial.replace(path)
    except OSError as error:
        raise paths.unsaved(path, error) from None
    finally:
        partial.unlink(missing_ok=True)


def is_small(path: Path) -> bool:
    """Tell whether a file is a MATLAB file, or an archive without the header of a solution."""
    if _is_matlab(path):
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" not in (names := archive.namelist()) and "A.npy" in names
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


def _is_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MATLAB)) == _MATLAB


def read(path: Path) -> tuple[str, int, dict[str, Any]]:
    """Return the format, the version and the arrays."""
    with intact(path), contextlib.ExitStack() as stack:
        found = matlab.classic(path) if _is_matlab(path) else npz.variables(path, stack)
        members = {variable.names[0]: variable for variable in found}
        arrays = {name: members[name].read() for name in members.keys() - {"format"}}
        if "version" not in arrays and "y0" not in arrays:
            raise ValueError(
                "it has neither a version nor the member y0. read_problem reads plants"
            )
        kind = MODEL if "error_estimate" in arrays else CONTROLLER
        version = int(np.asarray(arrays.get("version", 1)).item())
    if version not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSIONS[kind]}. "
            "Install a newer release of dolfinx_riccati."
        )
    return kind, version, arrays


@contextlib.contextmanager
def intact(path: Path) -> Iterator[None]:
    """Report the faults of the enclosed reading as those of the file."""
    try:
        yield
    except Exception as error:  # the readers let errors of many kinds through
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"{path} is damaged, or is not a saved controller or model: {cause}."
        ) from None
