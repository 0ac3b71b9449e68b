"""The Riccati and Lyapunov equations in the full space. A new kind of equation belongs here."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.cost import Cost, RunningCost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Rows
from dolfinx_riccati.model.terms import Signal, Term, constant
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.checks import is_definite


class Inputs(NamedTuple):
    """B, with the terms uᵀ R u + 2 (x̂ᵀ N + input_linearᵀ) u of the whole cost, at one time."""

    B: Array
    R: Array
    N: Array
    input_linear: Array

    def weighted(self, block: Array) -> Array:
        """Return block · R⁻¹."""
        return np.linalg.solve(self.R, block.T).T


class Disturbances(NamedTuple):
    """The loads of w on all coefficients, or None for those of u. The last inputs are γ w."""

    loads: Term[Array] | None
    #: None if no worst case is asked for. The inputs are then w itself.
    gamma: float | None


@dataclass(frozen=True)
class RiccatiEquation:
    """M P' M = Aᵀ P M + M P A + Q − (M P B + N) R⁻¹ (M P B + N)ᵀ. Every method is collective.

    Q, N and R are the whole weights of the cost, with those that come from the outputs.
    """

    plant: Plant
    cost: Cost
    #: For an indefinite R, a sign for each input. Those with −1 come last, and maximise the cost.
    signature: Array | None = None
    #: A user's disturbances. Only with a signature are they among the inputs.
    disturbances: Disturbances | None = None

    def __post_init__(self) -> None:
        if self.signature is None:
            return
        R, m, signs = self.cost.R(0.0), self.controls, self.signature
        if not (is_definite(-R[m:, m:]) and all(signs[:m] == 1) and all(signs[m:] == -1)):
            raise ValueError(
                "The signs must be 1 and then −1, with a negative definite R for those."
            )

    @property
    def gamma(self) -> float:
        """The factor of w in the last inputs."""
        return (self.disturbances and self.disturbances.gamma) or 1.0

    @property
    def controls(self) -> int:
        """The number of inputs that minimise the cost."""
        return self.plant.inputs if self.signature is None else int(np.sum(self.signature > 0))

    @functools.cached_property
    def undisturbed(self) -> "RiccatiEquation":
        """The equation with these inputs alone."""
        if self.signature is None:
            return self
        plant, cost, running, m = self.plant, self.cost, self.cost.running, self.controls
        B, D, N = (term.map(lambda X: X[:, :m]) for term in (plant.B, plant.D, running.N))
        S, push = running.S.map(lambda S: S[:m, :m]), running.input_linear.map(lambda x: x[:m])
        running = replace(running, N=N, S=S, input_linear=push)
        cost = replace(cost, R=cost.R.leading(m), running=running)
        return RiccatiEquation(replace(plant, B=B, D=D), cost)

    def factors(self, gamma: float) -> Array:
        """Return the factor on the loads of each input that gives another γ."""
        return np.where(np.arange(self.plant.inputs) < self.controls, 1.0, self.gamma / gamma)

    def with_gamma(self, gamma: float) -> "RiccatiEquation":
        """Return the equation for another γ."""
        plant, factors = self.plant, self.factors(gamma)
        B, D = (term.map(lambda X: X * factors) for term in (plant.B, plant.D))
        disturbances = Disturbances(self.disturbances.loads if self.disturbances else None, gamma)
        return replace(self, plant=replace(plant, B=B, D=D), disturbances=disturbances)

    @functools.cached_property
    def crossed(self) -> bool:
        """Whether the cost has products of u with anything but u."""
        return self.plant.has_feedthrough or self.cost.running.crossed

    def inputs(self, t: float) -> Inputs:
        """Return the factors of the quadratic term at the plant's time t."""
        plant, cost, D = self.plant, self.cost, self.plant.D(t)
        N, input_linear = cost.running.N(t), rounded(cost.running.input_linear(t))
        if plant.has_feedthrough:
            WD = cost.W(t) @ D
            N, input_linear = N + plant.C(t) @ WD, input_linear + WD.T @ self._output_error(t)
        return Inputs(plant.B(t), cost.input_weight(t, D), N, input_linear)

    def input_share(self, t: float) -> float:
        """Return an η with cost ≥ η uᵀ R u ≥ 0 for all x and u, or 0 if none is known."""
        comm, cost = self.plant.space.comm, self.cost
        if self.signature is not None:  # for the controls, unless the disturbances act at once
            direct = largest(comm, self.plant.D(t)[:, self.controls :])
            return 0.0 if direct else self.undisturbed.input_share(t)
        if not self.crossed or not largest(comm, (inputs := self.inputs(t)).N):
            return 1.0
        if cost.signed:
            return cost.input_share
        return comm.bcast(max(float(scipy.linalg.eigvalsh(cost.R(t), inputs.R)[0]), 0.0))

    def linear_part(self, t: float, A: Dynamics) -> "LyapunovEquation":
        """Return the equation for ũ = 0, where u = ũ − R⁻¹ (Nᵀ x̂ + input_linear), frozen at t.

        That change of the input removes the cross terms. The result shares the solvers of A.
        """
        plant, running = self.plant, self.cost.running
        f, C, W, error = rounded(plant.f(t)), plant.C(t), self.cost.W(t), self._output_error(t)
        if self.crossed:
            inputs = self.inputs(t)
            steering, both = inputs.weighted(inputs.B), W @ plant.D(t)
            if running.crossed:  # the user's own cross term becomes a further output
                C, W = np.hstack([C, running.N(t)]), np.pad(W, (0, plant.inputs))
                error = np.vstack([error, rounded(running.input_linear(t))])
                both = np.vstack([both, np.eye(plant.inputs)])
            A, f = A.updated(steering, inputs.N), f - steering @ inputs.input_linear
            W = W - inputs.weighted(both) @ both.T
        return LyapunovEquation(plant, A, C, W, f, error, rounded(running.constant(t)))

    def _output_error(self, t: float) -> Array:
        """Return y − r for x̂ = 0 and u = 0, as a column."""
        return rounded(self.plant.offset(t) - self.cost.r(t)[:, None])


class LyapunovEquation(NamedTuple):
    """M P' M = Aᵀ P M + M P A + C W Cᵀ with P(0) = 0, on the states of a plant.

    With `f`, `offset` and `level`, it is the equation of the cost ∫ (yᵀ W y + level) dt along
    M x̂' = A x̂ + f, where y = Cᵀ x̂ + offset.
    """

    plant: Plant
    A: Dynamics
    C: Array
    W: Array
    f: Array | float = 0.0
    offset: Array | float = 0.0
    level: Array | float = 0.0

    def as_riccati(self, horizon: float) -> RiccatiEquation:
        """Return the same as a Riccati equation without inputs. Collective."""
        space, (n, p) = self.plant.space, self.C.shape
        B, C, D = map(constant, (np.zeros((n, 0)), self.C, np.zeros((p, 0))))
        f, offset = constant(np.zeros((n, 1)) + self.f), constant(np.zeros((p, 1)) + self.offset)
        plant = Plant(space, constant(self.A), B, C, D, f, offset, implicit=self.plant.implicit)
        R, W, r = (Signal.given(space.comm, X) for X in (np.zeros((0, 0)), self.W, np.zeros(p)))
        level = constant(np.zeros((1, 1)) + self.level)
        running = replace(RunningCost.zero(space, 0), constant=level)
        G = Rows(np.zeros((n, 0)), np.zeros(0))
        return RiccatiEquation(plant, Cost(horizon, R, W, r, G, running, None))
