"""The controllers that see only readings, and their Kalman filter. Every method is collective."""

import functools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.loop.analysis import OpenLoop
from dolfinx_riccati.loop.controllers import LoopController, StateFeedback, require_stationary
from dolfinx_riccati.loop.coupled import Realisation, coupled
from dolfinx_riccati.loop.design import Parts, designer
from dolfinx_riccati.loop.modes import TOLERANCE, factorised
from dolfinx_riccati.loop.noise import Noise
from dolfinx_riccati.loop.output import Arrays, FullOrder, OutputFeedback
from dolfinx_riccati.loop.stepping import Law, Stages
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.outputs import Plants
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.sensing import Sensing, sensor_norms
from dolfinx_riccati.model.space import State
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.clocks import backwards
from dolfinx_riccati.transfer.ports import Ports

# For its margins, a compensator is modelled as for a reduction to this tolerance.
_MODEL_RTOL = 1e-5


class KalmanFilter(NamedTuple):
    """The solved dual problem, with the sensors and the disturbances."""

    result: Result
    sensing: Sensing

    def gain(self, t: float) -> Array:
        """Return L on the unknowns at the plant's time t, which is the dual's time to go."""
        t = checks.time(t, horizon := self.result.task.cost.horizon, "t")
        basis, law = self.result.evolution.feedback(backwards(horizon, t), t)
        return basis.combine(law[:-1])

    def fits(self, plant: Plant) -> bool:
        """Tell whether a plant has the same states."""
        return self.result.space.fits(plant.space)

    def noise(self, plant: Plant, seed: int) -> Noise:
        """Return its noises on such a plant."""
        return Noise(seed, self.sensing.on(plant).disturbed, self.result.task.cost)


class FullOrderCompensator(LoopController):
    """A state feedback on the estimate of a Kalman filter, which begins at `estimate`."""

    def __init__(self, feedback: StateFeedback, filter: KalmanFilter, estimate: Array) -> None:
        self.feedback, self.filter, self._estimate = feedback, filter, estimate
        self.ends_at = min(feedback.cost.horizon, filter.result.task.cost.horizon)
        self.shape = filter.sensing.sensed.inputs, filter.sensing.sensed.outputs

    @functools.cached_property
    def parts(self) -> Parts:
        """The gains at t = 0."""
        sensing, results = self.filter.sensing, (self.feedback.result, self.filter.result)
        gains = self.feedback.gain_loads(sensing.plant), self.filter.gain(0.0)
        own_ports = sensing.loads is None and sensing.sensors is None
        return Parts(sensing.sensed, *gains, results, own_ports)

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return a law that steps the filter's own plant beside the simulated one."""
        sensed, sensing = self._sensed(stages.plant), self.filter.sensing
        if sensing.plant is not stages.plant:
            stages = stack.enter_context(blocks.temporary(Stages(sensing.plant, stages.options)))
        M, varies = sensing.plant.space.M, math.isfinite(self.filter.result.task.cost.horizon)
        correction = Term(lambda t: blocks.times(M, self.filter.gain(t)), varies)
        law = self.feedback.on_unknowns
        filter = FullOrder(stages, sensing.sensed, correction, law, self._estimate)
        return OutputFeedback(sensed, filter)

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield the coupled loop or, on its own plant, the regulator and the filter apart.

        There the error of the estimate does not depend on x, and many eigenvalues nearly coincide.
        """
        sensed, (model, K, L, *_) = self._sensed(plants.plant), self.parts
        B, correction = model.B(0.0), blocks.times(model.space.M, L)
        if sensed is model:
            yield factorised(model).updated(B, K, TOLERANCE)
            yield factorised(model).updated(correction, model.C(0.0), TOLERANCE)
            return
        loads, functionals = np.hstack([B, correction]), np.hstack([K, self.parts.C_closed])
        dynamics = factorised(model).updated(loads, functionals, TOLERANCE)
        controller = Realisation(dynamics, correction, -K, 0 * model.D(0.0).T)
        yield coupled(Realisation.of(sensed), controller)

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

    def __init__(self, arrays: Arrays, filter: KalmanFilter | None, sensors: Array | None) -> None:
        """Take the `sensor_norms` of its sensors, unless they are the outputs."""
        self._arrays, self._filter, self._sensors, self.dt = arrays, filter, sensors, arrays.dt

    def law(self, stages: Stages, like: State, period: float | None, stack: ExitStack) -> Law:
        """Return a law on the readings, which is sampled if the run is."""
        arrays = self._arrays.held(period) if period and self.dt is None else self._arrays
        return OutputFeedback(self._sensed(stages.plant), arrays)

    def closed_loops(self, plants: Plants) -> Iterator[Dynamics]:
        """Yield the loop with the controller's own states."""
        plant = Realisation.of(self._sensed(plants.plant))
        yield coupled(plant, plant.like(*self._arrays[:4]))

    def open_loop(self, plants: Plants) -> OpenLoop:
        """Return its arrays."""
        sensed, controller = self._sensed(plants.plant), self._arrays.system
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
        return _with_sensors(plant, self._filter, self._sensors, self._arrays.D.shape)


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
