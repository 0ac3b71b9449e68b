"""Three estimators of the error that is due to the basis. A solve uses one. All are collective."""

import functools
import math
from collections.abc import Callable

from dolfinx_riccati.subspace import rounding
from dolfinx_riccati.subspace.acceptance import UNKNOWN, Error
from dolfinx_riccati.subspace.galerkin import Iterate
from dolfinx_riccati.subspace.goals import Goal
from dolfinx_riccati.subspace.krylov import WARM_ERROR, Estimate, KrylovSpace, Previous

# A sweep's corrections add up over its samples and poles, to about this many times the error.
_CORRECTION_SLACK = 100.0
# That holds only for corrections below this norm. Stress plant 126 is refused without the limit.
_SMALL_CORRECTION = 1e-4
#: Below this, the error is taken to be proportional to the norm of the correction.
ASYMPTOTIC = 1e-2
#: The ratio of error to correction varies by about this factor from one sweep to the next.
CALIBRATION_MARGIN = 2.0
# A warm start is calibrated only if its last sweep shrinks the correction by this factor.
_WARM_SHRINKAGE = 0.5


def chosen_for(space: KrylovSpace) -> Callable[[Iterate, Previous], Estimate]:
    """Return the estimator that a solve can rely on."""
    if not space.calibrates:
        return functools.partial(by_change, space)
    return functools.partial(calibrated if space.task.settings.start is None else warm, space)


def by_change(space: KrylovSpace, iterate: Iterate, previous: Previous) -> Estimate:
    """Take the error to be what the last sweep has changed, which holds if that has halved it."""
    change, secondary = changes(space.goal, iterate, previous)
    error = truncation(change, previous.correction, previous.grew)
    return Estimate(error.join(Error(iterate.step_tolerance, 0.0)), change.worst, secondary)


def changes(goal: Goal, iterate: Iterate, previous: Previous) -> tuple[Error, float]:
    """Return the distance to the previous iterate, and that in the goal's stricter norm."""
    change, secondary = UNKNOWN, math.inf
    if iterate.samples is not None and previous.samples is not None:
        change = goal.distance(iterate, previous.samples)
        if change.worst < ASYMPTOTIC:
            secondary = goal.strict_distance(iterate, previous.samples)
    return iterate.agreed(change), iterate.basis.comm.bcast(secondary)


def truncation(change: Error, correction: float, grew: bool) -> Error:
    """Join the change with the `correction` that the residual in the full space has called for.

    A sweep that adds only useless vectors changes nothing, so the correction must be small as well.
    It counts in full if it is large, or if the sweep added nothing.
    """
    slack = _CORRECTION_SLACK if grew and correction < _SMALL_CORRECTION else 1.0
    return change.join(Error(correction / slack, 0.0))


def calibrated(space: KrylovSpace, iterate: Iterate, previous: Previous) -> Estimate:
    """Scale the change by how far the correction has shrunk since, which saves the last sweep.

    The change is the error of the previous basis. For a symmetric A without growth the error is
    proportional to the correction at the first pole, so this takes the first step of a sweep.
    """
    estimate, rtol = by_change(space, iterate, previous), space.task.settings.rtol
    if not space.is_stable():
        return estimate
    estimate = estimate._replace(rounding_bound=rounding.bound(iterate, space.stiffness))
    error = estimate.truncation
    needed = previous.replayed or error.worst > rtol
    if not (needed and error.worst < ASYMPTOTIC and previous.leading > 0 and space.can_sweep):
        return estimate
    estimate = estimate._replace(sweep=(sweep := space.begin_sweep(iterate, estimate)))
    norm, effect = sweep.leading
    factor = CALIBRATION_MARGIN * (norm / previous.leading)
    # With a large B, a correction can change a gain by more than its norm.
    excess = max(effect - CALIBRATION_MARGIN * norm, 0.0)
    error = Error(factor * error.solution, max(factor * error.gain, excess))
    if previous.replayed and norm > _WARM_SHRINKAGE * previous.leading:
        error = error.join(Error(norm, norm * iterate.cancellation()))
    error, secondary = iterate.agreed(error), factor * estimate.secondary
    if error.worst <= rtol and secondary <= rtol:
        return estimate._replace(truncation=error, secondary=secondary, is_calibrated=True)
    return estimate


def warm(space: KrylovSpace, iterate: Iterate, previous: Previous) -> Estimate:
    """As `calibrated`. Vectors made for another problem may change little, however large the error.

    So the basis of the earlier solve is accepted only if the calibration accepts it.
    """
    estimate = calibrated(space, iterate, previous)
    if estimate.is_calibrated or not previous.replayed:
        return estimate
    least = Error(WARM_ERROR * space.task.settings.rtol, 0.0)
    return estimate._replace(truncation=estimate.truncation.join(least))
