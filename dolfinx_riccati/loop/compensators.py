"""The controllers that see only readings, and their Kalman filter. Every method is collective."""

import functools
import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.loop.analysis import OpenLoop
from dolfinx_riccati.loop.controllers import LoopController, StateFeedback, require_stationary
from dolfinx_riccati.loop.coupled import Realisation, coupled
from dolfinx_riccati.loop.design import Design, Parts, designer
from dolfinx_riccati.loop.modes import TOLERANCE, factorised, set_point
from dolfinx_riccati.loop.noise import Noise
from dolfinx_riccati.loop.output import FullOrder, OutputFeedback, SetPoint, SmallFilter
from dolfinx_riccati.loop.start import Encoder
from dolfinx_riccati.loop.stepping import Law, Stages
from dolfinx_riccati.loop.targets import Targets
from dolfinx_riccati.lti.law import SmallLaw
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.outputs import Plants
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.sensing import Sensing, sensor_norms
from dolfinx_riccati.model.space import State
from dolfinx_riccati.model.terms import Signal, Term
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.clocks import backwards
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.transfer.ports import Ports

# For its margins, a compensator is modelled as for a reduction to this tolerance.
_MODEL_RTOL = 1e-5


class KalmanFilter(NamedTuple):
    """The solved dual problem, with the sensors and the disturbances."""

    result: Result
    sensing: Sensing

    def gain(self, t: float) -> Array:
        """Return L on the unknowns and the drifts at the plant's time t, the dual's time to go."""
        t = checks.time(t, horizon := self.result.task.cost.horizon, "t")
        basis, law = self.result.evolution.feedback(backwards(horizon, t), t)
        return basis.combine(law[:-1])

    def fits(self, plant: Plant) -> bool:
        """Tell whether a plant has the same states."""
        return self.sensing.plant.space.fits(plant.space)

    def noise(self, plant: Plant, seed: int) -> Noise:
        """Return its noises on such a plant."""
        return Noise(seed, self.sensing.on(plant), self.result.task.cost)


class FullOrderCompensator(LoopController):
    """A state feedback on the estimate of a Kalman filter, which begins at `estimate` or at zero.

    With drifts, u = U d̂ − K (x̂ − X d̂) + feedforward, for the X and U of their `Aim`.
    """

    def __init__(
        self, feedback: StateFeedback, filter: KalmanFilter, estimate: Array | None
    ) -> None:
        self.feedback, self.filter, self.estimate = feedback, filter, estimate
        self.ends_at = min(feedback.cost.horizon, filter.result.task.cost.horizon)
        self.shape = filter.sensing.sensed.inputs, filter.sensing.sensed.outputs
        self.targets, self._border = Targets(feedback.result, filter.sensing), filter.sensing.border
        self._aim = self.targets.of_drifts

    @functools.cached_property
    def parts(self) -> Parts:
        """The gains at t = 0."""
        sensing, results = self.filter.sensing, (self.feedback.result, self.filter.result)
        K, L, border = self.feedback.gain_loads(sensing.plant), self.filter.gain(0.0), self._border
        own_ports = all(x is None for x in (sensing.loads, sensing.sensors, sensing.space))
        drifts = border, border.drifts(L), self._aim(0.0)
        return Parts(sensing.sensed, K, border.cut(L), results, own_ports, *drifts)

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return a law that steps the filter's own plant beside the simulated one."""
        sensed, sensing = self._sensed(stages.plant), self.filter.sensing
        model = sensing.estimated
        if (own := model if sensing.space else sensing.plant) is not stages.plant:
            stages = stack.enter_context(blocks.temporary(Stages(own, stages.options)))
        M, varies = model.space.M, math.isfinite(self.filter.result.task.cost.horizon)
        correction = Term(lambda t: blocks.times(M, self.filter.gain(t)), varies)
        start = np.zeros((len(sensed.space.free), 1)) if self.estimate is None else self.estimate
        filter = FullOrder(
            stages, model, correction, self._on_estimates, self._border.padded(start)
        )
        return OutputFeedback(sensed, filter, self.feedback.limits)

    def _on_estimates(self, t: float, block: Array) -> tuple[Array, Array]:
        """Return the product of the gain with some of the filter's states, and the feedforward."""
        if not self._border.count:
            return self.feedback.on_unknowns(t, block)
        (X, U, _), d = self._aim(t), self._border.drifts(block)
        gain_times, forward = self.feedback.on_unknowns(t, self._border.cut(block) - X @ d)
        return gain_times - U @ d, forward

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield the coupled loop or, on its own plant, the regulator and the filter apart.

        There the error of the estimate does not depend on x, and many eigenvalues nearly coincide.
        """
        sensed, parts, model = self._sensed(plants.plant), self.parts, self.filter.sensing.estimated
        correction, (B, C, D) = blocks.times(model.space.M, self.filter.gain(0.0)), Ports.of(model)
        if sensed is parts.sensed:
            yield factorised(sensed).updated(sensed.B(0.0), parts.K, TOLERANCE)
            yield factorised(model).updated(correction, C, TOLERANCE)
            return
        on_drifts = parts.aim.U.T + blocks.inner(sensed.space.comm, parts.aim.X, parts.K)
        K = self._border.padded(parts.K, -on_drifts)
        loads, functionals = np.hstack([B, correction]), np.hstack([K, C - K @ D.T])
        dynamics = factorised(model).updated(loads, functionals, TOLERANCE)
        yield coupled(Realisation.of(sensed), Realisation(dynamics, correction, -K, 0 * D.T))

    def open_loop(self, plants: Plants) -> OpenLoop:
        """Return a small model of it. On its own plant, the solves give bases and a stable loop."""
        require_stationary(self.ends_at, "margins")
        norms, parts = self.filter.sensing.sensor_norms(), self.parts
        sensed = _with_sensors(plants.plant, self.filter, norms, self.shape)
        with designer(parts, _MODEL_RTOL) as model:
            loop = OpenLoop(sensed, Ports.of(sensed), model.whole_controller())
        if sensed is not parts.sensed:
            return loop
        return loop._replace(ports=parts.ports, known=parts.known, stabilised=self.shape[0])

    def sensors_on(self, plant: Plant) -> Term[Array] | None:
        """Return those of its filter."""
        return self.filter.sensing.sensors

    def completed(self, design: Design) -> tuple[SmallLaw, Encoder]:
        """Return a reduction's law about its set-point, and the map from estimates to its state."""
        parts, forward, task = (
            self.parts,
            0.0 - self.feedback.at(0.0)[1][-1],
            self.filter.result.task,
        )
        rest, y0, u0 = set_point(parts.sensed, parts.K, forward, -design.loop.rightmost.real)
        encoder = Encoder(parts.sensed.space, design.encoder, rest)
        z0 = design.law.z0 if self.estimate is None else encoder(self.estimate)
        law = design.law._replace(y0=y0, u0=u0, z0=z0, limits=self.feedback.limits)
        # Without these gains the law still holds its own set-point, and refuses any other.
        with suppress(ConvergenceError):
            aim = self.targets.of_set_points(task.cost.input_weight(0.0, task.plant.D(0.0)))
            law = on_root(encoder.space.comm, lambda: law.with_set_points(aim.Y, aim.U))
        return law, encoder

    def noise(self, plant: Plant, seed: int) -> Noise:
        """Return the noises of its filter."""
        return self.filter.noise(plant, seed)

    def _sensed(self, plant: Plant) -> Plant:
        if not self.filter.fits(plant):
            raise ValueError(
                "The compensator does not fit the system: it was made for other states."
            )
        return _checked(self.filter.sensing.on(plant).sensed, self.shape)


class SmallCompensator(LoopController):
    """A controller of a few states. Without its filter's sensors, it reads the plant's outputs."""

    def __init__(
        self,
        law: SmallLaw,
        filter: KalmanFilter | None,
        sensors: Array | None,
        set_point: SetPoint = None,
    ) -> None:
        """Take the `sensor_norms` of its sensors, unless they are the outputs."""
        self._law, self._filter, self._sensors, self._set_point = law, filter, sensors, set_point
        #: The linear map from the readings to the control that reaches the plant.
        self._system, self.dt = law.system.delayed(law.delay), law.system.dt

    def sensors_on(self, plant: Plant) -> Term[Array] | None:
        """Return those of its filter, if that fits."""
        return self._filter.sensing.sensors if self._filter and self._filter.fits(plant) else None

    def following(self, set_point: Any, comm: MPI.Intracomm) -> LoopController:
        """Return it with a set-point of the user's."""
        signal = Signal.values(comm, set_point, len(self._law.y0), "set_point")
        return SmallCompensator(self._law, self._filter, self._sensors, signal)

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return a law on the readings, which is sampled if the run is."""
        law = self._law.held(period) if period and self.dt is None else self._law
        filter = SmallFilter(law, self._set_point)
        return OutputFeedback(self._sensed(stages.plant), filter, law.limits)

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield the loop with the controller's own states."""
        plant = Realisation.of(self._sensed(plants.plant))
        yield coupled(plant, plant.like(*self._system[:4]))

    def open_loop(self, plants: Plants) -> OpenLoop:
        """Return its arrays."""
        sensed, controller = self._sensed(plants.plant), self._system
        entries = np.concatenate([*(X.ravel() for X in controller[:4]), [self.dt or 0.0]])
        require_same(comm := sensed.space.comm, np.arcsinh(entries), "controller")
        return OpenLoop(sensed, Ports.of(sensed), comm.bcast(controller))

    def noise(self, plant: Plant, seed: int) -> Noise:
        """Return the noises of its filter."""
        if self._filter is None or not self._filter.fits(plant):
            raise ValueError(
                "noise needs the controller's estimator, on this system's states. A pickle, a "
                "file or another mesh does not keep it."
            )
        return self._filter.noise(plant, seed)

    def _sensed(self, plant: Plant) -> Plant:
        return _with_sensors(plant, self._filter, self._sensors, self._system.D.shape)


def _with_sensors(
    plant: Plant, filter: KalmanFilter | None, norms: Array | None, shape: tuple[int, ...]
) -> Plant:
    """Return a plant with a filter's sensors, or with its outputs if those may stand for them."""
    if filter is not None and filter.fits(plant):
        plant = filter.sensing.on(plant).sensed
    elif norms is not None and not (
        norms.shape[1] == plant.outputs and np.allclose(sensor_norms(plant), norms, 1e-9, 0.0)
    ):
        raise ValueError(
            "The controller reads sensors that are not this system's outputs, and a pickle, a file "
            "or another mesh does not keep them. Design it on a system whose outputs they are."
        )
    return _checked(plant, shape)


def _checked(sensed: Plant, shape: tuple[int, ...]) -> Plant:
    if shape != (sensed.inputs, sensed.outputs):
        raise ValueError(
            f"The controller does not fit the system: it has {shape[1]} readings and {shape[0]} "
            f"inputs, and the system {sensed.outputs} and {sensed.inputs}."
        )
    return sensed
