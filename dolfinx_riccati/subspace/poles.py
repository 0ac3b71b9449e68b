"""The poles of the rational Krylov spaces."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.oscillation import ResidualModes
from dolfinx_riccati.support.arrays import Array

# By the number of unknowns for each right-hand side: the ratio of neighbouring real poles, and how
# often a complex pole is used. Many poles give a small basis and little dense work; few save
# factorisations.
_SPACINGS = (
    (1_000, 4.0, 1),
    (6_000, 12.0, 2),
    (15_000, 100.0, 2),
    (60_000, 100.0, 3),
    (math.inf, 1000.0, 5),
)
# In the first row the dense solves cost most. A symmetric A then gets *long sweeps*, of up to so
# many cycles through poles with this ratio. They halve the dense solves of the rail benchmarks.
_MAX_CYCLES, _CYCLE_SPACING = 3, 8.0
# Complex poles are placed from Ritz values only on a basis of at least this size. Without this
# limit, the membrane at nx 32 takes 212 factorisations in the place of 165.
_LEAST_BASIS = 12
# As fractions of `Dynamics.bulk`: the rate that replaces 1/T if that is smaller, the lowest pole of
# the first sweep in that case, and the modulus below which a Ritz value counts as zero.
# At T = ∞, _FIRST_GUESS halves the factorisations of a membrane, and _NEUTRAL of periodic heat.
_WIDEST_GRID, _FIRST_GUESS, _NEUTRAL = 1e-8, 1e-4, 1e-11
# An unstable mode gets a pole at _ABOVE_GROWTH times its rate. A new pole costs a factorisation, so
# it is renewed only if it is less than _TOO_CLOSE times a later estimate of the rate.
_ABOVE_GROWTH, _TOO_CLOSE = 2.5, 1.5
# One real pole serves the modes whose modulus is within this factor of it.
_FAR = 3.0
# The poles of an Arnoldi basis are powers of this.
_BASE = 4.0
# The tolerance of the solves that choose a pole.
_ROUGH = 1e-6


class FewPoles:
    """The poles of an Arnoldi basis: one at first, and more where they pay. All is collective.

    They are powers of 4, so that control and filter are likely to choose the same. A structure
    with proportional damping has the pole 0, since its seeds need that factorisation anyway.
    """

    def __init__(self, dynamics: Dynamics, horizon: float) -> None:
        self._comm, self._cost = dynamics.comm, dynamics.recipes.solves_per_factorisation
        first = 0.0
        if not dynamics.unbordered.is_elastic:
            first = rounded_pole(
                max(dynamics.bulk / math.sqrt(dynamics.size), _BASE / horizon) or 1.0
            )
        elif not dynamics.proportional:
            first = rounded_pole(_FAR * _lowest_frequency(dynamics.unbordered))
        #: The poles of the next sweep, all so far, and the steps since the latest was added.
        self.cycle, self.used, self.steps = [first], [first], 0

    def follow(self, rate: Callable[[], float], steps_left: float) -> None:
        """Go to the poles next to the `rate` |λ| of the modes that hold the remaining error.

        A step costs about two solves, and a new pole is assumed to halve the steps that are left.
        It is added if that saves the cost of its factorisation, and if as much has been spent on
        steps since the last one.
        """
        pays = min(steps_left, 2 * self.steps) >= self._cost
        if not (self.cycle[0] and (pays or len(self.used) > 1)):
            return
        if not 0 < (wanted := self._comm.bcast(rate())) < math.inf:
            return
        ratio = functools.partial(_ratio, wanted)
        if pays and min(map(ratio, self.used)) > _FAR:
            self.used, self.steps = [*self.used, rounded_pole(wanted)], 0
        nearest, *others = sorted(self.used, key=ratio)
        self.cycle = [nearest, *(pole for pole in others if ratio(pole) <= _BASE)]


def _lowest_frequency(dynamics: Dynamics) -> float:
    """Return about the least modulus of an eigenvalue, by inverse iteration with A²."""
    state, shrinkage = dynamics.solve(0.0, dynamics.noise(1), _ROUGH)[1], 1.0
    for _ in range(2):
        state /= dynamics.basis().norms(state).item()
        state = dynamics.resolve(0.0, dynamics.resolve(0.0, state, _ROUGH), _ROUGH)
        shrinkage = dynamics.basis().norms(state).item()
    return shrinkage**-0.5


def _ratio(first: float, second: float) -> float:
    return max(first / second, second / first)


def rounded_pole(pole: float) -> float:
    """Return the nearest of the poles that an Arnoldi basis may have."""
    return _BASE ** round(math.log(pole, _BASE))


class Poles:
    """A geometric grid from about 1/T to the top of the spectrum.

    Only the part that the Ritz values call for is used: none far below the slowest mode, and
    none below an unstable one.
    """

    def __init__(
        self, dynamics: Dynamics, horizon: float, fixed: tuple[complex, ...] | None
    ) -> None:
        self._fixed, self._symmetric, self.horizon = fixed, dynamics.symmetric, horizon
        load = dynamics.size / dynamics.width
        _, spacing, self._repeats = next(row for row in _SPACINGS if load <= row[0])
        self._cycles = 1
        if dynamics.symmetric and load <= _SPACINGS[0][0] and fixed is None:
            self._cycles, spacing = _MAX_CYCLES, _CYCLE_SPACING
        #: Whether the Ritz values are so far from the real axis that complex poles may pay.
        self.may_be_complex = False
        if not dynamics.pencil.recipes.factorise:  # a preconditioner costs little
            spacing = min(spacing, 100.0)
        # Each pole stands in the middle of the range of rates that it serves.
        self._half_range, self._slowest = 2 * math.sqrt(spacing), 1 / horizon
        self._top = max(dynamics.radius, self._slowest) or 1.0
        self._bulk = max(dynamics.bulk, self._slowest) or 1.0
        self._base = self._half_range * max(self._slowest, _WIDEST_GRID * self._bulk)
        span = max(self._top / self._half_range / self._base, 1.0)
        self._last = round(math.log(span, spacing))
        self._ratio = span ** (1 / self._last) if self._last else spacing
        self._lowest = self._base
        if self._slowest <= _WIDEST_GRID * self._bulk:
            self._lowest = _FIRST_GUESS * self._bulk
        self._unstable = 0.0
        #: The largest real part of a Ritz value, if that is positive.
        self.growth = 0.0
        #: The larger of 1/T and the least modulus of a Ritz value.
        self.decay = math.inf

    def schedule(self, steps: int, modes: ResidualModes | None) -> list[complex]:
        """Return the poles for at least so many ADI steps, on a residual with these modes."""
        if modes is not None and modes.oscillate():
            return modes.poles(steps, self._repeats)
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
        if not self._unstable:
            return grid
        return [self._unstable, *(pole for pole in grid if pole > 2 * self._unstable)]

    def adapt(self, A: Array) -> None:
        """Update the range of the poles from the Ritz values of a projection of A."""
        ritz = np.linalg.eigvalsh(A) if self._symmetric else np.linalg.eigvals(A)
        magnitudes = np.abs(ritz)
        oscillating = np.abs(ritz.imag) > np.abs(ritz.real) + self._slowest
        free = self._fixed is None and len(A) >= _LEAST_BASIS
        self.may_be_complex = free and bool(oscillating.any())
        self.decay = max(self._slowest, float(magnitudes.min(initial=math.inf)))
        if not self._slowest:  # a mode at zero is found without a pole next to it
            magnitudes = magnitudes[magnitudes > _NEUTRAL * self._bulk]
        self._lowest = max(self._half_range * self._slowest, magnitudes.min(initial=self._top))
        self.growth = growth = float(ritz.real.max(initial=0.0))
        if growth > max(self._lowest / self._ratio, self._unstable / _TOO_CLOSE):
            self._unstable = max(_ABOVE_GROWTH * growth, self._lowest)
