"""The plant as the engines see it, with constraints already eliminated."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense.wide import Matrix
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.precise import wide_inner
from dolfinx_riccati.model import known
from dolfinx_riccati.model.algebra import Algebra
from dolfinx_riccati.model.descriptor import Descriptor
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Driver, Signal, Term
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Plant:
    """M x̂' = A x̂ + B u + f, with the outputs y = Cᵀ x̂ + D u + offset. M is that of the space."""

    space: Space
    A: Term[PETSc.Mat]
    B: Term[Array]
    C: Term[Array]
    D: Term[Array]
    #: Columns, in extended precision where a large state has been moved into them.
    f: Term[Matrix]
    offset: Term[Matrix]
    #: What makes f and the offset vary, besides A and C.
    drivers: tuple[Driver, ...] = ()
    #: Operations that stand in for those of A, for a plant that lives within one step.
    frozen: Dynamics | None = None
    #: The equations without a time derivative. With them, A is only a part of the plant's matrix.
    algebra: Algebra | None = None
    #: If penalty rows have been eliminated, this makes the plant that still has them.
    with_penalties: Callable[[], "Plant"] | None = None

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.B.latest.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.C.latest.shape[1]

    @functools.cached_property
    def has_feedthrough(self) -> bool:
        """Whether D is ever other than zero."""
        return self.D.varies or bool(self.D.latest.any())

    def dynamics(
        self, t: float = 0.0, options: SolverOptions | None = None, width: int = 1
    ) -> Dynamics:
        """Return the operations of the plant, frozen at its time t. Collective.

        If A varies, they are valid until it is next evaluated.
        """
        if self.algebra is not None:
            return Descriptor(self.A(t), self.space.M, self.algebra, options, width)
        return self.frozen or Dynamics(self.A(t), self.space.M, options, width)

    def about(self, state: Array) -> "Plant":
        """Return the plant of the deviation from a state. Collective."""
        f = Term(
            lambda t: self.dynamics(t).wide_times(state) + self.f(t), self.A.varies or self.f.varies
        )
        offset = Term(
            lambda t: wide_inner(self.space.comm, self.C(t), state) + self.offset(t),
            self.C.varies or self.offset.varies,
        )
        return replace(self, f=f, offset=offset)

    def tabulated(self, times: Array) -> "Plant":
        """Return the plant with f and the offset as polynomials between breaks. Collective."""
        f, offset = known.tabulated(self.f, times, self.space), known.tabulated(self.offset, times)
        drivers = tuple(Driver(name, f) for name, _ in self.drivers)
        return replace(self, f=f, offset=offset, drivers=drivers)

    def varying(self) -> list[str]:
        """Return the names of the matrices that depend on time."""
        terms = {"A": self.A, "B": self.B, "C": self.C, "feedthrough": self.D}
        return [name for name, term in terms.items() if term.varies]


def feedthrough_of(comm: MPI.Intracomm, value: Any, shape: tuple[int, int]) -> Term[Array]:
    """Check a user's D, or function of time that returns it. Collective."""

    def check(D: Any, name: str) -> Array:
        D = checks.array(D, name)
        if not D.any() and not D.ndim:
            return np.zeros(shape)
        if D.shape != shape and (D.ndim > 1 or D.size != math.prod(shape) or min(shape) > 1):
            raise ValueError(f"{name} has shape {D.shape}; it must have shape {shape}.")
        return D.reshape(shape)

    signal = Signal(comm, 0.0 if value is None else value, check, "feedthrough")
    return Term(signal, signal.varies)
