"""The cost functional of a control problem."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.precise import extended_inner, extended_times
from dolfinx_riccati.linalg.products import LinearMap, Products
from dolfinx_riccati.model import known
from dolfinx_riccati.model.general_mass import MassSolver, TransformedIntensity
from dolfinx_riccati.model.space import Quadratic, Rows, Space
from dolfinx_riccati.model.terms import Driver, Signal, Term, constant, derived
from dolfinx_riccati.model.words import CONTROL, Words
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class RunningCost:
    """x̂ᵀ Q x̂ + 2 x̂ᵀ (N u + linear) + uᵀ S u + 2 uᵀ input_linear + constant.

    None stands for Q = 0. The two linear terms and the constant are columns in extended precision,
    since a target makes them cancel.
    """

    space: Space
    Q: Term[PETSc.Mat] | None
    N: Term[Array]
    S: Term[Array]
    linear: Term[Matrix]
    input_linear: Term[Matrix]
    constant: Term[Matrix]
    #: What makes those three vary.
    drivers: tuple[Driver, ...] = ()
    #: If Q is the intensity of a load on E x', that mass. The weight is then M E⁻¹ Q E⁻ᵀ M.
    E: Term[MassSolver] | None = None

    @classmethod
    def zero(cls, space: Space, inputs: int) -> "RunningCost":
        """Return the cost without any of these terms."""
        n = len(space.free)
        linear, input_linear, level = (constant(np.zeros((rows, 1))) for rows in (n, inputs, 1))
        N, S = (constant(np.zeros((rows, inputs))) for rows in (n, inputs))
        return cls(space, None, N, S, linear, input_linear, level)

    @functools.cached_property
    def crossed(self) -> bool:
        """Whether u has a part in it. Collective."""
        terms = self.N, self.S, self.input_linear
        return any(X.varies or largest(self.space.comm, rounded(X.latest)) for X in terms)

    @property
    def weight_varies(self) -> bool:
        """Whether `weight` depends on time."""
        return self.Q is not None and (self.Q.varies or bool(self.E and self.E.varies))

    def weight(self, t: float) -> LinearMap | None:
        """Return the products with Q at the plant's time t. Collective."""
        if self.Q is None:
            return None
        return Products(self.Q(t)) if self.E is None else TransformedIntensity(self.Q(t), self.E(t))

    def __call__(self, t: float, x: Array, u: Array) -> float:
        """Return the value for the unknowns x and the inputs u. Collective."""
        if self.Q is None and not self.crossed:
            return 0.0
        u, linear = u[:, None], self.linear(t)
        load = 2 * (self.N(t) @ u + linear)
        load = load if self.Q is None else load + blocks.times(self.Q(t), x)
        rest = u.T @ (self.S(t) @ u + 2 * self.input_linear(t)) + self.constant(t)
        return rounded(extended_inner(self.space.comm, x, load) + rest).item()

    def about(self, state: Array) -> "RunningCost":
        """Return the same function of the deviation from a state. Collective."""
        comm = self.space.comm
        moved = self.Q.map(lambda Q: extended_times(Q, state)) if self.Q else constant(0 * state)
        N_state = self.N.map(lambda N: extended_inner(comm, N, state))

        def level(t: float) -> Matrix:
            return self.constant(t) + extended_inner(comm, state, moved(t) + 2 * self.linear(t))

        linear = derived(lambda t: self.linear(t) + moved(t), self.linear, moved)
        inputs = derived(lambda t: self.input_linear(t) + N_state(t), self.input_linear, N_state)
        levels = derived(level, self.constant, self.linear, moved)
        return replace(self, linear=linear, input_linear=inputs, constant=levels)

    def tabulated(self, times: Array) -> "RunningCost":
        """Return the same with its known terms as polynomials between breaks. Collective."""
        linear = known.tabulated(self.linear, times, self.space)
        inputs, level = (known.tabulated(X, times) for X in (self.input_linear, self.constant))
        drivers = tuple(Driver(name, level) for name, _ in self.drivers)
        return replace(self, linear=linear, input_linear=inputs, constant=level, drivers=drivers)


@dataclass(frozen=True)
class Cost:
    """J = ∫ (y − r)ᵀ W (y − r) + running(x̂, u) + uᵀ R u dt + |G(x̂(T))|² + final(x̂(T))."""

    horizon: float
    R: Signal
    W: Signal
    r: Signal
    G: Rows
    running: RunningCost
    final: Quadratic | None
    #: Whether a user's cross term, which takes no notice of a reference, can make J negative.
    signed: bool = False
    #: Whether the weights on the whole state penalise its distance from a target.
    targeted: bool = False
    #: Whether the weight on the state stands for many outputs, so that P may still be asked for.
    folded: bool = False
    #: With a user's cross term, an η with cost ≥ η uᵀ R u for all x, for the whole weight R on u.
    input_share: float = 0.0
    #: What messages call its parts.
    words: Words = CONTROL

    def running_at(self, t: float, x: Array, u: Array, y: Array) -> float:
        """Return the whole running cost for the unknowns, inputs and outputs. Collective."""
        error = y - self.r(t)
        return float(error @ self.W(t) @ error + u @ self.R(t) @ u) + self.running(t, x, u)

    def terminal_at(self, x: Array) -> float:
        """Return the whole terminal cost. Collective."""
        comm = self.R.comm
        rest = 0.0 if self.final is None else rounded(self.final.about(comm, x).constant).item()
        return float(np.sum(self.G.about(comm, x).offset ** 2)) + rest

    @property
    def whole_state(self) -> bool:
        """Whether a weight on the whole state gives P full rank."""
        return self.running.Q is not None or self.final is not None

    def about(self, state: Array) -> "Cost":
        """Return the cost of the deviation from a state. Collective."""
        comm = self.R.comm
        final = self.final and self.final.about(comm, state)
        G, running = self.G.about(comm, state), self.running.about(state)
        return replace(self, G=G, running=running, final=final)

    def varying(self) -> list[str]:
        """Return the names of the weights that depend on time."""
        names = [signal.name for signal in (self.R, self.W) if signal.varies]
        if self.running.weight_varies:
            return [*names, self.words.state_weight]
        return names + ["cross_weight"] * self.running.N.varies

    def input_weight(self, t: float, D: Array) -> Array:
        """Return R + S + Dᵀ W D, the whole weight on u. Collective if it varies."""
        return self.R(t) + self.running.S(t) + D.T @ self.W(t) @ D


def weight_scale(Q: LinearMap, M: PETSc.Mat) -> float:
    """Estimate the norm of M⁻¹Q for a semidefinite Q. Collective."""
    return largest(blocks.communicator(M), blocks.diagonal(Q.matrix) / blocks.diagonal(M))
