"""Evidence that no unstable mode is lost. docs/stability.md has the arguments.

A residual says nothing of a mode that the cost barely sees, until it has grown. So the modes that
grow are put into the basis beforehand, and the loop of an infinite horizon is examined afterwards.
Every function is collective.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.model import inverse_root
from dolfinx_riccati.dense.wide import rounded
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model import dissipation
from dolfinx_riccati.model.closed import Closed
from dolfinx_riccati.model.dissipation import Balance
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import decay, hautus, search
from dolfinx_riccati.subspace.hautus import Modes
from dolfinx_riccati.subspace.inputs import Inputs
from dolfinx_riccati.subspace.interface import Task, some_times
from dolfinx_riccati.subspace.poles import Poles
from dolfinx_riccati.subspace.projected import Projected
from dolfinx_riccati.subspace.projection import Projector, projected
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

# The true error of a gain is at most so many times its estimate; `make stress` checks that.
_UNDERESTIMATE = 10.0
# The inertia gives the least eigenvalue from above, and within this factor.
_OVERESTIMATE = 2.0
# The test by decay may take `max_basis` steps, and at least so many. A passive plant needs no
# such test, and gets only so many.
_LEAST_STEPS, _BRIEF = 1000, 100
# Its poles lie at least this factor apart: closer ones damp less for each solve.
_POLE_RATIO = 30.0
# With less than this share of the weight on u, cross terms can hide a growing mode from the cost.
_SMALL_SHARE = 0.01
# The responses of a feedback enter every solve of that test.
_TOLERANCE = 1e-12


class Unstable(NamedTuple):
    """States that a basis must hold for the unstable modes, and the modes' growth rates."""

    states: Array
    rates: Array
    #: What the energy shows of the open loop.
    balance: Balance


def growing_modes(task: Task, dynamics: Dynamics) -> Unstable:
    """Return the `frozen_modes` of a plant, at a few times if it varies."""
    found = [frozen_modes(task, dynamics, task.frozen_at)]
    for t in [] if task.table is None else some_times(task.table, task.plant):
        if t != task.frozen_at:
            with task.dynamics(dynamics.width, t) as other:
                found.append(frozen_modes(task, other, t))
    states, rates, balances = zip(*found, strict=True)
    return Unstable(np.hstack(states), np.hstack(rates), balances[0])


def frozen_modes(task: Task, dynamics: Dynamics, t: float) -> Unstable:
    """Return the modes that grow within the horizon, for the plant as it is at its time t.

    For an infinite horizon, raises ConvergenceError if one of them fails the Hautus test.
    """
    finite, rate = (
        math.isfinite(task.cost.horizon),
        search.slowest_rate(dynamics, task.cost.horizon),
    )
    balance = Balance(0) if task.plant.passive else dynamics.balance(max(rate, 0.0))
    nothing = Unstable(dynamics.noise(0), np.zeros(0), balance)
    if finite and _share(task, t) < _SMALL_SHARE:
        inputs = Inputs.at(task, t)
        uncrossed = Closed(dynamics, inputs.weighted(inputs.B), inputs.N, _TOLERANCE)
        return _by_decay(task, uncrossed, rate, nothing)
    if not balance.growing and (finite or (balance.damped and balance.margin)):
        return nothing
    try:
        states, rates, count = _by_search(task, dynamics)
    except search.Unsettled:
        if not (balance.growing or balance.margin):  # a passive plant with undamped modes
            raise
        return nothing._replace(balance=dissipation.UNKNOWN)  # the test by decay must find them
    found = nothing._replace(states=states, rates=rates)
    if not finite or (dynamics.symmetric and count >= balance.growing):
        return found
    return _by_decay(task, dynamics, rate, found)


def _by_search(task: Task, dynamics: Dynamics) -> tuple[Array, Array, int]:
    """Return the states and rates of the modes near the real axis that count, and their number."""
    cost, nothing = task.cost, (dynamics.noise(0), np.zeros(0))
    if not len((first := search.unstable_modes(task, dynamics, 1)).T):
        return *nothing, 0
    direct = adjoint = search.all_copies(task, dynamics, first.T)
    if not dynamics.symmetric:
        if not cost.whole_state:  # from here on only the adjoint's factorisations are used
            dynamics.destroy()
        adjoint = search.all_copies(task, dynamics.adjoint, first.T)
    if math.isinf(cost.horizon):
        hautus.require_reached(task, dynamics, adjoint)
        hautus.require_seen(task, dynamics, direct)
    elif not _is_seen(task, dynamics, direct):
        return *nothing, len(direct.T)
    both = cost.whole_state and not dynamics.symmetric
    states = np.hstack([adjoint.X.columns, *[direct.X.columns] * both])
    return states, np.linalg.eigvals(direct.T).real, len(direct.T)


def _by_decay(task: Task, dynamics: Dynamics, rate: float, known: Unstable) -> Unstable:
    """Add the modes of a finite horizon that the search has missed, such as fast oscillations."""
    poles, steps = _poles(task, dynamics, None), max(task.settings.max_basis, _LEAST_STEPS)
    locked = known.states[:, : len(known.rates)]
    adjoint, bound = decay.lasting_modes(
        dynamics.adjoint, poles, rate, locked, steps, task.settings.report
    )
    if bound > decay.CHANCE:
        warnings.warn(
            f"It could not be shown that the basis holds every mode that grows faster than "
            f"{rate:.3g}: {_undecayed(bound, steps)} If such a mode is barely seen by the cost, "
            f"the solution lacks it. {_REMEDY}",
            stacklevel=2,
        )
    if adjoint.size == locked.shape[1]:
        return known
    direct = decay.lasting_modes(dynamics, poles, rate, locked[:, :0], steps, task.settings.report)
    modes = search.confirmed(dynamics, direct.modes, rate)
    if not _is_seen(task, dynamics, modes):
        return known
    states = np.hstack([known.states, adjoint.columns, *[modes.X.columns] * task.cost.whole_state])
    return known._replace(states=states, rates=np.r_[known.rates, np.linalg.eigvals(modes.T).real])


def _is_seen(task: Task, dynamics: Dynamics, modes: Modes) -> bool:
    """Tell whether some modes enter P at all within a finite horizon."""
    if task.table is not None:
        return True
    if not isinstance(dynamics, Closed):
        return bool(
            np.abs(hautus.sight(task, dynamics, modes.X)).max(initial=0) >= hautus.CANCELLED
        )
    model, k = Projector(task, modes.X)(), modes.X.size
    # The cost without cross terms is the difference of two squares.
    Q, terms = rounded(model.equation(0.0).Q)[:k, :k], model.C.T @ model.W @ model.C + model.Q
    seen = np.linalg.norm(Q) > hautus.CANCELLED * np.linalg.norm(terms)
    return bool(largest(dynamics.comm, seen or rounded(model.start)[:k, :k].any()))


def unstable_loop(
    task: Task, dynamics: Dynamics, solution: Projected, balance: Balance
) -> Modes | None:
    """Return the adjoint's modes that a constant feedback leaves unstable, or None if it is stable.

    Raises ConvergenceError if there is no evidence either way.
    """
    plant, share, (basis, law) = task.plant, _share(task, 0.0), solution.feedback(0.0, math.inf)
    if plant.passive and not plant.inputs:
        return None
    A, inputs = projected(dynamics, basis), Inputs.at(task, 0.0)
    root = inverse_root(inputs.R)
    loads, gains = inputs.B @ root, law[:-1] @ inputs.R @ root
    # Kalman's inequality: the loop of the exact gain K survives any δK with ‖δK‖ ‖B‖ < margin.
    reach = np.maximum(dynamics.load_norms(loads), np.linalg.norm(basis.inner(loads), axis=0))
    error = _UNDERESTIMATE * max(solution.error.worst, EPS) * np.linalg.norm(gains)
    margin = min(balance.margin / _OVERESTIMATE, np.abs(np.linalg.eigvals(A)).min(initial=math.inf))
    if dynamics.comm.bcast(error * np.linalg.norm(reach) < math.sqrt(share) * margin):
        return None
    passive = share > 0 and not balance.growing
    steps = _BRIEF if passive else max(task.settings.max_basis, _LEAST_STEPS)
    K = dynamics.mass.times(basis.combine(law[:-1]))
    loop = Closed(dynamics.adjoint, K, inputs.B, _TOLERANCE)
    found, bound = decay.lasting_modes(
        loop, _poles(task, dynamics, A), 0.0, K[:, :0], steps, task.settings.report
    )
    if len((modes := search.confirmed(loop, found)).T):
        return modes
    if bound > decay.CHANCE and not passive:
        raise ConvergenceError(
            f"The closed loop could not be shown to be stable: {_undecayed(bound, steps)} {_REMEDY}"
        )
    return None


def unstable_loop_error(modes: Modes) -> ConvergenceError:
    """Return the refusal of a loop that stays unstable although the basis holds these modes."""
    value = max(np.linalg.eigvals(modes.T), key=lambda value: value.real)
    return ConvergenceError(
        f"No stabilising solution was found: the closed loop keeps the eigenvalue {value:.4g}. "
        "Try a smaller rtol, or a finite horizon."
    )


_REMEDY = (
    "Try a larger max_basis, which allows more steps, or a mass in whose norm the plant does not "
    "grow, as `System.second_order` makes it."
)


def _undecayed(bound: float, steps: int) -> str:
    return (
        f"after {steps} steps from a random state, the bound on its part along such a mode was "
        f"{bound:.0e}, above {decay.CHANCE:.0e}."
    )


def _share(task: Task, t: float) -> float:
    """Return an η with cost ≥ η uᵀ R u for all x, where R is the whole weight on u."""
    if not task.crossed or not largest(task.plant.space.comm, (inputs := Inputs.at(task, t)).N):
        return 1.0
    if task.cost.signed:
        return 0.0
    least = scipy.linalg.eigvalsh(task.cost.R(t), inputs.R)[0]
    return task.plant.space.comm.bcast(max(float(least), 0.0))


def _poles(task: Task, dynamics: Dynamics, A: Array | None) -> list[float]:
    """Return real poles across the spectrum, among those that a basis with this A has used."""
    poles = Poles(dynamics, task.cost.horizon, None)
    if A is not None and len(A):
        poles.adapt(A)
    grid = poles()
    chosen = grid[:1]
    for pole in grid:
        if pole >= _POLE_RATIO * chosen[-1]:
            chosen.append(pole)
    return dynamics.comm.bcast(chosen)
