"""The stopping rule. docs/method.md has it under "Accepting a solve".

Everything here is arithmetic on a few numbers, which are the same on every rank.
"""

import enum
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

# Rounding counts as the cause of an error estimate that is at most this multiple of it.
_ROUNDING_DOMINATES = 10.0
# Rounding is measured each time that so many sweeps have not halved the estimate. Measuring it
# after each of them costs the membrane benchmark a third more dense solves.
_STALLED_SWEEPS = 3
# Where deflation leaves few vectors to a sweep, this ends a solve before the size limit does.
_MAX_SWEEPS = 150
# A small basis may be unstable where the plant is not, so this many overflows are allowed.
_MAX_OVERFLOWS = 8
#: A gain with such an error may be all noise, and far larger than the true one.
NO_DIGITS = 0.01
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
    #: Accept, although rounding keeps a gain from meeting rtol.
    WARN = enum.auto()
    GROW = enum.auto()
    #: Go on in extended precision, or with shorter time steps.
    REFINE = enum.auto()
    #: The others refuse. `diagnosis.refusal` has their messages.
    SIZE_LIMIT = enum.auto()
    OVERFLOW = enum.auto()
    ROUNDING = enum.auto()
    STALLED = enum.auto()


class Record(NamedTuple):
    """All that the rule knows of one iterate."""

    #: The error due to the basis, and a bound on that due to rounding.
    truncation: Error
    rounding_bound: Error = UNKNOWN
    #: The error in a stricter norm. The basis grows until it meets rtol or stalls.
    secondary: float = 0.0
    #: The number of basis vectors, and whether they span the whole space.
    size: int = 0
    complete: bool = False
    #: Whether the projected equation has had no finite solution.
    overflowed: bool = False
    can_grow: bool = True
    can_refine: bool = False


class StoppingRule(NamedTuple):
    """The settings of the rule, which hold for a whole solve."""

    rtol: float
    max_basis: int
    #: Whether the plant has penalty rows. A gain without digits is then refused, not warned of.
    penalties: bool = False

    def decide(
        self, history: Sequence[Record], measure_rounding: Callable[[], Error]
    ) -> tuple[Verdict, Error]:
        """Return the verdict on the last iterate, and its error.

        It is accepted if truncation and rounding both meet rtol. Measuring the rounding costs a
        solve, so that waits until the truncation has met rtol or has stalled.
        """
        now, rtol = history[-1], self.rtol
        if now.size > self.max_basis:
            return Verdict.SIZE_LIMIT, now.truncation
        if now.overflowed and now.complete:
            return Verdict.REFINE if now.can_refine else Verdict.OVERFLOW, UNKNOWN
        if now.overflowed:
            too_many = sum(record.overflowed for record in history) > _MAX_OVERFLOWS
            return Verdict.OVERFLOW if too_many else Verdict.GROW, UNKNOWN
        grow = Verdict.GROW if now.can_grow and len(history) <= _MAX_SWEEPS else Verdict.STALLED
        if now.can_grow and self._is_improving(history):
            return grow, now.truncation

        bounded = now.truncation.join(now.rounding_bound).worst <= rtol
        rounding = now.rounding_bound if bounded else measure_rounding()
        error = now.truncation.join(rounding)
        if self.penalties and rounding.gain >= NO_DIGITS:
            return Verdict.REFINE if now.can_refine else Verdict.ROUNDING, error
        if error.worst <= rtol:
            return Verdict.ACCEPT, error
        pairs = zip(now.truncation, rounding, strict=True)
        if any(part > max(rtol, _ROUNDING_DOMINATES * r) for part, r in pairs):
            return grow, error  # waves and transport keep the error level for many sweeps
        if now.can_refine:
            return Verdict.REFINE, error
        return Verdict.WARN if error.solution <= rtol else Verdict.ROUNDING, error

    def _is_improving(self, history: Sequence[Record]) -> bool:
        """Tell whether to sweep again without a look at the rounding."""
        now = history[-1]
        if now.truncation.worst > self.rtol:
            stalled = _since_halving(record.truncation.worst for record in history)
            return not stalled or stalled % _STALLED_SWEEPS != 0
        if now.secondary <= self.rtol or 2 * now.size > self.max_basis:
            return False
        return _since_halving(r.secondary for r in history if r.truncation.worst <= self.rtol) < 2


def _since_halving(errors: Iterable[float]) -> int:
    """Return the number of sweeps since the error last fell by half."""
    mark, count = math.inf, 0
    for error in errors:
        mark, count = (error, 0) if error < mark / 2 else (mark, count + 1)
    return count
