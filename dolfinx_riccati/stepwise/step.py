"""One step of a splitting on P = L D Lᵀ in the full space, with the data frozen at its middle."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.maps import finite, nonlinear_flow
from dolfinx_riccati.dense.model import inverse_root
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import constant
from dolfinx_riccati.stepwise import exponential, lowrank
from dolfinx_riccati.subspace import goals, iteration, unstable
from dolfinx_riccati.subspace.inputs import Inputs, output_error
from dolfinx_riccati.subspace.interface import Factored, Settings, Task
from dolfinx_riccati.support.arrays import EPS, Array

#: No part of a step can be asked for more digits than this.
FINEST = 1e-14
# The errors of all flows may add up to this fraction of rtol, three times over.
_SHARE = 0.2
# Even the least important column of L is propagated to this.
_ROUGHEST = 1e-3
# The integral term is solved for no more finely than to the smaller of this fraction of rtol and
# this tolerance, with poles that lie this factor apart.
_INTEGRAL_MARGIN, _INTEGRAL_RTOL, _POLE_RATIO = 0.01, 1e-11, 50.0
# Forming σM − A changes the rate of a slow mode by about this fraction of ε‖A‖.
_SHIFT_ROUNDING = 0.005
# The factorisations of a step serve about so many right-hand sides.
_WIDTH = 50


class _Linear(NamedTuple):
    """M x̂' = A x̂ + f, at the cost (Cᵀ x̂ + offset)ᵀ W (Cᵀ x̂ + offset) + level."""

    dynamics: Dynamics
    f: Array
    C: Array
    offset: Array
    W: Array
    level: Array


def _linear_part(task: Task, t: float, dynamics: Dynamics) -> _Linear:
    """Return the problem for ũ = 0, where u = ũ − R⁻¹ (Nᵀ x̂ + input_linear)."""
    plant, running = task.plant, task.cost.running
    f, C, W, error = rounded(plant.f(t)), plant.C(t), task.cost.W(t), output_error(task, t)
    level = rounded(running.constant(t))
    if not task.crossed:
        return _Linear(dynamics, f, C, error, W, level)
    inputs = Inputs.at(task, t)
    steering, both = inputs.weighted(inputs.B), W @ plant.D(t)
    if running.crossed:  # the user's own cross term becomes a further output
        C, error = (
            np.hstack([C, running.N(t)]),
            np.vstack([error, rounded(running.input_linear(t))]),
        )
        W, both = np.pad(W, (0, plant.inputs)), np.vstack([both, np.eye(plant.inputs)])
    closed = dynamics.updated(steering, inputs.N)
    return _Linear(
        closed,
        f - steering @ inputs.input_linear,
        C,
        error,
        W - inputs.weighted(both) @ both.T,
        level,
    )


class Stepper:
    """Takes steps, and reuses what does not vary."""

    def __init__(self, task: Task) -> None:
        self._task, plant, cost, scheme = task, task.plant, task.cost, task.scheme
        flows = scheme.steps * (2 if scheme.method == "strang" else 1)
        self._tolerance = max(_SHARE * task.settings.rtol / flows, FINEST)
        self._dynamics: Dynamics | None = None
        self._part: _Linear | None = None
        self._integral: tuple[Factored, Array] | None = None
        inputs = (
            (plant.B, plant.D, cost.R, cost.running.N, cost.running.input_linear)
            if task.crossed
            else ()
        )
        terms: tuple[Any, ...] = (plant.A, plant.C, plant.f, plant.offset, cost.W, cost.r, *inputs)
        self._linear_part_varies = any(term.varies for term in terms)
        #: The sum of the errors allowed so far; the relative ones of integrals and of rounding.
        self.error = self.integral_error = self.rounding = 0.0
        #: Whether the linear flow has made any state grow.
        self.expands = False

    def destroy(self) -> None:
        """Free the solvers."""
        if self._dynamics is not None:
            self._dynamics.destroy()
        self._dynamics = None

    def hides_growth(self) -> bool:
        """Tell whether the plant, as last frozen, has an unstable mode that P has not shown."""
        assert self._dynamics is not None
        t = self._task.scheme.midpoint(self._task.scheme.steps - 1, self._task.scheme.tau)
        return bool(len(unstable.frozen_modes(self._task, self._dynamics, t).rates))

    def step(self, P: Factored, index: int, tau: float) -> Factored:
        """Return P after a step of size τ from a grid point. Collective."""
        task, t = self._task, self._task.scheme.midpoint(index, tau)
        if self._dynamics is None or task.plant.A.varies:
            self.destroy()
            self._dynamics = task.plant.A(t).with_solvers(task.settings.options, _WIDTH)
        if self._part is None or self._linear_part_varies:
            self._part, self._integral = _linear_part(task, t, self._dynamics), None
        part, inputs = self._part, Inputs.at(task, t)

        def nonlinear(P: Factored, h: float) -> Factored:
            b = np.pad(P.basis.inner(inputs.B) @ inverse_root(inputs.R), ((0, 1), (0, 0)))
            return Factored(P.basis, nonlinear_flow(P.core, b, h))

        return task.scheme.step(P, tau, lambda P, h: self._linear(P, h, part), nonlinear)

    def _linear(self, P: Factored, h: float, part: _Linear) -> Factored:
        """Return e^{hAᵀ} P e^{hA} + ∫₀ʰ e^{sAᵀ} Q e^{sA} ds."""
        if self._integral is None:
            self._integral = self._integral_terms(h, part)
        (integral, response), dynamics, scheme = self._integral, part.dynamics, self._task.scheme
        importance = np.maximum(lowrank.importance(P.core), self._tolerance / _ROUGHEST)
        tolerances = dynamics.comm.bcast(self._tolerance / importance)
        moved = exponential.propagate(dynamics.adjoint, h, P.basis.columns, tolerances)
        drift = np.eye(len(P.core))  # the source moves the state by `response` during the step
        drift[-1, :-1] = P.basis.inner(response)[:, 0]
        terms = [(moved, finite(drift @ P.core @ drift.T)), (integral.basis.columns, integral.core)]
        result, cut = lowrank.compressed_sum(self._task.plant.space.M, terms, self._tolerance)
        self.error += cut + 2 * self._tolerance * lowrank.spectral_norm(P.core[:-1, :-1])
        growth = lowrank.spectral_norm(
            blocks.inner(dynamics.comm, moved, dynamics.mass.times(moved))
        )
        self.expands |= growth > 1 + 1 / scheme.steps
        # The rounding of σM − A acts on a slow mode for its decay time, or else for the horizon.
        lifetime = min(scheme.horizon, 2 * h / max(1 - growth, EPS))
        self.rounding = max(self.rounding, _SHIFT_ROUNDING * EPS * dynamics.radius * lifetime)
        return result

    def _integral_terms(self, h: float, part: _Linear) -> tuple[Factored, Array]:
        """Return the integral term, and M ∫₀ʰ e^{s M⁻¹A} M⁻¹f ds."""
        integral, dynamics, f, one = self._lyapunov(part, h), part.dynamics, part.f, np.ones((1, 1))
        if not largest(dynamics.comm, f):
            return integral, f
        # The response is the feedforward of the adjoint plant whose output is fᵀx + 1.
        basis, core = self._lyapunov(_Linear(dynamics.adjoint, 0 * f, f, one, one, 0 * one), h)
        return integral, dynamics.mass.times(basis.combine(core[:-1, -1:]))

    def _lyapunov(self, part: _Linear, h: float) -> Factored:
        """Solve a problem without inputs over a time h, with the subspace engine."""
        space, given, dynamics = self._task.plant.space, self._task.settings, part.dynamics
        known = {"f": constant(part.f), "offset": constant(part.offset)}
        A, cost = constant(dynamics), Cost.of_outputs(space, h, part.W)
        plant = Plant.observed(space, A, part.C, **known)
        cost = replace(cost, running=replace(cost.running, constant=constant(part.level)))
        pole = exponential.POLE_TIMES_STEP / h
        count = 1 + max(int(math.log(max(dynamics.radius / pole, 1.0), 2 * _POLE_RATIO)), 0)
        floor = min(_INTEGRAL_MARGIN * given.rtol, _INTEGRAL_RTOL)
        settings = Settings(
            rtol=max(self._tolerance, floor, 10 * FINEST),
            poles=given.poles or tuple(pole * _POLE_RATIO**j for j in range(count)),
            max_basis=given.max_basis,
        )
        task = Task.of(plant, cost, Scheme(h), settings)
        result = iteration.on_a_basis(task, dynamics, goals.WholeOperator(task, dynamics))
        self.integral_error = max(self.integral_error, result.error.worst)
        return result.at(h)
