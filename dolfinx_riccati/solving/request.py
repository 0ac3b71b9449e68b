"""Check the arguments of `solve`, and run the engine that they call for."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.dense.fitting import Rough
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import long_run, private, together
from dolfinx_riccati.model.border import Border
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.equation import RiccatiEquation
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.stepwise import march
from dolfinx_riccati.subspace import diagnosis, driver, worst_case
from dolfinx_riccati.subspace.interface import Result, Settings, Start, Task, needs_interpolation
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.support.progress import Progress

_METHODS = ("exact", "lie", "strang")
_ENGINES = ("auto", "subspace", "stepwise")


class Guess(NamedTuple):
    """States from another mesh for a basis to begin with, as unknowns without any drifts."""

    states: Array


class Request(NamedTuple):
    """The arguments of `solve`, as the user gave them."""

    method: Any
    steps: Any
    rtol: Any
    shift: Any
    engine: Any
    petsc_options: Any
    petsc_options_prefix: Any
    progress: Any
    poles: Any
    max_basis: Any
    #: The result of the earlier solve.
    start: Result | Guess | None


def solve(equation: RiccatiEquation, given: Request) -> Result:
    """Solve a Riccati equation. Collective."""
    with _prepared(equation, given) as (task, stepwise):
        engine = driver if equation.signature is None else worst_case
        evolution = march.solve(task) if stepwise else engine.solve(task)
        if evolution.error.gain > task.settings.rtol:
            warnings.warn(diagnosis.inexact_gain(task, evolution.error.gain), stacklevel=3)
    return Result(task.but(start=None), evolution, evolution.error.reported(task.settings.rtol))


def least_gamma(equation: RiccatiEquation, given: Request) -> float:
    """Return the upper end of a bracket of the least γ. Collective."""
    with _prepared(equation, given) as (task, _):
        low, high, _ = worst_case.least(task, rtol := task.settings.rtol)
    if high > low * (1 + 2 * rtol):
        raise ConvergenceError(
            f"The least γ lies between {low:.9g} and {high:.9g}. Rounding errors keep it from "
            f"rtol = {rtol:.1e}."
        )
    return high


@contextlib.contextmanager
def _prepared(equation: RiccatiEquation, given: Request) -> Iterator[tuple[Task, bool]]:
    """Yield the task for checked arguments, and whether it is for the stepwise engine."""
    plant, cost, comm = equation.plant, equation.cost, private(equation.plant.space.comm)
    with together(comm):
        scheme = _scheme(cost.horizon, given.method, given.steps, given.shift)
        if equation.signature is not None and scheme.method != "exact":
            raise ValueError(
                f'method="{scheme.method}" does not take gamma, since a splitting can step over '
                'the time at which P escapes. Use method="exact".'
            )
        engine = checks.choice(given.engine, "engine", _ENGINES)
        if engine == "stepwise" and (obstacle := _against_stepwise(plant, cost, scheme)):
            raise ValueError(obstacle)
        report = Progress(comm, given.progress, "Riccati", together)
        options = SolverOptions.checked(given.petsc_options, given.petsc_options_prefix)
        limit = checks.count(given.max_basis, "max_basis")
        settings = Settings(
            checks.tolerance(given.rtol), options, _poles(given.poles), limit, report
        )
        earlier = given.start.space if isinstance(given.start, Result) else plant.space
        if earlier.unbordered is not plant.space.unbordered:
            raise ValueError("start must have been solved, or loaded, for the same System.")
        if earlier.unknowns != plant.space.unknowns:
            raise ValueError("start must have as many drifts as this filter.")
        if given.start is not None and engine == "stepwise":
            raise ValueError('start gives a basis, which engine="stepwise" does not use.')
    shared = {"horizon": cost.horizon, "steps": scheme.steps, "rtol": settings.rtol}
    shared["gamma"] = equation.gamma
    shared["start"] = 1 + (given.start is None)
    for name, value in shared.items():
        require_same(comm, np.log([min(value, 1e300)]), name)
    with long_run(comm), report:
        start = None if given.start is None else _start(given.start, plant)
        yield _task(equation, scheme, replace(settings, start=start), engine)


def _start(earlier: Result | Guess, plant: Plant) -> Start:
    if isinstance(earlier, Guess):
        with plant.A(0.0).basis() as basis:
            basis.span(Border(basis.comm, plant.space.drift_units).padded(earlier.states))
        return Start(basis.columns, basis.size)
    if isinstance(earlier.evolution, SubspaceSolution):
        start = earlier.evolution.start
    else:
        basis = earlier.evolution.at(earlier.task.cost.horizon).basis
        start = Start(basis.columns, basis.size)
    if earlier.space is plant.space:
        return start
    with plant.A(0.0).basis() as basis:  # the drifts have other units
        basis.span(start.columns[:, : start.before])
        before = basis.size
        basis.span(start.columns[:, start.before :])
    return Start(basis.columns, before)


def _task(
    equation: RiccatiEquation, scheme: Scheme, settings: Settings, engine: str
) -> tuple[Task, bool]:
    """Return the task, and whether it is for the stepwise engine, which takes data of any kind."""
    plant, cost = equation.plant, equation.cost
    if engine != "stepwise" and needs_interpolation(plant, cost, scheme):
        may_step = engine == "auto" and not _against_stepwise(plant, cost, scheme)
        if not (may_step and _ends_early(plant, cost)):
            try:
                return Task.varying(equation, scheme, settings), False
            except Rough:
                if not may_step:
                    raise
        engine = "stepwise"
    return Task.of(equation, scheme, settings), engine == "stepwise"


def _ends_early(plant: Plant, cost: Cost) -> bool:
    """Tell whether data are looked up in a list that ends before T. Steps need only the middles."""
    running, end = cost.running, math.nextafter(cost.horizon, 0.0)
    terms: Any = plant.A, plant.B, plant.C, plant.D, plant.f, running.Q, running.N, running.linear
    try:
        for term in filter(None, terms):
            term(end)
    except LookupError as error:
        warnings.warn(
            f"A function of time raises {error!r} at the end of the horizon, so the slower "
            'engine="stepwise" is used, which needs it only in the middle of each step.',
            stacklevel=7,
        )
        return True
    return False


def _against_stepwise(plant: Plant, cost: Cost, scheme: Scheme) -> str:
    """Return what keeps a problem from the stepwise engine, and what to use instead."""
    if scheme.method == "exact":
        return 'engine="stepwise" takes steps. Use method="strang" or "lie" with it.'
    if plant.implicit:
        return (
            'engine="stepwise" needs a constant, symmetric positive definite mass. Use '
            'engine="subspace".'
        )
    if cost.whole_state:
        return (
            'engine="stepwise" needs a solution of low rank. Use engine="subspace" with '
            f"{cost.words.whole_state}."
        )
    return ""


def _scheme(horizon: float, method: str, steps: int | None, shift: float) -> Scheme:
    shift = checks.number(shift, "shift")
    if checks.choice(method, "method", _METHODS) == "exact":
        if steps is not None or shift:
            name = "shift" if steps is None else "steps"
            raise ValueError(f'{name} belongs to method="lie" or "strang"; "exact" takes no steps.')
        return Scheme(horizon)
    if math.isinf(horizon):
        raise ValueError('An infinite horizon cannot be cut into steps. Use method="exact".')
    if steps is None:
        raise ValueError(f'method="{method}" needs steps, the number of time steps.')
    scheme = Scheme(horizon, method, checks.count(steps, "steps"), shift)
    if not abs(shift) * scheme.tau < 100:
        raise ValueError(f"shift = {shift} is too large for a step of {scheme.tau:g}.")
    return scheme


def _poles(poles: Sequence[complex] | None) -> tuple[complex, ...] | None:
    if poles is None:
        return None
    parts = (np.real(poles), np.imag(poles)) if np.iscomplexobj(poles) else (poles, 0.0)
    real, imag = np.broadcast_arrays(*(checks.array(part, "poles").ravel() for part in parts))
    if not np.size(parts[0]):
        raise ValueError("poles must hold at least one positive number.")
    for x, y in zip(real, imag, strict=True):
        checks.positive(x, "The real part of a pole" if y else "A pole")
    given = [complex(x, y) if y else float(x) for x, y in zip(real, imag, strict=True)]
    return tuple(p for p in given if p.imag >= 0 or p.conjugate() not in given)
