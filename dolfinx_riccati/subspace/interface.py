"""What an engine is told, and what it gives back."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.dense.trajectory import Schedule
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.support.arrays import Array

MAX_BASIS = 1500
# The fraction of rtol to which polynomials stand in for a reference.
_REFERENCE_MARGIN = 0.01


@dataclass(frozen=True)
class Settings:
    """The accuracy wanted and the means allowed."""

    rtol: float
    options: SolverOptions = field(default_factory=SolverOptions)
    poles: tuple[float, ...] | None = None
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
        """Return the task, with the time scales of the plant and of the reference. Collective."""
        radius, reference = plant.dynamics().radius, None
        if scheme.method == "exact" and cost.r.varies:
            reference = cost.r.pieces(cost.horizon, _REFERENCE_MARGIN * settings.rtol)
        finest = 1 / radius if radius else scheme.horizon
        return cls(plant, cost, Schedule(scheme, finest, (), reference), settings)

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
