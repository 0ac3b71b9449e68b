"""The rational Krylov space of a solve: P(s) = V Y(s) Vᵀ, with one basis V for the whole horizon.

The projection is that of Kirsten and Simoncini (2019). docs/method.md has the pseudocode.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense.solution import Samples
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.solvers import RESIDUAL_SLACK
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import stiff
from dolfinx_riccati.subspace.acceptance import UNKNOWN, Error
from dolfinx_riccati.subspace.galerkin import Galerkin, Iterate
from dolfinx_riccati.subspace.goals import Goal
from dolfinx_riccati.subspace.growth import Sweep
from dolfinx_riccati.subspace.interface import Start, Task
from dolfinx_riccati.subspace.poles import Poles
from dolfinx_riccati.support.arrays import EPS, Array

#: Corrections below this fraction of rtol may be deflated.
DROP = 0.025
# The solves of a sweep have the tolerance _SOLVE_MARGIN · rtol / error, clipped to these limits.
# The corrections are about as large as the error, so each is then exact to a fraction of rtol.
_SOLVE_MARGIN, _SOLVE_TOLERANCES = 0.03, (1e-13, 1e-4)
# M⁻¹ · seeds has the tolerance _SEED_MARGIN · rtol for a symmetric A. Any other A may amplify that
# error, and gets FULL_ACCURACY.
_SEED_MARGIN, FULL_ACCURACY = 1e-4, 1e-14
# A long sweep takes at most this fraction of the room that the size limit leaves. Otherwise
# stress plant 490 takes over 7 times as long.
_ROOM = 1 / 3
#: The error of a warm start is taken as this multiple of rtol, until it has been estimated.
WARM_ERROR = 10.0


class Previous(NamedTuple):
    """What one iteration leaves to the next."""

    #: The size of its basis, and its solution in the coordinates of the basis as it is now.
    size: int
    samples: Samples | None = None
    #: The distance of that solution to the one before.
    change: float = math.inf
    #: Of its sweep: the largest correction outside the basis; the norm of the corrections at the
    #: first pole, or 0 if they do not measure the error; and whether any vector was added.
    correction: float = math.inf
    leading: float = 0.0
    grew: bool = True
    #: Whether it had coarse time steps, whose error is in the next change.
    coarse_steps: bool = False
    #: A warm start whose last sweep stands in for the next one, and whether it did for the last.
    replay: Start | None = None
    replayed: bool = False


class Estimate(NamedTuple):
    """What an estimator says of an iterate. `acceptance.Record` describes the three errors."""

    truncation: Error
    #: The distance to the previous iterate.
    change: float = math.inf
    secondary: float = 0.0
    rounding_bound: Error = UNKNOWN
    #: The next sweep, if the estimator has taken its first step, and whether that gave the errors.
    sweep: Sweep | None = None
    is_calibrated: bool = False


def missing(dynamics: Dynamics, basis: Basis, seeds: Array, tolerance: float) -> Array:
    """Return the seeds whose states a basis does not hold to a tolerance. Collective."""
    held = dynamics.mass.times(basis.combine(basis.inner(seeds)))
    missed, sizes = dynamics.load_norms(seeds - held), dynamics.load_norms(seeds)
    return seeds[:, missed > RESIDUAL_SLACK * tolerance * sizes]


class KrylovSpace:
    """A basis with its poles and its projected equation. Every method is collective."""

    def __init__(self, task: Task, dynamics: Dynamics, goal: Goal, basis: Basis) -> None:
        self.task, self.goal, self._dynamics, self._basis = task, goal, dynamics, basis
        self._rtol, self.galerkin = task.settings.rtol, Galerkin(task, basis)
        self._poles = Poles(dynamics, task.cost.horizon, task.settings.poles)
        self._split = stiff.Splitter(dynamics.adjoint, task.plant.A.varies)
        #: Whether A is symmetric and constant, so that corrections can measure the error.
        self.calibrates = dynamics.symmetric and task.interpolation is None

    def begin(self, known: Array | None) -> Previous:
        """Fill the empty basis from a warm start, the goal's seeds and some `known` states."""
        dynamics, basis, seeds = self._dynamics, self._basis, self.goal.seeds
        tolerance = max(_SEED_MARGIN * self._rtol if dynamics.symmetric else 0.0, FULL_ACCURACY)
        start, replay = self.task.settings.start, None
        if start is not None:
            replay = start if self.calibrates and start.before < start.columns.shape[1] else None
            basis.adopt(start.columns[:, : start.before] if replay else start.columns)
            seeds = missing(dynamics, basis, seeds, tolerance)
        self._split.span(basis, dynamics.mass_solve(seeds, tolerance))
        if known is not None:
            basis.span(known)
        if self._split.active:
            B = self.task.plant.B(self.task.frozen_at)
            self._split.span(basis, stiff.lifts(dynamics, B, self._poles()[0]))
        if start is not None:  # the seeds alone say nothing about the spectrum
            self._adapt(None)
        return Previous(basis.size, replay=replay)

    def grow(self, iterate: Iterate, estimate: Estimate, previous: Previous) -> Previous:
        """Extend the basis by a sweep on the residuals of an iterate."""
        if previous.replay is not None:
            return self._replay(iterate, previous.replay)
        size, correction, leading = self._basis.size, 0.0, 0.0
        if self.can_sweep:
            sweep = estimate.sweep or self.begin_sweep(iterate, estimate)
            correction = sweep.finish(self._split)
            if iterate.samples is not None and estimate.truncation.worst > self._rtol:
                leading = sweep.leading.solution
        grew = self._basis.size > size
        coarse = iterate.step_tolerance > self.galerkin.step_tolerance
        samples = self._adapt(iterate.samples)
        return Previous(size, samples, estimate.change, correction, leading, grew, coarse)

    def _replay(self, iterate: Iterate, start: Start) -> Previous:
        """Add the vectors of an earlier solve's last sweep. Record the correction before them."""
        size, correction, leading = self._basis.size, math.inf, 0.0
        if iterate.samples is not None:
            assumed = Estimate(Error(WARM_ERROR * self._rtol, 0.0))
            correction = leading = self.begin_sweep(iterate, assumed).leading.solution
        if size == start.before and not self.galerkin.stiff:
            self._basis.adopt(start.columns)
        else:
            self._basis.span(start.columns[:, start.before :])
        samples = self._adapt(iterate.samples)
        return Previous(size, samples, correction=correction, leading=leading, replayed=True)

    def begin_sweep(self, iterate: Iterate, estimate: Estimate) -> Sweep:
        """Start an ADI sweep. Once rtol is met, residuals are scaled by the local norm of P(s)."""
        strict = (error := estimate.truncation.worst) <= self._rtol
        expected = min(max(estimate.secondary if strict else error, self._rtol), 1.0)
        tolerance = float(np.clip(_SOLVE_MARGIN * self._rtol / expected, *_SOLVE_TOLERANCES))
        drop = 0.0 if iterate.samples is None else DROP * self._rtol
        residuals = self.goal.residuals(iterate, strict)
        if not iterate.precise:  # there the largest part may be rounding, which the solves remove
            residuals = residuals.compressed()
        room = int(_ROOM * (self.task.settings.max_basis - self._basis.size))
        return Sweep(self._basis, residuals, self._poles, tolerance, drop, room)

    def _adapt(self, samples: Samples | None) -> Samples | None:
        """Fit the poles to the Ritz values. Return samples in the coordinates of the new basis.

        For a very stiff plant that basis consists of the Ritz vectors.
        """
        galerkin, samples = self.galerkin, samples and samples.padded(self._basis.size)
        A = galerkin.matrix()
        if self._split.active:  # the rounding of the stiff rates would hide the slow ones
            U = galerkin.separate_scales(A)
            self._poles.adapt(self._split.slow_block(galerkin.matrix()))
        else:
            self._poles.adapt(A)
            if not self._basis.comm.bcast(galerkin.stiff or EPS * self.stiffness > self._rtol):
                return samples
            U = galerkin.separate_scales(A)
        return samples and samples.rotated(U)

    def is_stable(self) -> bool:
        """Tell whether no Ritz value grows faster than the slowest one decays."""
        return self._basis.comm.bcast(self._poles.growth <= self._poles.decay)

    @property
    def can_sweep(self) -> bool:
        """Whether there is a residual."""
        return bool(self._basis.size) and not self.galerkin.complete

    @property
    def stiffness(self) -> float:
        """‖A‖ / α, for the slowest decay rate α ≥ 1/T. Rounding in A changes P by ε times this."""
        return self._dynamics.radius / self._poles.decay if self._poles.decay else math.inf
