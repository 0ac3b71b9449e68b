"""Set a user's coefficients for the plant's time, and tell which of them depend on it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

# Coefficients are disturbed by this much, to see which of them are then set anew.
_DISTURBANCE = 2.0**-20


class Clock:
    """The constant `time` and the function `update` of a system. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, time: Any, update: Any) -> None:
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError("time must be a scalar fem.Constant.")
        if update is not None and not checks.is_function(update):
            raise TypeError(f"update must be a function of t, not {type(update).__name__}.")
        self._comm, self.time, self._update = comm, time, update
        #: Whether anything has been found to depend on the time.
        self.felt = False
        self._fixed: list[Any] = []

    @contextlib.contextmanager
    def at(self, t: float) -> Iterator[None]:
        """Set the time and the coefficients. The constant gets its old value back afterwards."""
        old = None if self.time is None else self.time.value.copy()
        try:
            if self.time is not None:
                self.time.value = t
            if self._update is not None:
                self._call_update(t)
            yield
        finally:
            if self.time is not None:
                self.time.value = old

    def moves(self, item: Any) -> bool:
        """Tell whether a form, an expression or a Dirichlet condition depends on the time."""
        if self.time is None and self._update is None:
            return False
        owners = _coefficients(item)
        before = [_values(owner).copy() for owner in owners]
        marks = [values + _DISTURBANCE * (1 + np.abs(values)) for values in before]
        fixed, self._fixed = self._fixed, []
        try:
            for owner, mark in zip(owners, marks, strict=True):
                _values(owner)[...] = mark
            with self.at(0.0):
                touched = [
                    np.any(_values(o) != mark) for o, mark in zip(owners, marks, strict=True)
                ]
        finally:
            self._fixed = fixed
            for owner, values in zip(owners, before, strict=True):
                _values(owner)[...] = values
        moving = bool(largest(self._comm, touched))
        self.felt |= moving
        if not moving and self._update is not None:
            self._fixed += owners
        return moving

    def _call_update(self, t: float) -> None:
        before = [_values(owner).copy() for owner in self._fixed]
        with together(self._comm):
            self._update(t)
            pairs = zip(self._fixed, before, strict=True)
            if not all(np.array_equal(_values(owner), values) for owner, values in pairs):
                raise ValueError(
                    f"update({t:g}) changes a coefficient that update(0) does not set. It must "
                    "set the same coefficients at every time."
                )


def _coefficients(item: Any) -> list[Any]:
    if isinstance(item, fem.DirichletBC):
        return [item.g]
    if isinstance(item, ufl.Form):
        return [*item.coefficients(), *item.constants()]
    if isinstance(item, ufl.classes.Expr):
        return [*extract_coefficients(item), *extract_constants(item)]
    return []


def _values(owner: Any) -> Array:
    """Return the array behind a function or a constant, of Python's kind or of that of C++."""
    return owner.x.array if hasattr(owner, "x") else owner.value
