"""The Lie and Strang steps, for any representation of P (Stillfjord, 2015)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from dolfinx_riccati.dense.doubling import whole_steps
from dolfinx_riccati.support.arrays import EPS

T = TypeVar("T")


@dataclass(frozen=True)
class Scheme:
    """How the Riccati equation is followed over [0, horizon]. `steps` is 1 for "exact"."""

    horizon: float
    method: str = "exact"
    steps: int = 1
    shift: float = 0.0

    @property
    def tau(self) -> float:
        """The step size."""
        return self.horizon / self.steps

    def step(
        self, P: T, tau: float, linear: Callable[[T, float], T], nonlinear: Callable[[T, float], T]
    ) -> T:
        """Return e^{τF} e^{τG} P for Lie, and e^{τF/2} e^{τG} e^{τF/2} P for Strang."""
        x = self.shift * tau
        if self.method == "lie":
            return linear(nonlinear(P, tau * (math.expm1(2 * x) / (2 * x) if x else 1.0)), tau)
        half = linear(P, tau / 2)
        return linear(nonlinear(half, tau * (math.sinh(x) / x if x else 1.0)), tau / 2)

    def locate(self, s: float) -> tuple[int, float]:
        """Return the number of whole steps before the time to go s, and the partial step left."""
        nearest = round(s / self.tau)
        if nearest and abs(s - nearest * self.tau) <= 8 * EPS * self.horizon:
            return nearest, 0.0  # s came from horizon − t, with the rounding of the horizon
        return whole_steps(s, self.tau)

    def midpoint(self, index: int, tau: float) -> float:
        """Return the plant's time in the middle of a step of size τ from grid point `index`."""
        return self.horizon - (index * self.tau + tau / 2)
