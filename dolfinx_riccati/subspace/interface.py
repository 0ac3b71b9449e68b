"""The input of an engine, `Task`, and its output, `Evolution`."""

import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.dense.trajectory import Schedule, Stepping
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.model import known, tabulation
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.equation import RiccatiEquation
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Term, constant
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.support.arrays import Array

MAX_BASIS = 1500
#: The fraction of rtol to which polynomials stand in for references and other known data.
KNOWN_MARGIN = 0.01
#: With more breaks than this, known data are treated as a table of samples.
MANY_BREAKS = 16
#: The fractions of rtol for the interpolation of matrices that vary, and for each time step.
INTERPOLATION_MARGIN, STEP_MARGIN = 1e-3, 0.15
# For a plant that varies: the number of times at which it is frozen and examined, of equally spaced
# samples of its solution, and at most of samples at interpolation nodes and at breaks.
_FROZEN_TIMES, _EQUAL_MARKS, _MAX_MARKS = 6, 16, 64


class Start(NamedTuple):
    """A warm start, from an earlier solve on the same plant."""

    #: Its basis, and how many of those vectors it had before its last sweep.
    columns: Array
    before: int


@dataclass(frozen=True)
class Settings:
    """The accuracy wanted and the means allowed."""

    rtol: float
    options: SolverOptions = field(default_factory=SolverOptions)
    poles: tuple[complex, ...] | None = None
    max_basis: int = MAX_BASIS
    #: Told the fraction of the work that is done. Collective.
    report: Callable[[float], None] = lambda _: None
    start: Start | None = None

    @property
    def names_linear_solves(self) -> bool:
        """Whether the user has chosen poles or a linear solver, which must then be used."""
        return self.poles is not None or bool(self.options.chosen())


@dataclass(frozen=True)
class Task:
    """A checked problem, and how it is to be solved."""

    equation: RiccatiEquation
    schedule: Schedule
    settings: Settings
    #: For the subspace engine with matrices that vary, the interpolation of all data in time.
    interpolation: EmpiricalInterpolation | None = None
    #: The plant's time at which it is frozen for the linear solves.
    frozen_at: float = 0.0

    @classmethod
    def of(cls, equation: RiccatiEquation, scheme: Scheme, settings: Settings) -> "Task":
        """Return the task, with the plant's time scale and the known data tabulated. Collective."""
        plant, cost = equation.plant, equation.cost
        T, tolerance, breaks = scheme.horizon, KNOWN_MARGIN * settings.rtol, None
        drivers, exact = plant.drivers + cost.running.drivers, scheme.method == "exact"
        if drivers and (exact or cost.whole_state):
            breaks = known.breaks(plant.space, drivers, T, tolerance)
            plant = plant.tabulated(breaks)
            cost = replace(cost, running=cost.running.tabulated(breaks))
        if exact and cost.r.varies:
            cost = replace(cost, r=cost.r.fitted(T, tolerance))
            breaks = np.union1d([0.0] if breaks is None else breaks, cost.r.pieces(T, 0.0).breaks)
        radius = plant.A(0.0).radius
        schedule = Schedule(scheme, 1 / radius if radius else T, breaks=breaks if exact else None)
        if exact and breaks is not None and len(breaks) > MANY_BREAKS:
            running = cost.running
            fields = plant.f, plant.offset, running.linear, running.input_linear, running.constant
            pieces = [term.pieces for term in fields if isinstance(term, known.Tabulated)]
            pieces += [cost.r.pieces(T, 0.0)] if cost.r.varies else []
            signals = known.signals(pieces, breaks, tolerance / 10)
            schedule = schedule._replace(signals=plant.space.comm.bcast(signals))
        return cls(replace(equation, plant=plant, cost=cost), schedule, settings)

    @classmethod
    def varying(
        cls,
        equation: RiccatiEquation,
        scheme: Scheme,
        settings: Settings,
        interpolation: EmpiricalInterpolation | None = None,
    ) -> "Task":
        """Return the task of the subspace engine for matrices that vary. Collective."""
        plant, cost, T = equation.plant, equation.cost, scheme.horizon
        tolerance = INTERPOLATION_MARGIN * settings.rtol
        if interpolation is None:
            interpolation = tabulation.tabulate(
                plant, cost, tolerance, settings.options, scheme, report=settings.report
            )
        plant, cost = tabulation.kept(plant, cost, interpolation)
        radii = {t: plant.A(t).radius for t in some_times(interpolation, plant)}
        radius, frozen_at = max(radii.values()), max(radii, key=radii.__getitem__)
        schedule, breaks = Schedule(scheme, 1 / radius if radius else T), interpolation.breaks
        if scheme.method == "exact":
            R, W, r = (signal.fitted(T, tolerance) for signal in (cost.R, cost.W, cost.r))
            own = [signal.pieces(T, 0.0).breaks for signal in (R, W, r) if signal.varies]
            cost, breaks = replace(cost, R=R, W=W, r=r), np.unique(np.hstack([breaks, *own]))
            stepping = Stepping(STEP_MARGIN * settings.rtol)
            schedule = schedule._replace(breaks=breaks, stepping=stepping)
        schedule = schedule._replace(marks=_marks(interpolation, breaks))
        equation = replace(equation, plant=plant, cost=cost)
        return cls(equation, schedule, settings, interpolation, frozen_at)

    @property
    def plant(self) -> Plant:
        """That of the equation."""
        return self.equation.plant

    @property
    def cost(self) -> Cost:
        """That of the equation."""
        return self.equation.cost

    def about(self, state: Array) -> "Task":
        """Return the task for the deviation from a state. Collective."""
        moved = replace(self.equation, plant=self.plant.about(state), cost=self.cost.about(state))
        if self.interpolation is not None:
            return replace(self, equation=moved)
        return Task.of(moved, self.scheme, self.settings)

    def span(self, term: Term[Any]) -> Array:
        """Return columns that span the values of a block. Collective."""
        if self.interpolation is None or not term.varies:
            return term.span()
        return np.hstack([rounded(term(t)) for t in self.interpolation.times])

    @property
    def scheme(self) -> Scheme:
        """The method in time."""
        return self.schedule.scheme

    def dynamics(self, width: int, t: float | None = None) -> AbstractContextManager[Dynamics]:
        """Return a context with the operations of the frozen plant, for blocks about so wide."""
        t = self.frozen_at if t is None else t
        return blocks.temporary(self.plant.A(t).with_solvers(self.settings.options, width))

    def on(self, dynamics: Dynamics) -> "Task":
        """Return the task with another operator for the same constant A."""
        plant = replace(self.plant, A=constant(dynamics))
        return replace(self, equation=replace(self.equation, plant=plant))

    def with_growth(self, rates: Array) -> "Task":
        """Return the task for a plant whose modes grow at these rates. Collective."""
        if math.isinf(self.scheme.horizon):
            return self
        growing = self.plant.space.comm.bcast(tuple(rates[rates * self.scheme.horizon > 1]))
        return replace(self, schedule=self.schedule._replace(growth_rates=growing))

    def but(self, **settings: Any) -> "Task":
        """Return the task with other settings."""
        return replace(self, settings=replace(self.settings, **settings))


def needs_interpolation(plant: Plant, cost: Cost, scheme: Scheme) -> bool:
    """Tell whether data must be interpolated. For a splitting, only if the range of P moves."""
    if scheme.method == "exact":
        return bool(plant.varying() or cost.varying())
    moving = plant.C, cost.running.N, *[plant.B] * cost.whole_state
    return plant.A.varies or any(term.varies for term in moving) or cost.running.weight_varies


def some_times(interpolation: EmpiricalInterpolation, plant: Plant) -> list[float]:
    """Return a few interpolation nodes, at which the plant's matrix differs. Collective."""
    if not plant.A.varies:
        return interpolation.times[:1]
    spread = _spread(sorted(interpolation.times), _FROZEN_TIMES)
    return sorted({*spread, *interpolation.times[: _FROZEN_TIMES // 2]})


def _marks(interpolation: EmpiricalInterpolation, breaks: Array) -> tuple[float, ...]:
    """Return times to go for the samples: equally spaced ones, the nodes, and the breaks."""
    T = float(breaks[-1])
    equal = np.linspace(0, T, _EQUAL_MARKS + 1).tolist()
    own = (_spread(sorted(times), _MAX_MARKS) for times in (interpolation.times, breaks.tolist()))
    return tuple(T - t for t in itertools.chain(equal, *own))


def _spread(times: list[float], most: int) -> list[float]:
    return times[:: math.ceil(len(times) / most)]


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

    def feedback(self, t: float, s: float) -> Factored:
        """Return F with u = −Fᵀ z at the plant's time t, which is the time to go s.

        Both are given because T − (T − s) loses the digits of a small s, and likewise for t.
        """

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

    @property
    def space(self) -> Space:
        """That of the plant."""
        return self.task.plant.space
