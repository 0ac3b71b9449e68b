"""The stepwise engine: P = L D Lᵀ is carried over the horizon, one step after another."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.dense.solution import ProjectedSolution
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.stepwise import lowrank
from dolfinx_riccati.stepwise.step import FINEST, Stepper
from dolfinx_riccati.subspace import diagnosis, driver, measures, whole
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.interface import Evolution, Factored, Stored, Task
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support.arrays import EPS, Array, Indices
from dolfinx_riccati.support.errors import ConvergenceError

# The sum of the steps' errors also covers a gain that lies up to this far below ‖P‖ ‖B R⁻¹‖.
_COVERED_CANCELLATION = 10.0
# Each further march is this much finer. Two of them are compared at this many grid points.
_REFINEMENT, _COMPARED = 100.0, 33


def _on_grid(factors: list[Factored]) -> dict[str, Factored]:
    return {f"_{j}": P for j, P in enumerate(factors)}


@dataclasses.dataclass
class Stepped:
    """The solution as one factor for each grid point."""

    task: Task
    factors: list[Factored]
    error: Error
    costs_for_ever: bool = False
    march: Callable[[Task], Evolution] | None = dataclasses.field(default_factory=lambda: solve)

    def stored(self) -> Stored:
        """Return the factor of each grid point."""
        return Stored({"engine": "stepwise"}, _on_grid(self.factors))

    def at(self, s: float) -> Factored:
        """Return the core at the time to go s; between grid points, after a partial step."""
        index, rest = self.task.scheme.locate(s)
        if not rest:
            return self.factors[index]
        with blocks.temporary(Stepper(self.task)) as stepper:
            return stepper.step(self.factors[index], index, rest)

    def feedback(self, t: float, s: float) -> Factored:
        """Return F with u = −Fᵀ z. P is linear between grid points, which needs no solve."""
        plant, scheme = self.task.plant, self.task.scheme
        index, rest = scheme.locate(s)
        share, inputs = rest / scheme.tau, self.task.equation.inputs(t)
        B, gains = inputs.weighted(inputs.B), inputs.weighted(inputs.N)
        forward = inputs.weighted(inputs.input_linear.T)[0]
        gains = plant.A(t).mass_solve(gains) if self.task.equation.crossed else gains
        neighbours = self.factors[index : index + 2]
        for (basis, core), weight in zip(neighbours, (1 - share, share), strict=False):
            product = weight * core[:, :-1] @ basis.inner(B)
            gains, forward = gains + basis.combine(product[:-1]), forward + product[-1]
        return Factored(Basis(plant.space.M, gains), np.vstack([np.eye(B.shape[1]), forward]))

    def cancellation(self) -> float:
        """Return how far the smallest gain lies below ‖P‖ ‖B R⁻¹‖. Collective."""
        space, inputs = self.task.plant.space, self.task.equation.inputs(0.0)
        loads = inputs.weighted(inputs.B)
        bounds = _peak(self.factors) * self.task.plant.A(0.0).load_norms(loads)
        sizes = _norms(self.task, self.gains())
        return largest(space.comm, measures.ratio(bounds * (sizes > 0), sizes))

    def gains(self) -> list[Array]:
        """Return the gains at the grid points at which marches are compared. Collective."""
        scheme = self.task.scheme
        return [self.feedback(t, scheme.horizon - t).basis.columns for t in _compared_times(scheme)]


class DenseSteps(SubspaceSolution):
    """The same march in the whole space, with dense exponentials."""

    def __init__(
        self, task: Task, basis: Basis, projected: ProjectedSolution, error: Error
    ) -> None:
        super().__init__(task, basis, projected, error)
        self.march, self._interpolates = solve, True

    def stored(self) -> Stored:
        """Return the core at each grid point."""
        scheme = self.projected.schedule.scheme
        factors = [self.at(scheme.horizon * (i / scheme.steps)) for i in range(scheme.steps + 1)]
        header = super().stored().header | {"engine": "stepwise", "dense_steps": True}
        return Stored(header, _on_grid(factors))


def solve(task: Task) -> Evolution:
    """March over the horizon, in low-rank form or in the whole space. Collective."""
    return driver.sparse_or_dense(task, _solve_sparse, _solve_dense)


def restore(task: Task, stored: Stored, error: Error) -> Evolution:
    """Return the march that a file holds. Collective."""
    if stored.header["dense_steps"]:
        return DenseSteps.restored(task, stored, error)
    return Stepped(task, list(stored.factors.values()), error)


def _solve_sparse(task: Task) -> Stepped:
    """March in low-rank form.

    In a dissipative plant the errors of the steps add up. In another they may grow, and a gain
    may cancel, so the march is then repeated with smaller errors until two runs agree.
    """
    rtol, (result, expands) = task.settings.rtol, _march(task)
    error, finer = result.error, task
    if expands or result.cancellation() > _COVERED_CANCELLATION:
        error = Error(math.inf if expands else error.solution, math.inf)
        while error.worst > rtol and finer.settings.rtol > FINEST * task.scheme.steps:
            finer = finer.but(rtol=finer.settings.rtol / _REFINEMENT)
            coarse, (result, _) = result, _march(finer)
            error = _distance(result, coarse).join(Error(result.error.solution, 0.0))
    error = error.join(Error(0.0, EPS * result.cancellation()))
    error = Error(*(largest(task.plant.space.comm, part) for part in error))
    if not error.solution <= rtol:
        raise diagnosis.steps(task, error.solution)
    return dataclasses.replace(result, error=error)


def _solve_dense(task: Task) -> DenseSteps:
    """March in the whole space. Collective."""
    dense = whole.solve(task)
    return DenseSteps(task, dense.basis, dense.projected, dense.error)


def _march(task: Task) -> tuple[Stepped, bool]:
    dynamics, G, scheme = task.plant.A(0.0), task.cost.G, task.scheme
    with dynamics.basis() as basis:
        basis.span(dynamics.mass_solve(G.block))
    terminal = np.vstack([basis.inner(G.block), G.offset])
    factors = [Factored(basis, terminal @ terminal.T)]
    with blocks.temporary(Stepper(task)) as stepper, np.errstate(all="ignore"):
        for index in range(scheme.steps):
            try:
                factors.append(stepper.step(factors[-1], index, scheme.tau))
            except Blowup as blowup:
                raise ConvergenceError(f"{blowup} Try a shorter horizon, or more steps.") from None
            except diagnosis.Refusal as refusal:
                raise diagnosis.integral(task, refusal.error) from None
            task.settings.report((index + 1) / scheme.steps)
        expands = bool(largest(basis.comm, stepper.expands)) or stepper.hides_growth()
    error = stepper.error / _peak(factors) + stepper.integral_error + stepper.rounding
    return Stepped(task, factors, Error(error, error)), expands


def _peak(factors: list[Factored]) -> float:
    return max(lowrank.spectral_norm(core[:-1, :-1]) for _, core in factors) or 1.0


def _compared(steps: int) -> Indices:
    return np.unique(np.linspace(0, steps, _COMPARED).astype(int))


def _compared_times(scheme: Scheme) -> Array:
    return scheme.horizon * (1 - _compared(scheme.steps) / scheme.steps)


def _gain_distance(task: Task, first: list[Array], second: list[Array]) -> float:
    gaps = _norms(task, [K - L for K, L in zip(first, second, strict=True)])
    return measures.ratio(gaps, _norms(task, first))


def _norms(task: Task, gains: list[Array]) -> Array:
    """Return the largest L² norm of each input's gain."""
    space = task.plant.space
    squares = [np.sum(block * blocks.times(space.M, block), axis=0) for block in gains]
    return np.sqrt(np.abs(total(space.comm, squares)).max(axis=0))


def _distance(first: Stepped, second: Stepped) -> Error:
    distances = []
    for i in _compared(first.task.scheme.steps):
        P, Q = first.factors[i], second.factors[i]
        U, V = lowrank.joint_coordinates(P.basis.M, P.basis.columns, Q.basis.columns)
        difference = U @ P.core[:-1, :-1] @ U.T - V @ Q.core[:-1, :-1] @ V.T
        distances.append(lowrank.spectral_norm(difference))
    gain = _gain_distance(first.task, first.gains(), second.gains())
    return Error(max(distances) / _peak(first.factors), gain)
