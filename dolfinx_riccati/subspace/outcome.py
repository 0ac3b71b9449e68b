"""Act on a verdict: return a solution, extend the precision, go on, or refuse."""

from petsc4py import PETSc

from dolfinx_riccati.subspace import acceptance, diagnosis
from dolfinx_riccati.subspace.acceptance import Verdict
from dolfinx_riccati.subspace.galerkin import Galerkin, Iterate
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.projected import SubspaceSolution

# A small basis may be unstable where the plant is not, so this many overflows are allowed.
_MAX_OVERFLOWS = 8


class Outcome:
    """Ends a solve with a solution or an error, and reports its progress until then."""

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        self._task, self._galerkin = task, galerkin
        self.criterion = acceptance.StoppingCriterion(task.settings.rtol)
        self._sweeps = self._overflows = 0

    def conclude(self, verdict: Verdict, iterate: Iterate) -> SubspaceSolution | None:
        """Return the solution, or None to go on, or raise ConvergenceError. Collective."""
        task, settings, criterion = self._task, self._task.settings, self.criterion
        PETSc.garbage_cleanup(iterate.basis.comm)  # frees the matrices that the sweep has dropped
        self._sweeps += 1
        self._overflows += iterate.projected is None
        if iterate.basis.size > settings.max_basis:
            raise diagnosis.size_limit(task, iterate, criterion.best)
        rounding = criterion.rounding
        if iterate.projected and rounding and diagnosis.lost_in_penalty(task, rounding.gain):
            verdict = Verdict.ROUNDING
        if verdict in (Verdict.ACCEPT, Verdict.WARN) and iterate.projected is not None:
            return SubspaceSolution(task, iterate.basis, iterate.projected, criterion.error)
        if iterate.projected is None and not self._galerkin.complete:
            if self._overflows > _MAX_OVERFLOWS:
                raise diagnosis.overflow(task, iterate)
        elif verdict is Verdict.ROUNDING and self._galerkin.can_refine:
            self._galerkin.accuracy.refine()
        elif iterate.projected is None:
            raise diagnosis.overflow(task, iterate)
        elif verdict is Verdict.ROUNDING:
            raise diagnosis.rounding(task, iterate, criterion.error.worst)
        elif verdict is Verdict.STALLED or self._sweeps > acceptance.MAX_SWEEPS:
            raise diagnosis.stagnation(task, iterate, criterion.best)
        settings.report(criterion.progress * (verdict is Verdict.GROW))
        return None
