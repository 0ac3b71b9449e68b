"""The fast path: one Krylov basis V for the whole horizon, and P(s) = V Y(s) Vᵀ."""

import dataclasses
import math

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_riccati.arrays import EPS, Array, symmetric
from dolfinx_riccati.cost import Cost
from dolfinx_riccati.dense import piecewise
from dolfinx_riccati.dense.algebraic import Stationary
from dolfinx_riccati.dense.maps import Blowup
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.dense.trajectory import Exact, Splitting, Tracking, Trajectory
from dolfinx_riccati.engines import goals, growth
from dolfinx_riccati.engines.interface import Factored, Settings
from dolfinx_riccati.engines.poles import Poles
from dolfinx_riccati.engines.projection import Projector
from dolfinx_riccati.engines.stopping import Stopping
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import phase, total
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.solvers import mass_solve
from dolfinx_riccati.plant import Plant

# Each sweep enlarges the basis by at least this fraction, so that the change in the solution
# measures the error of the smaller basis and not just a pause in the convergence.
_MIN_GROWTH = 0.2
# Corrections below this fraction of rtol are deflated, if they are also minor in their sweep.
_DROP, _MINOR = 0.1, 1e-2


class Projected:
    """The solution on a basis, which is kept as the model and its maps."""

    def __init__(
        self, basis: Basis, model: Model, trajectory: Trajectory, rtol: float, error: float
    ) -> None:
        self.basis, self.model, self.trajectory = basis, model, trajectory
        self.error_estimate = error
        self._table: piecewise.OctaveTable | None = None
        if isinstance(trajectory, Exact | Tracking):
            B = model.B(0.0)
            self._table = piecewise.OctaveTable(
                lambda s: trajectory.at(s)[:, :-1] @ B, trajectory.horizon, rtol
            )

    def at(self, s: float) -> Factored:
        """Return the core at the time to go s."""
        return Factored(self.basis, self.trajectory.at(s))

    def feedback(self, t: float) -> Factored:
        """Return F with u = −R⁻¹ Fᵀ z at the plant's time t."""
        s = self.trajectory.horizon - t
        if self._table is not None:
            return Factored(self.basis, self._table(s))
        return Factored(self.basis, self.trajectory.at(s)[:, :-1] @ self.model.B(t))


def fitted_reference(cost: Cost, scheme: Scheme, rtol: float) -> piecewise.Piecewise | None:
    """Return the polynomials that stand for r(t) in the exact flow. Collective."""
    if scheme.method != "exact" or not cost.r.varies:
        return None
    return cost.r.pieces(cost.horizon, 0.01 * rtol)


@phase("Dense")
def integrate(
    model: Model, scheme: Scheme, finest: float, reference: piecewise.Piecewise | None
) -> Trajectory:
    """Solve the projected equation, with samples down to the time scale `finest`."""
    with np.errstate(all="ignore"):  # overflow raises Blowup
        if math.isinf(scheme.horizon):
            return Stationary(model)
        if scheme.method != "exact":
            return Splitting(model, scheme, finest)
        if reference is not None:
            return Tracking(model, scheme.horizon, finest, reference)
        return Exact(model, scheme.horizon, finest)


def solve(
    plant: Plant,
    cost: Cost,
    scheme: Scheme,
    settings: Settings,
    pencil: Pencil,
    goal: goals.Goal,
    known: Array | None = None,
) -> Projected:
    """Grow a basis until the goal changes by less than rtol. Collective.

    The basis starts from the goal's seeds and from `known` states.
    """
    comm, rtol = pencil.comm, settings.rtol
    finest = 1 / pencil.radius if pencil.radius else scheme.horizon
    reference = fitted_reference(cost, scheme, rtol)
    poles, stopping = Poles(pencil, scheme.horizon, settings.poles), Stopping(settings)
    with Basis(pencil.M) as basis:
        project = Projector(plant, cost, basis)
        basis.span(mass_solve(pencil.M, goal.seeds, max(1e-4 * rtol, 1e-14)))
        if known is not None:
            basis.span(known)
        start, complete, precise = basis.size, False, False
        samples: list[Array] = []
        while True:
            stopping.check_size(basis.size)
            model, previous = project(), [_padded(Y, basis.size) for Y in samples]
            if basis.size > start or complete:
                poles.adapt(model.A)
                precise = comm.bcast(precise or EPS * pencil.radius > rtol * poles.decay)
            if precise:
                previous, project = (
                    _separate_scales(basis, model, previous),
                    Projector(plant, cost, basis),
                )
                model = project(precise=True)
            try:
                if complete:  # only rounding is left, and a nudge shows how much
                    previous = integrate(_nudged(model), scheme, finest, reference).samples
                trajectory = integrate(model, scheme, finest, reference)
                samples = trajectory.samples
            except Blowup as blowup:
                stopping.tolerate(blowup, complete)
                samples = []
            iterate = goals.Iterate(basis, model, samples, precise, goals.peaks(samples))
            error, strict = _changes(goal, iterate, previous)
            if stopping.accept(error, strict, basis.size, complete):
                return Projected(basis, model, trajectory, rtol, error)
            # Once rtol is met, the strict measure steers the growth.
            expected = strict if error <= rtol else error
            complete = basis.size in (0, pencil.M.getSize()[0]) or not _grow(
                iterate, goal.residuals(iterate, error <= rtol), comm.bcast(poles()), rtol, expected
            )


def _padded(Y: Array, size: int) -> Array:
    """Return a core in a larger basis that starts with its own."""
    k, result = len(Y) - 1, np.zeros((size + 1, size + 1))
    result[:k, :k], result[-1, -1] = Y[:k, :k], Y[-1, -1]
    result[-1, :k] = result[:k, -1] = Y[-1, :k]
    return result


def _separate_scales(basis: Basis, model: Model, cores: list[Array]) -> list[Array]:
    """Turn the basis into Ritz vectors, and the cores with it.

    Slow and stiff modes then have entries of their own in the projected matrix, so the rounding
    of the large entries leaves the small ones alone.
    """
    U = basis.comm.bcast(np.linalg.eigh(symmetric(model.A))[1])
    basis.rotate(U)
    change = scipy.linalg.block_diag(U, 1.0)
    return [change.T @ Y @ change for Y in cores]


def _changes(
    goal: goals.Goal, iterate: goals.Iterate, previous: list[Array]
) -> tuple[float, float]:
    """Return the promised and the strict measure of the change since the previous basis."""
    if not (iterate.samples and previous):
        return math.inf, math.inf
    differences = [Y - Z for Y, Z in zip(iterate.samples, previous, strict=True)]
    measures = [goal.change(iterate, differences, strict) for strict in (False, True)]
    error, strict = total(iterate.basis.comm, np.nan_to_num(measures, nan=math.inf), MPI.MAX)
    return float(error), float(strict)


def _grow(
    iterate: goals.Iterate,
    residuals: goals.Residuals,
    poles: list[float],
    rtol: float,
    error: float,
) -> bool:
    """Sweep through the poles on the residuals. Returns whether the basis grew."""
    basis, size, (corrections, groups) = iterate.basis, iterate.basis.size, residuals
    # The corrections are about as large as the error, so late sweeps need few digits.
    tolerance = float(np.clip(0.03 * rtol / min(error, 1.0), 1e-13, 1e-4))
    width = max(sum(rhs.shape[1] for _, rhs in groups), 1)
    schedule = poles * math.ceil(max(_MIN_GROWTH * size / width, 3) / len(poles))
    drop = _DROP * rtol if iterate.samples else 0.0
    swept = [growth.sweep(pencil, rhs, schedule, tolerance, drop, _MINOR) for pencil, rhs in groups]
    basis.extend(np.hstack([corrections, *swept]), drop, _MINOR)
    return basis.size > size


def _nudged(model: Model) -> Model:
    """Return the model with A changed by about one rounding error in each entry."""
    noise = np.random.default_rng(0).standard_normal(model.A.shape)
    return dataclasses.replace(model, A=model.A * (1 + EPS * noise))
