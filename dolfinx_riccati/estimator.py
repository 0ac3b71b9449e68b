"""The Kalman filter."""

import os
from pathlib import Path

from dolfinx_riccati.fem.kinds import Gains
from dolfinx_riccati.io import format as storage
from dolfinx_riccati.linalg.parallel import long_run, one_thread
from dolfinx_riccati.loop.compensators import KalmanFilter
from dolfinx_riccati.operator import Operator, resolved
from dolfinx_riccati.support import checks


class Estimator:
    """M x̂' = A x̂ + B u + f + M L (y − ŷ), in the plant's time t.

    Made by `KalmanProblem.solve` and `load`.
    """

    def __init__(self, filter: KalmanFilter) -> None:
        self._inner, self._result, self._space = filter, filter.result, filter.result.space

    def __repr__(self) -> str:
        sensors, estimate = self._result.task.plant.inputs, self.error_estimate
        return (
            f"<Estimator for {sensors} sensors over the horizon {self.horizon:g}, "
            f"error estimate {estimate:.1e}>"
        )

    @property
    def horizon(self) -> float:
        """The length T of the horizon."""
        return self._result.task.cost.horizon

    @property
    def error_estimate(self) -> float:
        """The estimated largest relative error of the covariance and of each sensor's gain."""
        return self._result.error_estimate

    @property
    def basis_size(self) -> int:
        """The number of basis vectors at the horizon."""
        return self._result.evolution.at(self.horizon).basis.size

    @one_thread()
    def gain(self, t: float) -> Gains:
        """Return L at the plant's time t. Collective.

        It is a function for each sensor or, for a system from matrices, an (n, p) array.
        """
        return self._space.columns(self._space.expand(self._inner.gain(t)))

    @one_thread()
    def covariance(self, t: float) -> Operator:
        """Return the covariance of the error x − x̂ at the plant's time t. Collective."""
        t = checks.time(t, self.horizon, "t")
        if self._result.task.cost.whole_state:
            raise ValueError(
                "With state_noise the covariance has full rank, so it has no low-rank factors, "
                "and only its action on the sensors was computed. Use gain(t) instead."
            )
        return resolved(self._result, t)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter to one file that `load` opens on any number of ranks. Collective."""
        with long_run(self._space.comm):
            storage.write(Path(path), *self._inner)
