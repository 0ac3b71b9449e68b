"""When to believe a solve. docs/method.md states this rule under "Accepting a solve".

Everything here is arithmetic on a few numbers, which are the same on every rank.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

# A sweep's corrections add up over its samples and poles, to about this many times the error.
_RESIDUAL_SLACK = 100.0
# Above this, a correction is too far from the solution for that to hold.
_SMALL_CORRECTION = 1e-4
# The ratio of error to correction varies by about this factor from one sweep to the next.
_CALIBRATION_MARGIN = 2.0
# The difference of two roundings is a random draw, which can fall well short of either's error.
ROUNDING_MARGIN = 5.0
# Rounding is to blame for an estimate that does not exceed it by more than this factor.
_BLAME = 10.0
# An estimate has stalled if this many sweeps have not halved it.
_PATIENCE = 3
# Where deflation leaves few vectors to a sweep, this ends a solve before the size limit does.
MAX_SWEEPS = 150
#: An operator leaves out eigenvalues below this fraction of rtol, so no estimate is smaller.
OPERATOR_CUTOFF = 0.01


class Error(NamedTuple):
    """Relative errors: of P or another goal, and of the worst input's gain."""

    solution: float
    gain: float

    @property
    def worst(self) -> float:
        """The larger of the two."""
        return max(self)

    def reported(self, rtol: float) -> float:
        """Return the one figure that a user is told. A gain above rtol has had its own warning."""
        return max(self.worst if self.gain <= rtol else self.solution, OPERATOR_CUTOFF * rtol)

    def join(self, other: "Error") -> "Error":
        """Return the larger of each."""
        return Error(*map(max, self, other))


EXACT, UNKNOWN = Error(0.0, 0.0), Error(math.inf, math.inf)


class Verdict(enum.Enum):
    """What to do with an iterate."""

    ACCEPT = enum.auto()
    #: Accept, and warn that rounding keeps a gain from meeting rtol.
    WARN = enum.auto()
    GROW = enum.auto()
    #: Go on in extended precision, or refuse if that is not possible.
    ROUNDING = enum.auto()
    #: Refuse: the basis cannot grow, and rounding is not the reason.
    STUCK = enum.auto()


def truncation(change: Error, correction: float, grew: bool) -> Error:
    """Estimate the error of a basis from the last sweep.

    `change` is what the sweep did to the solution. A sweep that adds only useless vectors changes
    nothing, so the `correction` that the full-space residual called for must be small as well.
    It counts in full if it is large, or if the sweep added nothing.
    """
    slack = _RESIDUAL_SLACK if grew and correction < _SMALL_CORRECTION else 1.0
    return change.join(Error(correction / slack, 0.0))


def calibrated(change: Error, shrinkage: float) -> Error:
    """Estimate the error of a basis from its own residual, for a symmetric A without growth.

    There the error is proportional to the residual's correction. The last `change` was the error
    of the basis before, and the correction has since shrunk by the factor `shrinkage`.
    """
    return Error(*(_CALIBRATION_MARGIN * shrinkage * error for error in change))


def magnified(correction: Error) -> Error:
    """Return the error of a correction that does far more to a gain than its norm shows.

    Large inputs can feel a part of it that the calibration has never seen, so that counts in full.
    """
    return Error(0.0, max(correction.gain - _CALIBRATION_MARGIN * correction.solution, 0.0))


class _Descent:
    """The smallest value so far, and how many values have come since it last halved."""

    def __init__(self) -> None:
        self.best, self.stalled, self._mark = math.inf, 0, math.inf

    def add(self, value: float) -> None:
        self.best, self.stalled = min(self.best, value), self.stalled + 1
        if value < self._mark / 2:
            self._mark, self.stalled = value, 0


class Referee:
    """Follows the estimates of one solve."""

    def __init__(self, rtol: float) -> None:
        self._rtol, self._descent, self._wish = rtol, _Descent(), _Descent()
        #: The latest estimates. Rounding is None until it has been looked at.
        self.truncation: Error = UNKNOWN
        self.rounding: Error | None = None

    @property
    def best(self) -> float:
        """The smallest estimate of the truncation error so far."""
        return self._descent.best

    @property
    def error(self) -> Error:
        """The latest estimate of the whole error."""
        return self.truncation.join(self.rounding or EXACT)

    @property
    def progress(self) -> float:
        """The fraction of the digits that have been reached."""
        return math.log(min(max(self.best, self._rtol), 1.0)) / math.log(self._rtol)

    def judge(
        self,
        truncation: Error,
        rounding_bound: Error,
        measure_rounding: Callable[[], Error],
        *,
        wish: float = 0.0,
        can_grow: bool = False,
        last_precision: bool,
    ) -> Verdict:
        """Accept if truncation and rounding both meet rtol, and otherwise name what is in the way.

        Rounding is measured only where its bound does not settle the matter. `wish` is a stricter
        estimate that is not promised; it is pursued for as long as it keeps falling.
        """
        rtol, self.truncation, self.rounding = self._rtol, truncation, None
        self._descent.add(truncation.worst)
        converged = truncation.worst <= rtol
        if converged:
            self._wish.add(wish)
            if can_grow and wish > rtol and self._wish.stalled < 2:
                return Verdict.GROW
        elif can_grow and (not self._descent.stalled or self._descent.stalled % _PATIENCE):
            return Verdict.GROW

        bounded = converged and rounding_bound.worst <= rtol
        self.rounding = rounding = rounding_bound if bounded else measure_rounding()
        if self.error.worst <= rtol:
            return Verdict.ACCEPT
        if all(
            error <= max(rtol, _BLAME * r) for error, r in zip(truncation, rounding, strict=True)
        ):
            gains_only = self.error.solution <= rtol
            return Verdict.WARN if gains_only and last_precision else Verdict.ROUNDING
        # Waves and transport keep the error level for many sweeps before it falls.
        return Verdict.GROW if can_grow else Verdict.STUCK
