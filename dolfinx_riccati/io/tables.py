"""Data that vary, in a solution file: a table, and a member for each datum at each time."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dolfinx_riccati.dense.table import Table
from dolfinx_riccati.io import archive
from dolfinx_riccati.model.terms import Term, constant

T = TypeVar("T")


def write(file: archive.Writer, table: Table) -> None:
    """Add a table. Collective."""
    file.small("table_breaks", table.breaks)
    file.small("table_times", table.times)
    if table.shares is not None:
        file.small("table_weights", table.shares)


def read(file: archive.Reader) -> Table | None:
    """Return the table, if there is one. Collective."""
    if not file.has("table_breaks"):
        return None
    shares = file.small("table_weights") if file.has("table_weights") else None
    return Table(file.small("table_breaks"), file.small("table_times").tolist(), shares)


def write_term(
    name: str, term: Term[T], table: Table | None, store: Callable[[str, T], None]
) -> None:
    """Store a constant under its name, and otherwise its values as NAME@0, NAME@1 and so on."""
    if table is None or not term.varies:
        store(name, term(0.0))
        return
    for j, t in enumerate(table.times):
        store(f"{name}@{j}", term(t))


def read_term(
    file: archive.Reader, name: str, table: Table | None, load: Callable[[str], Any]
) -> Term[Any]:
    """Return what `write_term` has stored. Collective."""
    if table is None or not file.has(f"{name}@0"):
        return constant(load(name))
    values = {t: load(f"{name}@{j}") for j, t in enumerate(table.times)}

    def at(t: float) -> Any:
        if t in values:
            return values[t]
        weights = table.spread([t])[0]
        first, *rest = (float(weights[j]) * values[table.times[j]] for j in np.flatnonzero(weights))
        return sum(rest, first)

    return Term(at, varies=True)
