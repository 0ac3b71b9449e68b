"""Set a user's coefficients for the plant's time, and tell which of them depend on it."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from dolfinx_riccati.dense import fitting
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

# Coefficients are disturbed by this much, to see which of them are then set anew.
_DISTURBANCE = 2.0**-20
# Landmarks come from a fit to this tolerance.
_ROUGHLY = 1e-6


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
        self._signals: set[ufl.classes.Expr] = set()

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
        if moving and isinstance(item, ufl.Form):
            for integral in item.integrals():
                self._signals.update(_signals(integral.integrand(), self.time))
        if not moving and self._update is not None:
            self._fixed += owners
        return moving

    def landmarks(self, horizon: float) -> Array:
        """Return a time within each smooth piece of what the forms have that depends on t alone.

        That takes no assembly, so it can look far more closely than the forms themselves can be.
        """
        if (time := self.time) is None:
            return np.zeros(0)
        old, found = time.value.copy(), [np.zeros(0)]

        def value(signal: ufl.classes.Expr, t: float) -> Array:
            time.value = t
            return np.array([float(signal.evaluate((), {}, (), StackDict()))])

        for signal in self._signals:
            # These times only add to those that are probed anyway, and UFL cannot evaluate all.
            with contextlib.suppress(Exception):
                breaks = fitting.fit(partial(value, signal), horizon, _ROUGHLY, "time").breaks
                found.append((breaks[:-1] + breaks[1:]) / 2)
        time.value = old
        return self._comm.bcast(np.unique(np.concatenate(found)))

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


def _signals(expression: Any, time: Any) -> Iterator[ufl.classes.Expr]:
    """Yield the largest scalar parts of an expression that are made of the time and constants."""
    pending, seen = [expression], set()
    while pending:
        if (part := pending.pop()) in seen:
            continue
        seen.add(part)
        terminals = list(traverse_unique_terminals(part))
        if not any(terminal is time for terminal in terminals):
            continue
        plain = all(isinstance(x, fem.Constant | ufl.classes.ConstantValue) for x in terminals)
        if plain and (isinstance(part, ufl.classes.Condition) or not part.ufl_shape):
            yield part
        else:
            pending += part.ufl_operands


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
