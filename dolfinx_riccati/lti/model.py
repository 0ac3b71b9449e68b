"""A small model of a large plant, with what is known of its error."""

from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.support.arrays import Array

# A pole of a loop that lies within this fraction of |Re λ| from a pole λ of the model is that one.
_UNMOVED = 0.1


class Model(NamedTuple):
    """A system with as many poles that do not decay as the plant has."""

    system: StateSpace
    #: About the rounding error of each entry of A, with that of the plant's own entries.
    rounding: Array
    #: Ascending frequencies, and an estimate of |G − the model's G| at each, entry by entry.
    #: A model on the whole space has none.
    frequencies: Array
    errors: Array
    #: Poles that decay, and that the plant does not have.
    spurious: Any = np.zeros(0, complex)

    def part(self, outputs: slice, inputs: slice) -> Self:
        """Return the model between some of the inputs and outputs."""
        system, errors = self.system.part(outputs, inputs), self.errors[:, outputs, inputs]
        return self._replace(system=system, errors=errors)

    def errors_at(self, frequencies: Array) -> Array:
        """Return the errors at these frequencies. Between two of the model's, the larger counts."""
        last = len(self.frequencies) - 1
        above = np.minimum(np.searchsorted(self.frequencies, frequencies), last)
        below = np.maximum(above - (self.frequencies[above] > frequencies), 0)
        return np.maximum(self.errors[below], self.errors[above])


def unmoved(values: Any, poles: Any, dt: float | None) -> Any:
    """Tell which poles of a loop are among these of its model, or with `dt` their aliases."""
    gaps = values[:, None] - poles
    if dt is not None:
        gaps = gaps.real + 1j * np.angle(np.exp(1j * dt * gaps.imag)) / dt
    return np.any(np.abs(gaps) <= _UNMOVED * np.abs(poles.real), axis=1)
