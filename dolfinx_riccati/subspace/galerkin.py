"""Solve the problem on a basis, in double or in extended precision, or with time steps."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.dense.collocation import RoundoffDominated
from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.interpolation import Interpolant
from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.dense.model import Model, rounded_at
from dolfinx_riccati.dense.solution import ProjectedSolution, Samples
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase, total
from dolfinx_riccati.subspace import measures
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.projection import ExtendedProjector, PreciseProjector, Projector
from dolfinx_riccati.support.arrays import EPS, Array, symmetric
from dolfinx_riccati.support.errors import ConvergenceError

# Time steps have this fraction of the last sweep's change as their tolerance, up to this limit.
_STEP_SHARE, _COARSEST_STEPS = 1e-2, 1e-3
# A perturbed solve has this multiple of the steps' tolerance.
_PERTURBED_STEPS = 4.0
# A refinement divides the steps' tolerance by _REFINEMENT. There are at most _MAX_REFINEMENTS, and
# the tolerance stays above _FINEST_STEPS.
_REFINEMENT, _MAX_REFINEMENTS, _FINEST_STEPS = 30.0, 3, 1e-14
#: Extended precision takes minutes and gigabytes on a larger basis.
MAX_EXTENDED = 500
# With unstable modes, step errors are measured against max(‖Y(s)‖, this × its later peak).
_AMPLIFIED = 1e-12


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
    def spans(self) -> list[float]:
        """The time to go at each sample."""
        assert self.projected is not None
        return self.projected.trajectory.times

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
        A = rounded_at(self.model.A, t)
        if self.samples is None:
            return A
        law = self.samples.laws[int(np.argmin(np.abs(np.array(self.times) - t)))]
        return A - rounded_at(self.model.B, t) @ law[:-1].T

    def gain_bound(self) -> Array:
        """Return ‖P‖ ‖B R⁻¹‖ for each input: the size of its gain if nothing cancelled."""
        model, tabulated = self.model, isinstance(self.model.B, Interpolant)
        times = self.times if tabulated else [0.0]
        weighted = [np.linalg.solve(model.input_weight(t), rounded_at(model.B, t).T) for t in times]
        return self.peaks[0, 0] * np.linalg.norm(weighted, axis=2).max(axis=0)

    def cancellation(self) -> float:
        """Return the largest ‖P‖ ‖B R⁻¹‖ / ‖K‖ over the inputs whose gain is not zero."""
        if self.samples is None:
            return math.inf
        sizes = measures.law_sizes(self.samples.laws)[0]
        return max(measures.ratio(self.gain_bound() * (sizes > 0), sizes), 1.0)

    def agreed(self, error: Error) -> Error:
        """Return the largest of an error over the ranks, with NaN as infinity. Collective."""
        values = np.where(np.isnan(error), math.inf, error)
        return Error(*total(self.basis.comm, values, MPI.MAX).tolist())


class Galerkin:
    """The projected equation of a problem, on a basis that may grow between the calls."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self.task, self.basis, self._plain = task, basis, Projector(task, basis)
        self.dynamics = task.plant.A(task.frozen_at)
        #: Whether the basis is kept as Ritz vectors, and whether the precision is extended.
        self.stiff = self.extended = False
        self._stepping, self._refinements = task.schedule.stepping, 0
        if (steps := self._stepping) and task.schedule.growth_rates:
            self._stepping = steps._replace(peak_fraction=steps.peak_fraction * _AMPLIFIED)
        #: The latest solution, if the time steps of the next can start from it.
        self._guide: ProjectedSolution | None = None

    @property
    def complete(self) -> bool:
        """Whether the basis spans the whole space."""
        return self.basis.size == self.dynamics.size

    @property
    def step_tolerance(self) -> float:
        """The tolerance that the time steps of an answer must have, if there are any."""
        return self._stepping.tolerance if self._stepping else 0.0

    @property
    def can_refine(self) -> bool:
        """Whether `refine` has anything left to try."""
        if self._stepping:
            return self.step_tolerance > _FINEST_STEPS and self._refinements < _MAX_REFINEMENTS
        return not self.extended and self.basis.size <= MAX_EXTENDED

    def refine(self) -> None:
        """Shorten the time steps if there are any, and otherwise extend the precision."""
        self.extended, self._refinements = not self._stepping, self._refinements + 1
        if steps := self._stepping:
            self._stepping = steps._replace(
                tolerance=max(steps.tolerance / _REFINEMENT, _FINEST_STEPS),
                peak_fraction=steps.peak_fraction / _REFINEMENT**2,
            )

    def matrix(self) -> Array:
        """Return Vᵀ A V in double precision. Collective."""
        return rounded(self._plain.A(self.task.frozen_at))

    def separate_scales(self, A: Array) -> Array:
        """Turn the basis into the Ritz vectors V U of a projected A, and return U. Collective.

        Slow and stiff modes then have entries of their own in the projected matrix, so the
        rounding of the large entries leaves the small ones alone.
        """
        U = self.basis.comm.bcast(np.linalg.eigh(symmetric(A))[1])
        self.basis.rotate(U)
        self.stiff, self._plain, self._guide = True, Projector(self.task, self.basis), None
        return U

    def balanced_model(self) -> Model:
        """Return the model in double precision, in balanced units. Collective."""
        return self._prepare().in_units(self._units, extended=False)

    def exact_model(self, extended: bool) -> Model:
        """Return the same without cancellation in its products, in either precision. Collective."""
        self.stiff, self.extended = True, extended
        self._prepare()
        return self._exact.in_units(self._units, extended)

    def restore(self, extended: bool) -> ProjectedSolution:
        """Solve on a stored basis, in the precision that it was accepted in. Collective."""
        self.stiff, self.extended = True, extended
        self._prepare()
        return ProjectedSolution(self._exact, self.task.schedule, self._units, extended)

    def solve(self, last_change: float) -> Iterate:
        """Project the problem on the basis as it is now, and solve it. Collective.

        Time steps need not be much more exact than the basis, whose error is about `last_change`.
        """
        model, tolerance = self._prepare(), min(_STEP_SHARE * last_change, _COARSEST_STEPS)
        projected = self._solve_projected(self._exact, self._units, tolerance)
        if projected and self._stepping:
            self._stepping = self._stepping._replace(sizes=projected.trajectory.sizes)
            self._guide = projected
        samples = projected.samples() if projected else None
        peaks = measures.peaks(samples.cores if samples else [])
        return Iterate(self.basis, model, projected, samples, peaks, self.stiff or self.extended)

    def perturbed(self, iterate: Iterate, seed: int) -> Samples | None:
        """Solve again in random units, on the basis V + ε V ∘ noise. Collective.

        The time steps, if any, are longer, so the distance to the iterate holds their error too.
        """
        V = self.basis.columns
        noise = np.random.default_rng([seed, self.basis.comm.rank]).standard_normal(V.shape)
        noise *= EPS * V
        model = self._project(self.dynamics.basis(np.add(V, noise, out=noise)))
        units = self._units * np.exp(np.random.default_rng(seed).uniform(-1, 1, model.size))
        projected = self._solve_projected(model, units, _PERTURBED_STEPS * iterate.step_tolerance)
        return projected.samples() if projected else None

    def _prepare(self) -> Model:
        """Project, choose the units, and return the model in double precision."""
        self._exact, self._units = self._project(self.basis), np.ones(self.basis.size)
        model = self._exact.in_units(self._units, extended=False)
        if self.complete:  # no projection has mixed the states, so their units can be undone
            self._units = model.balancing_units(self.task.cost.horizon)
        return model

    def _project(self, basis: Basis) -> Model:
        if self.extended or self.complete:
            return ExtendedProjector(self.task, basis)()
        if self.stiff:
            return PreciseProjector(self.task, basis)()
        return (self._plain if basis is self.basis else Projector(self.task, basis))()

    @phase("Dense")
    def _solve_projected(
        self, model: Model, units: Array, rough: float
    ) -> ProjectedSolution | None:
        """Solve with time steps, if any, that need be no more exact than `rough`."""
        tolerance = max(self.step_tolerance, rough)
        steps = self._stepping and self._stepping._replace(tolerance=tolerance)
        schedule = self.task.schedule._replace(stepping=steps)
        try:
            return ProjectedSolution(model, schedule, units, self.extended, self._guide)
        except Blowup as failure:
            if isinstance(failure, RoundoffDominated) and self.complete:  # no basis can do better
                raise ConvergenceError(str(failure)) from None
            return None
