"""The rightmost eigenvalues of a plant or of its closed loop."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_riccati.compensator import Compensator
from dolfinx_riccati.controller import Controller
from dolfinx_riccati.linalg.parallel import long_run, private, together
from dolfinx_riccati.loop import modes
from dolfinx_riccati.loop.controllers import loop_controller
from dolfinx_riccati.reduced import ReducedController
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.system import System


def spectrum(
    system: System,
    controller: Controller | Compensator | ReducedController | None = None,
    count: int = 6,
) -> NDArray[np.complex128]:
    """Return the eigenvalues with the largest real parts, from right to left. Collective.

    They are the λ of A x = λ M x, or of the closed loop with the controller's own states, at the
    plant's time t = 0. Repeated ones are repeated, and the array is the same on every rank.

    Args:
        system: The plant.
        controller: The feedback that closes the loop. It may have been made for another system
            with the same function space, or the same size of matrices, and as many inputs. A
            reduced one that reads the outputs fits any system with as many inputs and outputs.
        count: How many to return. A plant with fewer states gives all that it has.

    Raises:
        ConvergenceError: If rounding decides the values, or if it cannot be shown that no other
            lies further right.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {type(system).__name__}.")
    with together(comm := private(system.comm)):
        count, feedback = checks.count(count, "count"), loop_controller(controller)
        if feedback.dt is not None:
            raise ValueError("spectrum is for continuous time. Pass the controller unsampled.")
    if len(set(comm.allgather((count, type(controller).__name__)))) > 1:
        raise ValueError("controller and count must be the same on every rank.")
    with long_run(comm):
        return modes.rightmost_of(feedback.closed_loops(inner(system)), count)
