"""The bridge between a user's states and the unknowns that the solver sees."""

import abc
import numbers
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.linalg import blocks, distribute, kernel, partition
from dolfinx_riccati.linalg.parallel import checked_total, largest, together
from dolfinx_riccati.linalg.precise import extended_inner, extended_times
from dolfinx_riccati.linalg.solvers import is_definite, mass_solve
from dolfinx_riccati.model.algebraic_variables import AlgebraicVariables
from dolfinx_riccati.model.general_mass import MassSolver
from dolfinx_riccati.model.terms import Driver, Term, derived, of_time
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, Indices

#: A `dolfinx.fem.Function` for a system from forms; a NumPy array or PETSc Vec otherwise.
State = Any


class Rows(NamedTuple):
    """The affine map x̂ ↦ blockᵀ x̂ + offset."""

    block: Array
    offset: Array

    def about(self, comm: MPI.Intracomm, state: Array) -> "Rows":
        """Return the same map of the deviation from a state. Collective."""
        values = rounded(extended_inner(comm, self.block, state))[:, 0]
        return Rows(self.block, self.offset + values)


class Quadratic(NamedTuple):
    """The function x̂ ↦ x̂ᵀ Q x̂ + 2 linearᵀ x̂ + constant."""

    Q: PETSc.Mat
    #: Columns, which may be in extended precision.
    linear: Matrix
    constant: Matrix

    def about(self, comm: MPI.Intracomm, state: Array) -> "Quadratic":
        """Return the same function of the deviation from a state. Collective."""
        linear = extended_times(self.Q, state) + self.linear
        constant = extended_inner(comm, state, linear + self.linear) + self.constant
        return Quadratic(self.Q, linear, constant)


class Elimination(NamedTuple):
    """Constraints solved for the coefficients: x = K x[free] + T g, for the Dirichlet values g."""

    K: PETSc.Mat
    free: Indices
    T: PETSc.Mat


class Writer(Protocol):
    """A ParaView file that takes one time level after another."""

    def write(self, t: float, values: Array) -> None:
        """Add a time level, with one column of coefficients for each field."""

    def close(self) -> None:
        """Finish the file."""


class Space(abc.ABC):
    """States x = K x̂ + lift + G u, where x̂ holds the unknowns that the constraints leave free.

    The lift carries the Dirichlet values, and the `input_lifts` G those of boundary inputs. Both
    are M-orthogonal to the states. Without constraints K is None. Unknowns without mass are not in
    x̂: they follow from it, through `massless`. All methods but `values` are collective.
    """

    #: What only a space from forms has: the user's function space, and the clock of its forms.
    function_space: Any = None
    clock: Any = None
    #: Whether a regular mass need not be definite. In forms, that would be a mistake of sign.
    takes_any_mass = False
    #: Whether the mass is known to be symmetric positive definite.
    has_definite_mass = False
    #: If rows have been read as Dirichlet conditions, the values that loads on them bring about.
    boundary_values: Callable[[Array], Array] | None = None
    #: If the last unknowns are a filter's drifts, the roots of their masses.
    drift_units: Array = np.zeros(0)

    def __init__(
        self, mass: PETSc.Mat, elimination: Elimination | None, walls: Term[Array], shapes: Array
    ) -> None:
        """Take the Dirichlet values of the walls as a column, and one for each input."""
        #: The number of this rank's coefficients.
        self.owned: int = mass.getLocalSize()[0]
        self.comm, self.full_mass = blocks.communicator(mass), mass
        self.K = None if elimination is None else elimination.K
        #: This rank's coefficients that are unknowns, in the order of x̂.
        self.free = np.arange(self.owned) if elimination is None else elimination.free
        self.layout = np.array(mass.getOwnershipRanges(), dtype=np.int64)
        #: K for the unknowns without mass, and their equations once the plant has been reduced.
        self.K_massless: PETSc.Mat | None = None
        self.massless: Term[AlgebraicVariables] | None = None
        #: A mass that is not the inner product, which `full_mass` and M then stand for.
        self.skew: MassSolver | None = None
        self._given_mass = mass
        self.M = self.reduce_matrix(mass)
        #: The number of unknowns, with those that have no mass.
        self.unknowns: int = self.M.getSize()[0]
        self._separate_massless()
        self._require_definite_mass()
        self._T = None if elimination is None else elimination.T
        self.lift, self.input_lifts = walls.map(self._lifted), self._lifted(shapes)
        self.drivers = (Driver("a Dirichlet value", walls),) * walls.varies
        #: Whether the lift is ever other than zero, and whether that or any input's lift is.
        self.walled = walls.varies or bool(largest(self.comm, self.lift.latest))
        self.lifted = self.walled or bool(largest(self.comm, self.input_lifts))

    def _separate_massless(self) -> None:
        rows, columns = partition.sums(self.M)
        massive = (rows != 0) | (columns != 0)
        if not largest(self.comm, massive):
            raise ValueError(
                "The mass is zero." if self.unknowns else "The system has no unknowns."
            )
        if largest(self.comm, ~massive):
            K = partition.diagonal(self.comm, np.ones(self.owned)) if self.K is None else self.K
            self.K, self.K_massless = (partition.part(K, None, x) for x in (massive, ~massive))
            self.free, self.M = self.free[massive], self.reduce_matrix(self.full_mass)

    def _require_definite_mass(self) -> None:
        full, E, symmetric = self.full_mass, self.M, blocks.is_symmetric(self.M)
        if not symmetric:
            self.full_mass = partition.symmetric_part(full)
            self.M = self.reduce_matrix(self.full_mass)
        if (self.K_massless is None or symmetric) and (
            self.has_definite_mass or is_definite(self.M)
        ):
            self.skew = None if symmetric else MassSolver(E, self.M)
        elif self.takes_any_mass and self.K is None and not kernel.null_vectors(E).shape[1]:
            rows, columns = partition.sums(E)
            self.M = self.full_mass = partition.diagonal(self.comm, np.sqrt(rows * columns))
            self.skew = MassSolver(E, self.M)
        else:
            raise ValueError(
                "The mass is singular or indefinite in a way that is not supported. It must be "
                "symmetric positive definite but for rows and columns of zeros."
                if symmetric or (self.takes_any_mass and self.K is None)
                else "The mass is not symmetric, so its symmetric part must be positive definite."
            )

    def _lifted(self, values: Array) -> Array:
        if self._T is None or not largest(self.comm, values):
            return values
        spread = blocks.times(self._T, values)
        return spread - self.expand(self.project(spread))

    def eliminate(self, massless: Term[AlgebraicVariables], B: Array, f: Term[Array]) -> None:
        """Take the equations without mass, and make the lifts meet them under these loads."""
        walls, name = self.lift, "the boundary values and the source"
        self.massless, self.walled, self.lifted = massless, True, True
        self.input_lifts = massless(0.0).lifted(self.input_lifts, B, "inputs[{}]")
        self.lift = derived(lambda t: massless(t).lifted(walls(t), f(t), name), walls, f, massless)

    def lifts_of(self, loads: Term[Array]) -> Array:
        """Return the lifts of further inputs, which only a penalty turns into boundary values."""
        if self.boundary_values is None:
            return np.zeros_like(loads.latest)
        if loads.varies:
            raise ValueError("Disturbances cannot depend on time on a plant with penalty rows.")
        return self._lifted(self.boundary_values(loads.latest))

    def fits(self, other: "Space") -> bool:
        """Tell whether another space has the same coefficients on the same ranks."""
        same = self.comm == other.comm and self.function_space is other.function_space
        return same and np.array_equal(self.layout, other.layout)

    @property
    def unbordered(self) -> "Space":
        """The space without a filter's drifts."""
        return self

    def noise(self) -> Array:
        """Return seeded random coefficients."""
        return blocks.noise(self.full_mass)

    def coefficients(self, t: float, x: Array, u: Array) -> Array:
        """Return K x + lift + G u at the plant's time t."""
        values = self.expand(x) + self.lift(t) + self.input_lifts @ u[:, None]
        return values if self.massless is None else self.massless(t).completed(t, values, u)

    def whole(self, t: float, x: Array, u: Array, like: State) -> State:
        """Return the same as a user's state."""
        return self.state(self.coefficients(t, x, u)[:, 0], like)

    def states(self, x: Any, name: str) -> Array | None:
        """Return the coefficients of several states as a block, or None if x is not several."""
        if not isinstance(x, list | tuple | np.ndarray) or self._is_one(x):
            return None
        return np.hstack([np.empty((self.owned, 0)), *(self.column(item, name) for item in x)])

    def _is_one(self, x: Any) -> bool:
        if isinstance(x, np.ndarray):
            return x.ndim < 2 or 1 in x.shape[1:] or x.shape == (1, self.layout[-1])
        return len(x) > 0 and all(isinstance(item, numbers.Number) for item in x)

    def field(self, value: Any, name: str) -> Term[Array]:
        """Return the coefficients of a state, or of a function of time that returns one."""

        def at(t: float) -> Array:
            with together(self.comm):
                x = value(t) if checks.is_function(value) else value
            return self._field(x, t, f"{name}({t:g})" if checks.is_function(value) else name)

        return Term(at, checks.is_function(value))

    def _field(self, x: Any, t: float, name: str) -> Array:
        if isinstance(x, numbers.Real):
            return np.full((self.owned, 1), checks.array(x, name))
        return self.column(x, name).copy()

    @abc.abstractmethod
    def values(self, x: State, name: str) -> Array:
        """Return this rank's coefficients of a state. Does not communicate."""

    @abc.abstractmethod
    def state(self, values: Array, like: State = None) -> State:
        """Return a new state with these coefficients, of the same kind as `like`."""

    @abc.abstractmethod
    def gains(self, block: Array) -> Any:
        """Return the gains x ↦ blockᵀ M x̂ in the form that the user expects."""

    def columns(self, block: Array) -> Any:
        """Return the states in a block of full coefficients, as the user expects several."""
        return [self.state(column) for column in block.T]

    @abc.abstractmethod
    def labels(self) -> Array:
        """Return (x, y, z, field) for each own coefficient, whatever the partition."""

    def sides(self) -> Array | None:
        """Return a column that tells own coefficients with equal labels apart, if there is one."""
        return None

    def orientation(self) -> tuple[scipy.sparse.csr_array, ...] | None:
        """Return R and R⁻¹ if it is R x, and not x, that no partition changes."""
        return None

    def writer(self, path: Path, names: list[str]) -> Writer:
        """Open a ParaView file for fields with these names."""
        raise ValueError("A system made from matrices has no mesh to show in ParaView.")

    def at_time(self, t: float) -> AbstractContextManager[None]:
        """Return a context in which forms are assembled at the plant's time t."""
        return nullcontext()

    def landmarks(self, horizon: float) -> Array:
        """Return times at which the data may do what they do at no other, if any are known."""
        return np.zeros(0)

    def transfer(self, block: Array, other: "Space") -> Array:
        """Return another space's block of full coefficients in this space."""
        if type(other) is not type(self) or other.layout[-1] != self.layout[-1]:
            raise ValueError("The two act on different spaces.")
        return blocks.redistribute(self.comm, block, self.layout)

    def pulled_back(self, functionals: Array, other: "Space") -> Array:
        """Return the functionals that read another space's coefficients through `transfer`."""
        return other.transfer(functionals, self)

    def functionals(self, value: Any, name: str) -> Array:
        """Return the block of the functionals that are the rows of a matrix."""
        return self._rows(value, name)

    def block(self, value: Any, name: str, *, rows: bool) -> Term[Array]:
        """Return the block of some loads, or of functionals in `rows`, which may depend on time."""
        return of_time(self.comm, value, name, self.functionals if rows else self._columns)

    def weight(self, value: Any, name: str) -> Term[PETSc.Mat]:
        """Return a square matrix on the full coefficients, which may depend on time."""
        if isinstance(value, numbers.Real) and self.layout[-1] > 1:
            raise ValueError(
                f"{name} is a number, of shape (); it must be a bilinear form or a matrix. A "
                "multiple of the mass is the same everywhere."
            )
        return of_time(self.comm, value, name, self.matrix)

    def loads(self, value: Any, name: str) -> Term[Array]:
        """Return the block of a user's further loads, in the equations that they act on."""
        return self.block(value, name, rows=False)

    def intensity(self, value: Any, name: str) -> Term[PETSc.Mat]:
        """Return the intensity of a random load, likewise."""
        return self.weight(value, name)

    def cross(self, value: Any, inputs: int, name: str) -> Term[Array]:
        """Return the block of a matrix with one column for each input."""

        def check(block: Array) -> Array:
            if self.massless is not None:
                self.massless.latest.require_untouched(block, name)
            if block.shape[1] != inputs:
                raise ValueError(
                    f"{name} has the shape ({self.layout[-1]}, {block.shape[1]}); it must have a "
                    f"column or a form for each of the {inputs} inputs."
                )
            return block

        return self.block(value, name, rows=False).map(check)

    def _rows(self, value: Any, name: str) -> Array:
        return distribute.columns(self.comm, value, self.layout, name, transposed=True)

    def _square(self, value: Any, name: str) -> PETSc.Mat:
        return distribute.square_matrix(self.comm, value, self.layout, name)

    def _columns(self, value: Any, name: str) -> Array:
        return distribute.columns(self.comm, value, self.layout, name)

    def matrix(self, value: Any, name: str) -> PETSc.Mat:
        """Return a square matrix on the full coefficients."""
        return self._square(value, name)

    def column(self, x: State, name: str) -> Array:
        """Return a state's checked coefficients as a block."""
        with together(self.comm):
            return self.values(x, name)[:, None]

    def pair(self, dual: Array, x: State, name: str) -> Array:
        """Return dualᵀ x, with one local product and one reduction."""
        return checked_total(self.comm, dual.shape[1], lambda: self.values(x, name) @ dual)

    def expand(self, block: Array) -> Array:
        """Return K · block."""
        return block if self.K is None else blocks.times(self.K, block)

    def reduce(self, block: Array) -> Array:
        """Return Kᵀ · block."""
        return block if self.K is None else blocks.transpose_times(self.K, block)

    def moments(self, values: Array) -> Array:
        """Return M x̂ for the L² projection x̂ of full coefficients."""
        if self.skew is None or self.K is None:
            return self.reduce(blocks.times(self.full_mass, values))
        return self.skew.load(self.reduce(blocks.times(self._given_mass, values)))

    def project(self, values: Array) -> Array:
        """Return the L² projection x̂ of full coefficients."""
        if self.massless is not None and (constraint := self.massless.latest.dae.constraint):
            return constraint.split(self.moments(values))[0]
        return values if self.K is None else mass_solve(self.M, self.moments(values))

    def dual(self, block: Array) -> Array:
        """Return the block whose product with full coefficients x is blockᵀ M x̂."""
        if self.skew is None or self.K is None:
            return blocks.times(self.full_mass, self.expand(block))
        return blocks.transpose_times(self._given_mass, self.expand(self.skew.dual(block)))

    def reduce_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return Kᵀ · matrix · K, which is the same object if there is no K."""
        return matrix if self.K is None else blocks.detached(matrix.ptap(self.K))

    def reduce_rows(self, block: Array, t: float, name: str) -> Rows:
        """Return functionals on full coefficients as an affine map of x̂, for u = 0 at a time t."""
        offset = np.zeros((block.shape[1], 1))
        if self.massless is not None:
            same = self.massless(t).equivalent(block, name)
            change = self.lift(t) - self.lift(0.0)
            self.massless(t).refuse_derivative(same, np.hstack([self.input_lifts, change]), name)
            block, offset = same.block, self.massless(t).offset(same, t)
        offset = offset + blocks.inner(self.comm, block, self.lift(t))
        return Rows(self.reduce(block), offset[:, 0])

    def gather(self, block: Array) -> Array:
        """Return all rows of a block on every rank, for results that the user asks for whole."""
        return np.concatenate(self.comm.allgather(block))
