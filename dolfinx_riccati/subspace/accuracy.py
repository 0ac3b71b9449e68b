"""The precision of the projected solve, and how it is raised when it falls short of rtol.

With constant matrices the only error is rounding, and the remedy is extended precision. With
matrices that vary it is the error of the time steps too, and the remedy is shorter ones.
"""

from typing import Any

from dolfinx_riccati.dense.solution import ProjectedSolution
from dolfinx_riccati.dense.trajectory import Schedule, Stepping
from dolfinx_riccati.subspace.acceptance import ROUNDING_MARGIN
from dolfinx_riccati.subspace.interface import Task

# A refinement divides the steps' tolerance by _REFINEMENT. There are at most _MAX_REFINEMENTS, and
# the tolerance stays above _FINEST_STEPS.
_REFINEMENT, _MAX_REFINEMENTS, _FINEST_STEPS = 30.0, 3, 1e-14
# With unstable modes, step errors are measured against max(‖Y(s)‖, this × its later peak).
_AMPLIFIED = 1e-12


class Accuracy:
    """Double precision, and then extended precision."""

    #: The factor on the distance to a perturbed solve, and the largest number of those.
    margin, perturbations = ROUNDING_MARGIN, 2

    def __init__(self, task: Task) -> None:
        self._schedule, self._max_extended = task.schedule, task.settings.max_extended_basis
        self.extended = False
        #: The latest solution, if the next can start from it.
        self.guide: ProjectedSolution | None = None

    @staticmethod
    def of(task: Task) -> "Accuracy":
        """Return the kind that a task needs."""
        stepping = task.schedule.stepping
        return Accuracy(task) if stepping is None else _Stepped(task, stepping)

    @property
    def step_tolerance(self) -> float:
        """The tolerance that the time steps of an answer must have, if there are any."""
        return 0.0

    def schedule(self, loosest: float = 0.0) -> Schedule:
        """Return the schedule, whose time steps need be no more exact than a tolerance."""
        return self._schedule

    def can_refine(self, size: int) -> bool:
        """Tell whether a remedy is still to be tried on a basis of this size."""
        return not self.extended and size <= self._max_extended

    def refine(self) -> None:
        """Apply the remedy."""
        self.extended = True

    def learn(self, projected: ProjectedSolution) -> None:
        """Keep what helps the next solve."""


class _Stepped(Accuracy):
    """Time steps that get shorter. The margin is small, as a perturbed solve takes longer steps."""

    margin, perturbations = 1.5, 1

    def __init__(self, task: Task, stepping: Stepping) -> None:
        super().__init__(task)
        self._stepping, self._refinements = stepping, 0
        if task.schedule.growth_rates:
            self._change(peak_fraction=stepping.peak_fraction * _AMPLIFIED)

    @property
    def step_tolerance(self) -> float:
        return self._stepping.tolerance

    def schedule(self, loosest: float = 0.0) -> Schedule:
        tolerance = max(self.step_tolerance, loosest)
        return self._schedule._replace(stepping=self._stepping._replace(tolerance=tolerance))

    def can_refine(self, size: int) -> bool:
        return self.step_tolerance > _FINEST_STEPS and self._refinements < _MAX_REFINEMENTS

    def refine(self) -> None:
        self._refinements += 1
        self._change(
            tolerance=max(self.step_tolerance / _REFINEMENT, _FINEST_STEPS),
            peak_fraction=self._stepping.peak_fraction / _REFINEMENT**2,
        )

    def learn(self, projected: ProjectedSolution) -> None:
        self._change(sizes=projected.trajectory.sizes)
        self.guide = projected

    def _change(self, **changes: Any) -> None:
        self._stepping = self._stepping._replace(**changes)
