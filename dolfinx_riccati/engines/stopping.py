"""Decide when a growing basis is good enough, and when to give up."""

import math

from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.engines.interface import Settings
from dolfinx_riccati.errors import ConvergenceError

_PATIENCE = 6


class _Descent:
    """The smallest value so far, and how many values have come since it last halved."""

    def __init__(self) -> None:
        self.best, self.stalled, self._mark = math.inf, 0, math.inf

    def add(self, value: float) -> None:
        self.best, self.stalled = min(self.best, value), self.stalled + 1
        if value < self._mark / 2:
            self._mark, self.stalled = value, 0


class Stopping:
    """Follows the error estimates of one solve, and reports its progress."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._blowups = settings, 0
        self._error, self._strict = _Descent(), _Descent()

    def accept(self, error: float, strict: float, size: int, complete: bool) -> bool:
        """Tell whether to stop. The `strict` estimate is pursued only while it keeps falling.

        A `complete` basis cannot grow any more. Raises ConvergenceError if rtol is out of reach.
        """
        rtol = self._settings.rtol
        if error <= rtol:
            self._strict.add(strict)
            full = complete or 2 * size > self._settings.max_basis
            return strict <= rtol or self._strict.stalled > 1 or full
        self._error.add(error)
        if error > 1e-5:  # transport makes the error stay level for a long time at first
            self._error.stalled = 0
        if complete or self._error.stalled >= _PATIENCE:
            raise ConvergenceError(
                f"The error estimate stalled at {self._error.best:.1e}, above rtol = {rtol:.1e}, "
                f"with {size} basis vectors: rounding errors dominate in so stiff or unstable a "
                "problem. Try a larger rtol or a shorter horizon."
            )
        self._settings.report(math.log(min(self._error.best, 1.0)) / math.log(rtol))
        return False

    def tolerate(self, blowup: Blowup, complete: bool) -> None:
        """Forgive an overflow for a while: a small basis may be unstable where the plant is not."""
        self._blowups += 1
        if complete or self._blowups > _PATIENCE:
            raise ConvergenceError(str(blowup)) from None

    def check_size(self, size: int) -> None:
        """Raise ConvergenceError if the basis has outgrown its limit."""
        if size > self._settings.max_basis:
            raise ConvergenceError(
                f"The basis reached its size limit, max_basis = {self._settings.max_basis}, with "
                f"the error estimate at {self._error.best:.1e}, above rtol = "
                f"{self._settings.rtol:.1e}. Try a larger max_basis or rtol, or fewer outputs."
            )
