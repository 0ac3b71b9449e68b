"""Galerkin projection of a plant and its cost on a growing basis."""

import functools

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_riccati.arrays import Array, square_root, symmetric
from dolfinx_riccati.cost import Cost, weight_scale
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase
from dolfinx_riccati.linalg.precise import precise_times
from dolfinx_riccati.plant import Plant
from dolfinx_riccati.space import Quadratic, Rows
from dolfinx_riccati.terms import Term


class ProjectedMatrix:
    """Vᵀ X V, brought up to date with products of X and the new columns only."""

    def __init__(self, matrix: PETSc.Mat, basis: Basis, is_symmetric: bool) -> None:
        self._matrix, self._basis, self._symmetric = matrix, basis, is_symmetric
        self._value = np.zeros((0, 0))

    def __call__(self, precise: bool = False) -> Array:
        """Return the projection on the basis as it is now. Collective."""
        if precise:
            value = self._basis.inner(precise_times(self._matrix, self._basis.columns))
            self._value = symmetric(value) if self._symmetric else value
        old, k = len(self._value), self._basis.size
        new = self._basis.columns[:, old:]
        value = np.pad(self._value, (0, k - old))
        value[:, old:] = self._basis.inner(blocks.times(self._matrix, new))
        if self._symmetric:
            value[old:, :old] = value[:old, old:].T
            value = symmetric(value)
        else:
            value[old:] = self._basis.inner(blocks.transpose_times(self._matrix, new)).T
        self._value = value
        return value


class Projector:
    """Makes the dense model of a problem whose A and C are constant."""

    def __init__(self, plant: Plant, cost: Cost, basis: Basis) -> None:
        self._plant, self._cost, self._basis = plant, cost, basis
        self._A = ProjectedMatrix(plant.A.latest, basis, blocks.is_symmetric(plant.A.latest))
        self._weights = {
            name: (weight, ProjectedMatrix(weight.Q, basis, True))
            for name, weight in (("state_weight", cost.state), ("terminal_weight", cost.final))
            if weight is not None
        }

    @phase("Project")
    def __call__(self, precise: bool = False) -> Model:
        """Return the model on the basis as it is now, with A afresh if `precise`. Collective."""
        plant, cost = self._plant, self._cost
        B, f = self._term(plant.B), self._term(plant.f)
        terminal = np.hstack([self._rows(cost.G), self._factor("terminal_weight")])
        linear_part_varies = plant.f.varies or cost.W.varies or cost.r.varies
        return Model(
            A=self._A(precise),
            B=B,
            f=lambda t: f(t)[:, 0],
            C=self._rows(plant.C.latest).T,
            Q=self._weight("state_weight"),
            terminal=terminal,
            R=cost.R,
            W=cost.W,
            r=cost.r,
            varies=linear_part_varies or plant.B.varies or cost.R.varies,
            linear_part_varies=linear_part_varies,
        )

    def _term(self, term: Term[Array]) -> Term[Array]:
        return Term(functools.partial(_project, self._basis, term), term.varies)

    def _rows(self, rows: Rows) -> Array:
        return np.vstack([self._basis.inner(rows.block), rows.offset])

    def _weight(self, name: str) -> Array:
        if name not in self._weights:
            return np.zeros((self._basis.size + 1,) * 2)
        weight, projected = self._weights[name]
        Q, linear = projected(), self._basis.inner(weight.linear)
        _require_semidefinite(Q, weight, self._basis, name)
        return np.block([[Q, linear], [linear.T, weight.constant]])

    def _factor(self, name: str) -> Array:
        if name not in self._weights:
            return np.zeros((self._basis.size + 1, 0))
        Q = self._weight(name)
        # The constant has a unit of its own, so it is balanced against the rest first.
        size, constant = np.linalg.norm(Q[:-1, :-1]), Q[-1, -1]
        unit = np.sqrt(constant / size) if size and constant > 0 else 1.0
        scale = np.r_[np.ones(self._basis.size), unit][:, None]
        return scale * square_root(Q / scale / scale.T)


def _project(basis: Basis, term: Term[Array], t: float) -> Array:
    return basis.inner(term(t))


def _require_semidefinite(Q: Array, weight: Quadratic, basis: Basis, name: str) -> None:
    floor = -1e-9 * weight_scale(weight.Q, basis.M)
    if len(Q) and scipy.linalg.eigvalsh(Q, subset_by_index=(0, 0))[0] < floor:
        raise ValueError(f"{name} must be symmetric positive semidefinite.")
