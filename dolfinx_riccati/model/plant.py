"""The plant as the engines see it, with constraints already eliminated."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.linalg.precise import extended_inner
from dolfinx_riccati.model import known
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.general_mass import MassSolver
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Driver, Signal, Term, constant, derived
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Plant:
    """M x̂' = A x̂ + B u + f, with the outputs y = Cᵀ x̂ + D u + offset. M is that of the space."""

    space: Space
    #: Its values serve for products. `Dynamics.with_solvers` gives one to solve with.
    A: Term[Dynamics]
    B: Term[Array]
    C: Term[Array]
    D: Term[Array]
    #: Columns, in extended precision where a large state has been moved into them.
    f: Term[Matrix]
    offset: Term[Matrix]
    #: What makes f and the offset vary, besides A and C.
    drivers: tuple[Driver, ...] = ()
    #: Whether the mass is singular, or is not M.
    implicit: bool = False
    #: The solves with the mass, if it varies or is not symmetric.
    E: Term[MassSolver] | None = None
    #: Whether it is known that only real modes can grow, whatever the norm of the mass does.
    flutter_free: bool = False
    #: Makes the same plant with other loads or sensors on all coefficients; None keeps its own.
    rewired: Callable[[Term[Array] | None, Term[Array] | None], "Plant"] | None = None
    #: If penalty rows have been eliminated, this makes the plant that still has them.
    with_penalties: Callable[[], "Plant"] | None = None
    #: If outputs are accelerations, the Z for which any further load b adds Zᵀ b to y.
    load_readings: Term[Array] | None = None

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

    def outputs_at(self, t: float, x: Array, u: Array) -> Array:
        """Return y for the unknowns x and the inputs u. Collective."""
        seen = blocks.inner(self.space.comm, self.C(t), x) + rounded(self.offset(t))
        return seen[:, 0] + self.D(t) @ u

    def with_ports(self, loads: Term[Array] | None, sensors: Term[Array] | None) -> "Plant":
        """Return the plant with other inputs or outputs, and no D of the user's. Collective."""
        assert self.rewired is not None
        plant = self.rewired(loads, sensors)
        return replace(plant, space=self.space, flutter_free=self.flutter_free)

    def adjoint(self, horizon: float) -> "Plant":
        """Return the plant of Aᵀ, with B and C exchanged and the clock reversed. Collective."""
        return Plant(
            self.space,
            self.A.reversed(horizon).map(lambda A: A.adjoint),
            self.C.reversed(horizon),
            self.B.reversed(horizon),
            self.D.reversed(horizon).map(np.transpose),
            constant(np.zeros((len(self.space.free), 1))),
            constant(np.zeros((self.inputs, 1))),
            implicit=self.implicit,
            flutter_free=self.flutter_free,
            E=self.E and self.E.reversed(horizon),
        )

    def about(self, state: Array) -> "Plant":
        """Return the plant of the deviation from a state. Collective."""
        A, C, comm = self.A, self.C, self.space.comm
        f = derived(lambda t: A(t).extended_times(state) + self.f(t), A, self.f)
        offset = derived(
            lambda t: extended_inner(comm, C(t), state) + self.offset(t), C, self.offset
        )
        return replace(self, f=f, offset=offset)

    def tabulated(self, times: Array) -> "Plant":
        """Return the plant with f and the offset as polynomials between breaks. Collective."""
        f, offset = known.tabulated(self.f, times, self.space), known.tabulated(self.offset, times)
        drivers = tuple(Driver(name, f) for name, _ in self.drivers)
        return replace(self, f=f, offset=offset, drivers=drivers)

    def varying(self) -> list[str]:
        """Return the names of the matrices that depend on time."""
        terms: dict[str, Term[Any]] = {"A": self.A, "B": self.B, "C": self.C, "feedthrough": self.D}
        if self.E is not None and self.E.varies:  # and with it all the others
            return ["the mass"]
        return [name for name, term in terms.items() if term.varies]


def checked_loads(plant: Plant, given: Any, name: str) -> Term[Array] | None:
    """Return a user's loads on all coefficients, or None for the word "inputs". Collective."""
    with together(plant.space.comm):
        if isinstance(given, str) and given != "inputs":
            raise ValueError(f'{name} must be loads or "inputs", not {given!r}.')
    return None if isinstance(given, str) else plant.space.loads(given, name)


def feedthrough_of(comm: MPI.Intracomm, value: Any, shape: tuple[int, int]) -> Term[Array]:
    """Check a user's D, or function of time that returns it. Collective."""
    signal = matrix_of(comm, 0.0 if value is None else value, shape, "feedthrough")
    return Term(signal, signal.varies)


def matrix_of(comm: MPI.Intracomm, value: Any, shape: tuple[int, int], name: str) -> Signal:
    """Check a small matrix likewise. A row or a column may be a vector. Collective."""

    def check(D: Any, name: str) -> Array:
        D = checks.array(D, name)
        if not D.any() and not D.ndim:
            return np.zeros(shape)
        if D.shape != shape and (D.ndim > 1 or D.size != math.prod(shape) or min(shape) > 1):
            raise ValueError(f"{name} has shape {D.shape}; it must have shape {shape}.")
        return D.reshape(shape)

    return Signal(comm, value, check, name)
