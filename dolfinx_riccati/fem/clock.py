"""Set a user's coefficients for the plant's time, and tell which of them depend on it."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_riccati.dense import fitting
from dolfinx_riccati.fem.expressions import Evaluator, parts_in_time
from dolfinx_riccati.linalg.parallel import largest, on_root, together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

# Coefficients are disturbed by this much, to see which of them are then set anew.
_DISTURBANCE = 2.0**-20
# Landmarks come from a fit to this tolerance.
_ROUGHLY = 1e-9
# Larger values could overflow in a fit.
_HUGE = 1e150


class Clock:
    """The constant `time` and the function `update` of a system. Its methods are collective."""

    def __init__(self, comm: MPI.Intracomm, time: Any, update: Any) -> None:
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError("time must be a scalar fem.Constant.")
        if update is not None and not checks.is_function(update):
            raise TypeError(f"update must be a function of t, not {type(update).__name__}.")
        self._comm, self.time, self._update = comm, time, update
        #: Whether anything has been found to depend on the time.
        self.has_dependents = False
        self._time_is_used = False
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

    def notice(self, item: Any) -> bool:
        """Tell whether a form or an expression holds `time`, and note that. Not collective."""
        held = self.time is not None and any(owner is self.time for owner in _coefficients(item))
        self._time_is_used |= held
        return held

    def warn_if_unused(self) -> None:
        """Warn of a `time` that nothing has depended on so far. `update` may read it unseen."""
        used = self._update is not None or self.has_dependents or self._time_is_used
        if self.time is None or used:
            return
        warnings.warn(
            "time= has no effect: no form, Dirichlet value, weight, reference or target so far "
            "holds that constant. Write them with the fem.Constant itself, and not with its value "
            "or another constant. A fem.Function follows the time only through update=.",
            stacklevel=3,
        )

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
                pairs = zip(owners, marks, strict=True)
                touched = [np.any(_values(owner) != mark) for owner, mark in pairs]
        finally:
            self._fixed = fixed
            for owner, values in zip(owners, before, strict=True):
                _values(owner)[...] = values
        moving = bool(largest(self._comm, touched))
        self.has_dependents |= moving
        if self.notice(item):
            expanded = expand_derivatives(item)
            is_form = isinstance(item, ufl.Form)
            for whole in [x.integrand() for x in expanded.integrals()] if is_form else [expanded]:
                self._signals.update(parts_in_time(whole, self.time))
        if not moving and self._update is not None:
            self._fixed += owners
        return moving

    def landmarks(self, horizon: float) -> Array:
        """Return a time within each smooth piece of what the forms have that depends on t alone.

        That takes no assembly, so it can look far more closely than the forms themselves can be.
        """
        if not self._signals:
            return np.zeros(0)
        return on_root(self._comm, lambda: _landmarks(self._evaluators(), horizon))

    def switches_off(self, t: float) -> bool:
        """Tell whether anything in the forms that depends on t alone is zero, or false, at t."""
        return not all(signal(t)[signal.varying].all() for signal in self._evaluators())

    def _evaluators(self) -> list[Evaluator]:
        return [Evaluator(signal, self.time) for signal in self._signals]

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


def _landmarks(signals: list[Evaluator], horizon: float) -> Array:
    """Each entry is fitted on its own scale. One without a fit is probed at equal times."""
    breaks, probes = [np.array([0.0, horizon])], np.zeros(0)
    for signal in signals:
        entries = functools.cache(signal)
        for i in signal.varying:
            try:
                entry = functools.partial(_finite_entry, entries, i)
                breaks.append(fitting.fit(entry, horizon, _ROUGHLY, "time").breaks)
            except fitting.Rough:
                probes = fitting.equal_times(horizon, fitting.PROBES)
    ends = np.unique(np.concatenate(breaks))
    return np.union1d((ends[:-1] + ends[1:]) / 2, probes)


def _finite_entry(entries: Callable[[float], Array], i: int, t: float) -> Array:
    """A part may be singular where a conditional on the position leaves it unused."""
    if not abs((values := entries(t))[i]) < _HUGE:
        raise fitting.Rough
    return values[i : i + 1]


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
