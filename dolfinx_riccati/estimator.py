"""The Kalman filter."""

import os
from pathlib import Path

import numpy as np

from dolfinx_riccati.fem.kinds import Gains
from dolfinx_riccati.io import format as storage
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import long_run, one_thread
from dolfinx_riccati.loop.compensators import KalmanFilter
from dolfinx_riccati.operator import Operator, resolved
from dolfinx_riccati.subspace.interface import Factored
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, symmetric


class Estimator:
    """M x̂' = A x̂ + B u + f + M L (y − ŷ), in the plant's time t.

    With drifts it has the further load B_d d̂, where d̂' = L_d (y − ŷ).
    Made by `KalmanProblem.solve` and `load`.
    """

    def __init__(self, filter: KalmanFilter) -> None:
        self._inner, self._result, self._border = filter, filter.result, filter.sensing.border
        self._space = filter.sensing.plant.space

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
        return self._space.columns(self._space.expand(self._border.cut(self._inner.gain(t))))

    @one_thread()
    def drift_gain(self, t: float) -> Array:
        """Return L_d, of shape (drifts, sensors), at the plant's time t. Collective."""
        return self._border.drifts(self._inner.gain(t)).copy()

    @one_thread()
    def covariance(self, t: float) -> Operator:
        """Return the covariance of the error x − x̂ at the plant's time t. Collective."""
        basis, core = factored = self._covariance(t)
        if self._border.count:
            with Basis(self._space.M) as own:
                own.span(states := self._border.cut(basis.columns))
            T = own.coordinates(states)
            factored = Factored(own, np.pad(T @ core[:-1, :-1] @ T.T, (0, 1)))
        return resolved(self._space, factored, self._result.task.settings.rtol)

    @one_thread()
    def drift_covariance(self, t: float) -> Array:
        """Return the covariance of the error d − d̂ at the plant's time t. Collective."""
        basis, core = self._covariance(t)
        rows = self._border.drifts(basis.columns)
        return symmetric(rows @ core[:-1, :-1] @ rows.T)

    def _covariance(self, t: float) -> Factored:
        t = checks.time(t, self.horizon, "t")
        if self._result.task.cost.whole_state:
            raise ValueError(
                "With state_noise the covariance has full rank, so it has no low-rank factors, "
                "and only its action on the sensors was computed. Use gain(t) instead."
            )
        return self._result.evolution.at(t)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter to one file that `load` opens on any number of ranks. Collective."""
        with long_run(self._space.comm):
            storage.write(Path(path), *self._inner)
