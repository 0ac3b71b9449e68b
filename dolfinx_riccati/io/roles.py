"""Find the matrix that plays each part in a file, and check its shape."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.io import petsc, sources
from dolfinx_riccati.io.variables import Variable, require_within_limits
from dolfinx_riccati.support import checks

#: The part that each matrix plays, and the names it has unless the user says otherwise.
ROLES = {"A": "A", "B": "B", "C": "C", "mass": "EM", "G": "G", "D": "D"}


def read_matrices(
    path: Path, names: Mapping[str, str | None], weights: Mapping[str, str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the matrices of a file by their roles, with the weights that are named.

    The second result has, by role, the names of the files that may hold just one triangle.
    """
    if unknown := set(names) - set(ROLES):
        raise ValueError(f"names has the key {unknown.pop()!r}; the keys are {', '.join(ROLES)}.")
    path.stat()
    with contextlib.ExitStack() as stack:
        with blamed(str(path)):
            found = sources.variables(path, stack)
            chosen = {role: _choose(found, role, names) for role in ROLES}
            chosen |= {role: _choose(found, role, weights) for role in weights}
        present = {role: item for role, item in chosen.items() if item is not None}
        data = _read(path, present)
    triangles: dict[str, str] = {
        role: present[role].origin
        for role in ("A", "mass")
        if role in data
        and path.is_dir()
        and sources.is_petsc(path / present[role].origin)
        and petsc.looks_like_sbaij(data[role])
    }
    return _with_positive_mass(data), triangles


@contextlib.contextmanager
def blamed(place: str, kind: type[Exception] = Exception) -> Iterator[None]:
    """Turn whatever a parser raises into one line that names the place."""
    try:
        yield
    except kind as error:
        cause = " ".join(str(error).split()).rstrip(".")
        if isinstance(error, PermissionError):
            cause = error.strerror or cause
        elif type(error) not in (ValueError, TypeError):
            cause = f"it is truncated or damaged ({cause or type(error).__name__})"
        raise ValueError(f"{place}: {cause}.") from None


def _choose(found: list[Variable], role: str, names: Mapping[str, str | None]) -> Variable | None:
    if role in names and (name := names[role]) is not None:
        matches = [item for item in found if item.origin == name]
        matches = matches or [item for item in found if name in item.names]
        matches = matches or [item for item in found if name.upper() in map(str.upper, item.names)]
    else:
        letters = () if role in names else tuple(ROLES[role])
        matches = [item for item in found if item.names[0].upper() in letters]
    # What is no matrix gives way to one. Alone it is an error, lest a mass be dropped silently.
    matches = [item for item in matches if item.numeric] or matches
    if len(matches) > 1:
        candidates = " and ".join(item.origin for item in matches)
        what = "the mass" if role == "mass" else role
        raise ValueError(f"it is ambiguous: which of {candidates} is {what}? Name it with --{role}")
    if not matches and (role in ("A", "B", "C") or names.get(role) is not None):
        present = ", ".join(item.origin for item in found[:20]) or "nothing"
        raise ValueError(
            f"{names.get(role) or role} is missing; it holds {present}. Name it with --{role}"
        )
    return matches[0] if matches else None


def _read(path: Path, chosen: dict[str, Variable]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for role, variable in chosen.items():
        # One matrix in both parts is B, unless the file itself calls it C.
        if role == "C" and variable is chosen["B"] and variable.names[0].upper() != "C":
            data["C"] = data["B"].T
            continue
        with blamed(str(path / variable.origin) if path.is_dir() else f"{path}: {variable.origin}"):
            value = _matrix(_value(variable, role))
            if role == "D":
                if abs(value).sum():  # a zero of any shape means none
                    data["D"] = _feedthrough(value, (data["C"].shape[0], data["B"].shape[1]))
            elif 0 not in value.shape or role in ("A", "B", "C"):  # MATLAB writes [] for "none"
                data[role] = _oriented(value, role, data.get("A", value).shape[0])
    return data


def _feedthrough(value: Any, shape: tuple[int, int]) -> Any:
    if value.shape == shape[::-1] != shape and 1 in shape:
        return value.T
    if value.shape != shape:
        raise ValueError("its shape is {} x {}, but D must be {} x {}".format(*value.shape, *shape))
    return value


def _with_positive_mass(data: dict[str, Any]) -> dict[str, Any]:
    """Write M x' = A x + B u as -M x' = -A x - B u if M can only be negative definite.

    The diagonal of a definite matrix has its sign. The system checks that it is definite.
    """
    if "mass" in data and np.all(data["mass"].diagonal() < 0):
        return data | {role: -data[role] for role in ("mass", "A", "B")}
    return data


def _value(variable: Variable, role: str) -> Any:
    try:
        return variable.read()
    except ValueError as error:
        if not variable.numeric and role in ("mass", "G", "D"):
            raise ValueError(f"{error}; leave it out with --{role} none") from None
        raise


def _matrix(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        checks.array(value.data, "it")
        return value.astype(float)
    value = np.atleast_2d(checks.array(value, "it"))
    if value.ndim > 2:
        raise ValueError(f"it has {value.ndim} dimensions, and a matrix has two")
    return value


def _oriented(value: Any, role: str, n: int) -> Any:
    """Check the shape against n, the size of A, and turn a vector the right way."""
    rows, columns = value.shape
    if role in ("A", "mass") and (rows, columns) != (n, n):
        raise ValueError(f"its shape is {rows} x {columns}, but {role} must be {n} x {n}")
    if role in ("B", "C", "G"):
        require_within_limits(value.shape)  # these are held dense
        axis = 0 if role == "B" else 1
        if value.shape[axis] == 1 and value.shape[1 - axis] == n:
            return value.T
        if value.shape[axis] != n:
            side = "rows" if role == "B" else "columns"
            raise ValueError(f"its shape is {rows} x {columns}, but {role} must have {n} {side}")
    return value
