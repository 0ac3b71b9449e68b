"""Check and assemble the weights, references and targets that a user gives for a cost."""

import math
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble, Matrix, to_extended
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.linalg.precise import extended_inner, extended_times
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.linalg.solvers import definite_solve, definiteness
from dolfinx_riccati.model.cost import Cost, RunningCost, weight_scale
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Quadratic, Space
from dolfinx_riccati.model.steady import steady_input
from dolfinx_riccati.model.terms import Driver, Signal, Term, constant, derived
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, symmetric

#: A weight counts as semidefinite down to this fraction of its norm below zero.
SEMIDEFINITE = 1e-9
# So many steps of conjugate gradients look for a negative direction.
_SEARCH_STEPS = 100


class CostArguments(NamedTuple):
    """The arguments of `RiccatiProblem`, with weights and references as numbers or functions."""

    horizon: Any
    terminal: Any
    control_weight: Any
    output_weight: Any
    reference: Any
    state_weight: Any
    terminal_weight: Any
    cross_weight: Any
    target: Any
    control_target: Any = None


def make_cost(plant: Plant, given: CostArguments) -> Cost:
    """Return the cost on the unknowns. Collective."""
    space = plant.space
    with together(space.comm):
        horizon = checks.positive(given.horizon, "horizon", infinite=True)
    end, target = horizon if math.isfinite(horizon) else 0.0, _target(space, given)
    with space.at_time(end):
        G = space.functionals([] if given.terminal is None else given.terminal, "terminal")
        last = None
        if given.terminal_weight is not None:
            matrix = space.matrix(given.terminal_weight, "terminal_weight")
            last = checked_weight(space, constant(matrix), "terminal_weight").latest
    final = last and Quadratic(last.reduced, *_about_target(space, last.full, target, end)[:2])
    (R, W, r), rows = _signals(plant, given), space.reduce_rows(G, end, "terminal")
    signed, targeted = given.cross_weight is not None, given.target is not None
    cost = Cost(horizon, R, W, r, rows, _running(plant, given, target), final, signed, targeted)
    _require_fitting_data(plant, cost)
    if cost.signed:
        cost = replace(cost, input_share=_require_semidefinite(plant, cost))
    if _has_direct_terms(plant):
        _require_weighted_inputs(plant, cost)
    if given.control_target is not None:
        cost = _about_input(cost, _control_target(plant, cost, given.control_target))
        _require_fitting_data(plant, cost)
    return cost


def _control_target(plant: Plant, cost: Cost, value: Any) -> Term[Array]:
    """Return u_d as a column."""
    comm = plant.space.comm
    if len(set(comm.allgather(isinstance(value, str)))) > 1:
        raise ValueError("control_target must be the same on every rank.")
    if isinstance(value, str):
        with together(comm):
            if value != "steady":
                raise ValueError(f'control_target must be numbers or "steady", not {value!r}.')
        return steady_input(plant, cost)
    signal = Signal.values(comm, value, plant.inputs, "control_target")
    return Term(lambda t: signal(t)[:, None], signal.varies)


def _about_input(cost: Cost, target: Term[Array]) -> Cost:
    """Return the cost with (u − u_d)ᵀ R (u − u_d) in the place of uᵀ R u."""
    running = cost.running
    pull = Term(lambda t: to_extended(cost.R(t)) @ target(t), target.varies or cost.R.varies)
    linear = derived(lambda t: running.input_linear(t) - pull(t), running.input_linear, pull)
    level = derived(lambda t: running.constant(t) + target(t).T @ pull(t), running.constant, pull)
    drivers = running.drivers + (Driver("control_target", pull),) * pull.varies
    return replace(
        cost, running=replace(running, input_linear=linear, constant=level, drivers=drivers)
    )


def _has_direct_terms(plant: Plant) -> bool:
    """Tell whether outputs or states follow u without delay, so that their weights weigh u too."""
    return plant.has_feedthrough or bool(largest(plant.space.comm, plant.space.input_lifts))


def _signals(plant: Plant, given: CostArguments) -> tuple[Signal, Signal, Signal]:
    comm, m, p, r = plant.space.comm, plant.inputs, plant.outputs, given.reference
    if r is not None and not p:
        raise ValueError("reference needs an output to track, and the system has none.")
    R = Signal.weight(comm, given.control_weight, m, "control_weight", not _has_direct_terms(plant))
    W = Signal.weight(comm, given.output_weight, p, "output_weight", definite=False)
    return R, W, Signal.values(comm, 0.0 if r is None else r, p, "reference")


def _target(space: Space, given: CostArguments) -> Term[Array]:
    if given.target is None:
        return constant(np.zeros((space.owned, 1)))
    target = space.field(given.target, "target")
    if given.state_weight is None and given.terminal_weight is None:
        raise ValueError("target needs a state_weight or a terminal_weight to be compared in.")
    return target


class Weight(NamedTuple):
    """A semidefinite matrix on all coefficients, and on the unknowns."""

    full: PETSc.Mat
    reduced: PETSc.Mat


def checked_weight(space: Space, matrices: Term[PETSc.Mat], name: str) -> Term[Weight]:
    """Return a weight, which is searched for a negative direction at t = 0. Collective."""

    def check(matrix: PETSc.Mat) -> Weight:
        if not blocks.is_symmetric(matrix):
            raise ValueError(
                f"{name} is not symmetric; it must be symmetric positive semidefinite."
            )
        if space.massless is not None:
            space.massless.latest.require_untouched(blocks.times(matrix, space.noise()), name)
        return Weight(matrix, space.reduce_matrix(matrix))

    if _is_indefinite((weight := matrices.map(check)).latest.reduced, space.M):
        raise ValueError(f"{name} must be symmetric positive semidefinite.")
    return weight


def _is_indefinite(Q: PETSc.Mat, M: PETSc.Mat) -> bool:
    """Look for a negative direction. The engine checks the directions that it uses again."""
    if not weight_scale(Products(Q), M):
        return bool(Q.norm())
    with blocks.temporary(_regularised(Q, M)) as shifted:
        return definiteness(shifted, _SEARCH_STEPS) is False


def _regularised(Q: PETSc.Mat, M: PETSc.Mat) -> PETSc.Mat:
    return blocks.combination(1.0, Q, SEMIDEFINITE * weight_scale(Products(Q), M), M)


def _about_target(
    space: Space, Q: PETSc.Mat, target: Term[Array], t: float
) -> tuple[Matrix, Matrix, Matrix]:
    """Return Kᵀ Q d, dᵀ Q d and Gᵀ Q d, for d = lift − target and the inputs' lifts G."""
    d = space.lift(t) - target(t)
    load = extended_times(Q, d) if largest(space.comm, d) else to_extended(d)
    reduced = DoubleDouble(space.reduce(load.high), space.reduce(load.low))
    constant_part, of_inputs = (extended_inner(space.comm, X, load) for X in (d, space.input_lifts))
    return reduced, constant_part, of_inputs


def _running(plant: Plant, given: CostArguments, target: Term[Array]) -> RunningCost:
    """Write q(x − x_d, x − x_d) + 2 xᵀ N u for x = K x̂ + lift + G u."""
    space, G = plant.space, plant.space.input_lifts
    running, weight, N = RunningCost.zero(space, plant.inputs), None, constant(np.zeros_like(G))
    if given.state_weight is None and given.cross_weight is None:
        return running
    if given.state_weight is not None:
        matrices = space.weight(given.state_weight, "state_weight")
        weight = checked_weight(space, matrices, "state_weight")
    if given.cross_weight is not None:
        N = space.cross(given.cross_weight, plant.inputs, "cross_weight")
    steered = bool(largest(space.comm, G))
    QG = weight.map(lambda Q: blocks.times(Q.full, G)) if weight and steered else constant(0 * G)

    def known(t: float) -> tuple[Matrix, Matrix, Matrix]:
        N_state = blocks.inner(space.comm, N(t), space.lift(t))
        if weight is None:
            return np.zeros((len(space.free), 1)), N_state, np.zeros((1, 1))
        linear, level, input_linear = _about_target(space, weight(t).full, target, t)
        return linear, input_linear + N_state, level

    drivers = [*plant.drivers] if space.lift.varies else []
    drivers += [Driver("target", target)] * (target.varies and weight is not None)
    anchored = space.walled or given.target is not None
    moves = anchored and (N.varies or bool(weight and weight.varies))
    all_three = Term(known, bool(drivers) or moves)
    linear, input_linear, level = (all_three.map(operator.itemgetter(i)) for i in range(3))
    crossed = steered or N.varies or largest(space.comm, N.latest)
    Q = weight and weight.map(lambda both: both.reduced)
    cross = derived(lambda t: space.reduce(QG(t) + N(t)), QG, N)
    S_varies = QG.varies or (N.varies and steered)
    S = Term(lambda t: symmetric(blocks.inner(space.comm, G, QG(t) + 2 * N(t))), S_varies)
    input_linear = input_linear if crossed else running.input_linear
    return RunningCost(space, Q, cross, S, linear, input_linear, level, tuple(drivers))


def _require_fitting_data(plant: Plant, cost: Cost) -> None:
    if math.isinf(cost.horizon):
        if cost.G.offset.size or cost.final is not None:
            raise ValueError("An infinite horizon has no end; leave out the terminal cost.")
        driven = dict.fromkeys(name for name, _ in plant.drivers + cost.running.drivers)
        if varying := [*plant.varying(), *cost.varying(), *driven, *["reference"] * cost.r.varies]:
            raise ValueError(
                f"An infinite horizon needs constant data, but there is a function of time for "
                f"{' and '.join(varying)}. Pass constant values, or use a finite horizon."
            )


def _require_weighted_inputs(plant: Plant, cost: Cost) -> None:
    """Refuse a singular control weight, unless the other terms of the cost make up for it."""
    varies = plant.D.varies or cost.varying()
    for t in checks.some_times(cost.horizon, bool(varies)):
        own, whole = cost.R(t), cost.input_weight(t, plant.D(t))
        if largest(cost.R.comm, not (checks.is_definite(own) or checks.is_definite(whole))):
            when = f" at t = {t:g}" if varies else ""
            raise ValueError(
                f"control_weight must be symmetric positive definite{when}, since the whole weight "
                "R + Dᵀ W D on u, with the feedthrough D, is singular too."
            )


def _require_semidefinite(plant: Plant, cost: Cost) -> float:
    """Refuse a cross term that outweighs the squares of x and u, and return `Cost.input_share`.

    The x that is worst for a given u lies in the span of Q⁻¹ [C, N], or of M⁻¹ [C, N] without Q.
    """
    dynamics, running, share = plant.A(0.0), cost.running, 1.0
    varies = plant.C.varies or plant.D.varies or cost.varying()
    for t in checks.some_times(cost.horizon, bool(varies)):
        loads, weight = np.hstack([plant.C(t), running.N(t)]), running.Q and running.Q(t)
        with dynamics.basis() as basis:
            if weight is not None and weight_scale(Products(weight), plant.space.M):
                with blocks.temporary(_regularised(weight, plant.space.M)) as shifted:
                    basis.span(definite_solve(shifted, loads))
            else:
                basis.span(dynamics.mass_solve(loads))
        outputs, k = np.hstack([basis.inner(plant.C(t)).T, plant.D(t)]), basis.size
        Q = np.zeros((k, k)) if weight is None else basis.inner(blocks.times(weight, basis.columns))
        N, S = basis.inner(running.N(t)), cost.R(t) + running.S(t)
        whole = outputs.T @ cost.W(t) @ outputs + np.block([[Q, N], [N.T, S]])
        inputs = whole[k:, k:]
        definite = np.linalg.eigvalsh(checks.unit_diagonal(inputs))[0] > SEMIDEFINITE
        taken = whole[:k, k:] @ np.linalg.solve(inputs, whole[k:, :k]) if definite else 0 * Q
        least = np.linalg.eigvalsh(symmetric(whole[:k, :k] - taken)).min(initial=0.0)
        if largest(basis.comm, not definite or least < -SEMIDEFINITE * np.linalg.norm(taken)):
            raise ValueError(
                f"cross_weight makes the cost indefinite{f' at t = {t:g}' * bool(varies)}: with "
                "it, some pair of a state and an input costs less than nothing. The whole cost "
                "must be positive semidefinite. Use a smaller cross_weight, or larger weights on "
                "the state and the inputs."
            )
        cancelled = whole[k:, :k] @ np.linalg.pinv(whole[:k, :k], 1e-14) @ whole[:k, k:]
        share = min(share, 1 - scipy.linalg.eigvalsh(symmetric(cancelled), inputs).max(initial=0.0))
    return plant.space.comm.bcast(share if share > SEMIDEFINITE else 0.0)
