"""A feedback on the state inside an implicit time step."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.loop.stepping import LoopState
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import State
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

Residual = Callable[[Array], Array]
Stage = Callable[[float, Array, Array], Array]

_MAX_ITERATIONS = 200
_WIDTHS = (1e-3, 1e-7, 1e-10)


class Feedback:
    """A user's law (t, x) ↦ u, seen from the free unknowns. Every method is collective."""

    def __init__(
        self,
        plant: Plant,
        law: Callable[[float, State], Any] | None,
        like: State,
        affine: Stage | None,
    ) -> None:
        """An affine law brings its own, direct way to solve a stage."""
        self._space, self._inputs, self._law, self._like = plant.space, plant.inputs, law, like
        self._affine, self.memory, self.sensors = affine, np.zeros((0, 1)), 0

    def first(self, now: LoopState, sensor_noise: Array) -> LoopState:
        """Set the control at t = 0. A law that reads a boundary input must agree with it."""
        u = self.sample(now, sensor_noise).u
        if largest(self._space.comm, self._space.input_lifts):
            u = self._solve(0.0, now.x, np.zeros((len(now.x), self._inputs)), u)
        return now._replace(u=u)

    def sample(self, now: LoopState, sensor_noise: Array) -> LoopState:
        """Call the law once, with the boundary inputs as they have been held."""
        return now._replace(u=self(now.t, now.x, now.u))

    def close(
        self, known: LoopState, pole: float, free: Array, Z: Array, sensor_noise: Array
    ) -> LoopState:
        """Return the stage whose state is free + Z u."""
        u = self._solve(known.t, free, Z, known.u)
        return known._replace(x=free + Z @ u[:, None], u=u)

    def remember(self, known: LoopState, pole: float) -> Array:
        """Return the memory, which is empty."""
        return known.memory

    def __call__(self, t: float, x: Array, u: Array) -> Array:
        """Return the checked control for the state that x and u make."""
        if self._law is None:
            return np.zeros(self._inputs)
        comm, state = self._space.comm, self._space.whole(t, x, u, self._like)
        with together(comm):
            u = checks.vector(self._law(t, state), self._inputs, f"The control at t = {t:g}")
        require_same(comm, u, "The control")
        return comm.bcast(u.copy())

    def _solve(self, t: float, x: Array, Z: Array, u: Array) -> Array:
        """Return the u that is the control for the state x + Z u, from a first guess."""
        if self._law is None:
            return u
        if self._affine is not None:
            return self._affine(t, x, Z)
        norms = blocks.column_norms(self._space.comm, np.hstack([x, Z]))
        input_norms = norms[1:] + blocks.column_norms(self._space.comm, self._space.input_lifts)
        found = newton(lambda v: v - self(t, x + Z @ v[:, None], v), u, norms[0], input_norms)
        if found is None:
            raise ConvergenceError(
                f"The implicit feedback has no solution at t = {t:g}. Try more steps, make a "
                "switching law continuous, or give it a sample_time."
            )
        return found


def newton(residual: Residual, u: Array, size: float, input_norms: Array) -> Array | None:
    """Solve residual(u) = 0 by Newton's method with difference quotients, if possible.

    A unit of input j moves the state, whose norm is about `size`, by input_norms[j]. Long
    differences come first, as a high gain makes short ones inexact. Short ones resolve kinks.
    """
    value, inverse, widths = residual(u), None, itertools.cycle(_WIDTHS)
    # The change of each input that would matter to the state.
    unit = np.divide(size, input_norms, out=np.zeros_like(u), where=input_norms > 0)
    for _ in range(_MAX_ITERATIONS):
        if np.all(np.abs(value) <= 1e-13 * np.abs(u)):
            return u
        if inverse is None:
            scale = np.where(np.abs(u) + unit > 0, np.abs(u) + unit, np.abs(value).max())
            width = next(widths)
            differences = [residual(u + h) - value for h in np.diag(width * scale)]
            jacobian = np.column_stack(differences) / width / scale[:, None]
            inverse = np.linalg.pinv(jacobian, 1e-16) / scale
        step = -inverse @ value  # in units of `scale`
        length = np.linalg.norm(step)
        if length <= 1e-12:
            return u + step * scale
        found = residual(u + step * scale)
        if np.linalg.norm(inverse @ found) <= 0.1 * length:
            u, value = u + step * scale, found
        elif width == _WIDTHS[0] and length <= 1e-6:
            return u  # what is left is the law's own rounding
        else:
            u = _line_search(residual, u, step * scale, step @ inverse, (value, found))
            value, inverse = residual(u), None
    return None


def _line_search(
    residual: Residual, u: Array, step: Array, measure: Array, ends: tuple[Array, Array]
) -> Array:
    """Go to where measure · residual changes sign. This finds the band where a limiter is open."""
    if (measure @ ends[0]) * (measure @ ends[1]) >= 0:
        return u + step
    share = scipy.optimize.brentq(
        lambda a: measure @ residual(u + a * step), 0.0, 1.0, xtol=1e-14, disp=False
    )
    return u + share * step
