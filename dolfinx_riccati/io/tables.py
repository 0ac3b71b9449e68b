"""Data that vary, in a solution file: their interpolation, and each datum at each node."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.io import archive
from dolfinx_riccati.model.terms import Term, constant

T = TypeVar("T")


def write(file: archive.Writer, interpolation: EmpiricalInterpolation) -> None:
    """Add the nodes and weights. Collective."""
    file.small("table_breaks", interpolation.breaks)
    file.small("table_times", interpolation.times)
    if interpolation.coefficients is not None:
        file.small("table_weights", interpolation.coefficients)


def read(file: archive.Reader) -> EmpiricalInterpolation | None:
    """Return the interpolation, if there is one. Collective."""
    if not file.has("table_breaks"):
        return None
    coefficients = file.small("table_weights") if file.has("table_weights") else None
    breaks, times = file.small("table_breaks"), file.small("table_times").tolist()
    return EmpiricalInterpolation(breaks, times, coefficients)


def write_term(
    name: str,
    term: Term[T],
    interpolation: EmpiricalInterpolation | None,
    store: Callable[[str, T], None],
) -> None:
    """Store a constant under its name, and otherwise its values as NAME@0, NAME@1 and so on."""
    if interpolation is None or not term.varies:
        store(name, term(0.0))
        return
    for j, t in enumerate(interpolation.times):
        store(f"{name}@{j}", term(t))


def read_term(
    file: archive.Reader,
    name: str,
    interpolation: EmpiricalInterpolation | None,
    load: Callable[[str], Any],
) -> Term[Any]:
    """Return what `write_term` has stored. Collective."""
    if interpolation is None or not file.has(f"{name}@0"):
        return constant(load(name))
    values = {t: load(f"{name}@{j}") for j, t in enumerate(interpolation.times)}

    def at(t: float) -> Any:
        if t in values:
            return values[t]
        weights = interpolation.spread([t])[0]
        first, *rest = (
            float(weights[j]) * values[interpolation.times[j]] for j in np.flatnonzero(weights)
        )
        return sum(rest, first)

    return Term(at, varies=True)
