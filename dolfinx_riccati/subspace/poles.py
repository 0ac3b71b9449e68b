"""The poles of the rational Krylov spaces."""

import math
from typing import Any

import numpy as np

from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.oscillation import Terms
from dolfinx_riccati.support.arrays import Array

# By the number of unknowns for each right-hand side: the ratio of neighbouring real poles, and how
# often a complex pole is used. Many poles give a small basis and little dense work; few save
# factorisations.
_ECONOMY = (
    (1_000, 4.0, 1),
    (6_000, 12.0, 2),
    (15_000, 100.0, 2),
    (60_000, 100.0, 3),
    (math.inf, 1000.0, 5),
)
# With the fewest unknowns the dense solves cost most. A symmetric A then gets long sweeps, of up to
# so many cycles through poles with this ratio.
_MAX_CYCLES, _CYCLE_SPACING = 3, 8.0
# The Ritz values of a smaller basis say too little to place a pole.
_LEAST_BASIS = 12
# As fractions of the top of the spectrum: where a grid is anchored if the horizon is longer than
# that, where the first sweep then starts, and below which a rate counts as zero.
_WIDEST_GRID, _FIRST_GUESS, _NEUTRAL = 1e-8, 1e-4, 1e-11
# An unstable mode gets a pole at this multiple of its rate, and a new one when its estimate has
# come this close to the pole.
_ABOVE_GROWTH, _TOO_CLOSE = 2.5, 1.5
# A pole at which the resolvent is huge is followed by one this many times as high.
_RETREAT = 3.0


class Poles:
    """A geometric grid from about 1/T to the top of the spectrum.

    Only the part that the Ritz values call for is used: none far below the slowest mode, and
    none below an unstable one. Of those at which the resolvent is huge, only the first is kept.
    """

    def __init__(
        self, dynamics: Dynamics, horizon: float, fixed: tuple[complex, ...] | None
    ) -> None:
        self._fixed, self._symmetric, self.horizon = fixed, dynamics.symmetric, horizon
        load = dynamics.size / dynamics.width
        _, spacing, self._repeats = next(row for row in _ECONOMY if load <= row[0])
        self._cycles = 1
        if dynamics.symmetric and load <= _ECONOMY[0][0] and fixed is None:
            self._cycles, spacing = _MAX_CYCLES, _CYCLE_SPACING
        #: Whether the Ritz values are so far from the real axis that complex poles may pay.
        self.may_be_complex = False
        if not dynamics.pencil.recipes.factorise:  # a preconditioner costs little
            spacing = min(spacing, 100.0)
        # Each pole stands in the middle of the range of rates that it serves.
        self._reach, self._slowest = 2 * math.sqrt(spacing), 1 / horizon
        self._top = max(dynamics.radius, self._slowest) or 1.0
        self._bulk = max(dynamics.bulk, self._slowest) or 1.0
        self._base = self._reach * max(self._slowest, _WIDEST_GRID * self._bulk)
        span = max(self._top / self._reach / self._base, 1.0)
        self._last = round(math.log(span, spacing))
        self._ratio = span ** (1 / self._last) if self._last else spacing
        self._lowest = self._base
        if self._slowest <= _WIDEST_GRID * self._bulk:
            self._lowest = _FIRST_GUESS * self._bulk
        self._unstable = self._tame = 0.0
        #: The largest real part of a Ritz value, if that is positive.
        self.growth = 0.0
        #: The slowest rate at which an error in A is forgotten, as far as it is known.
        self.decay = math.inf

    def schedule(self, steps: int, terms: Terms | None) -> list[complex]:
        """Return the poles for a sweep of at least so many steps, on an error with these terms."""
        if terms is not None and terms.oscillate():
            return terms.poles(steps, self._repeats)
        return self() * math.ceil(steps / len(self()))

    def further_cycles(self, taken: int, most: int) -> list[list[complex]]:
        """Return the cycles that may follow some steps, in a sweep of at most so many."""
        cycle = self()
        return [cycle] * (min(self._cycles, most // len(cycle)) - math.ceil(taken / len(cycle)))

    def __call__(self) -> list[Any]:
        """Return the user's poles, or the real ones in ascending order."""
        if self._fixed is not None:
            return list(self._fixed)
        first = round(math.log(self._lowest / self._base, self._ratio))
        grid = [self._base * self._ratio**j for j in range(min(first, self._last), self._last + 1)]
        if self._unstable:
            grid = _from(self._unstable, grid)
        # The first pole stays, since its correction is the one that measures the error.
        return [grid[0], *_from(self._tame, grid)] if self._tame > grid[0] else grid

    def avoid(self, wild: list[complex]) -> None:
        """Learn at which poles the resolvent was huge, and put the next one above the lowest."""
        for pole in self() if self._fixed is None else ():
            if pole not in wild or pole > self._top:
                break
            self._tame = max(self._tame, _RETREAT * pole)

    def adapt(self, A: Array) -> None:
        """Learn from a projection of the plant's matrix."""
        ritz = np.linalg.eigvalsh(A) if self._symmetric else np.linalg.eigvals(A)
        magnitudes = np.abs(ritz)
        turning = np.abs(ritz.imag) > np.abs(ritz.real) + self._slowest
        self.may_be_complex = self._fixed is None and len(A) >= _LEAST_BASIS and bool(turning.any())
        self.decay = max(self._slowest, float(magnitudes.min(initial=math.inf)))
        if not self._slowest:  # a mode at zero is found without a pole next to it
            magnitudes = magnitudes[magnitudes > _NEUTRAL * self._bulk]
        self._lowest = max(self._reach * self._slowest, magnitudes.min(initial=self._top))
        self.growth = growth = float(ritz.real.max(initial=0.0))
        if growth > max(self._lowest / self._ratio, self._unstable / _TOO_CLOSE):
            self._unstable = max(_ABOVE_GROWTH * growth, self._lowest)


def _from(first: float, grid: list[float]) -> list[float]:
    return [first, *(pole for pole in grid if pole > 2 * first)]
