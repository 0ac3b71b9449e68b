"""The controllers of each order that a balanced observer gives."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from dolfinx_riccati.lti.coprime import Observer, is_stable
from dolfinx_riccati.lti.gramians import Balancing


class Candidates:
    """Truncations of an observer. Their cost is judged on the one of the highest order.

    Here an order does not count the integrators.
    """

    def __init__(self, observer: Observer, balancing: Balancing) -> None:
        self.values, self.most = balancing.values, len(balancing.values)
        self.balanced = observer.projected(balancing.left, balancing.right)

    @functools.cached_property
    def _model(self) -> Observer:
        """The last states are as inexact as the Gramians' factors, and can make Ã unstable."""
        A, dt = self.balanced.system.A, self.balanced.system.dt
        return self.balanced.leading(
            next((n for n in range(self.most, 1, -1) if is_stable(A[:n, :n], dt)), 1)
        )

    @functools.cached_property
    def _weightings(self) -> list[Balancing]:
        return list(self._model.weighted())

    def plain(self, order: int) -> Observer:
        """Return the truncation of this order."""
        return self.balanced.leading(order)

    def weighted(self, order: int) -> list[tuple[float, Observer]]:
        """Return those with a closed-loop weighting, each after its excess, from the best on."""
        observers = [
            self._model.projected(*balancing.leading(order))
            for balancing in self._weightings
            if order <= len(balancing.values)
        ]
        return sorted(((self._excess(x), x) for x in observers), key=lambda pair: pair[0])

    def of_order(self, order: int) -> Iterator[Observer]:
        """Yield the truncation of this order, and then the weighted ones."""
        yield self.plain(order)
        yield from (observer for _, observer in self.weighted(order))

    def within(self, rtol: float) -> Iterator[Observer]:
        """Yield truncations by their order, from the first that meets a tolerance on."""
        least = max(int(np.sum(self.values > rtol * self.values[0])), 1)
        first = max(self._model.system.order, least)
        for order in range(least, first):
            if (excess := self._excess(self.plain(order))) <= rtol:
                first = order
                break
            if math.isinf(excess):
                yield from (x for excess, x in self.weighted(order) if excess <= rtol)
        yield from map(self.plain, range(first, self.most + 1))

    def _excess(self, other: Observer) -> float:
        return self._model.excess(other.controller())
