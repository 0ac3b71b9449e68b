"""A controller of a few states, as plain arrays."""

import dataclasses
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_riccati import robustness
from dolfinx_riccati.io import small
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.loop.analysis import resampled
from dolfinx_riccati.loop.compensators import KalmanFilter, SmallCompensator
from dolfinx_riccati.loop.output import Arrays
from dolfinx_riccati.lti import export
from dolfinx_riccati.lti.model import Model
from dolfinx_riccati.lti.statespace import StateSpace, checked
from dolfinx_riccati.robustness import Margins
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

_UNKNOWN = complex(math.nan, math.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedController:
    """z' = A z + B (y − y0), u = u0 + C z + D (y − y0). Made by `Compensator.reduce`.

    The sign of the feedback is in C and D. With `dt`, z' stands for z at the next sample. Nothing
    here communicates.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    #: The readings and the control at the set-point, where z is zero.
    y0: Array
    u0: Array
    #: In descending order. Those of the states that are left out come after the first `order`.
    characteristic_values: Array
    #: That of its loop with the plant that it was designed for, or NaN if that is not known. With
    #: `dt` it is log(μ) / dt, for the eigenvalue μ of the sampled loop with the largest modulus.
    rightmost_eigenvalue: complex
    #: The sample time, or None in continuous time.
    dt: float | None = None
    #: Two norms of each sensor, if they are not the system's outputs.
    _sensors: Array | None = None
    #: The estimator, whose sensors and noises a simulation uses. A pickle leaves it behind.
    _estimator: KalmanFilter | None = None
    #: The number of samples after which u reaches the plant. The arrays do not hold that delay.
    delay: int = 0
    #: Those of the same loop, or None if they are not known.
    margins: Margins | None = None
    #: The model of that plant, on which `sampled` closes its loop. A pickle leaves it behind.
    _model: Model | None = None

    @classmethod
    def from_arrays(
        cls, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, dt: float | None = None
    ) -> "ReducedController":
        """Return z' = A z + B y, u = C z + D y. For a gain alone, A, B and C are empty lists."""
        system = checked(A, B, C, D, dt)
        u0, y0 = map(np.zeros, system.D.shape)
        return cls(*system[:4], y0, u0, np.zeros(0), _UNKNOWN, system.dt)

    @classmethod
    def from_control(cls, sys: Any) -> "ReducedController":
        """Return u = sys · y, for a system of python-control. For negative feedback pass `-sys`."""
        return cls.from_arrays(*export.from_control(sys))

    def __repr__(self) -> str:
        clock = "" if self.dt is None else f", sampled every {self.dt:g}"
        clock += f" with a delay of {self.delay}" * bool(self.delay)
        loop = ", whose loop is unstable" * (self.margins is not None and not self.margins.stable)
        sizes = f"{self.B.shape[1]} readings to {len(self.C)} inputs"
        return f"<ReducedController of order {self.order} from {sizes}{clock}{loop}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_estimator": None, "_model": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "margins" not in state and state.get("dt"):  # its eigenvalue is the continuous loop's
            state = state | {"rightmost_eigenvalue": _UNKNOWN}
        vars(self).update(state)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @one_thread()
    def sampled(self, dt: float) -> "ReducedController":
        """Return the controller for readings that are held for a time dt, which is exact for them.

        Its `margins` and `rightmost_eigenvalue` are those of the sampled loop, which may be
        unstable. `Compensator.reduce` with `sample_time` designs for that loop instead.
        """
        if self.dt is not None:
            raise ValueError("The controller is sampled already; sample the continuous one.")
        arrays = self._arrays.held(checks.positive(dt, "dt"))
        found = None if self._model is None else resampled(self._model, arrays.system)
        return dataclasses.replace(
            self,
            A=arrays.A,
            B=arrays.B,
            dt=arrays.dt,
            rightmost_eigenvalue=_UNKNOWN if found is None else found.reported,
            margins=None if found is None else robustness.published(found.margins),
            _model=None,
        )

    @property
    def _arrays(self) -> Arrays:
        """The map from the readings to the control that reaches the plant."""
        return Arrays(*self._system.delayed(self.delay)[:4], self.y0, self.u0, self.dt)

    @property
    def _system(self) -> StateSpace:
        return StateSpace(self.A, self.B, self.C, self.D, self.dt)

    @property
    def _inner(self) -> SmallCompensator:
        return SmallCompensator(self._arrays, self._estimator, self._sensors)

    def to_control(self) -> Any:
        """Return a `control.StateSpace` from y − y0 to u − u0, for a loop with `sign=1`.

        Like the arrays, it leaves the `delay` to the plant.
        """
        return export.to_control(self._system)

    def to_pymor(self) -> Any:
        """Return pyMOR's `LTIModel` from y − y0 to u − u0."""
        return export.to_pymor(self._system)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the attributes to a .npz or .mat file, with dt = 0 for continuous time.

        One rank may call it, or all: the file takes the place of an old one when it is complete.
        """
        data = {k: v for k, v in vars(self).items() if k[0] != "_" and k != "margins"}
        data |= {"dt": self.dt or 0.0, "delay": self.delay}
        data |= {} if self._sensors is None else {"sensor_norms": self._sensors}
        data |= {} if self.margins is None else robustness.stored(self.margins)
        small.write(Path(path), small.CONTROLLER, data)


def restored_controller(arrays: Mapping[str, Any], version: int) -> ReducedController:
    """Return the controller that a file's arrays stand for."""
    dt, value = (np.asarray(arrays[name]).item() for name in ("dt", "rightmost_eigenvalue"))
    system = checked(arrays["A"], arrays["B"], arrays["C"], arrays["D"], dt or None)
    (m, p), values = system.D.shape, np.ravel(arrays["characteristic_values"]).astype(float)
    y0, u0 = checks.vector(arrays["y0"], p, "y0"), checks.vector(arrays["u0"], m, "u0")
    if version == 1:  # a sampled controller has the eigenvalue of the continuous loop there
        value = _UNKNOWN if dt else value
        return ReducedController(*system[:4], y0, u0, values, complex(value), system.dt)
    delay = checks.samples(np.asarray(arrays["delay"]).item(), system.dt)
    sensors = arrays.get("sensor_norms")
    rest = sensors if sensors is None else np.reshape(sensors, (2, p)), None, delay
    margins = robustness.restored(arrays)
    return ReducedController(*system[:4], y0, u0, values, complex(value), system.dt, *rest, margins)
