"""Error estimates and the stopping criterion. docs/method.md has them under "Accepting a solve".

Everything here is arithmetic on a few numbers, which are the same on every rank.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

# A sweep's corrections add up over its samples and poles, to about this many times the error.
_RESIDUAL_SLACK = 100.0
# That holds only for corrections below this norm.
_SMALL_CORRECTION = 1e-4
# The ratio of error to correction varies by about this factor from one sweep to the next.
_CALIBRATION_MARGIN = 2.0
# The rounding error is taken as this multiple of the distance between two differently rounded
# solves, since that distance is random and can be smaller than the error of either.
ROUNDING_MARGIN = 5.0
# Rounding counts as the cause of an error estimate that is at most this multiple of it.
_ROUNDING_DOMINATES = 10.0
# An estimate has stalled if this many sweeps have not halved it.
_STALLED_SWEEPS = 3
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
    STALLED = enum.auto()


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


def gain_excess(correction: Error) -> Error:
    """Return max(a correction's effect on the gains − 2 × its norm, 0), as an error of the gains.

    With a large B the relative error of a gain can exceed that of P, and `calibrated` misses that.
    """
    return Error(0.0, max(correction.gain - _CALIBRATION_MARGIN * correction.solution, 0.0))


class _StallCounter:
    """The smallest value so far, and how many values have come since it last halved."""

    def __init__(self) -> None:
        self.best, self.stalled, self._mark = math.inf, 0, math.inf

    def add(self, value: float) -> None:
        self.best, self.stalled = min(self.best, value), self.stalled + 1
        if value < self._mark / 2:
            self._mark, self.stalled = value, 0


class StoppingCriterion:
    """Decides from the successive error estimates of a solve whether to stop, grow or refuse."""

    def __init__(self, rtol: float) -> None:
        self._rtol, self._stalls, self._secondary = rtol, _StallCounter(), _StallCounter()
        #: The latest estimates. Rounding is None until it has been looked at.
        self.truncation: Error = UNKNOWN
        self.rounding: Error | None = None

    @property
    def best(self) -> float:
        """The smallest estimate of the truncation error so far."""
        return self._stalls.best

    @property
    def error(self) -> Error:
        """The latest estimate of the whole error."""
        return self.truncation.join(self.rounding or EXACT)

    @property
    def progress(self) -> float:
        """The fraction of the digits that have been reached."""
        return math.log(min(max(self.best, self._rtol), 1.0)) / math.log(self._rtol)

    def decide(
        self,
        truncation: Error,
        rounding_bound: Error,
        measure_rounding: Callable[[], Error],
        *,
        secondary: float = 0.0,
        can_grow: bool = False,
        last_precision: bool,
    ) -> Verdict:
        """Accept if truncation and rounding both meet rtol, and otherwise name the obstacle.

        Rounding is measured only where its bound exceeds rtol. `secondary` is the error in a
        stricter norm. The basis grows for it until it meets rtol or stalls, but none is promised.
        """
        rtol, self.truncation, self.rounding = self._rtol, truncation, None
        self._stalls.add(truncation.worst)
        converged = truncation.worst <= rtol
        if converged:
            self._secondary.add(secondary)
            if can_grow and secondary > rtol and self._secondary.stalled < 2:
                return Verdict.GROW
        elif can_grow and (not self._stalls.stalled or self._stalls.stalled % _STALLED_SWEEPS):
            return Verdict.GROW

        bounded = converged and rounding_bound.worst <= rtol
        self.rounding = rounding = rounding_bound if bounded else measure_rounding()
        if self.error.worst <= rtol:
            return Verdict.ACCEPT
        if all(
            error <= max(rtol, _ROUNDING_DOMINATES * r)
            for error, r in zip(truncation, rounding, strict=True)
        ):
            gains_only = self.error.solution <= rtol
            return Verdict.WARN if gains_only and last_precision else Verdict.ROUNDING
        # Waves and transport keep the error level for many sweeps before it falls.
        return Verdict.GROW if can_grow else Verdict.STALLED
