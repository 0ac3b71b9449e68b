"""How much a loop may change before it is unstable."""

from typing import Any

from dolfinx_riccati.compensator import Compensator
from dolfinx_riccati.controller import Controller
from dolfinx_riccati.linalg.parallel import long_run, phase, private, together
from dolfinx_riccati.loop.analysis import margins_of
from dolfinx_riccati.loop.controllers import loop_controller
from dolfinx_riccati.lti import export
from dolfinx_riccati.reduced import ReducedController
from dolfinx_riccati.robustness import Margins, published
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.system import System
from dolfinx_riccati.transfer.ports import require_constant


def margins(
    system: System, controller: Controller | Compensator | ReducedController | Any
) -> Margins:
    """Return the margins of a loop, which is broken at the plant's inputs. Collective.

    Args:
        system: A constant plant. It may have other parameters, or another mesh, than the one that
            the controller was designed for.
        controller: One for an infinite horizon, or a reduced or sampled one. A system of
            python-control is read as by `ReducedController.from_control`, with u = +K y.

    Raises:
        ValueError: The plant or the controller varies with time, or they do not fit.
        ConvergenceError: It cannot be established whether the loop is stable, or by how much.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {type(system).__name__}.")
    with together(comm := private(system.comm)):
        if export.is_of_control(controller):
            controller = ReducedController.from_control(controller)
        if not isinstance(controller, Controller | Compensator | ReducedController):
            raise TypeError(
                "controller must be a Controller, a Compensator, a ReducedController or a system "
                f"of python-control, not {type(controller).__name__}."
            )
    if len(set(comm.allgather(type(controller).__name__))) > 1:
        raise ValueError("controller must be the same on every rank.")
    require_constant(inner(system).bare, "margins")
    with long_run(comm), phase("Margins"):
        return published(margins_of(loop_controller(controller).open_loop(inner(system))))
