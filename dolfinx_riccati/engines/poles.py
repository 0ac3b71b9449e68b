"""The real poles of the rational Krylov spaces."""

import math

import numpy as np

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.linalg.pencil import Pencil

# The ratio of neighbouring poles, by the number of unknowns for each right-hand side. Close poles
# give a small basis and little dense work; distant ones save factorisations.
_SPACINGS = ((1_000, 4.0), (6_000, 12.0), (60_000, 100.0), (math.inf, 1000.0))


class Poles:
    """A geometric grid from about 1/T to the top of the spectrum.

    Only the part that the Ritz values call for is used: none far below the slowest mode, and
    none below an unstable one.
    """

    def __init__(self, pencil: Pencil, horizon: float, fixed: tuple[float, ...] | None) -> None:
        self._fixed, self._symmetric = fixed, pencil.symmetric
        spacing = next(s for size, s in _SPACINGS if pencil.M.getSize()[0] <= size * pencil.width)
        if not pencil.recipes.factorise:  # a preconditioner costs little
            spacing = min(spacing, 100.0)
        # Each pole stands in the middle of the range of rates that it serves.
        self._reach, self._slowest = 2 * math.sqrt(spacing), 1 / horizon
        self._top = max(pencil.radius, self._slowest) or 1.0
        self._base = self._reach * max(self._slowest, 1e-8 * self._top)
        span = max(self._top / self._reach / self._base, 1.0)
        self._last = round(math.log(span, spacing))
        self._ratio = span ** (1 / self._last) if self._last else spacing
        self._lowest = self._base if self._slowest > 1e-8 * self._top else 1e-4 * self._top
        self._unstable = 0.0
        #: The slowest rate at which an error in A is forgotten, as far as it is known.
        self.decay = math.inf

    def __call__(self) -> list[float]:
        """Return the poles of the next sweep, ascending."""
        if self._fixed is not None:
            return list(self._fixed)
        first = round(math.log(self._lowest / self._base, self._ratio))
        grid = [self._base * self._ratio**j for j in range(min(first, self._last), self._last + 1)]
        if not self._unstable:
            return grid
        return [self._unstable, *(pole for pole in grid if pole > 2 * self._unstable)]

    def adapt(self, A: Array) -> None:
        """Learn from a projection of the plant's matrix."""
        ritz = np.linalg.eigvalsh(A) if self._symmetric else np.linalg.eigvals(A)
        magnitudes = np.abs(ritz)
        self.decay = max(self._slowest, float(magnitudes.min(initial=math.inf)))
        if not self._slowest:  # a mode at zero is found without a pole next to it
            magnitudes = magnitudes[magnitudes > 1e-11 * self._top]
        self._lowest = max(self._reach * self._slowest, magnitudes.min(initial=self._top))
        growth = float(ritz.real.max(initial=0.0))
        if growth > max(self._lowest / self._ratio, self._unstable / 1.5):
            self._unstable = max(2.5 * growth, self._lowest)
