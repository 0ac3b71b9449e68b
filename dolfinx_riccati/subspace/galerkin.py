"""Solve the problem on a basis, in the precision that it needs, and measure the rounding."""

import contextlib
import math
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.dense.model import Model, at
from dolfinx_riccati.dense.small import Samples, Small
from dolfinx_riccati.dense.wide import WIDE_EPS
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase, total
from dolfinx_riccati.subspace import measures
from dolfinx_riccati.subspace.acceptance import ROUNDING_MARGIN, UNKNOWN, Error
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.projection import PreciseProjector, Projector, WideProjector
from dolfinx_riccati.support.arrays import EPS, Array, symmetric

# A first measurement of rounding is repeated if it comes within this fraction of rtol.
_CLOSE_CALL = 1e-4
# A gain is in doubt once the rounding of its terms comes to this fraction of it.
_DROWNED = 0.01


class Iterate(NamedTuple):
    """A solution on a basis. `small` and `samples` are None if it has overflowed."""

    basis: Basis
    #: In double precision.
    model: Model
    small: Small | None
    samples: Samples | None
    peaks: Array
    #: Whether products with A need extra precision.
    precise: bool

    def units(self, strict: bool = False) -> list[Array]:
        """Return `measures.units` for each sample."""
        return measures.units(self.peaks, self.model.size, strict)

    def closed_loop(self) -> Array:
        """Return A − B K at the plant's time 0, or A if there is no solution."""
        A = at(self.model.A, 0.0)
        return (
            A if self.samples is None else A - at(self.model.B, 0.0) @ self.samples.laws[-1][:-1].T
        )

    def reach(self) -> Array:
        """Return ‖P‖ ‖B R⁻¹‖ for each input: the size of its gain if nothing cancelled."""
        weighted = np.linalg.solve(self.model.input_weight(0.0), at(self.model.B, 0.0).T)
        return self.peaks[0, 0] * np.linalg.norm(weighted, axis=1)

    def cancellation(self) -> float:
        """Return how far the smallest gain that is not zero lies below its `reach`."""
        if self.samples is None:
            return math.inf
        sizes = measures.law_sizes(self.samples.laws)[0]
        return max(measures.ratio(self.reach() * (sizes > 0), sizes), 1.0)


class Measure(Protocol):
    """The part of a solution that rtol refers to."""

    def distance(self, iterate: Iterate, other: Samples) -> Error:
        """Return the relative distance to other samples on the same basis."""


class Galerkin:
    """The small equation of a problem, on a basis that may grow between the calls."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self._plant, self._cost, self._schedule = task.plant, task.cost, task.schedule
        self.basis, self._max_wide = basis, task.settings.max_wide_basis
        self._dynamics = task.plant.dynamics()
        self._plain = Projector(task.plant, task.cost, basis)
        #: Whether the basis is kept as Ritz vectors, and whether precision is extended.
        self.stiff = self.wide = False

    @property
    def complete(self) -> bool:
        """Whether the basis spans the whole space."""
        return self.basis.size == self._dynamics.size

    @property
    def can_widen(self) -> bool:
        """Whether extended precision is still to be tried."""
        return not self.wide and self.basis.size <= self._max_wide

    def matrix(self) -> Array:
        """Return Vᵀ A V in double precision. Collective."""
        return self._plain.A(0.0)

    def separate_scales(self, A: Array) -> Array:
        """Turn the basis into the Ritz vectors V U of a projected A, and return U. Collective.

        Slow and stiff modes then have entries of their own in the projected matrix, so the
        rounding of the large entries leaves the small ones alone.
        """
        U = self.basis.comm.bcast(np.linalg.eigh(symmetric(A))[1])
        self.basis.rotate(U)
        self.stiff, self._plain = True, Projector(self._plant, self._cost, self.basis)
        return U

    def balanced_model(self) -> Model:
        """Return the model in double precision, in the units that even it out. Collective."""
        return self._prepare().in_units(self._units, wide=False)

    def restore(self, wide: bool) -> Small:
        """Solve on a stored basis, in the precision that it was accepted in. Collective."""
        self.stiff, self.wide = True, wide
        self._prepare()
        return Small(self._exact, self._schedule, self._units, wide)

    def solve(self) -> Iterate:
        """Project the problem on the basis as it is now, and solve it. Collective."""
        model = self._prepare()
        small = self._small(self._exact, self._units)
        samples = None if small is None else small.samples()
        peaks = measures.peaks([] if samples is None else samples.cores)
        return Iterate(self.basis, model, small, samples, peaks, self.stiff or self.wide)

    def rounding_bound(self, iterate: Iterate, stiffness: float) -> Error:
        """Bound the rounding for a symmetric A without growth; `stiffness` is ‖A‖ × lifetime.

        Such a plant passes a disturbance of A on unamplified. A gain that cancels is disturbed
        twice: through B, and through the feedback.
        """
        if iterate.samples is None or iterate.model.crossed:  # cross terms may cancel the cost
            return UNKNOWN
        solution = max((WIDE_EPS if iterate.precise else EPS) * stiffness, EPS * self.basis.size)
        return self.agreed(Error(solution, max(solution, EPS * iterate.cancellation() ** 2)))

    def measure_rounding(self, iterate: Iterate, measure: Measure, rtol: float) -> Error:
        """Solve again with other rounding errors, and return the difference. Collective."""
        found = self._twin_distance(iterate, measure, 0)
        if _CLOSE_CALL * rtol < found.worst <= rtol / ROUNDING_MARGIN:
            found = found.join(self._twin_distance(iterate, measure, 1))
        # Twins can agree on a gain that rounding has drowned in both.
        drowned = (WIDE_EPS if self.wide else EPS) * iterate.cancellation()
        # Both also share the rounding of loads from which unknowns without mass were eliminated.
        shared = EPS * iterate.cancellation() if self._plant.implicit else 0.0
        floor = self.agreed(Error(0.0, max(drowned if drowned > _DROWNED else 0.0, shared)))
        return Error(*(ROUNDING_MARGIN * error for error in found)).join(floor)

    def agreed(self, error: Error) -> Error:
        """Return the largest of an error over the ranks, with NaN as infinity. Collective."""
        values = np.where(np.isnan(error), math.inf, error)
        return Error(*total(self.basis.comm, values, MPI.MAX).tolist())

    def _twin_distance(self, iterate: Iterate, measure: Measure, seed: int) -> Error:
        """The twin has other units, and a basis whose entries are rounded in other ways."""
        if iterate.samples is None:
            return UNKNOWN
        V = self.basis.columns
        noise = np.random.default_rng([seed, self.basis.comm.rank]).standard_normal(V.shape)
        noise *= EPS * V
        model = self._project(self._dynamics.basis(np.add(V, noise, out=noise)))
        factors = np.exp(np.random.default_rng(seed).uniform(-1, 1, model.size))
        if (twin := self._small(model, self._units * factors)) is None:
            return UNKNOWN
        other = twin.samples()
        whole = measures.operator_distance(iterate.samples, other, iterate.units())
        return self.agreed(measure.distance(iterate, other).join(Error(whole, 0.0)))

    def _prepare(self) -> Model:
        """Project, choose the units, and return the model in double precision."""
        self._exact, self._units = self._project(self.basis), np.ones(self.basis.size)
        model = self._exact.in_units(self._units, wide=False)
        if self.complete:  # no projection has mixed the states, so their units can be undone
            self._units = model.balancing_units(self._cost.horizon)
        return model

    def _project(self, basis: Basis) -> Model:
        if self.wide or self.complete:
            return WideProjector(self._plant, self._cost, basis)()
        if self.stiff:
            return PreciseProjector(self._plant, self._cost, basis)()
        return (self._plain if basis is self.basis else Projector(self._plant, self._cost, basis))()

    @phase("Dense")
    def _small(self, model: Model, units: Array) -> Small | None:
        with contextlib.suppress(Blowup):
            return Small(model, self._schedule, units, self.wide)
        return None
