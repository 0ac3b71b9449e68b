"""Refine a mesh until the gains are those of the PDE. docs/meshes.md has the method."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem import indicators, meshes
from dolfinx_riccati.fem.kinds import Mesh, MeshTags
from dolfinx_riccati.fem.meshes import Tagged
from dolfinx_riccati.kalman import KalmanProblem
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import one_thread, phase, together
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.solving.levels import Gains
from dolfinx_riccati.solving.request import Guess
from dolfinx_riccati.study import MeshStudy, Unfinished
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.support.progress import Observer, Progress
from dolfinx_riccati.system import System

Build = Callable[..., RiccatiProblem | KalmanProblem]

# A solve has rtol = min(_SOLVE_SHARE × the expected error of its mesh, _LOOSEST).
_SOLVE_SHARE, _LOOSEST = 0.1, 1e-3
# Until an order has been observed, it is taken as the elements' degree + _ASSUMED_ORDER. If
# max_dofs forbids the second halving that would show it, it is taken as _FALLBACK_ORDER.
_ASSUMED_ORDER, _FALLBACK_ORDER = 0.8, 1.0
# The order at a re-entrant right angle, which a smooth error of a higher order can hide.
_CORNER_ORDER = 4 / 3
# An order above 2 counts only if it is observed from a change of the gains up to this.
_RESOLVED = 0.03
# An order below this fraction of the expected one may come from errors that cancel in the first
# change. The next mesh is then tried too, with at most a corner's order.
_CONFIRMED = 0.5
# The last mesh aims at this fraction of the tolerance.
_AIM = 0.85
# Cells are marked for a share of the error between these, and at least this fraction of them.
_SHARES, _LEAST_MARKED = (0.3, 0.75), 0.1
# The gains do not converge if their order over _WINDOW refinements is below _LEAST_ORDER.
_LEAST_ORDER, _WINDOW = 0.2, 6
# A change of the gains below this fraction of the tolerance may be that of the solves.
_NOISE = 0.25


def refine(
    build: Build,
    mesh: Mesh,
    tolerance: float,
    tags: MeshTags | Sequence[MeshTags] = (),
    max_dofs: int = 2_000_000,
    progress: Observer = None,
) -> MeshStudy:
    """Refine a mesh until the gains are within a tolerance of those of the PDE. Collective.

    Args:
        build: A function of a mesh and its tags that returns a `RiccatiProblem` or a
            `KalmanProblem`, with Lagrange or DG elements.
        mesh: The first mesh, of intervals, triangles or tetrahedra. It should be coarse: its edges
            are halved at least twice, or once if `max_dofs` allows no more.
        tolerance: The error allowed in each gain, relative to its largest norm. The norm is that
            of the mass: L² for heat and flows, and the energy for a structure.
        tags: Tags on its cells, facets, edges or vertices, which are carried to each mesh.
        max_dofs: The most unknowns to solve for.
        progress: True for a bar on a terminal, or a function of the fraction done.

    Raises:
        ConvergenceError: `max_dofs` is reached, or the gains do not converge. The error has the
            `study` so far, with its `solution` and `error_estimate`.

    Warns:
        UserWarning: The mesh is refined uniformly, as it must be with periodic sides.
    """
    first = meshes.checked(mesh, tags)
    with together(comm := first.comm):
        if not checks.is_function(build):
            raise TypeError(f"build must be a function of a mesh, not {type(build).__name__}.")
        tolerance = checks.positive(tolerance, "tolerance")
        limit = checks.count(max_dofs, "max_dofs")
        if tolerance >= 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance}.")
        report = Progress(comm, progress, "Refine", together)
    require_same(comm, np.log([tolerance, limit]), "tolerance or max_dofs")
    with report, one_thread():
        return _Refinement(build, tolerance, limit, report).run(first)


class _Level(NamedTuple):
    """The solved problem on one mesh."""

    domain: Tagged
    system: System
    solution: Solution | Estimator
    gains: Gains


def _error(change: float, order: float) -> float:
    """Return the error that is left on a mesh, from the change of the gains that its halving made.

    The errors on the two meshes may be parallel, or the finer one orthogonal to the change. This
    takes the geometric mean of both cases.
    """
    ratio = 2.0**order
    return change / math.sqrt((ratio - 1) * math.sqrt(ratio**2 - 1)) if ratio > 1 else math.inf


def _safe_error(change: float, order: float) -> float:
    """Return that error, or half of what a corner's order would leave if that is more."""
    return max(_error(change, order), _error(change, _CORNER_ORDER) / 2)


def _is_credible(change: float, order: float) -> bool:
    """Tell whether an order counts. Unresolved data enlarge δ₁, and so the order log₂(δ₁/δ₂)."""
    return order <= 2 or change <= _RESOLVED


class _Refinement:
    """The state of a study. Every method is collective."""

    def __init__(self, build: Build, tolerance: float, max_dofs: int, report: Progress) -> None:
        self._build, self._report = build, report
        self._tolerance, self._max_dofs = tolerance, max_dofs
        #: The rows of the table, and the level of the last.
        self._rows: list[tuple[int, float]] = []
        self._best: _Level
        #: For each mesh that has been adapted, the change of the gains that its halving makes.
        self._changes: list[float] = []
        self._uniform = ""

    def run(self, first: Tagged) -> MeshStudy:
        """Adapt a mesh until two halvings of it meet the tolerance."""
        if (coarse := self._solved(first, None)) is None:
            raise ValueError(f"The first mesh has more unknowns than max_dofs = {self._max_dofs}.")
        self._best, degree, observed = coarse, indicators.degree(coarse.gains.space), None
        if reason := indicators.obstacle(coarse.gains.space, first):
            warnings.warn(f"The mesh is refined uniformly, since {reason}.", stacklevel=3)
        self._uniform, fine, highest = reason, self._halved(coarse), degree + 1.0
        while fine is not None:
            self._changes.append(change := fine.gains.distance(coarse.gains))
            order = degree + _ASSUMED_ORDER if observed is None else max(observed, _LEAST_ORDER)
            self._record(fine, _error(change, order))
            finest, expected = None, _safe_error(change / 2**order, order)
            if self._uniform or (expected <= self._tolerance and _is_credible(change, order)):
                if (finest := self._halved(fine)) is None:
                    assumed = min(order, _FALLBACK_ORDER) if observed is None else order
                    self._record(fine, _error(change, assumed))
                    if _safe_error(change, assumed) <= self._tolerance:
                        return self._study()
                else:
                    last = finest.gains.distance(fine.gains)
                    observed = min(math.log2(change / last), highest) if change and last else 0.0
                    negligible = max(change, last) <= _NOISE * self._tolerance
                    if negligible and observed < _FALLBACK_ORDER:
                        self._record(finest, max(change, last))
                        return self._study()
                    self._record(finest, _error(last, observed))
                    expected = _safe_error(last, observed)
                    confirmed = self._uniform or observed >= _CONFIRMED * order
                    highest = degree + 1 if confirmed else _CORNER_ORDER
                    if expected <= self._tolerance and confirmed and _is_credible(change, observed):
                        return self._study()
            if len(self._changes) > _WINDOW and self._order(_WINDOW) < _LEAST_ORDER:
                break
            if self._uniform:
                coarse, fine = fine, finest
            elif (coarse := self._adapted(coarse, fine, expected, order)) is None:
                break
            else:
                fine = self._halved(coarse)
        self._give_up()

    def _solved(self, domain: Tagged, coarser: _Level | None) -> _Level | None:
        """Return the level of a mesh, unless it has too many unknowns."""
        with together(domain.comm):
            problem = self._build(domain.mesh, *domain.tags)
            if not isinstance(problem, RiccatiProblem | KalmanProblem):
                raise TypeError(
                    "build must return a RiccatiProblem or a KalmanProblem, not "
                    f"{type(problem).__name__}."
                )
        system, space = problem.system, inner(problem.system).bare.space
        if system.function_space is None or (coarser and system.dofs <= coarser.system.dofs):
            raise ValueError("build must make its system from forms, on the mesh that it is given.")
        if system.dofs > self._max_dofs:
            return None
        expected = max(self._tolerance, self._rows[-1][1] / 4 if self._rows else 0.0)
        start = None if coarser is None else Guess(coarser.gains.start_on(space))
        solution = problem.solve(rtol=min(_SOLVE_SHARE * expected, _LOOSEST), start=start)  # type: ignore[arg-type]
        system.free_solvers()
        result = inner(solution).result if isinstance(solution, Estimator) else inner(solution)
        return _Level(domain, system, solution, Gains(result, isinstance(solution, Estimator)))

    def _halved(self, level: _Level) -> _Level | None:
        """Return the level with every edge halved, unless it has too many unknowns."""
        if level.system.dofs * 2 ** (level.domain.mesh.topology.dim - 1) > self._max_dofs:
            return None
        with phase("Refine"):
            domain = meshes.refined(level.domain)
        return self._solved(domain, level)

    def _adapted(
        self, coarse: _Level, fine: _Level, expected: float, order: float
    ) -> _Level | None:
        """Refine the coarse mesh where the fine one has changed most, as far as that is needed."""
        with phase("Refine"):
            old, new, pole = coarse.gains, fine.gains, coarse.gains.rate
            duals = new.responses(pole)
            changes = duals - new.space.transfer(old.responses(pole), old.space)
            sizes = np.maximum(new.norms(duals), np.finfo(float).tiny)
            pairs = (
                (new.block / new.sizes, new.change(old) / new.sizes),
                (duals / sizes, changes / sizes),
            )
            values = indicators.indicators(coarse.domain, fine.domain, new.space, *pairs)
            # Halving the cells that hold a share s of the error removes s (1 − 2⁻ᵖ) of it.
            needed = (1 - _AIM * self._tolerance / expected) / (1 - 2**-order)
            share = float(np.clip(needed, *_SHARES))
            chosen = indicators.marked(fine.domain.comm, values, share, _LEAST_MARKED)
            domain = meshes.refined(coarse.domain, chosen)
        return self._solved(domain, coarse)

    def _record(self, level: _Level, error: float) -> None:
        """Add a row to the table or correct the last, unless an earlier mesh was finer."""
        if self._rows and level is self._best:
            self._rows.pop()
        if not self._rows or level.system.dofs > self._rows[-1][0] or error <= self._tolerance:
            self._rows = [row for row in self._rows if row[0] < level.system.dofs]
            self._rows, self._best = [*self._rows, (level.system.dofs, error)], level
        self._report(math.log(min(max(error, self._tolerance), 1.0), self._tolerance))

    def _order(self, steps: int) -> float:
        """Return the order in the size of the smallest cells, over the last so many refinements."""
        before, now = self._changes[-1 - steps], self._changes[-1]
        return math.log2(before / now) / steps if before and now else math.inf

    def _study(self) -> MeshStudy:
        (domain, system, solution, _), rows = self._best, self._rows
        dofs, errors = map(np.array, zip(*(rows or [(system.dofs, math.inf)]), strict=True))
        return MeshStudy(solution, system, domain.mesh, domain.tags, dofs, errors, self._uniform)

    def _give_up(self) -> NoReturn:
        study, steps = self._study(), min(len(self._changes) - 1, _WINDOW)
        if steps > 0 and (order := self._order(steps)) < _LEAST_ORDER:
            study.errors[-1] = math.inf
            raise Unfinished(
                f"The gains do not converge: over {steps} refinements, up to {study.dofs[-1]} "
                f"unknowns, the observed order is {order:.2f}, and they still change by "
                f"{self._changes[-1]:.1e} of their size. The PDE may have no gain in L², as with a "
                "point sensor at a point actuator. Try giving such ports a width.",
                study,
            )
        raise Unfinished(
            f"The next mesh would exceed max_dofs = {self._max_dofs}. With {study.dofs[-1]} "
            f"unknowns the error of the gains is about {study.error_estimate:.1e}, which does not "
            f"assure the tolerance {self._tolerance:.1e}. Try a larger max_dofs or degree.",
            study,
        )
