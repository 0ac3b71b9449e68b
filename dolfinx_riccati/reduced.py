"""A controller of a few states, as plain arrays."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from dolfinx_riccati.loop.compensators import KalmanFilter, SmallCompensator
from dolfinx_riccati.loop.output import Arrays
from dolfinx_riccati.support import checks, paths
from dolfinx_riccati.support.arrays import Array


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedController:
    """z' = A z + B (y − y0), u = u0 + C z + D (y − y0). Made by `Compensator.reduce`.

    The sign of the feedback is in C. With `dt`, z' stands for z at the next sample. Nothing here
    communicates.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    #: The readings and the control at the set-point, where z is zero.
    y0: Array
    u0: Array
    #: In descending order. The controller keeps the states of the first `order` of them.
    characteristic_values: Array
    #: The rightmost eigenvalue of the continuous loop with the full plant.
    rightmost_eigenvalue: complex
    #: The sample time, or None in continuous time.
    dt: float | None = None
    #: Two norms of each sensor, if they are not the system's outputs.
    _sensors: Array | None = None
    #: The estimator, whose sensors and noises a simulation uses. A pickle leaves it behind.
    _estimator: KalmanFilter | None = None

    def __repr__(self) -> str:
        clock = "" if self.dt is None else f", sampled every {self.dt:g}"
        sizes = f"{self.B.shape[1]} readings to {len(self.C)} inputs"
        return f"<ReducedController of order {self.order} from {sizes}{clock}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_estimator": None}

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def sampled(self, dt: float) -> "ReducedController":
        """Return the controller for readings that are held for a time dt, which is exact for them.

        The loop stays stable only if dt is short beside its fast oscillations. That is not checked.
        """
        if self.dt is not None:
            raise ValueError("The controller is sampled already; sample the continuous one.")
        arrays = self._arrays.held(checks.positive(dt, "dt"))
        return dataclasses.replace(self, A=arrays.A, B=arrays.B, dt=arrays.dt)

    @property
    def _arrays(self) -> Arrays:
        return Arrays(self.A, self.B, self.C, self.D, self.y0, self.u0, self.dt)

    @property
    def _inner(self) -> SmallCompensator:
        return SmallCompensator(self._arrays, self._estimator, self._sensors)

    def to_control(self) -> Any:
        """Return a `control.StateSpace` from y − y0 to u − u0. Close its loop with `sign=1`."""
        import control

        return control.ss(self.A, self.B, self.C, self.D, dt=self.dt or 0)

    def to_pymor(self) -> Any:
        """Return pyMOR's `LTIModel` from y − y0 to u − u0."""
        with _serial_pymor():
            from pymor.models.iosys import LTIModel

        return LTIModel.from_matrices(self.A, self.B, self.C, self.D, sampling_time=self.dt or 0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the attributes to a .npz or .mat file, with dt = 0 for continuous time.

        One rank may call it, or all: the file takes the place of an old one when it is complete.
        """
        if (path := Path(path)).suffix not in (".npz", ".mat"):
            raise ValueError(f"{path} must end in .npz or .mat.")
        data: dict[str, Any] = {k: v for k, v in vars(self).items() if k[0] != "_"}
        data["dt"], partial = self.dt or 0.0, paths.beside(path)
        try:
            with partial.open("xb") as file:
                if path.suffix == ".npz":
                    np.savez(file, **data)
                else:
                    scipy.io.savemat(file, data, oned_as="column")
            partial.replace(path)
        except OSError as error:
            raise paths.unsaved(path, error) from None
        finally:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _serial_pymor() -> Iterator[None]:
    """Under mpirun, importing pyMOR would send all ranks but the first into its event loop."""
    name = "PYMOR_CONFIG_DISABLE"
    before = os.environ.get(name)
    os.environ[name] = f"{before or ''} MPI"
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before
