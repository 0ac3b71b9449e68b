"""The rightmost eigenvalues of a plant or of its closed loop."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_riccati.controller import Controller
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import long_run, phase, private, together
from dolfinx_riccati.model.closed import Closed
from dolfinx_riccati.subspace.rightmost import rightmost
from dolfinx_riccati.support import checks
from dolfinx_riccati.system import System

# Each pole serves hundreds of solves and may lie among the eigenvalues, so it is factorised.
_WIDTH = 10**6
# Among the eigenvalues, a residual at the level of rounding is often out of reach.
_RESPONSE_TOLERANCE = 1e-11


def spectrum(
    system: System, controller: Controller | None = None, count: int = 6
) -> NDArray[np.complex128]:
    """Return the eigenvalues with the largest real parts, from right to left. Collective.

    They are the λ of A x = λ M x, or of (A − B K) x = λ M x, at the plant's time t = 0. Repeated
    ones are repeated, and the array is the same on every rank.

    Args:
        system: The plant.
        controller: The feedback that closes the loop. It may have been made for another system
            with the same function space, or the same size of matrices, and as many inputs.
        count: How many to return. A plant with fewer states gives all that it has.

    Raises:
        ConvergenceError: If rounding decides the values, or if it cannot be shown that no other
            lies further right.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {type(system).__name__}.")
    plant, comm = system._plant, private(system.comm)
    with together(comm):
        count = checks.count(count, "count")
        if not isinstance(controller, Controller | None):
            raise TypeError(
                f"controller must be a Controller or None, not {type(controller).__name__}."
            )
    if len(set(comm.allgather((count, controller is None)))) > 1:
        raise ValueError("controller and count must be the same on every rank.")
    with long_run(comm), phase("Spectrum"):
        gain = None if controller is None else controller._gain_loads(plant, 0.0)
        dynamics = plant.dynamics(0.0, None, _WIDTH)
        if gain is not None:
            dynamics = Closed(dynamics, plant.B(0.0), gain, _RESPONSE_TOLERANCE)
        with blocks.temporary(dynamics):
            return rightmost(dynamics, count)
