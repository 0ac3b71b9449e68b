"""The error of an iterate that is due to rounding, and to time steps. All is collective."""

from dolfinx_riccati.dense.extended import EXTENDED_EPS
from dolfinx_riccati.subspace import measures
from dolfinx_riccati.subspace.acceptance import NO_DIGITS, UNKNOWN, Error
from dolfinx_riccati.subspace.galerkin import Galerkin, Iterate
from dolfinx_riccati.subspace.goals import Measure
from dolfinx_riccati.support.arrays import EPS

#: The error is taken as this multiple of the distance to a perturbed solve, since that distance is
#: random and can be smaller than the error of either.
MARGIN = 5.0
# With time steps the margin is smaller, as a perturbed solve takes longer ones.
_STEPPED_MARGIN = 1.5
# A second perturbed solve follows if the distance to the first exceeds this fraction of rtol.
# No stress plant needs it. It squares the chance that the distance is small by accident.
_SECOND_DRAW = 1e-4


def bound(iterate: Iterate, stiffness: float) -> Error:
    """Bound the error for a symmetric A without growth; `stiffness` is ‖A‖ × lifetime.

    The relative error of P is then ε · stiffness. That of a gain is ε c², for its `cancellation` c,
    since rounding enters both through B and through the feedback.
    """
    if iterate.samples is None or iterate.model.crossed or iterate.model.signature is not None:
        return UNKNOWN  # cross terms may cancel the cost, and a signature the quadratic term
    solution = max((EXTENDED_EPS if iterate.precise else EPS) * stiffness, EPS * iterate.basis.size)
    return iterate.agreed(Error(solution, max(solution, EPS * iterate.cancellation() ** 2)))


def measured(galerkin: Galerkin, iterate: Iterate, measure: Measure) -> Error:
    """Solve again with other rounding errors, and return a multiple of the difference."""

    def distance(seed: int) -> Error:
        if iterate.samples is None or (other := galerkin.perturbed(iterate, seed)) is None:
            return UNKNOWN
        whole = measures.operator_distance(iterate.samples, other, iterate.units())
        return iterate.agreed(measure.distance(iterate, other).join(Error(whole, 0.0)))

    found, rtol, cancellation = distance(0), galerkin.task.settings.rtol, iterate.cancellation()
    margin = _STEPPED_MARGIN if iterate.step_tolerance else MARGIN
    if not iterate.step_tolerance and _SECOND_DRAW * rtol < found.worst <= rtol / margin:
        found = found.join(distance(1))
    # Perturbed solves miss total cancellation, so add the floor ε ‖P‖ ‖B R⁻¹‖ / ‖K‖.
    cancelled = (EXTENDED_EPS if galerkin.extended else EPS) * cancellation
    # They also share the rounding of loads from which unknowns without mass were eliminated.
    shared = EPS * cancellation if galerkin.task.plant.implicit else 0.0
    floor = iterate.agreed(Error(0.0, max(cancelled if cancelled > NO_DIGITS else 0.0, shared)))
    return Error(margin * found.solution, margin * found.gain).join(floor)
