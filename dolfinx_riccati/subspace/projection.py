"""Galerkin projection of a plant and its cost on a growing basis."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.model import Data, Model
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase
from dolfinx_riccati.linalg.precise import extended_inner
from dolfinx_riccati.linalg.products import LinearMap, Products
from dolfinx_riccati.model.cost import weight_scale
from dolfinx_riccati.model.space import Quadratic
from dolfinx_riccati.model.terms import Signal, Term
from dolfinx_riccati.model.weights import SEMIDEFINITE
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.support.arrays import Array, symmetric

# So many columns are multiplied at a time, which bounds the work arrays.
_COLUMNS = 64


def projected(matrix: LinearMap, basis: Basis, known: Array | None = None) -> Array:
    """Return Vᵀ X V, given its `known` part for the first columns of V. Collective."""
    known = np.zeros((0, 0)) if known is None else known
    old, new = len(known), basis.columns[:, len(known) :]
    value = np.pad(known, (0, basis.size - old))
    if not new.shape[1]:
        return value
    for start in range(old, basis.size, _COLUMNS):
        some = slice(start, start + _COLUMNS)
        value[:, some] = basis.inner(matrix.times(basis.columns[:, some]))
    if matrix.symmetric:
        value[old:, :old] = value[:old, old:].T
        return symmetric(value)
    if old:
        images = matrix.transpose_times(new)
        value[old:, :old] = blocks.inner(basis.comm, images, basis.columns[:, :old])
    return value


class Projector:
    """Makes the dense model in double precision, and keeps its work while the basis grows."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self._task, self._plant, self._cost, self._basis = task, task.plant, task.cost, basis
        self._kept: dict[tuple[str, float], Array] = {}

    @phase("Project")
    def __call__(self) -> Model:
        """Return the model on the basis as it is now. Collective."""
        plant, cost, running = self._plant, self._cost, self._cost.running

        def load(block: Matrix) -> Matrix:
            return self._rate(self._inner(block))

        def weight(t: float) -> Matrix:
            return self._weight(running.weight(t), cost.words.state_weight, t)

        data = {
            "A": _Datum(self.A, plant.A.varies),
            "B": _of(plant.B, load),
            "f": _of(plant.f, load),
            "C": _of(plant.C, lambda C: self._inner(C).T),
            "D": _of(plant.D),
            "offset": _of(plant.offset),
            "S": _of(running.S),
            "Q": _Datum(weight, running.weight_varies),
            "N": _of(running.N, self._inner),
            "linear": _of(running.linear, self._inner),
            "input_linear": _of(running.input_linear),
            "constant": _of(running.constant),
        }
        found = {name: _of(getattr(cost, name)).on_demand() for name in ("r", "W", "R")}
        found |= self._tabulated(data)
        return Model(
            **{name: datum.on_demand() for name, datum in data.items() if name not in found},
            **found,
            terminal=np.vstack([self._inner(cost.G.block), cost.G.offset]),
            final=self._final(cost.final),
            crossed=self._task.equation.crossed,
            signature=self._task.equation.signature,
        )

    def A(self, t: float) -> Matrix:
        """Return the projection of A at the plant's time t. Collective."""
        t = t if self._plant.A.varies else 0.0
        return self._rate(self._matrix(self._plant.A(t), ("A", t)))

    def _tabulated(self, data: dict[str, "_Datum"]) -> dict[str, Data]:
        """Project all that varies at one time after another, as its parts share their work."""
        if (interpolation := self._task.interpolation) is None:
            return {}
        names = [name for name, datum in data.items() if datum.varies]
        rows = [[data[name].at(t) for name in names] for t in interpolation.times]
        return {x: interpolation.interpolant([row[i] for row in rows]) for i, x in enumerate(names)}

    def _inner(self, block: Matrix) -> Matrix:
        return self._basis.inner(rounded(block))

    def _matrix(self, matrix: LinearMap, key: tuple[str, float]) -> Matrix:
        self._kept[key] = projected(matrix, self._basis, self._kept.get(key))
        return self._kept[key]

    def _rate(self, load: Matrix) -> Matrix:
        """Return (Vᵀ M V)⁻¹ · load."""
        return load

    def _weight(self, weight: LinearMap | None, name: str, t: float = 0.0) -> Matrix:
        if weight is None:
            return np.zeros((self._basis.size,) * 2)
        Q = symmetric(self._matrix(weight, (name, t)))
        floor = -SEMIDEFINITE * weight_scale(weight, self._plant.space.M)
        if len(Q) and scipy.linalg.eigvalsh(rounded(Q), subset_by_index=(0, 0))[0] < floor:
            raise ValueError(f"{name} must be symmetric positive semidefinite.")
        return Q

    def _final(self, weight: Quadratic | None) -> Matrix:
        if weight is None:
            return np.zeros((self._basis.size + 1,) * 2)
        Q, linear = self._weight(Products(weight.Q), "terminal_weight"), self._inner(weight.linear)
        return np.block([[Q, linear], [linear.T, weight.constant]])


class PreciseProjector(Projector):
    """Takes the products with sparse matrices afresh, and without cancellation."""

    def _matrix(self, matrix: LinearMap, key: tuple[str, float]) -> Array:
        value = self._basis.inner(matrix.extended_times(self._basis.columns).high)
        return symmetric(value) if matrix.symmetric else value


class ExtendedProjector(Projector):
    """Makes the model in extended precision, where the basis is no longer orthonormal."""

    def __call__(self) -> Model:
        """Return the model on the basis as it is now. Collective."""
        gram = self._matrix(Products(self._basis.M), ("mass", 0.0))
        self._inverse_mass = np.linalg.solve(gram, np.eye(self._basis.size))
        return super().__call__()

    def _inner(self, block: Matrix) -> Matrix:
        return extended_inner(self._basis.comm, self._basis.columns, block)

    def _matrix(self, matrix: LinearMap, key: tuple[str, float]) -> Matrix:
        return self._inner(matrix.extended_times(self._basis.columns))

    def _rate(self, load: Matrix) -> Matrix:
        return self._inverse_mass @ load


class _Datum(NamedTuple):
    """A projected matrix as a function of the plant's time."""

    at: Callable[[float], Matrix]
    varies: bool

    def on_demand(self) -> Data:
        """Project a constant one now, and one that varies whenever it is needed."""
        return functools.lru_cache(maxsize=1)(self.at) if self.varies else self.at(0.0)


def _of(term: Term[Any] | Signal, project: Callable[[Any], Matrix] = lambda x: x) -> _Datum:
    return _Datum(lambda t: project(term(t)), term.varies)
