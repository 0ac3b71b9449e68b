"""A sampled controller at work."""

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_riccati.lti.law import SmallLaw
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


class DigitalLaw:
    """A function to call once for each sample. Made by `ReducedController.start`.

    It computes with NumPy alone, and does not communicate.
    """

    def __init__(self, law: SmallLaw) -> None:
        self._law, self._state, self._warned = law, law.z0.copy(), False

    def __repr__(self) -> str:
        return f"<DigitalLaw of order {len(self._state)}, sampled every {self._law.system.dt:g}>"

    @property
    def state(self) -> Array:
        """A copy of z. It may be set, to go on from an earlier run."""
        return self._state.copy()

    @state.setter
    def state(self, z: ArrayLike) -> None:
        self._state = checks.vector(z, len(self._state), "state").copy()

    def __call__(self, y: ArrayLike, set_point: ArrayLike | None = None) -> Array:
        """Return the control for these readings, and advance the state by one sample.

        Args:
            y: The readings.
            set_point: The readings to hold from this sample: one value, or one for each. Default:
                the controller's own `y0`.

        Raises:
            ValueError: A reading or the set-point is not finite, or the control overflows. The
                state is then as it was.

        Warns:
            UserWarning: The first time that no input holds the set-point.
        """
        law, count = self._law, len(self._law.y0)
        readings = checks.vector(y, count, "y")
        r = None if set_point is None else checks.values(set_point, count, "set_point")
        with np.errstate(all="ignore"):
            u, state = law.step(self._state, readings, r)
        if not (np.isfinite(u).all() and np.isfinite(state).all()):
            raise ValueError("The control or the law's state overflows with these readings.")
        self._warned = self._warned or law.warn_unless_held(r, stacklevel=2)
        self._state = state
        return u
