"""Solve for a worst case, and find the least γ. Every function is collective.

The range of P does not depend on γ. So the search bisects on one projection, and grows its basis by
solves just above the least γ of that projection. docs/robust.md has the rules.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.dense import game
from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.dense.model import Model, mapped
from dolfinx_riccati.dense.solution import ProjectedSolution
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.worst_case import direct_gain
from dolfinx_riccati.subspace import driver
from dolfinx_riccati.subspace.diagnosis import Unbounded
from dolfinx_riccati.subspace.galerkin import MAX_EXTENDED, Galerkin
from dolfinx_riccati.subspace.interface import Start, Task
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

# The first basis is that of the plain problem to this tolerance.
_FIRST_RTOL = 1e-3
# The next is solved for at this multiple of the bracket's upper end, to this fraction of the
# search's rtol but no more tightly than this. It stands if the least γ is then within this factor.
_ABOVE, _SHARE, _TIGHTEST, _NEAR = 1.04, 0.01, 1e-11, 1.15
_MAX_ROUNDS = 20
# The brackets by which a failed solve is judged, one after the other.
_WIDTHS = (1e-4, 1e-7)
# A bracket is confirmed in extended precision on up to so many vectors, or in so many other units.
# So many wider ones are tried after it.
_SMALL, _DRAWS, _WIDENINGS = 30, 2, 6


class BelowLeast(ConvergenceError, ValueError):
    """No solution exists for a γ."""


class Bracket(NamedTuple):
    """There is no solution at `low` and there is one at `high`, on a basis."""

    low: float
    high: float
    columns: Array


def solve(task: Task) -> SubspaceSolution:
    """Solve at the task's γ, or say that it lies below the least."""
    gamma, failure = task.equation.gamma, None
    if gamma > direct_gain(task.equation):
        try:
            return driver.solve(task)
        except SolverError:
            raise
        except ConvergenceError as error:
            failure = error
    for width in _WIDTHS:
        try:
            low, high, columns = least(task, width)
        except ConvergenceError:
            if width == _WIDTHS[0]:
                raise
            break
        if gamma > high:
            with contextlib.suppress(Unbounded):
                return driver.solve(task.but(start=Start(columns, columns.shape[1])))
        elif gamma * (1 + width) < low or high > low * (1 + 2 * width):
            break
    between = f"the least γ, which lies between {low:.9g} and {high:.9g}"
    if gamma > high * (1 + _WIDTHS[0]) and failure is not None:
        raise ConvergenceError(f"gamma = {gamma:.9g} is above {between}, but: {failure}")
    if gamma > low:
        raise BelowLeast(f"gamma = {gamma:.9g} cannot be told from {between}. Use a larger one.")
    raise BelowLeast(
        f"gamma = {gamma:.9g} is below {between}. No feedback keeps the effect of the disturbances "
        "that small."
    )


def least(task: Task, rtol: float) -> Bracket:
    """Return a bracket of the least γ whose width is about rtol, unless rounding needs more."""
    floor, tolerance = direct_gain(task.equation), max(_SHARE * rtol, _TIGHTEST)
    plain = replace(task, equation=task.equation.undisturbed)
    solution = driver.solve(plain.but(rtol=_FIRST_RTOL))
    columns, extended, solved = _with_loads(task, solution), solution.projected.extended, math.inf
    guess, factor = _guess(task, solution), 2.0
    for _ in range(_MAX_ROUNDS):
        tests = _Tests(task, columns, extended, tolerance)
        low, high = game.bracket(tests.exists, guess, factor, floor)
        low, high = game.narrowed(tests.exists, low, high, rtol / 2)
        if not low:  # the disturbances do not reach the cost
            return Bracket(0.0, 0.0, columns)
        guess, factor = high, 1 + rtol / 2
        if solved <= _NEAR * low or columns.shape[1] == task.plant.A(0.0).size:
            can_extend = columns.shape[1] <= MAX_EXTENDED and task.schedule.stepping is None
            last = extended or not can_extend
            for room in np.geomspace(rtol / 4, 1.0, _WIDENINGS) if last else [rtol / 4]:
                wider = max(low / (1 + room), floor), high * (1 + room)
                if tests.confirm(wider[0] if wider[0] > floor else None, wider[1]):
                    return Bracket(*wider, columns)
            if last:
                raise ConvergenceError(
                    f"Rounding decides the least γ, which may be about {high:.1e}."
                )
            extended = True
            continue
        start, solved = Start(columns, columns.shape[1]), _ABOVE * high
        near = replace(task, equation=task.equation.with_gamma(solved))
        try:
            solution = driver.solve(near.but(rtol=tolerance, start=start))
            columns, extended = solution.basis.columns, extended or solution.projected.extended
        except Unbounded as failure:
            columns, extended, solved = failure.columns, extended or failure.extended, math.inf
    raise ConvergenceError(
        f"The least γ has not settled on {_MAX_ROUNDS} bases. On the last, of {columns.shape[1]} "
        f"vectors, it was about {high:.3g}."
    )


def _guess(task: Task, plain: SubspaceSolution) -> float:
    """Return √(‖Fᵀ P F‖ τ), for the lifetime τ of the plain loop's slowest mode."""
    T, m = task.cost.horizon, task.equation.controls
    (basis, core), law = plain.at(T), plain.feedback(0.0, T).core[:-1]
    loads = basis.inner(task.plant.B(0.0))
    rates = np.abs(np.linalg.eigvals(plain.projected.matrix - loads[:, :m] @ law.T))
    F, lifetime = task.equation.gamma * loads[:, m:], 1 / max(rates.min(initial=math.inf), 1 / T)
    guess = math.sqrt(np.linalg.norm(F.T @ core[:-1, :-1] @ F) * lifetime)
    return basis.comm.bcast(guess if 0 < guess < math.inf else 1.0)


def _with_loads(task: Task, solution: SubspaceSolution) -> Array:
    """Return the plain basis. For a cost on the whole state it must hold the loads' states too."""
    dynamics, F = task.plant.A(0.0), task.span(task.plant.B)
    with dynamics.basis(solution.basis.columns) as basis:
        if task.cost.whole_state:
            basis.span(dynamics.mass_solve(F))
    return basis.columns


class _Tests:
    """Tells for any γ whether the equation on one basis has a solution."""

    def __init__(self, task: Task, columns: Array, extended: bool, tolerance: float) -> None:
        self._task, self._extended, self._comm = task, extended, task.plant.space.comm
        self._model = Galerkin(task, task.plant.A(0.0).basis(columns)).exact_model(extended)
        steps = task.schedule.stepping
        steps = steps and steps._replace(tolerance=tolerance)
        self._schedule = task.schedule._replace(stepping=steps)

    def exists(self, gamma: float, model: Model | None = None) -> bool:
        """Return the answer of the first rank."""
        model, factors = model or self._model, self._task.equation.factors(gamma)
        B, D = (mapped(lambda X: X * factors, data) for data in (model.B, model.D))
        model, k = replace(model, B=B, D=D), model.size
        if self._schedule.stepping is None:
            problem = model.equation(0.0).on_states, model.start[:k, :k], self._task.cost.horizon
            return on_root(self._comm, lambda: game.has_solution(*problem))
        try:
            found = bool(ProjectedSolution(model, self._schedule, np.ones(k), False))
        except Blowup:
            found = False
        return self._comm.bcast(found)

    def confirm(self, low: float | None, high: float) -> bool:
        """Tell whether a bracket holds with other rounding errors."""
        k, exact = self._model.size, self._schedule.stepping is None
        precisions = [True] if exact and (self._extended or k <= _SMALL) else [False] * _DRAWS
        for seed, extended in enumerate(precisions):
            units = np.exp(np.random.default_rng(seed).uniform(-1, 1, k))
            other = self._model.in_units(units, extended)
            if not self.exists(high, other) or (low is not None and self.exists(low, other)):
                return False
        return True
