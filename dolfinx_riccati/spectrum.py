"""The rightmost eigenvalues of a plant or of its closed loop."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_riccati.compensator import Compensator, sensing_on
from dolfinx_riccati.controller import Controller
from dolfinx_riccati.linalg.parallel import long_run, private, together
from dolfinx_riccati.loop import modes
from dolfinx_riccati.reduced import ReducedController
from dolfinx_riccati.support import checks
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
    plant, comm = system._bare, private(system.comm)
    with together(comm):
        count = checks.count(count, "count")
        if not isinstance(controller, Controller | Compensator | ReducedController | None):
            raise TypeError(
                "controller must be a Controller, a Compensator, a ReducedController or None, "
                f"not {type(controller).__name__}."
            )
        if isinstance(controller, ReducedController) and controller.dt is not None:
            raise ValueError("spectrum is for continuous time. Pass the controller unsampled.")
    if len(set(comm.allgather((count, type(controller))))) > 1:
        raise ValueError("controller and count must be the same on every rank.")
    with long_run(comm):
        if controller is None:
            return modes.with_gain(plant, None, count)
        if isinstance(controller, Controller):
            return modes.with_gain(plant, (plant.B(0.0), controller._gain_loads(plant, 0.0)), count)
        sensed = sensing_on(system._plant, controller).sensed
        if isinstance(controller, Compensator):
            return modes.with_compensator(sensed, controller._parts, count)
        arrays = controller.A, controller.B, controller.C, controller.D
        return modes.with_arrays(sensed, arrays, count)
