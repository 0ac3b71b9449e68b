"""Galerkin projection of a plant and its cost on a growing basis."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.model import Data, Model
from dolfinx_riccati.dense.wide import Matrix, rounded
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase
from dolfinx_riccati.linalg.precise import wide_inner
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.model.cost import Cost, weight_scale
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Quadratic
from dolfinx_riccati.model.terms import Signal, Term
from dolfinx_riccati.model.weights import SEMIDEFINITE
from dolfinx_riccati.support.arrays import Array, symmetric


class ProjectedMatrix:
    """Vᵀ X V, brought up to date with products of X and the new columns only."""

    def __init__(self, matrix: Products, basis: Basis) -> None:
        self._matrix, self._basis = matrix, basis
        self._value: Array = np.zeros((0, 0))

    def __call__(self) -> Array:
        """Return the projection on the basis as it is now. Collective."""
        old, k = len(self._value), self._basis.size
        new = self._basis.columns[:, old:]
        value = np.pad(self._value, (0, k - old))
        value[:, old:] = self._basis.inner(self._matrix.times(new))
        if self._matrix.symmetric:
            value[old:, :old] = value[:old, old:].T
            value = symmetric(value)
        else:
            value[old:] = self._basis.inner(self._matrix.transpose_times(new)).T
        self._value = value
        return value


class Projector:
    """Makes the dense model in double precision, and keeps its work while the basis grows."""

    def __init__(self, plant: Plant, cost: Cost, basis: Basis) -> None:
        self._plant, self._cost, self._basis = plant, cost, basis
        self._kept: dict[str, ProjectedMatrix] = {}

    @phase("Project")
    def __call__(self) -> Model:
        """Return the model on the basis as it is now. Collective."""
        plant, cost, running = self._plant, self._cost, self._cost.running
        return Model(
            A=functools.lru_cache(maxsize=1)(self.A) if plant.A.varies else self.A(0.0),
            B=_data(plant.B, lambda B: self._rate(self._inner(B))),
            f=_data(plant.f, lambda f: self._rate(self._inner(f))),
            C=_data(plant.C, lambda C: self._inner(C).T),
            D=_data(plant.D),
            offset=_data(plant.offset),
            r=_data(cost.r),
            W=_data(cost.W),
            R=_data(cost.R),
            S=_data(running.S),
            Q=self._weight(running.weight(0.0), cost.words.state_weight),
            N=_data(running.N, self._inner),
            linear=_data(running.linear, self._inner),
            push=_data(running.push),
            constant=_data(running.constant),
            terminal=np.vstack([self._inner(cost.G.block), cost.G.offset]),
            final=self._final(cost.final),
            crossed=plant.has_feedthrough or running.crossed,
        )

    def A(self, t: float) -> Matrix:
        """Return the projection of A at the plant's time t. Collective."""
        return self._rate(self._matrix(self._plant.dynamics(t), "A"))

    def _inner(self, block: Matrix) -> Matrix:
        return self._basis.inner(rounded(block))

    def _matrix(self, matrix: Products, name: str) -> Matrix:
        if name not in self._kept:
            self._kept[name] = ProjectedMatrix(matrix, self._basis)
        return self._kept[name]()

    def _rate(self, load: Matrix) -> Matrix:
        """Return (Vᵀ M V)⁻¹ · load."""
        return load

    def _weight(self, weight: Products | None, name: str) -> Matrix:
        if weight is None:
            return np.zeros((self._basis.size,) * 2)
        Q = symmetric(self._matrix(weight, name))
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

    def _matrix(self, matrix: Products, name: str) -> Array:
        value = self._inner(matrix.times(self._basis.columns, precise=True))
        return symmetric(value) if matrix.symmetric else value


class WideProjector(Projector):
    """Makes the model in extended precision, where the basis is no longer orthonormal."""

    def __call__(self) -> Model:
        """Return the model on the basis as it is now. Collective."""
        gram = self._matrix(self._plant.dynamics().mass, "mass")
        self._inverse_mass = np.linalg.solve(gram, np.eye(self._basis.size))
        return super().__call__()

    def _inner(self, block: Matrix) -> Matrix:
        return wide_inner(self._basis.comm, self._basis.columns, block)

    def _matrix(self, matrix: Products, name: str) -> Matrix:
        return self._inner(matrix.wide_times(self._basis.columns))

    def _rate(self, load: Matrix) -> Matrix:
        return self._inverse_mass @ load


def _data(term: Term[Any] | Signal, project: Callable[[Any], Matrix] = lambda x: x) -> Data:
    """Project a constant term now, and a varying one whenever it is needed."""
    if not term.varies:
        return project(term(0.0))
    return functools.lru_cache(maxsize=1)(lambda t: project(term(t)))
