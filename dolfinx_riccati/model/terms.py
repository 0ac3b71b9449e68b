"""Data of a problem that are constant or depend on the plant's time."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense import fitting, piecewise
from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import on_root, together
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.checks import is_function, values, weight
from dolfinx_riccati.support.clocks import backwards

T = TypeVar("T", covariant=True)
U = TypeVar("U")
# These weights are inverted, so their small values matter.
_INVERTED = ("control_weight", "sensor_intensity")


class Term(Generic[T]):
    """A matrix or block of the plant, which remembers its latest value."""

    def __init__(self, evaluate: Callable[[float], T], varies: bool) -> None:
        self.varies = varies
        self._evaluate: Callable[[float], T] | None = evaluate if varies else None
        self._time, self.latest = 0.0, evaluate(0.0)

    def __call__(self, t: float) -> T:
        """Return the value at the plant's time t. Collective if it varies."""
        if self._evaluate is not None and t != self._time:
            self.latest, self._time = self._evaluate(t), t
            if isinstance(self.latest, PETSc.Mat):  # frees the values that all ranks have dropped
                PETSc.garbage_cleanup(self.latest.getComm())
        return self.latest

    def map(self, operation: Callable[[T], U]) -> "Term[U]":
        """Return the term of a function of this one's values."""
        return Term(lambda t: operation(self(t)), self.varies)

    def reversed(self, horizon: float) -> "Term[T]":
        """Return the term whose clock runs backwards from the horizon."""
        return Term(lambda t: self(backwards(horizon, t)), True) if self.varies else self

    def span(self: "Term[Matrix]") -> Array:
        """Return columns that span the values of a block that does not vary."""
        return rounded(self.latest)


class Driver(NamedTuple):
    """A block that a user has given as a function of time, with its argument's name."""

    name: str
    term: Term[Matrix]


def constant(value: U) -> Term[U]:
    """Return a term that does not vary."""
    return Term(lambda _: value, varies=False)


def derived(evaluate: Callable[[float], T], *sources: Term[Any]) -> Term[T]:
    """Return a term that varies if any of the terms that it is computed from does."""
    return Term(evaluate, any(source.varies for source in sources))


def of_time(
    comm: MPI.Intracomm, value: Any, name: str, convert: Callable[[Any, str], T]
) -> Term[T]:
    """Return the term of a user's data, or function of time. A block must keep its shape."""
    shapes = set()

    def at(t: float) -> T:
        with together(comm):
            given = value(t) if is_function(value) else value
        result = convert(given, f"{name}({t:g})" if is_function(value) else name)
        shapes.add(getattr(result, "shape", ()))
        if len(shapes) > 1:
            raise ValueError(f"{name}({t:g}) has another shape than {name}(0).")
        return result

    return Term(at, is_function(value))


class Signal:
    """A weight or a reference: a small array, the same on every rank, or a function giving one."""

    def __init__(
        self, comm: MPI.Intracomm, value: Any, check: Callable[[Any, str], Array], name: str
    ) -> None:
        self.name, self.varies = name, is_function(value)
        self.comm, self._value, self._check = comm, value, check
        self(0.0)

    @classmethod
    def given(cls, comm: MPI.Intracomm, value: Any, name: str = "") -> "Signal":
        """Return the signal of an array, or of a function, that needs no check. Collective."""
        return cls(comm, value, lambda x, _: x, name)

    @classmethod
    def weight(cls, comm: MPI.Intracomm, value: Any, size: int, name: str, definite: bool) -> Self:
        """Return the signal of a semidefinite or `definite` matrix. Collective."""
        return cls(comm, value, lambda x, label: weight(x, size, label, definite=definite), name)

    @classmethod
    def values(cls, comm: MPI.Intracomm, value: Any, size: int, name: str) -> Self:
        """Return the signal of so many numbers, or of one for all. Collective."""
        return cls(comm, value, lambda x, label: values(x, size, label), name)

    @functools.cached_property
    def _constant(self) -> Array:
        return np.array(self._agreed(0.0))

    def local(self, t: float) -> Array:
        """Return the checked value at the plant's time t, without communication."""
        if self.varies:
            return np.array(self._check(self._value(t), f"{self.name}({t:g})"))
        return self._check(self._value, self.name)

    def __call__(self, t: float) -> Array:
        """Return the value at the plant's time t. Collective if it varies."""
        if isinstance(self._value, piecewise.Piecewise):
            return self._value(t)
        return self._agreed(t) if self.varies else self._constant

    def reversed(self, horizon: float) -> "Signal":
        """Return the signal whose clock runs backwards from the horizon. Collective."""
        if not self.varies:
            return self
        return Signal.given(self.comm, lambda t: self.local(backwards(horizon, t)), self.name)

    def leading(self, size: int) -> "Signal":
        """Return the signal of a weight's leading block. Collective."""
        if isinstance(value := self._value, piecewise.Piecewise):
            value = piecewise.Piecewise(value.breaks, value.coefficients[..., :size, :size])
        else:
            value = (
                (lambda t: self.local(t)[:size, :size]) if self.varies else self(0.0)[:size, :size]
            )
        return Signal.given(self.comm, value, self.name)

    def fitted(self, horizon: float, tolerance: float) -> "Signal":
        """Return the signal with polynomials in the place of a function. Collective."""
        value = self.pieces(horizon, tolerance) if self.varies else self._value
        return Signal(self.comm, value, self._check, self.name)

    def pieces(self, horizon: float, tolerance: float) -> piecewise.Piecewise:
        """Return piecewise polynomials that stand for the function. Collective."""
        if isinstance(self._value, piecewise.Piecewise):
            return self._value
        pointwise = self.name in _INVERTED
        tolerance = max(tolerance, 1e-13)
        fit = functools.partial(fitting.fit, self.local, horizon, tolerance, self.name)
        return on_root(self.comm, lambda: fit(pointwise=pointwise))

    def _agreed(self, t: float) -> Array:
        with together(self.comm):
            value = self.local(t)
        require_same(self.comm, value, self.name)
        return value
