"""A user's disturbance (t, x) ↦ w inside an implicit time step. Every method is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.loop.feedback import newton
from dolfinx_riccati.loop.stepping import LoopState, Stages
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.model.space import State
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError


class Disturbance:
    """The function, with the loads that it drives. None stands for the inputs, or the outputs."""

    def __init__(
        self,
        function: Callable[[float, State], Any],
        stages: Stages,
        loads: Term[Array] | None,
        sensors: Term[Array] | None,
        like: State,
    ) -> None:
        self._function, self._stages, self._like = function, stages, like
        self._space = stages.plant.space
        #: The plants from w to the outputs, and to the readings.
        self.driven, self._sensed = (
            Sensing(stages.plant, None, C, drifts=loads).drifting for C in (None, sensors)
        )

    def __call__(self, now: LoopState) -> Array:
        """Return the checked w."""
        comm, state = self._space.comm, self._space.whole(*now[:3], self._like)
        with together(comm):
            name = f"The disturbance at t = {now.t:g}"
            w = checks.vector(self._function(now.t, state), self.driven.inputs, name)
        require_same(comm, w, "The disturbance")
        return comm.bcast(w.copy())

    def reading(self, now: LoopState) -> Array | float:
        """Return what w adds to the readings at once."""
        return self._sensed.D(now.t) @ now.w if len(now.readings) else 0.0

    def stage(
        self, known: LoopState, pole: float, free: Array, close: Callable[[Array, Any], LoopState]
    ) -> LoopState:
        """Return the stage that agrees with its own w. `close` takes a state and a reading."""
        Z = self._stages.response(known.t, pole, self.driven.B)

        def stage(w: Array) -> LoopState:
            return close(free + Z @ w[:, None], self.reading(known._replace(w=w)))._replace(w=w)

        norms = blocks.column_norms(self._space.comm, np.hstack([free, Z]))
        if (w := newton(lambda w: w - self(stage(w)), known.w, norms[0], norms[1:])) is None:
            raise ConvergenceError(
                f"The implicit step has no solution for the disturbance at t = {known.t:g}. Try "
                "more steps."
            )
        return stage(w)
