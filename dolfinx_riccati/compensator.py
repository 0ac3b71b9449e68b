"""Output feedback: the optimal law, applied to the Kalman filter's estimate."""

import warnings

import numpy as np

from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem.kinds import Target
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import long_run, one_thread, phase, together
from dolfinx_riccati.loop import design, modes
from dolfinx_riccati.loop.compensators import FullOrderCompensator, KalmanFilter
from dolfinx_riccati.loop.controllers import StateFeedback, require_stationary
from dolfinx_riccati.reduced import ReducedController
from dolfinx_riccati.robustness import published, summary
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.handles import inner

# Below this disk margin, a change of 10 % in gain or of 6° in phase can make the loop unstable.
_THIN = 0.1


class Compensator:
    """u = −K x̂ + feedforward, where x̂ is the filter's estimate. Made by `lqg`."""

    def __init__(self, solution: Result, filter: KalmanFilter, estimate: Array) -> None:
        self._inner = FullOrderCompensator(StateFeedback(solution), filter, estimate)
        self._results = solution, filter.result

    def __repr__(self) -> str:
        sizes = f"{self._inner.shape[1]} readings to {self._inner.shape[0]} inputs"
        return f"<Compensator from {sizes} over the horizon {self.horizon:g}>"

    @property
    def horizon(self) -> float:
        """The time for which both the feedback and the filter are known."""
        return self._inner.ends_at

    def reduce(
        self,
        order: int | None = None,
        rtol: float = 1e-3,
        *,
        sample_time: float | None = None,
        delay: int = 0,
    ) -> ReducedController:
        """Return a controller of few states that holds the full plant. Collective.

        Args:
            order: The number of states. Default: the least that meets `rtol` and is stable.
            rtol: Each characteristic value that is left out is below this fraction of the largest,
                and the mean cost rises by less than this fraction of the control's own.
            sample_time: With it, the controller is the optimal one for inputs that are held so
                long, with the same cost and noises. Default: continuous time.
            delay: The number of samples after which each control reaches the plant. The controller
                allows for that delay, and does not add it.

        Raises:
            ConvergenceError: The loop with the full plant is unstable at the given order, or no
                order meets `rtol` with a stable loop.

        Warns:
            UserWarning: The loop's disk margin is below 0.1.
        """
        filter = self._inner.filter
        with together(comm := self._results[0].space.comm):
            require_stationary(self.horizon, "reduce")
            order = None if order is None else checks.count(order, "order")
            dt = None if sample_time is None else checks.positive(sample_time, "sample_time")
            request = design.Request(
                order, checks.positive(rtol, "rtol"), dt, checks.samples(delay, dt)
            )
        require_same(comm, np.log([x or 0.5 for x in request]), "order, rtol, sample_time or delay")
        with long_run(comm), phase("ReduceController"):
            with design.designer(parts := self._inner.parts, request.rtol) as designer:
                controller, values, (found, value, reported, model) = designer.reduced(request)
            forward = 0.0 - self._inner.feedback.at(0.0)[1][-1]
            y0, u0 = modes.set_point(parts.sensed, parts.K, forward, -value.real)
            sensors, margins = filter.sensing.sensor_norms(), published(found)
        if not margins.disk >= _THIN:
            warnings.warn(
                f"The loop of the controller of order {controller.order} has thin margins: "
                f"{summary(margins)}. A slightly different plant may be unstable with it.",
                stacklevel=2,
            )
        arrays = *controller[:4], y0, u0, values.copy()
        return ReducedController(
            *arrays, reported, dt, sensors, filter, request.delay, margins, model
        )


def lqg(solution: Solution, estimator: Estimator, *, estimate: Target | None = None) -> Compensator:
    """Return the feedback on the readings that joins a solution and an estimator. Collective.

    Both must belong to the same `System`. `estimate` is the filter's state at t = 0, which should
    be the mean of the plant's: a state, an expression or a number. Default: zero.
    """
    if not (isinstance(solution, Solution) and isinstance(estimator, Estimator)):
        raise TypeError("lqg takes a Solution and an Estimator, in that order.")
    if (space := inner(solution).space) is not inner(estimator).result.space:
        raise ValueError("The solution and the estimator must belong to the same System.")
    start = np.zeros((len(space.free), 1))
    if estimate is not None:
        with one_thread():
            start = space.project(space.field(estimate, "estimate")(0.0))
    return Compensator(inner(solution), inner(estimator), start)
