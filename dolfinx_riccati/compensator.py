"""Output feedback: the optimal law, applied to the Kalman filter's estimate."""

import math

import numpy as np

from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem.kinds import Target
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import long_run, on_root, one_thread, together
from dolfinx_riccati.loop import balancing, modes
from dolfinx_riccati.loop.compensators import FullOrderCompensator, KalmanFilter
from dolfinx_riccati.loop.controllers import StateFeedback
from dolfinx_riccati.loop.coupled import Realisation, coupled
from dolfinx_riccati.reduced import ReducedController
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.support.handles import inner

# If the factors of the two solves do not suffice, Gramians are solved for to these tolerances.
_GRAMIAN_TOLERANCES = (1e-8, 1e-12)
# A balanced model may miss the compensator by min(this · rtol, √rtol / this).
_MODEL_SLACK = 10.0


class Compensator:
    """u = −K x̂ + feedforward, where x̂ is the filter's estimate. Made by `lqg`."""

    def __init__(self, solution: Result, filter: KalmanFilter, estimate: Array) -> None:
        self._inner = FullOrderCompensator(StateFeedback(solution), filter, estimate)
        self._results, self._sensing = (solution, filter.result), filter.sensing
        self._models: dict[float | None, tuple[float, balancing.Balanced]] = {}

    def __repr__(self) -> str:
        sizes = f"{self._inner.shape[1]} readings to {self._inner.shape[0]} inputs"
        return f"<Compensator from {sizes} over the horizon {self.horizon:g}>"

    @property
    def horizon(self) -> float:
        """The time for which both the feedback and the filter are known."""
        return self._inner.ends_at

    def reduce(self, order: int | None = None, rtol: float = 1e-3) -> ReducedController:
        """Return a controller of few states that holds the full plant. Collective.

        Args:
            order: The number of states. Default: the least that meets `rtol` and is stable.
            rtol: Each characteristic value that is left out is below this fraction of the largest,
                and the mean cost rises by less than this fraction of the control's own.

        Raises:
            ConvergenceError: The loop with the full plant is unstable at the given order, or no
                order meets `rtol` with a stable loop.
        """
        comm = self._sensing.plant.space.comm
        with together(comm):
            if math.isfinite(self.horizon):
                raise ValueError(
                    "reduce needs a constant controller. Solve both problems with horizon=math.inf."
                )
            order = None if order is None else checks.count(order, "order")
            rtol = checks.positive(rtol, "rtol")
        require_same(comm, np.log([order or 0.5, rtol]), "order or rtol")
        with long_run(comm):
            return self._reduce(order, rtol)

    def _reduce(self, order: int | None, rtol: float) -> ReducedController:
        parts, model = self._inner.parts, self._model(rtol, needed=order is None)
        most, sensed = len(model.values), parts.sensed
        if not most:
            raise ValueError("There is nothing to reduce: the readings do not change the control.")
        if order is not None and order > most:
            raise ValueError(f"order = {order} is more than the {most} states that are resolved.")
        D, (R, N), comm = np.zeros(self._inner.shape), self._weights, sensed.space.comm
        for r in [order] if order else on_root(comm, lambda: model.orders(R, N, rtol)):
            A, B, C = model.truncated(r)
            loop = coupled(plant := Realisation.of(sensed), plant.like(A, B, C, D))
            if (value := complex(modes.rightmost_of([loop], 1)[0])).real < 0:
                forward = 0.0 - self._inner.feedback.at(0.0)[1][-1]
                y0, u0 = modes.set_point(sensed, parts.K, forward, -value.real)
                rest = value, None, self._sensing.sensor_norms(), self._inner.filter
                return ReducedController(A, B, C, D, y0, u0, model.values.copy(), *rest)
        raise ConvergenceError(
            f"The loop of the full plant with the controller of order {r} is unstable: it has the "
            f"eigenvalue {value:.4g}. Try "
            + ("leaving the order out." if order else "both solves with a smaller rtol.")
        )

    @property
    def _weights(self) -> list[Array]:
        """The whole weight on u, and the whole intensity of the readings' noise."""
        tasks = (result.task for result in self._results)
        return [task.cost.input_weight(0.0, task.plant.D(0.0)) for task in tasks]

    def _model(self, rtol: float, needed: bool) -> balancing.Balanced:
        """Return the first balanced model that is exact enough to judge a tolerance by."""
        wanted, (R, N) = min(_MODEL_SLACK * rtol, math.sqrt(rtol) / _MODEL_SLACK), self._weights
        results, sensing = self._results, self._sensing
        own_ports = sensing.loads is None and sensing.sensors is None
        standard = own_ports and not any(result.task.cost.whole_state for result in results)
        for accuracy in (None, *_GRAMIAN_TOLERANCES) if standard else _GRAMIAN_TOLERANCES:
            if accuracy not in self._models:
                try:
                    model = balancing.balanced(self._inner.parts, *self._factors(accuracy))
                except ConvergenceError:
                    if accuracy != _GRAMIAN_TOLERANCES[-1]:
                        raise
                    break
                error = balancing.model_error(self._inner.parts, model, R, N)
                self._models[accuracy] = error, model
            error, model = self._models[accuracy]
            if error <= wanted or not len(model.values):
                return model
        error, model = min(self._models.values(), key=lambda pair: pair[0])
        if needed:
            raise ConvergenceError(
                f"Even the balanced model of the highest order misses the compensator by "
                f"{error:.0e}, too much for rtol = {rtol:.0e}. Try a larger rtol, or an order."
            )
        return model

    def _factors(self, accuracy: float | None) -> tuple[Array, Array]:
        """Return those of P and the covariance, or of the Gramians to an accuracy."""
        if accuracy is None:
            P, covariance = (result.evolution.at(math.inf) for result in self._results)
            return balancing.factor(P), balancing.factor(covariance)
        (R, N), settings = self._weights, self._results[0].task.but(rtol=accuracy).settings
        return balancing.coprime_factors(self._inner.parts, R, N, settings)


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
