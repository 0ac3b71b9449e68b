"""One step of a splitting on P = L D Lᵀ in the full space, with the data frozen at its middle."""

import math
from typing import Any

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.maps import finite, nonlinear_flow
from dolfinx_riccati.dense.model import inverse_root
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.equation import LyapunovEquation
from dolfinx_riccati.stepwise import exponential, lowrank
from dolfinx_riccati.subspace import driver, unstable
from dolfinx_riccati.subspace.interface import Factored, Settings, Task
from dolfinx_riccati.support.arrays import EPS, Array

#: No part of a step can be asked for more digits than this.
FINEST = 1e-14
# The errors of all flows may add up to this fraction of rtol, three times over.
_SHARE = 0.2
# Even the least important column of L is propagated to this.
_ROUGHEST = 1e-3
# The poles for the integral term lie this factor apart.
_POLE_RATIO = 50.0
# Forming σM − A changes the rate of a slow mode by about this fraction of ε‖A‖.
_SHIFT_ROUNDING = 0.005
# The factorisations of a step serve about so many right-hand sides.
_WIDTH = 50


class Stepper:
    """Takes steps, and reuses what does not vary."""

    def __init__(self, task: Task) -> None:
        self._task, plant, cost, scheme = task, task.plant, task.cost, task.scheme
        flows = scheme.steps * (2 if scheme.method == "strang" else 1)
        self._tolerance = max(_SHARE * task.settings.rtol / flows, FINEST)
        self._dynamics: Dynamics | None = None
        self._part: LyapunovEquation | None = None
        self._integral: tuple[Factored, Array] | None = None
        terms: list[Any] = [plant.A, plant.C, plant.f, plant.offset, cost.W, cost.r]
        if task.equation.crossed:
            terms += [plant.B, plant.D, cost.R, cost.running.N, cost.running.input_linear]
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
            self._part, self._integral = task.equation.linear_part(t, self._dynamics), None
        part, inputs = self._part, task.equation.inputs(t)

        def nonlinear(P: Factored, h: float) -> Factored:
            b = np.pad(P.basis.inner(inputs.B) @ inverse_root(inputs.R), ((0, 1), (0, 0)))
            return Factored(P.basis, rounded(nonlinear_flow(P.core, b, h)))

        return task.scheme.step(P, tau, lambda P, h: self._linear(P, h, part), nonlinear)

    def _linear(self, P: Factored, h: float, part: LyapunovEquation) -> Factored:
        """Return e^{hAᵀ} P e^{hA} + ∫₀ʰ e^{sAᵀ} Q e^{sA} ds."""
        if self._integral is None:
            self._integral = self._integral_terms(h, part)
        (integral, response), dynamics, scheme = self._integral, part.A, self._task.scheme
        importance = np.maximum(lowrank.importance(P.core), self._tolerance / _ROUGHEST)
        tolerances = dynamics.comm.bcast(self._tolerance / importance)
        moved = exponential.propagate(dynamics.adjoint, h, P.basis.columns, tolerances)
        drift = np.eye(len(P.core))  # the source moves the state by `response` during the step
        drift[-1, :-1] = P.basis.inner(response)[:, 0]
        terms = [(moved, finite(drift @ P.core @ drift.T)), (integral.basis.columns, integral.core)]
        result, cut = lowrank.compressed_sum(self._task.plant.space.M, terms, self._tolerance)
        self.error += cut + 2 * self._tolerance * lowrank.spectral_norm(P.core[:-1, :-1])
        gram = blocks.inner(dynamics.comm, moved, dynamics.mass.times(moved))
        growth = lowrank.spectral_norm(gram)
        self.expands |= growth > 1 + 1 / scheme.steps
        # The rounding of σM − A acts on a slow mode for its decay time, or else for the horizon.
        lifetime = min(scheme.horizon, 2 * h / max(1 - growth, EPS))
        self.rounding = max(self.rounding, _SHIFT_ROUNDING * EPS * dynamics.radius * lifetime)
        return result

    def _integral_terms(self, h: float, part: LyapunovEquation) -> tuple[Factored, Array]:
        """Return the integral term, and M ∫₀ʰ e^{s M⁻¹A} M⁻¹f ds."""
        integral, f = self._lyapunov(part, h), np.zeros((len(part.C), 1)) + part.f
        if not largest(part.A.comm, f):
            return integral, f
        # The response is the feedforward of the adjoint plant whose output is fᵀx + 1.
        adjoint = LyapunovEquation(part.plant, part.A.adjoint, f, np.eye(1), offset=1.0)
        basis, core = self._lyapunov(adjoint, h)
        return integral, part.A.mass.times(basis.combine(core[:-1, -1:]))

    def _lyapunov(self, equation: LyapunovEquation, h: float) -> Factored:
        """Solve over a time h, with the pole of the exponential among the poles."""
        given, pole = self._task.settings, exponential.POLE_TIMES_STEP / h
        count = 1 + int(math.log(max(equation.A.radius / pole, 1.0), 2 * _POLE_RATIO))
        poles = given.poles or tuple(pole * _POLE_RATIO**j for j in range(count))
        rtol = max(self._tolerance, 10 * FINEST)
        settings = Settings(rtol, poles=poles, max_basis=given.max_basis)
        result = driver.solve_lyapunov(equation, h, settings)
        self.integral_error = max(self.integral_error, result.error.worst)
        return result.at(h)
