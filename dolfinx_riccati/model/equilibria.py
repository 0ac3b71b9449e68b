"""The steady states A x + B u + (further loads) g = 0 of a plant. Everything is collective.

A may be singular. With T = σ (σM − A)⁻¹ M and Z = (σM − A)⁻¹ · loads, a steady state solves
(I − T) x = Z (u, g). A small σ leaves T few eigenvalues that are not small, so a short block
Arnoldi recurrence from Z holds all solutions.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense import steady
from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.steady import Objective
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest, on_root
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

# σ as fractions of `Dynamics.bulk`. The first is taken at which |A| |Z| exceeds the loads by no
# more than this factor, which magnifies rounding errors. A chain of integrators needs a large one.
_POLES, _MAGNIFICATION = (1e-6, 1e-4, 1e-2, 1e-1, 1.0), 1e9
_SOLVE_TOLERANCE, _STEPS_EXPECTED, _MAX_STEPS, _MAX_SWEEPS = 1e-12, 8, 300, 40
# A singular value of the recurrence below this belongs to a steady state.
_NULL = 1e-14
# A given load whose share of all steady states is below this has none.
_UNBALANCED = 1e-9


class States(NamedTuple):
    """Steady states as columns, with the size of each load in them."""

    X: Array
    U: Array

    def combined(self, coefficients: Array) -> "States":
        """Return linear combinations."""
        return States(blocks.mix(self.X, coefficients), self.U @ coefficients)

    def plus(self, other: "States") -> "States":
        """Return the sums."""
        return States(self.X + other.X, self.U + other.U)

    def readings(self, plant: Plant, D: Array) -> Array:
        """Return Cᵀ X + D U."""
        return blocks.inner(plant.space.comm, plant.C(0.0), self.X) + D @ self.U


class Equilibria:
    """All steady states under some loads, of which the first are the inputs."""

    def __init__(self, plant: Plant, loads: Array, inputs: int) -> None:
        self._comm, self._m, self._dynamics = plant.space.comm, inputs, plant.A(0.0)
        solvers = self._dynamics.with_solvers(SolverOptions(), _STEPS_EXPECTED * loads.shape[1])
        with blocks.temporary(solvers.structured()) as dynamics:
            pole, Z = _responses(dynamics, loads)
            units = 1 / np.where((norms := dynamics.basis().norms(Z)) > 0, norms, 1.0)
            X, shares = _null_space(dynamics, pole, Z := Z * units)
            self._scale = _local_sizes(dynamics, np.hstack([X, Z]))
            X = _polished(dynamics, pole, X, Z @ shares, self._scale)
        #: The size of each load whose Z has the norm one.
        self.units, self._all = units, States(X, shares * units[:, None])
        self._svd = on_root(self._comm, lambda: np.linalg.svd(shares[inputs:]))
        #: A basis of those in which only the inputs act. Its states have norms of at most one.
        self.free = self._all.combined(self._svd[2][len(shares) - inputs :].T)

    def forced(self, name: str) -> States:
        """Return one for the unit size of each further load. These have a name in messages."""
        left, values, rows = self._svd
        if values.min(initial=1.0) < _UNBALANCED:
            raise ValueError(
                f"The plant has no steady state under {name}: A is singular, and no input "
                "balances that load."
            )
        return self._all.combined(rows[: len(values)].T / values @ left.T / self.units[self._m :])

    def on_readings(self, plant: Plant, D: Array, weight: Array, wanted: Array) -> Objective:
        """Return the objective that the `free` states give the readings Cᵀ x + D u these values."""
        return Objective(self.free.readings(plant, D), self.sizes(plant, D), weight, wanted)

    def on_inputs(self, weight: Array, wanted: Array) -> Objective:
        """Return the same for the inputs."""
        return Objective(self.free.U[: self._m], self.units[: self._m], weight, wanted)

    def sizes(self, plant: Plant, D: Array) -> Array:
        """Return the size of the terms of each reading of a `free` state."""
        direct = np.abs(D[:, : self._m]) @ self.units[: self._m]
        return self._terms(plant) + direct

    def _terms(self, plant: Plant) -> Array:
        return blocks.inner(self._comm, np.abs(plant.C(0.0)), self._scale)[:, 0]

    def misses(self, states: States, plant: Plant, D: Array, wanted: Array | float = 0.0) -> Array:
        """Return the readings less those that are wanted, with zero in the place of rounding."""
        loads = np.linalg.norm(states.U / self.units[:, None], axis=0)
        sizes = self._dynamics.state_norms(states.X) + loads
        terms = np.abs(D) @ np.abs(states.U) + np.outer(self._terms(plant), sizes)
        missed = states.readings(plant, D) - wanted
        return self._comm.bcast(np.where(np.abs(missed) > steady.CANCELLED * terms, missed, 0.0))

    def coefficients(self, objectives: list[Objective]) -> Array:
        """Return those of the `free` states that minimise some objectives, one after the other."""
        shape = self._m, objectives[0].wanted.shape[1]
        return on_root(self._comm, lambda: steady.nearest(objectives, shape))


def under_source(plant: Plant) -> tuple[Equilibria, States]:
    """Return a plant's equilibria with its source as a further load, and one in which that acts."""
    f, m = rounded(plant.f(0.0)), plant.inputs
    if not largest(plant.space.comm, f):
        return Equilibria(plant, plant.B(0.0), m), States(f, np.zeros((m, 1)))
    equilibria = Equilibria(plant, np.hstack([plant.B(0.0), f]), m)
    return equilibria, equilibria.forced("its source")


def _null_space(dynamics: Dynamics, pole: float, Z: Array) -> tuple[Array, Array]:
    """Return X and c, as an orthonormal basis of the solutions of (I − T) X = Z c."""
    count, basis = Z.shape[1], dynamics.basis()
    basis.extend(Z)
    start, H = basis.coordinates(Z), np.zeros((basis.size, 0))
    for _ in range(_MAX_STEPS):
        new, size = basis.columns[:, H.shape[1] :], basis.size
        images = 0.0 * new
        if pole and new.shape[1]:
            basis.extend(images := pole * dynamics.resolve(pole, new, _SOLVE_TOLERANCE))
        H = np.hstack([np.pad(H, ((0, basis.size - size), (0, 0))), basis.coordinates(images)])
        start = np.pad(start, ((0, basis.size - size), (0, 0)))
        equations = np.hstack([np.eye(*H.shape) - H, -start])
        null = on_root(dynamics.comm, lambda: _null_vectors(equations))  # noqa: B023
        if null.shape[1] > count:
            raise ConvergenceError(
                "The steady states are not unique: A has a mode at zero that no input reaches."
            )
        if null.shape[1] == count:
            return blocks.mix(basis.columns[:, :size], null[:size]), null[size:]
    raise ConvergenceError(f"The steady states have not been found in {_MAX_STEPS} steps.")


def _local_sizes(dynamics: Dynamics, states: Array) -> Array:
    """Return the size of each unknown in its own unit. One that cancels gets its neighbours'."""
    own, A = np.abs(states).max(axis=1, keepdims=True, initial=0.0), dynamics.matrix
    pivots = np.abs(blocks.diagonal(A)) + (dynamics.bulk or 1.0) * blocks.diagonal(dynamics.M)
    with blocks.temporary(partition.magnitudes(A)) as magnitudes:
        return own + blocks.times(magnitudes, own) / pivots


def _polished(dynamics: Dynamics, pole: float, X: Array, driven: Array, sizes: Array) -> Array:
    """Iterate X ← T X + driven, for the unknowns whose units are too small to count in the norm."""
    last, sizes = math.inf, np.where(sizes > 0, sizes, 1.0)
    for _ in range(_MAX_SWEEPS if pole else 0):
        new = pole * dynamics.resolve(pole, X, _SOLVE_TOLERANCE) + driven
        if not _SOLVE_TOLERANCE < (change := largest(dynamics.comm, (new - X) / sizes)) < last / 2:
            break
        X, last = new, change
    return X


def _null_vectors(matrix: Array) -> Array:
    if not len(matrix):
        return np.eye(matrix.shape[1])
    _, values, rows = np.linalg.svd(matrix)
    return rows[int(np.sum(values > _NULL)) :].T


def _responses(dynamics: Dynamics, loads: Array) -> tuple[float, Array]:
    """Return σ and Z."""
    if dynamics.is_elastic:
        return dynamics.solve(0.0, loads, _SOLVE_TOLERANCE)
    allowed = _MAGNIFICATION * dynamics.load_norms(loads)
    with blocks.temporary(partition.magnitudes(dynamics.matrix)) as magnitudes:
        for share in _POLES:
            pole, Z = dynamics.solve(share * (dynamics.bulk or 1.0), loads, _SOLVE_TOLERANCE)
            if np.all(dynamics.load_norms(blocks.times(magnitudes, np.abs(Z))) <= allowed):
                break
            dynamics.destroy()
    return pole, Z
