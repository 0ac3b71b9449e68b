"""Checks on numbers and arrays where they enter the library. None of them communicates."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.support.arrays import Array, symmetric
from dolfinx_riccati.support.errors import ConvergenceError

#: Times that differ by this fraction of the horizon may differ by rounding alone.
TIME_SLACK = 1e-11
# Data that vary are checked at so many equal times.
_CHECKED_TIMES = 33
# Objects of these packages can be called or indexed without being functions of time or arrays.
_FEM_PACKAGES = {"ufl", "dolfinx", "basix", "petsc4py", "slepc4py"}


def _is_fem_object(value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] in _FEM_PACKAGES for kind in type(value).__mro__)


def is_function(value: Any) -> bool:
    """Tell a Python function from data; forms, expressions and PETSc objects are callable too."""
    return callable(value) and not _is_fem_object(value)


def _numeric(value: Any, name: str) -> Any:
    """Replace each fem.Constant by its value, and refuse what NumPy would index for ever."""
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float | int) else _numeric(item, name) for item in value]
    if type(value).__name__ == "Constant" and isinstance(getattr(value, "value", 0), np.ndarray):
        return value.value.copy()
    if _is_fem_object(value):
        raise TypeError(f"{name} must be made of real numbers, not be a {type(value).__name__}.")
    return value


def number(value: Any, name: str) -> float:
    """Return a real number that is not NaN."""
    if isinstance(value := _numeric(value, name), np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if math.isnan(value):
        raise ValueError(f"{name} is NaN.")
    return float(value)


def positive(value: Any, name: str, *, infinite: bool = False) -> float:
    """Return a positive number."""
    result = number(value, name)
    if result <= 0 or (math.isinf(result) and not infinite):
        raise ValueError(
            f"{name} must be positive{'' if infinite else ' and finite'}, not {value}."
        )
    return result


def tolerance(rtol: Any) -> float:
    """Return an `rtol` that double precision can reach."""
    if (rtol := positive(rtol, "rtol")) >= 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol}.")
    if rtol < 1e-14:
        raise ConvergenceError(
            f"rtol = {rtol:.1e} is beyond double precision, which reaches 1e-14 at best. "
            "Try a larger rtol."
        )
    return float(rtol)


def count(value: Any, name: str) -> int:
    """Return a positive integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a positive integer, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value}.")
    return int(value)


def samples(delay: Any, dt: float | None) -> int:
    """Return a delay, as a number of samples of the time dt."""
    if isinstance(delay, bool) or not isinstance(delay, numbers.Integral):
        raise TypeError(f"delay must be a whole number of samples, not {delay!r}.")
    if int(delay) < 0:
        raise ValueError(f"delay must not be negative, and is {delay}.")
    if delay and dt is None:
        raise ValueError("delay is a number of samples, so it needs sample_time.")
    return int(delay)


def time(value: Any, horizon: float, name: str) -> float:
    """Return a time in [0, horizon]. The rounding of a sum of time steps is forgiven."""
    result, slack = number(value, name), TIME_SLACK * horizon if math.isfinite(horizon) else 0.0
    if not -slack <= result <= horizon + slack:
        raise ValueError(f"{name} = {value} lies outside the horizon [0, {horizon:g}].")
    return min(max(result, 0.0), horizon)


def some_times(horizon: float, varies: bool) -> list[float]:
    """Return the times at which data are checked."""
    return np.linspace(0, horizon, _CHECKED_TIMES).tolist() if varies else [0.0]


def listed(values: Array) -> str:
    """Return a few numbers for a message."""
    return f"[{', '.join(f'{value:.4g}' for value in values)}]"


def choice(value: Any, name: str, allowed: tuple[str, ...]) -> str:
    """Return one of the allowed words."""
    if not isinstance(value, str | None):
        raise TypeError(f"{name} must be a string, not {type(value).__name__}.")
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def array(value: Any, name: str) -> Array:
    """Return a dense array of finite real numbers, in double precision."""
    try:
        sparse = scipy.sparse.issparse(value)
        result = value.toarray() if sparse else np.asarray(_numeric(value, name))
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths.") from None
    if result.dtype.kind == "c":
        raise ValueError(f"{name} is complex; only real data are supported.")
    if result.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, not {type(value).__name__}.")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} contains NaN or Inf; every entry must be finite.")
    return result.astype(float, copy=False)


def vector(value: Any, size: int, name: str) -> Array:
    """Return `size` numbers; a row or a column is flattened."""
    result = array(value, name)
    if result.size != size or (size and np.squeeze(result).ndim > 1):
        raise ValueError(f"{name} has shape {result.shape}; it must have shape ({size},).")
    return result.reshape(size)


def values(value: Any, size: int, name: str) -> Array:
    """Return `size` numbers, from as many or from one for all."""
    result = array(value, name)
    return vector(result if result.ndim else np.full(size, result), size, name)


def limits(value: Any, size: int) -> Array:
    """Return the rows `low` and `high` of a pair. A side or an entry that is None has no limit."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("limits must be a pair (low, high), each one value or one for each input.")
    rows = []
    for side, none in zip(value, (-math.inf, math.inf), strict=True):
        entries = np.array(_numeric(side, "limits"), dtype=object)
        absent = np.reshape([x is None or x == none for x in entries.flat], entries.shape)
        given = values(np.where(absent, 0.0, entries).tolist(), size, "A side of limits")
        rows.append(np.where(absent.ravel(), none, given))
    if np.any(rows[0] > rows[1]):
        raise ValueError("limits must be a pair (low, high), but a low one exceeds its high one.")
    return np.array(rows)


def unit_diagonal(matrix: Array) -> Array:
    """Scale a weight to a unit diagonal, since inputs and outputs may have very different units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = scale.max(initial=0.0) or 1.0
    return matrix / np.outer(scale, scale)


def is_definite(matrix: Array, floor: float = 1e-14) -> bool:
    """Tell whether the eigenvalues of a weight with its diagonal scaled to one exceed a floor."""
    return bool(np.all(np.linalg.eigvalsh(symmetric(unit_diagonal(matrix))) > floor))


def weight(value: Any, size: int, name: str, *, definite: bool) -> Array:
    """Return a symmetric (semi)definite matrix from one, its diagonal, a scalar or None."""
    given = array(1.0 if value is None else value, name)
    if given.shape == (size,):
        given = np.diag(given)
    if given.ndim and given.shape != (size, size) and not given.size == size == 1:
        raise ValueError(
            f"{name} has shape {given.shape}; it must be a scalar, or have shape ({size},) or "
            f"({size}, {size})."
        )
    matrix = given.reshape(size, size) if given.ndim else given * np.eye(size)
    balanced = unit_diagonal(matrix)
    kind = "positive definite" if definite else "positive semidefinite"
    if np.any(np.abs(balanced - balanced.T) > 1e-10):
        raise ValueError(f"{name} is not symmetric; it must be symmetric {kind}.")
    if not is_definite(matrix, 1e-14 if definite else -1e-12):
        raise ValueError(f"{name} must be symmetric {kind}.")
    return symmetric(matrix)
