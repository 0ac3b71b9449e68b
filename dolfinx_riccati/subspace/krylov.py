"""The rational Krylov subspace method: P(s) = V Y(s) Vᵀ, with one basis V for the whole horizon.

The projection is that of Kirsten and Simoncini (2019). docs/method.md has the pseudocode.
"""

import math

import numpy as np

from dolfinx_riccati.dense.solution import Samples
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import acceptance, growth, stiff
from dolfinx_riccati.subspace.acceptance import UNKNOWN, Error, Verdict
from dolfinx_riccati.subspace.galerkin import Galerkin, Iterate
from dolfinx_riccati.subspace.goals import Goal
from dolfinx_riccati.subspace.interface import Start, Task
from dolfinx_riccati.subspace.outcome import Outcome
from dolfinx_riccati.subspace.poles import Poles
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.arrays import EPS, Array

# Corrections below this fraction of rtol may be deflated.
_DROP = 0.025
# The solves of a sweep have the tolerance _SOLVE_MARGIN · rtol / error, clipped to these limits.
# The corrections are about as large as the error, so each is then exact to a fraction of rtol.
_SOLVE_MARGIN, _SOLVE_TOLERANCES = 0.03, (1e-13, 1e-4)
# Below this, the error is taken to be proportional to the norm of the correction.
_ASYMPTOTIC = 1e-2
# M⁻¹ · seeds has the tolerance _SEED_MARGIN · rtol for a symmetric A. Any other A may amplify that
# error, and gets the second figure.
_SEED_MARGIN, _FULL_ACCURACY = 1e-4, 1e-14
# `LinearSolver` accepts a relative residual of up to this multiple of its tolerance.
_SOLVE_SLACK = 30.0
# A long sweep takes at most this fraction of the room that the size limit leaves.
_ROOM = 1 / 3
# A warm start is calibrated only if its last sweep shrinks the correction by _WARM_SHRINKAGE. Until
# an estimate meets rtol, its error is taken to be at least _WARM_ERROR · rtol.
_WARM_SHRINKAGE, _WARM_ERROR = 0.5, 10.0


def solve(
    task: Task, dynamics: Dynamics, goal: Goal, known: Array | None = None
) -> SubspaceSolution:
    """Grow a basis from the goal's seeds and `known` states until it is accepted. Collective."""
    first, rest = _beginning(task, dynamics)
    with dynamics.basis(first) as basis:
        space = _Subspace(task, dynamics, goal, basis, known)
        outcome, before = Outcome(task, space.galerkin), basis.size
        while True:  # `outcome` raises at the limits on the size and on the sweeps
            iterate = space.project_and_solve()
            verdict = space.estimate(iterate, outcome.criterion)
            if (solution := outcome.conclude(verdict, iterate)) is not None:
                break
            before = basis.size
            if rest is None:
                space.grow(iterate, outcome.criterion.truncation)
            else:
                space.replay(iterate, rest)
            rest = None
    solution.start = Start(basis.columns, before)
    return solution


def _beginning(task: Task, dynamics: Dynamics) -> tuple[Array | None, Start | None]:
    """Return the vectors to begin with, and the start if its last sweep is to be replayed."""
    if (start := task.settings.start) is None:
        return None, None
    if dynamics.symmetric and task.interpolation is None and start.before < start.columns.shape[1]:
        return start.columns[:, : start.before], start
    return start.columns, None


def _outside(dynamics: Dynamics, basis: Basis, loads: Array, tolerance: float) -> Array:
    """Return the loads whose states a basis does not hold yet, to a tolerance."""
    if not basis.size:
        return loads
    missed = dynamics.load_norms(loads - dynamics.mass.times(basis.combine(basis.inner(loads))))
    return loads[:, missed > _SOLVE_SLACK * tolerance * dynamics.load_norms(loads)]


class _Subspace:
    """A growing basis, with the solution and the corrections of the previous iteration."""

    def __init__(
        self, task: Task, dynamics: Dynamics, goal: Goal, basis: Basis, known: Array | None
    ) -> None:
        self._dynamics, self._goal, self._basis = dynamics, goal, basis
        self._rtol, self._max_basis = task.settings.rtol, task.settings.max_basis
        self._poles = Poles(dynamics, task.cost.horizon, task.settings.poles)
        self.galerkin = Galerkin(task, basis)
        tolerance = max(_SEED_MARGIN * self._rtol if dynamics.symmetric else 0.0, _FULL_ACCURACY)
        self._split = stiff.Splitter(dynamics.adjoint, task.plant.A.varies)
        seeds = dynamics.mass_solve(_outside(dynamics, basis, goal.seeds, tolerance), tolerance)
        self._split.span(basis, seeds)
        self._replayed, self._started = False, task.settings.start is not None
        if known is not None:
            basis.span(known)
        if self._split.active:
            B = task.plant.B(task.frozen_at)
            self._split.span(basis, stiff.lifts(dynamics, B, self._poles()[0]))
        self._previous: Samples | None = None
        self._sweep: growth.Sweep | None = None
        self._correction = self._secondary = self._change = math.inf
        self._varies = task.interpolation is not None
        # The leading correction of the last sweep, or NaN if it does not measure the error.
        self._leading = math.nan
        self._sweeps, self._grew = 0, True
        # Whether the last iterate had coarse time steps, whose error is in the next change.
        self._coarse_steps = False

    def project_and_solve(self) -> Iterate:
        """Solve on the basis as it is now, in Ritz vectors if the plant is very stiff."""
        if self._previous is not None:
            self._previous = self._previous.padded(self._basis.size)
        if self._sweeps or self._started:  # the seeds alone say nothing about the spectrum
            A = self.galerkin.matrix()
            if self._split.active:  # the rounding of the stiff rates would hide the slow ones
                self._separate_scales(A)
                self._poles.adapt(self._split.slow_block(self.galerkin.matrix()))
            else:
                self._poles.adapt(A)
                if self._basis.comm.bcast(
                    self.galerkin.stiff or EPS * self._stiffness > self._rtol
                ):
                    self._separate_scales(A)
        return self.galerkin.solve(self._change if self._grew else 0.0)

    def _separate_scales(self, A: Array) -> None:
        U = self.galerkin.separate_scales(A)
        self._previous = self._previous and self._previous.rotated(U)

    def estimate(self, iterate: Iterate, criterion: acceptance.StoppingCriterion) -> Verdict:
        """Estimate the error of an iterate, and apply the stopping criterion.

        For a stable symmetric A this takes the first step of the next sweep. `grow` takes the rest.
        """
        change, secondary, comm = UNKNOWN, math.inf, self._basis.comm
        if iterate.samples is not None and self._previous is not None:
            change = self._goal.distance(iterate, self._previous)
            if change.worst < _ASYMPTOTIC:
                secondary = self._goal.strict_distance(iterate, self._previous)
        change, self._secondary = self.galerkin.agreed(change), comm.bcast(secondary)
        self._change = change.worst
        change = change.join(Error(iterate.step_tolerance, 0.0))
        error, secondary = (
            acceptance.truncation(change, self._correction, self._grew),
            self._secondary,
        )
        stable = comm.bcast(self._dynamics.symmetric and self._poles.growth <= self._poles.decay)
        stable = stable and not self._varies
        asymptotic = error.worst < _ASYMPTOTIC and (self._replayed or self._rtol < error.worst)
        own = UNKNOWN
        if stable and asymptotic and self._can_sweep and self._leading > 0:
            self._sweep = self._begin_sweep(iterate, error)
            leading = self._sweep.leading
            shrinkage = leading.solution / self._leading
            own, own_secondary = (
                acceptance.calibrated(e, shrinkage) for e in (error, Error(secondary, 0))
            )
            # A warm start that has not halved the correction gets the correction as its error.
            if self._replayed and shrinkage > _WARM_SHRINKAGE:
                own = own.join(Error(leading.solution, leading.solution * iterate.cancellation()))
            own = self.galerkin.agreed(own.join(acceptance.gain_excess(leading)))
        if own.worst <= self._rtol and own_secondary.worst <= self._rtol:
            error, secondary = own, own_secondary.worst
        elif self._replayed:
            error = error.join(Error(_WARM_ERROR * self._rtol, 0.0))
        return criterion.decide(
            error,
            self.galerkin.rounding_bound(iterate, self._stiffness if stable else math.inf),
            lambda: self.galerkin.measure_rounding(iterate, self._goal, self._rtol),
            secondary=secondary if 2 * self._basis.size <= self._max_basis else 0.0,
            can_grow=self._grew or self._coarse_steps,
            last_precision=not self.galerkin.can_refine,
        )

    def grow(self, iterate: Iterate, error: Error) -> None:
        """Sweep on the residuals of an iterate."""
        size, self._previous = self._basis.size, iterate.samples
        self._correction, self._leading = 0.0, math.nan
        self._coarse_steps = iterate.step_tolerance > self.galerkin.accuracy.step_tolerance
        if self._can_sweep:
            sweep, self._sweep = self._sweep or self._begin_sweep(iterate, error), None
            self._correction = sweep.finish(self._split)
            if iterate.samples is not None and error.worst > self._rtol:
                self._leading = sweep.leading.solution
        self._sweeps, self._grew = self._sweeps + 1, self._basis.size > size
        self._replayed = False

    def replay(self, iterate: Iterate, start: Start) -> None:
        """Add the vectors of an earlier solve's last sweep, and record the correction before them.

        That takes the first step of a sweep, and so does the next `estimate`. The basis is accepted
        only by the ratio of the two.
        """
        if iterate.samples is not None:
            sweep = self._begin_sweep(iterate, Error(_WARM_ERROR * self._rtol, 0.0))
            self._correction = self._leading = sweep.leading.solution
        if self._basis.size == start.before and not self.galerkin.stiff:
            self._basis.adopt(start.columns)
        else:
            self._basis.span(start.columns[:, start.before :])
        self._previous, self._sweeps, self._replayed = iterate.samples, 1, True

    def _begin_sweep(self, iterate: Iterate, error: Error) -> growth.Sweep:
        """Start an ADI sweep. Once rtol is met, residuals are scaled by the local norm of P(s)."""
        strict = error.worst <= self._rtol
        expected = min(max(self._secondary if strict else error.worst, self._rtol), 1.0)
        tolerance = float(np.clip(_SOLVE_MARGIN * self._rtol / expected, *_SOLVE_TOLERANCES))
        drop = 0.0 if iterate.samples is None else _DROP * self._rtol
        residuals = self._goal.residuals(iterate, strict)
        room = int(_ROOM * (self._max_basis - self._basis.size))
        return growth.Sweep(self._basis, residuals, self._poles, tolerance, drop, room)

    @property
    def _can_sweep(self) -> bool:
        return bool(self._basis.size) and not self.galerkin.complete

    @property
    def _stiffness(self) -> float:
        """‖A‖ / α, for the slowest decay rate α ≥ 1/T. Rounding in A changes P by ε times this."""
        return self._dynamics.radius / self._poles.decay if self._poles.decay else math.inf
