"""Conversions of a small system to and from python-control and pyMOR, which are optional."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, Protocol

from dolfinx_riccati.lti.statespace import StateSpace


class ControlSystem(Protocol):
    """A `StateSpace` or a `TransferFunction` of python-control."""

    ninputs: int
    noutputs: int


def to_control(system: StateSpace) -> Any:
    """Return a `control.StateSpace`."""
    import control

    return control.ss(*system[:4], dt=system.dt or 0)


def is_of_control(value: Any) -> bool:
    """Tell whether a value is a system of python-control, without importing that."""
    return any(kind.__module__.startswith("control.") for kind in type(value).__mro__)


def from_control(system: Any, name: str = "The controller") -> StateSpace:
    """Return the matrices of a state-space system or a transfer function of python-control."""
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"{name} must be a StateSpace or a TransferFunction of python-control, not "
            f"{type(system).__name__}."
        )
    if system.dt is True:
        raise ValueError(f"{name} has dt=True; give it its sample time.")
    if isinstance(system, control.TransferFunction) and any(
        len(top) > len(bottom)
        for row in zip(system.num, system.den, strict=True)
        for top, bottom in zip(*row, strict=True)
    ):
        raise ValueError(
            f"{name} has more zeros than poles, so it has no state-space form. Filter the "
            "derivative of a PID, as in kd s / (1 + s / N)."
        )
    found = control.ss(system)
    return StateSpace(found.A, found.B, found.C, found.D, found.dt or None)


def to_pymor(system: StateSpace) -> Any:
    """Return pyMOR's `LTIModel`."""
    with _serial_pymor():
        from pymor.models.iosys import LTIModel

    return LTIModel.from_matrices(*system[:4], sampling_time=system.dt or 0)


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
