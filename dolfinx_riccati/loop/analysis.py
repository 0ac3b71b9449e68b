"""The loop of a plant with a linear controller, judged on a projection. All is collective."""

import contextlib
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.lti.loop import Loop
from dolfinx_riccati.lti.margins import LoopMargins
from dolfinx_riccati.lti.model import Model
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.transfer import slow
from dolfinx_riccati.transfer.ports import Ports
from dolfinx_riccati.transfer.projection import Estimate, Excess, Projection
from dolfinx_riccati.transfer.unstable import with_all_modes

#: The `Loop.uncertainty` that a projection aims at, and the most that a result may have.
AIM, MOST = 1e-4, 1e-2


class OpenLoop(NamedTuple):
    """A controller, and the ports of a plant that it is joined to."""

    plant: Plant
    ports: Ports
    controller: StateSpace
    #: What earlier solves give a `Projection`: bases, and the number of a stabilising gain's rows.
    known: tuple[Array, ...] = ()
    stabilised: int = 0


class Analysis(NamedTuple):
    """The margins of a loop, its rightmost eigenvalue, and the model that they are from."""

    margins: LoopMargins
    rightmost: complex
    #: The same, or NaN if rounding decides it.
    reported: complex
    model: Model


def margins_of(loop: OpenLoop) -> LoopMargins:
    """Return the margins of a loop."""
    with loop.ports.dynamics(loop.plant) as dynamics:
        projection = Projection(dynamics, loop.ports, loop.known, loop.stabilised)
        found = analysed(loop.plant, projection, loop.controller).margins
        dynamics.pencil.keep()
    return found


def analysed(plant: Plant, projection: Projection, controller: StateSpace) -> Analysis:
    """Refine a projection until its loop is that of the plant."""
    latest: list[tuple[Model, Loop]] = []

    def loop_of(estimate: Estimate) -> Loop:
        if not (latest and latest[0][0] is estimate.model):
            try:
                latest[:] = [(estimate.model, Loop(estimate.model, controller))]
            except OverflowError as error:
                raise ConvergenceError(f"The plant's state {error}.") from None
        return latest[0][1]

    def judge(estimate: Estimate) -> Excess:
        loop = loop_of(estimate)
        frequencies, radii = loop.uncertainty()
        if radii.max() <= MOST:  # before that, the margins mean nothing
            frequencies, radii = loop.uncertainty(with_limits=True)
        # An unstable loop has no figure that needs digits.
        return Excess(frequencies, radii / (AIM if loop.decays else MOST))

    estimate, worst = with_all_modes(plant, projection, judge)

    def result() -> Analysis:
        loop = loop_of(estimate)
        if worst > 1 and (radius := loop.uncertainty(with_limits=True)[1].max()) > MOST:
            raise ConvergenceError(
                f"The loop could not be resolved: on a basis of {projection.basis.size} vectors, "
                f"its return difference may still be wrong by {radius:.0e} of itself."
            )
        m, p = controller.D.shape
        return Analysis(
            loop.margins(),
            loop.rightmost,
            loop.reliable_rightmost,
            estimate.model.part(slice(p), slice(m)),
        )

    return on_root(projection.comm, result)


def with_rightmost(plant: Plant, projection: Projection, controller: StateSpace) -> Analysis:
    """Do the same, and let a stable loop's rightmost eigenvalue be that of the plant's loop too."""
    found = analysed(plant, projection, controller)
    if found.margins.stable and slow.with_slow_modes(projection, found.rightmost.real):
        found = analysed(plant, projection, controller)
    if not found.margins.stable:
        return found
    if not len(spurious := slow.spurious_poles(projection, found.rightmost)):
        return found
    model = found.model._replace(spurious=spurious)

    def corrected() -> Analysis:
        loop = Loop(model, controller)
        return Analysis(found.margins, loop.rightmost, loop.reliable_rightmost, model)

    return on_root(projection.comm, corrected)


def resampled(model: Model, controller: StateSpace) -> Analysis | None:
    """Return another controller's loop, if the model resolves it. Does not communicate."""
    with contextlib.suppress(OverflowError, ConvergenceError):
        loop = Loop(model, controller)
        if np.all(loop.uncertainty(with_limits=True)[1] <= MOST):
            return Analysis(loop.margins(), loop.rightmost, loop.reliable_rightmost, model)
    return None
