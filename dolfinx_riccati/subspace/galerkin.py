"""Solve the problem on a basis, in the precision that it needs, and measure the rounding."""

import math
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.dense.collocation import RoundoffDominated
from dolfinx_riccati.dense.extended import EXTENDED_EPS
from dolfinx_riccati.dense.interpolation import Interpolant
from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.dense.model import Model, at
from dolfinx_riccati.dense.solution import ProjectedSolution, Samples
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase, total
from dolfinx_riccati.subspace import measures
from dolfinx_riccati.subspace.acceptance import UNKNOWN, Error
from dolfinx_riccati.subspace.accuracy import Accuracy
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.projection import ExtendedProjector, PreciseProjector, Projector
from dolfinx_riccati.support.arrays import EPS, Array, symmetric
from dolfinx_riccati.support.errors import ConvergenceError

# A second perturbed solve follows if the distance to the first exceeds this fraction of rtol.
_SECOND_DRAW = 1e-4
# The floor ε ‖P‖ ‖B R⁻¹‖ / ‖K‖ on the error of a gain applies where it exceeds this.
_CANCELLED = 0.01
# Time steps have this fraction of the last sweep's change as their tolerance, up to this limit.
_STEP_SHARE, _COARSEST_STEPS = 1e-2, 1e-3
# A perturbed solve has this multiple of the steps' tolerance.
_PERTURBED_STEPS = 4.0


class Iterate(NamedTuple):
    """A solution on a basis. `projected` and `samples` are None if it has overflowed."""

    basis: Basis
    #: In double precision.
    model: Model
    projected: ProjectedSolution | None
    samples: Samples | None
    peaks: Array
    #: Whether products with A need extra precision.
    precise: bool

    @property
    def times(self) -> list[float]:
        """The plant's time at each sample."""
        assert self.projected is not None
        return self.projected.plant_times

    @property
    def step_tolerance(self) -> float:
        """The tolerance of its time steps, if it has any."""
        stepping = self.projected and self.projected.schedule.stepping
        return stepping.tolerance if stepping else 0.0

    def units(self, strict: bool = False) -> list[Array]:
        """Return `measures.units` for each sample."""
        return measures.units(self.peaks, self.model.size, strict)

    def closed_loop(self, t: float) -> Array:
        """Return A − B K at the sample nearest to the plant's time t, or A without a solution."""
        A = at(self.model.A, t)
        if self.samples is None:
            return A
        law = self.samples.laws[int(np.argmin(np.abs(np.array(self.times) - t)))]
        return A - at(self.model.B, t) @ law[:-1].T

    def gain_bound(self) -> Array:
        """Return ‖P‖ ‖B R⁻¹‖ for each input: the size of its gain if nothing cancelled."""
        model, tabulated = self.model, isinstance(self.model.B, Interpolant)
        weighted = [
            np.linalg.solve(model.input_weight(t), at(model.B, t).T)
            for t in (self.times if tabulated else [0.0])
        ]
        return self.peaks[0, 0] * np.linalg.norm(weighted, axis=2).max(axis=0)

    def cancellation(self) -> float:
        """Return the largest ‖P‖ ‖B R⁻¹‖ / ‖K‖ over the inputs whose gain is not zero."""
        if self.samples is None:
            return math.inf
        sizes = measures.law_sizes(self.samples.laws)[0]
        return max(measures.ratio(self.gain_bound() * (sizes > 0), sizes), 1.0)


class Measure(Protocol):
    """The part of a solution that rtol refers to."""

    def distance(self, iterate: Iterate, other: Samples) -> Error:
        """Return the relative distance to other samples on the same basis."""


class Galerkin:
    """The projected equation of a problem, on a basis that may grow between the calls."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self._task, self.basis, self.accuracy = task, basis, Accuracy.of(task)
        self._dynamics = task.plant.dynamics(task.frozen_at)
        self._plain = Projector(task, basis)
        #: Whether the basis is kept as Ritz vectors.
        self.stiff = False

    @property
    def complete(self) -> bool:
        """Whether the basis spans the whole space."""
        return self.basis.size == self._dynamics.size

    @property
    def can_refine(self) -> bool:
        """Whether extended precision, or shorter time steps, are still to be tried."""
        return self.accuracy.can_refine(self.basis.size)

    def matrix(self) -> Array:
        """Return Vᵀ A V in double precision. Collective."""
        return self._plain.A(self._task.frozen_at)

    def separate_scales(self, A: Array) -> Array:
        """Turn the basis into the Ritz vectors V U of a projected A, and return U. Collective.

        Slow and stiff modes then have entries of their own in the projected matrix, so the
        rounding of the large entries leaves the small ones alone.
        """
        U = self.basis.comm.bcast(np.linalg.eigh(symmetric(A))[1])
        self.basis.rotate(U)
        self.stiff, self._plain = True, Projector(self._task, self.basis)
        self.accuracy.guide = None
        return U

    def balanced_model(self) -> Model:
        """Return the model in double precision, in balanced units. Collective."""
        return self._prepare().in_units(self._units, extended=False)

    def restore(self, extended: bool) -> ProjectedSolution:
        """Solve on a stored basis, in the precision that it was accepted in. Collective."""
        self.stiff, self.accuracy.extended = True, extended
        self._prepare()
        return ProjectedSolution(self._exact, self.accuracy.schedule(), self._units, extended)

    def solve(self, last_change: float = 0.0) -> Iterate:
        """Project the problem on the basis as it is now, and solve it. Collective.

        Time steps need not be much more exact than the basis, whose error is about `last_change`.
        """
        model = self._prepare()
        projected = self._solve_projected(
            self._exact, self._units, min(_STEP_SHARE * last_change, _COARSEST_STEPS)
        )
        if projected is not None:
            self.accuracy.learn(projected)
        samples = None if projected is None else projected.samples()
        peaks = measures.peaks([] if samples is None else samples.cores)
        return Iterate(
            self.basis, model, projected, samples, peaks, self.stiff or self.accuracy.extended
        )

    def rounding_bound(self, iterate: Iterate, stiffness: float) -> Error:
        """Bound the rounding for a symmetric A without growth; `stiffness` is ‖A‖ × lifetime.

        The relative error of P is then ε · stiffness. That of a gain is ε c², for its
        `cancellation` c, since rounding enters both through B and through the feedback.
        """
        if iterate.samples is None or iterate.model.crossed:  # cross terms may cancel the cost
            return UNKNOWN
        solution = max(
            (EXTENDED_EPS if iterate.precise else EPS) * stiffness, EPS * self.basis.size
        )
        return self.agreed(Error(solution, max(solution, EPS * iterate.cancellation() ** 2)))

    def measure_rounding(self, iterate: Iterate, measure: Measure, rtol: float) -> Error:
        """Solve again with other rounding errors, and return the difference. Collective."""
        found = self._perturbed_distance(iterate, measure, 0)
        for seed in range(1, self.accuracy.perturbations):
            if _SECOND_DRAW * rtol < found.worst <= rtol / self.accuracy.margin:
                found = found.join(self._perturbed_distance(iterate, measure, seed))
        # Perturbed solves miss total cancellation, so add the floor ε ‖P‖ ‖B R⁻¹‖ / ‖K‖.
        cancelled = (EXTENDED_EPS if self.accuracy.extended else EPS) * iterate.cancellation()
        # They also share the rounding of loads from which unknowns without mass were eliminated.
        shared = EPS * iterate.cancellation() if self._task.plant.implicit else 0.0
        floor = self.agreed(Error(0.0, max(cancelled if cancelled > _CANCELLED else 0.0, shared)))
        return Error(*(self.accuracy.margin * error for error in found)).join(floor)

    def agreed(self, error: Error) -> Error:
        """Return the largest of an error over the ranks, with NaN as infinity. Collective."""
        values = np.where(np.isnan(error), math.inf, error)
        return Error(*total(self.basis.comm, values, MPI.MAX).tolist())

    def _perturbed_distance(self, iterate: Iterate, measure: Measure, seed: int) -> Error:
        """Return the distance to a solve in random units, on the basis V + ε V ∘ noise.

        Its time steps, if any, are longer, so the distance holds their error too.
        """
        if iterate.samples is None:
            return UNKNOWN
        V = self.basis.columns
        noise = np.random.default_rng([seed, self.basis.comm.rank]).standard_normal(V.shape)
        noise *= EPS * V
        model = self._project(self._dynamics.basis(np.add(V, noise, out=noise)))
        factors = np.exp(np.random.default_rng(seed).uniform(-1, 1, model.size))
        coarser = _PERTURBED_STEPS * iterate.step_tolerance
        if (perturbed := self._solve_projected(model, self._units * factors, coarser)) is None:
            return UNKNOWN
        other = perturbed.samples()
        whole = measures.operator_distance(iterate.samples, other, iterate.units())
        return self.agreed(measure.distance(iterate, other).join(Error(whole, 0.0)))

    def _prepare(self) -> Model:
        """Project, choose the units, and return the model in double precision."""
        self._exact, self._units = self._project(self.basis), np.ones(self.basis.size)
        model = self._exact.in_units(self._units, extended=False)
        if self.complete:  # no projection has mixed the states, so their units can be undone
            self._units = model.balancing_units(self._task.cost.horizon)
        return model

    def _project(self, basis: Basis) -> Model:
        if self.accuracy.extended or self.complete:
            return ExtendedProjector(self._task, basis)()
        if self.stiff:
            return PreciseProjector(self._task, basis)()
        return (self._plain if basis is self.basis else Projector(self._task, basis))()

    @phase("Dense")
    def _solve_projected(
        self, model: Model, units: Array, tolerance: float
    ) -> ProjectedSolution | None:
        """Solve with time steps, if any, that are no more exact than a tolerance."""
        accuracy = self.accuracy
        try:
            return ProjectedSolution(
                model, accuracy.schedule(tolerance), units, accuracy.extended, accuracy.guide
            )
        except Blowup as failure:
            if (
                isinstance(failure, RoundoffDominated) and self.complete
            ):  # no other basis can do better
                raise ConvergenceError(str(failure)) from None
            return None
