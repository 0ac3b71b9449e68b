"""The fast path: one Krylov basis V for the whole horizon, and P(s) = V Y(s) Vᵀ."""

import dataclasses
import itertools
import math

import numpy as np

from dolfinx_riccati.arrays import EPS, Array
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
from dolfinx_riccati.errors import ConvergenceError
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest, phase
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.solvers import mass_solve
from dolfinx_riccati.plant import Plant

# Each sweep enlarges the basis by at least this fraction, so that the change in the solution
# measures the error of the smaller basis and not just a pause in the convergence.
_MIN_GROWTH = 0.2
# Corrections below this fraction of rtol are deflated, if they are also minor in their sweep.
_DROP, _MINOR = 0.1, 1e-2
_PATIENCE = 6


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
    poles = Poles(pencil, scheme.horizon, goal.width, settings.poles)
    history = _History(settings)
    with Basis(pencil.M) as basis:
        project = Projector(plant, cost, basis)
        basis.span(mass_solve(pencil.M, goal.seeds, max(1e-4 * rtol, 1e-14)))
        if known is not None:
            basis.span(known)
        samples: list[Array] | None = None
        complete = False
        for cycle in itertools.count():
            history.check_size(basis.size)
            model, previous, trajectory = project(), samples, None
            try:
                if complete:  # only rounding is left, and a nudge shows how much
                    previous = integrate(_nudged(model), scheme, finest, reference).samples
                trajectory = integrate(model, scheme, finest, reference)
            except Blowup:  # a small basis may be unstable where the plant is not
                history.blowups += 1
                if complete or history.blowups > _PATIENCE:
                    raise
            samples = None if trajectory is None else trajectory.samples
            error = math.inf
            if samples and previous:
                error = largest(comm, goal.change(basis, model, samples, previous))
            if trajectory is not None and error <= rtol:
                return Projected(basis, model, trajectory, rtol, error)
            history.record(error, basis.size, complete)
            del trajectory, previous  # the maps are the largest dense data
            if cycle:
                poles.adapt(model.A)
            complete = not _grow(basis, goal, model, samples, comm.bcast(poles()), settings, error)
    raise AssertionError("unreachable")


def _grow(
    basis: Basis,
    goal: goals.Goal,
    model: Model,
    samples: list[Array] | None,
    poles: list[float],
    settings: Settings,
    error: float,
) -> bool:
    """Sweep through the poles on the goal's residuals. Returns whether the basis grew."""
    size = basis.size
    if not size or size == basis.M.getSize()[0]:
        return False
    # The corrections are about as large as the error, so late sweeps need few digits.
    tolerance = float(np.clip(1e-3 * settings.rtol / min(error, 1.0), 1e-13, 1e-4))
    corrections, residuals = goal.residuals(basis, model, samples)
    width = max(sum(rhs.shape[1] for _, rhs in residuals), 1)
    schedule = poles * math.ceil(max(_MIN_GROWTH * size / width, 3) / len(poles))
    swept = [growth.sweep(pencil, rhs, schedule, tolerance) for pencil, rhs in residuals]
    drop = _DROP * settings.rtol if samples else 0.0
    basis.extend(np.hstack([corrections, *swept]), drop, _MINOR)
    return basis.size > size


def _nudged(model: Model) -> Model:
    """Return the model with A changed by about one rounding error in each entry."""
    noise = np.random.default_rng(0).standard_normal(model.A.shape)
    return dataclasses.replace(model, A=model.A * (1 + EPS * noise))


class _History:
    """Reports progress, and gives up when the error stops falling or the basis is too large."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._best, self._stalled = settings, math.inf, 0
        self.blowups = 0

    def record(self, error: float, size: int, complete: bool) -> None:
        self._stalled = 0 if error < self._best / 2 or error > 1e-5 else self._stalled + 1
        self._best = min(self._best, error)
        if complete or self._stalled >= _PATIENCE:
            raise ConvergenceError(
                f"The error estimate stalled at {self._best:.1e}, above rtol = "
                f"{self._settings.rtol:.1e}, with {size} basis vectors: rounding errors dominate "
                "in so stiff or unstable a problem. Try a larger rtol or a shorter horizon."
            )
        self._settings.report(math.log(min(self._best, 1.0)) / math.log(self._settings.rtol))

    def check_size(self, size: int) -> None:
        if size > self._settings.max_basis:
            raise ConvergenceError(
                f"The basis reached its size limit, max_basis = {self._settings.max_basis}, with "
                f"the error estimate at {self._best:.1e}, above rtol = {self._settings.rtol:.1e}. "
                "Try a larger max_basis or rtol, or fewer outputs."
            )
