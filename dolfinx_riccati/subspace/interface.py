"""What an engine is told, and what it gives back."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.dense.trajectory import Schedule
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.model import known
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.support.arrays import Array

MAX_BASIS = 1500
#: The fraction of rtol to which polynomials stand in for references and other known data.
KNOWN_MARGIN = 0.01


@dataclass(frozen=True)
class Settings:
    """The accuracy wanted and the means allowed."""

    rtol: float
    options: SolverOptions = field(default_factory=SolverOptions)
    poles: tuple[complex, ...] | None = None
    max_basis: int = MAX_BASIS
    #: Told the fraction of the work that is done. Collective.
    report: Callable[[float], None] = lambda _: None
    #: Extended precision takes minutes and gigabytes on a larger basis.
    max_wide_basis: int = 500

    @property
    def names_linear_solves(self) -> bool:
        """Whether the user has chosen poles or a linear solver, which must then be used."""
        return self.poles is not None or bool(self.options.chosen())


@dataclass(frozen=True)
class Task:
    """A checked problem, and how it is to be solved."""

    plant: Plant
    cost: Cost
    schedule: Schedule
    settings: Settings

    @classmethod
    def of(cls, plant: Plant, cost: Cost, scheme: Scheme, settings: Settings) -> "Task":
        """Return the task, with the plant's time scale and the known data tabulated. Collective."""
        T, tolerance, breaks = scheme.horizon, KNOWN_MARGIN * settings.rtol, None
        drivers, exact = plant.drivers + cost.running.drivers, scheme.method == "exact"
        if drivers and (exact or cost.whole_state):
            breaks = known.breaks(plant.space, drivers, T, tolerance)
            plant, cost = (
                plant.tabulated(breaks),
                replace(cost, running=cost.running.tabulated(breaks)),
            )
        if exact and cost.r.varies:
            cost = replace(cost, r=cost.r.fitted(T, tolerance))
            breaks = np.union1d([0.0] if breaks is None else breaks, cost.r.pieces(T, 0.0).breaks)
        radius = plant.dynamics().radius
        schedule = Schedule(scheme, 1 / radius if radius else T, breaks=breaks if exact else None)
        return cls(plant, cost, schedule, settings)

    @property
    def crossed(self) -> bool:
        """Whether the cost has products of u with anything but u. Collective."""
        return self.plant.has_feedthrough or self.cost.running.crossed

    def about(self, state: Array) -> "Task":
        """Return the task for the deviation from a state. Collective."""
        return Task.of(self.plant.about(state), self.cost.about(state), self.scheme, self.settings)

    @property
    def scheme(self) -> Scheme:
        """The method in time."""
        return self.schedule.scheme

    def dynamics(self, width: int) -> AbstractContextManager[Dynamics]:
        """Return a context with the operations of a constant plant, for blocks about so wide."""
        return blocks.temporary(self.plant.dynamics(0.0, self.settings.options, width))

    def with_growth(self, rates: Array) -> "Task":
        """Return the task for a plant whose modes grow at these rates. Collective."""
        if math.isinf(self.scheme.horizon):
            return self
        growing = self.plant.space.comm.bcast(tuple(rates[rates * self.scheme.horizon > 1]))
        return replace(self, schedule=self.schedule._replace(growth_rates=growing))

    def but(self, **settings: Any) -> "Task":
        """Return the task with other settings."""
        return replace(self, settings=replace(self.settings, **settings))


class Factored(NamedTuple):
    """A matrix whose first k rows are coordinates in a basis; the last row is the constant's.

    As a core Y it stands for the cost-to-go zᵀ Y z with z = (Vᵀ M x̂, 1).
    """

    basis: Basis
    core: Array


class Evolution(Protocol):
    """A solved Riccati equation."""

    error: Error
    #: Whether cost goes on accruing over an infinite horizon.
    costs_for_ever: bool
    #: The engine's own way to solve another task, or None if a basis for P is all that it takes.
    march: Callable[[Task], "Evolution"] | None

    def at(self, s: float) -> Factored:
        """Return the core at the time to go s."""

    def feedback(self, t: float) -> Factored:
        """Return F with u = −Fᵀ z at the plant's time t."""

    def stored(self) -> "Stored":
        """Return what a file must hold to restore this solution."""


class Stored(NamedTuple):
    """A solution's part of a file: entries of the header, and factors by their names' suffixes."""

    header: dict[str, Any]
    factors: dict[str, Factored]


@dataclass(frozen=True)
class Result:
    """A solved problem, with all that is needed to evaluate or store it."""

    task: Task
    evolution: Evolution
    error_estimate: float
