"""A feedback law inside an implicit time step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_riccati import checks
from dolfinx_riccati.arrays import Array
from dolfinx_riccati.controller import Controller
from dolfinx_riccati.errors import ConvergenceError
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.plant import Plant
from dolfinx_riccati.space import State

_MAX_ITERATIONS = 100


class Feedback:
    """A user's law (t, x) ↦ u, seen from the free unknowns. Every method is collective."""

    def __init__(self, plant: Plant, law: Callable[[float, State], Any] | None, like: State):
        self._space, self._inputs, self._law, self._like = plant.space, plant.inputs, law, like

    def state(self, x: Array) -> State:
        """Return free unknowns as a state of the user's kind."""
        return self._space.state((self._space.expand(x) + self._space.lift)[:, 0], self._like)

    def __call__(self, t: float, x: Array) -> Array:
        """Return the checked control."""
        if self._law is None:
            return np.zeros(self._inputs)
        comm, state = self._space.comm, self.state(x)
        with together(comm):
            u = checks.vector(self._law(t, state), self._inputs, f"The control at t = {t:g}")
        require_same(comm, u, "The control")
        return comm.bcast(u.copy())

    def solve(self, t: float, x: Array, Z: Array, u: Array) -> Array:
        """Return the u that is the control for the state x + Z u, from a first guess."""
        if self._law is None:
            return u
        if isinstance(self._law, Controller) and self._law._space is self._space:
            return self._law._solve_stage(t, x, Z)
        norms = blocks.column_norms(self._space.comm, np.hstack([x, Z]))
        u = _newton(lambda v: v - self(t, x + Z @ v[:, None]), u, norms[0], norms[1:])
        if u is None:
            raise ConvergenceError(
                f"The implicit feedback has no solution at t = {t:g}. Try more steps, or make a "
                "law that switches continuous."
            )
        return u


def _newton(residual: Callable[[Array], Array], u: Array, size: float, reach: Array) -> Any:
    """Solve residual(u) = 0 by Newton's method with differences and halved steps, or return None.

    A unit of input j moves the state, whose norm is about `size`, by reach[j].
    """
    value, jacobian = residual(u), None
    for _ in range(_MAX_ITERATIONS):
        if np.all(np.abs(value) <= 1e-13 * np.abs(u)):
            return u
        # The change of each input that would matter to the state, or else the input's own size.
        scale = np.abs(u) + np.divide(size, reach, out=np.zeros_like(u), where=reach > 0)
        scale = np.where(scale > 0, scale, np.abs(value).max())
        fresh = jacobian is None
        if jacobian is None:
            shifts = np.diag(1e-7 * scale)
            jacobian = np.column_stack([residual(u + h) - value for h in shifts]) / np.diag(shifts)
        step = (
            -np.linalg.lstsq(jacobian * scale / scale[:, None], value / scale, rcond=None)[0]
            * scale
        )
        if np.all(np.abs(step) <= 1e-12 * scale):
            return u + step
        for _ in range(50 if fresh else 1):
            trial = residual(u + step)
            if (gain := np.linalg.norm(trial / scale) / np.linalg.norm(value / scale)) < 1:
                u, value = u + step, trial
                break
            step = step / 2
        else:
            if fresh:
                return None
        if gain > 0.01:
            jacobian = None
    return None
