"""The real poles of the rational Krylov spaces."""

import math

import numpy as np

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.linalg.pencil import Pencil

# The ratio of neighbouring poles where a factorisation is cheap, and where it costs many solves.
_DENSE_SPACING, _SPARSE_SPACING = 12.0, 100.0
_LARGE = 30_000


class Poles:
    """A geometric grid from about 3/T to the top of the spectrum.

    Only the part that the Ritz values call for is used: none far below the slowest mode, and
    none below an unstable one.
    """

    def __init__(
        self, pencil: Pencil, horizon: float, width: int, fixed: tuple[float, ...] | None = None
    ) -> None:
        self._fixed, self._symmetric = fixed, pencil.symmetric
        self._slowest = 3 / horizon
        self._top = max(pencil.radius, self._slowest) or 1.0
        expensive = pencil.M.getSize()[0] > _LARGE * width
        spacing = _SPARSE_SPACING if expensive else _DENSE_SPACING
        self._base = max(self._slowest, 1e-7 * self._top)
        span = max(self._top / (2 * math.sqrt(spacing)) / self._base, 1.0)
        self._last = round(math.log(span, spacing))
        self._ratio = span ** (1 / self._last) if self._last else spacing
        self._lowest = self._base if self._base == self._slowest else 1e-4 * self._top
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
        self.decay = max(self._slowest / 3, float(magnitudes.min(initial=math.inf)))
        if not self._slowest:  # a mode at zero is found without a pole next to it
            magnitudes = magnitudes[magnitudes > 1e-11 * self._top]
        self._lowest = max(self._slowest, magnitudes.min(initial=self._top))
        growth = float(ritz.real.max(initial=0.0))
        if growth > max(self._lowest / self._ratio, self._unstable / 1.5):
            self._unstable = max(2.5 * growth, self._lowest)
