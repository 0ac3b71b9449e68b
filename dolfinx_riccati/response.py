"""The frequency response of a plant."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import long_run, phase, private, together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.system import System
from dolfinx_riccati.transfer.ports import Ports, require_ports
from dolfinx_riccati.transfer.response import response


def frequency_response(
    system: System, frequencies: ArrayLike, rtol: float = 1e-6
) -> NDArray[np.complex128]:
    """Return G(iω) = C (iωM − A)⁻¹ B + D, of shape (frequencies, outputs, inputs). Collective.

    Args:
        system: A constant plant. It need not be stable.
        frequencies: The ω, in radians per unit of time, in any order.
        rtol: The error allowed in each entry at each frequency, relative to that entry. One that is
            lost in rounding is measured against the largest of its row and of its column.

    Raises:
        ValueError: A frequency lies on a pole, or the plant varies with time.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {type(system).__name__}.")
    with together(comm := private(system.comm)):
        given, rtol = (
            np.atleast_1d(checks.array(frequencies, "frequencies")),
            checks.tolerance(rtol),
        )
        if given.ndim > 1:
            raise ValueError(f"frequencies has shape {given.shape}; it must be a list of numbers.")
    require_same(comm, np.arcsinh(given), "frequencies")
    require_same(comm, np.log([rtol]), "rtol")
    require_ports(plant := inner(system).plant, "frequency_response")
    distinct, places = np.unique(np.abs(given := comm.bcast(given)), return_inverse=True)
    ports = Ports.of(plant)
    with long_run(comm), phase("Response"), ports.dynamics(plant) as dynamics:
        found = response(dynamics, ports, distinct, rtol)[places]
    return np.where(given[:, None, None] < 0, found.conj(), found)
