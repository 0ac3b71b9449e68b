"""The state with which a reduced controller begins, from an estimate of the plant's."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.support.arrays import Array


def unknowns(space: Space, estimate: Any) -> Array:
    """Return x̂ for a user's state, expression or number. Collective."""
    return space.project(space.field(estimate, "estimate")(0.0))


class Encoder(NamedTuple):
    """z = functionalsᵀ (x̂ − rest). Every method is collective."""

    space: Space
    functionals: Array
    #: The unknowns at the set-point.
    rest: Array

    def __call__(self, x: Array) -> Array:
        """Return z for some unknowns."""
        return blocks.inner(self.space.comm, self.functionals, x - self.rest)[:, 0]

    def uniform(self) -> Array:
        """Return Z with z = Z (1, c), for the state that is c everywhere."""
        slope = blocks.inner(self.space.comm, self.functionals, unknowns(self.space, 1.0))
        return np.column_stack([self(0 * self.rest), slope])
