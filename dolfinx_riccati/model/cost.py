"""The cost functional of a control problem."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense.wide import Matrix, rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.precise import wide_inner, wide_times
from dolfinx_riccati.model import known
from dolfinx_riccati.model.space import Quadratic, Rows, Space
from dolfinx_riccati.model.terms import Driver, Signal, Term, constant
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Running:
    """x̂ᵀ Q x̂ + 2 x̂ᵀ (N u + linear) + uᵀ S u + 2 uᵀ push + constant, where None stands for Q = 0.

    The last three terms are columns in extended precision, since a target makes them cancel.
    """

    space: Space
    Q: PETSc.Mat | None
    N: Array
    S: Array
    linear: Term[Matrix]
    push: Term[Matrix]
    constant: Term[Matrix]
    #: What makes those three vary.
    drivers: tuple[Driver, ...] = ()

    @classmethod
    def zero(cls, space: Space, inputs: int) -> "Running":
        """Return the cost without any of these terms."""
        n = len(space.free)
        linear, push, level = (constant(np.zeros((rows, 1))) for rows in (n, inputs, 1))
        return cls(
            space, None, np.zeros((n, inputs)), np.zeros((inputs, inputs)), linear, push, level
        )

    @functools.cached_property
    def crossed(self) -> bool:
        """Whether u has a part in it. Collective."""
        pushed = self.push.varies or rounded(self.push.latest).any()
        return bool(largest(self.space.comm, self.N) or self.S.any() or pushed)

    def __call__(self, t: float, x: Array, u: Array) -> float:
        """Return the value for the unknowns x and the inputs u. Collective."""
        if self.Q is None and not self.crossed:
            return 0.0
        u, linear = u[:, None], self.linear(t)
        load = 2 * (self.N @ u + linear) + (0.0 if self.Q is None else blocks.times(self.Q, x))
        rest = u.T @ (self.S @ u + 2 * self.push(t)) + self.constant(t)
        return rounded(wide_inner(self.space.comm, x, load) + rest).item()

    def about(self, state: Array) -> "Running":
        """Return the same function of the deviation from a state. Collective."""
        comm = self.space.comm
        moved = 0 * state if self.Q is None else wide_times(self.Q, state)
        pushed = wide_inner(comm, self.N, state)

        def level(t: float) -> Matrix:
            return self.constant(t) + wide_inner(comm, state, moved + 2 * self.linear(t))

        return replace(
            self,
            linear=Term(lambda t: self.linear(t) + moved, self.linear.varies),
            push=Term(lambda t: self.push(t) + pushed, self.push.varies),
            constant=Term(level, self.constant.varies or self.linear.varies),
        )

    def tabulated(self, times: Array) -> "Running":
        """Return the same with its known terms as polynomials between breaks. Collective."""
        linear = known.tabulated(self.linear, times, self.space)
        push, level = (known.tabulated(term, times) for term in (self.push, self.constant))
        drivers = tuple(Driver(name, level) for name, _ in self.drivers)
        return replace(self, linear=linear, push=push, constant=level, drivers=drivers)


@dataclass(frozen=True)
class Cost:
    """J = ∫ (y − r)ᵀ W (y − r) + running(x̂, u) + uᵀ R u dt + |G(x̂(T))|² + final(x̂(T))."""

    horizon: float
    R: Signal
    W: Signal
    r: Signal
    G: Rows
    running: Running
    final: Quadratic | None
    #: Whether a user's cross term, which takes no notice of a reference, can make J negative.
    signed: bool = False
    #: Whether the weights on the whole state penalise its distance from a target.
    targeted: bool = False

    @property
    def whole_state(self) -> bool:
        """Whether a weight on the whole state gives P full rank."""
        return self.running.Q is not None or self.final is not None

    def about(self, state: Array) -> "Cost":
        """Return the cost of the deviation from a state. Collective."""
        comm = self.R.comm
        final = self.final and self.final.about(comm, state)
        return replace(
            self, G=self.G.about(comm, state), running=self.running.about(state), final=final
        )

    def varying(self) -> list[str]:
        """Return the names of the weights that depend on time."""
        return [signal.name for signal in (self.R, self.W) if signal.varies]

    def input_weight(self, t: float, D: Array) -> Array:
        """Return R + S + Dᵀ W D, the whole weight on u. Collective if it varies."""
        return self.R(t) + self.running.S + D.T @ self.W(t) @ D


def weight_scale(Q: PETSc.Mat, M: PETSc.Mat) -> float:
    """Estimate the norm of M⁻¹Q for a semidefinite Q. Collective."""
    return largest(blocks.communicator(M), blocks.diagonal(Q) / blocks.diagonal(M))
