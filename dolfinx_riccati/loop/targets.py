"""The steady states that a compensator aims at, for a drift and for a change of the set-point.

The law cancels the steady effect of the estimated drifts on the outputs, which is integral action
(Muske and Badgwell, 2002; Pannocchia and Rawlings, 2003). Every method is collective.
"""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.model.equilibria import Equilibria, States
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.model.steady import Search
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.support.arrays import Array


class Aim(NamedTuple):
    """The changes of the state, of the inputs and of the readings, as columns."""

    X: Array
    U: Array
    Y: Array


class Targets:
    """Those of a solved control problem, with the sensors and drifts of a filter."""

    def __init__(self, regulator: Result, sensing: Sensing) -> None:
        self._plant, self._cost, self._sensing = regulator.task.plant, regulator.task.cost, sensing
        self._m, self._q = self._plant.inputs, sensing.border.count

    @functools.cached_property
    def of_drifts(self) -> Term[Aim]:
        """The aim for the unit size of each drift, which follows the weights of the cost."""
        plant, sensing, cost, m = self._plant, self._sensing, self._cost, self._m
        if not self._q:
            sizes = len(plant.space.free), m, sensing.sensed.outputs
            return Term(lambda _: Aim(*(np.zeros((rows, 0)) for rows in sizes)), False)
        if varying := plant.varying() + ["state_weight"] * cost.running.weight_varies:
            raise ValueError(
                f"drifts need a plant that has steady states, but there is a function of time for "
                f"{' and '.join(varying)}."
            )
        direct = plant if sensing.drifts is None else plant.with_ports(sensing.drifts, None)
        D, start = np.hstack([plant.D(0.0), direct.D(0.0)]), self._equilibria.forced("a drift")
        search = Search(self._equilibria, plant, D, cost, start, [cost.W])
        return Term(lambda t: self._aim(search.states(t), 0.0), cost.W.varies or cost.R.varies)

    def of_set_points(self, noise: Array) -> Aim:
        """Return the aim for a unit change of each reading, whose noise has this intensity."""
        sensed, unit = self._sensing.sensed, np.eye(len(noise))
        weights = [self._cost.W] * (self._sensing.sensors is None and not self._cost.folded)
        rest = States(*(np.zeros((len(X), len(unit))) for X in self._equilibria.free))
        precision = np.diag(1 / noise.diagonal())
        search = Search(
            self._equilibria,
            sensed,
            self._direct,
            self._cost,
            rest,
            [*weights, lambda _: precision],
        )
        return self._aim(search.states(0.0, unit), unit)

    def _aim(self, states: States, wanted: Array | float) -> Aim:
        missed = self._equilibria.misses(states, self._sensing.sensed, self._direct, wanted)
        return Aim(states.X, states.U[: self._m], wanted + missed)

    @property
    def _direct(self) -> Array:
        """The feedthrough from the inputs and the drifts to the readings."""
        return np.hstack([self._sensing.sensed.D(0.0), self._sensing.drifting.D(0.0)[:, : self._q]])

    @functools.cached_property
    def _equilibria(self) -> Equilibria:
        loads = np.hstack([self._plant.B(0.0), self._sensing.drifting.B(0.0)[:, : self._q]])
        return Equilibria(self._plant, loads, self._m)
