"""The sensors, disturbances and drifts of a plant, as a Kalman filter sees it."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import total
from dolfinx_riccati.model.border import Border, BorderedSpace, bordered
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import Signal, Term, constant
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Sensing:
    """A plant with F and C on all coefficients. None stands for its inputs, or its outputs."""

    plant: Plant
    loads: Term[Array] | None
    sensors: Term[Array] | None
    #: The intensity between the disturbances and the sensors' noise, on the plant's clock.
    cross: Signal | None = None
    #: If there are drifts, the space with them, and their loads unless those are the inputs.
    space: BorderedSpace | None = None
    drifts: Term[Array] | None = None

    @functools.cached_property
    def disturbed(self) -> Plant:
        """The plant from the disturbances to the sensors. Collective."""
        return self.plant.with_ports(self.loads, self.sensors)

    @functools.cached_property
    def sensed(self) -> Plant:
        """The plant from the inputs to the sensors. Collective."""
        return self.plant if self.sensors is None else self.plant.with_ports(None, self.sensors)

    @functools.cached_property
    def drifting(self) -> Plant:
        """The plant from the drifts to the sensors. Collective."""
        if self.drifts is None:
            return self.sensed
        return self.plant.with_ports(self.drifts, self.sensors)

    @property
    def border(self) -> Border:
        """The rows of the drifts in the filter's state, of which there may be none."""
        return self.space.border if self.space else Border(self.plant.space.comm, np.zeros(0))

    @functools.cached_property
    def estimated(self) -> Plant:
        """The plant that the filter runs: `sensed`, bordered by the drifts. Collective."""
        return bordered(self.sensed, self.drifting, self.space) if self.space else self.sensed

    @functools.cached_property
    def noisy(self) -> Plant:
        """The same from the disturbances, and then from the rates of the drifts. Collective."""
        if self.space is None:
            return self.disturbed
        plant, border = bordered(self.disturbed, self.drifting, self.space), self.space.border
        rates = np.zeros((len(self.plant.space.free), border.count)), np.diag(border.units**2)
        B = np.hstack([plant.B(0.0), border.padded(*rates)])
        D = np.pad(plant.D(0.0), ((0, 0), (0, border.count)))
        return replace(plant, B=constant(B), D=constant(D))

    def sensor_norms(self) -> Array | None:
        """Return the `sensor_norms` of the sensors, unless they are the outputs. Collective."""
        return None if self.sensors is None else sensor_norms(self.sensed)

    def on(self, plant: Plant) -> "Sensing":
        """Return the same sensors and disturbances on a plant, whose space must fit."""
        return self if plant is self.plant else replace(self, plant=plant)

    def in_units(self, units: Array) -> "Sensing":
        """Return the same with drifts in these units. Collective."""
        return replace(self, space=BorderedSpace(self.plant.space, units))


def sensor_norms(plant: Plant) -> Array:
    """Return two norms of each output, which no partition changes. Collective."""
    C, comm = plant.C(0.0), plant.space.comm
    return np.array([total(comm, np.abs(C).sum(axis=0)), blocks.column_norms(comm, C)])
