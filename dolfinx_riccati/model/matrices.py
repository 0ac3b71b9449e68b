"""Plants given as matrices."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, distribute, partition
from dolfinx_riccati.linalg.parallel import largest, private, together
from dolfinx_riccati.model import penalties
from dolfinx_riccati.model.elimination import ConstraintElimination, Full
from dolfinx_riccati.model.plant import Plant, feedthrough_of
from dolfinx_riccati.model.space import Space, State
from dolfinx_riccati.model.terms import Term, constant, of_time
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.checks import is_function


class MatrixSpace(Space):
    """States that are global NumPy arrays or distributed PETSc vectors."""

    takes_any_mass = True

    def __init__(
        self, M: PETSc.Mat, signs: Array, full: Full, walls: penalties.DirichletRows | None
    ):
        """Take the factor ±1 of each own equation, and the rows that are Dirichlet conditions."""
        self._signs, B = signs, full.B.latest
        if walls is None:
            super().__init__(M, None, constant(0 * signs), np.zeros_like(B))
        else:
            super().__init__(M, walls.elimination(), full.f.map(walls.values), walls.values(B))
            self.boundary_values = walls.values

    def loads(self, value: Any, name: str) -> Term[Array]:
        """Return further loads, with the signs of their equations."""
        return super().loads(value, name).map(lambda block: self._signs * block)

    def intensity(self, value: Any, name: str) -> Term[PETSc.Mat]:
        """Return the intensity of a random load, with the signs of its equations."""
        signs = self._signs[:, 0]
        return super().intensity(value, name).map(lambda Q: partition.scaled(Q, signs, signs))

    def values(self, x: State, name: str) -> Array:
        """Return this rank's coefficients of a state. Does not communicate."""
        start, end = self.layout[self.comm.rank : self.comm.rank + 2]
        if not isinstance(x, PETSc.Vec):
            return checks.vector(x, int(self.layout[-1]), name)[start:end]
        if x.getSize() != self.layout[-1] or x.getOwnershipRange() != (start, end):
            raise ValueError(
                f"{name} must have {self.layout[-1]} entries, distributed like the system's rows."
            )
        return checks.array(x.array_r.copy(), name)

    def state(self, values: Array, like: State = None) -> State:
        """Return a new Vec if `like` is one, and a global array otherwise."""
        if not isinstance(like, PETSc.Vec):
            return self.gather(values)
        vector = self.full_mass.createVecRight()
        vector.array[:] = values
        return vector

    def gains(self, block: Array) -> Array:
        """Return the matrix with one row for each gain."""
        return self.gather(self.dual(block)).T

    def columns(self, block: Array) -> Array:
        """Return the matrix with one column for each state."""
        return self.gather(block)

    def labels(self) -> Array:
        """Label each coefficient with its row number."""
        rows = np.arange(*self.full_mass.getOwnershipRange(), dtype=float)
        return np.pad(rows[:, None], ((0, 0), (0, 3)))


def communicator(comm: Any, given: Iterable[Any]) -> MPI.Intracomm:
    """Return the library's communicator for a user's choice, or else for their PETSc data."""
    if comm is None:
        distributed = [x for x in given if isinstance(x, PETSc.Object)]
        comm = blocks.communicator(distributed[0]) if distributed else MPI.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError("comm must be an mpi4py communicator that this rank belongs to.")
    return private(comm)


def from_matrices(
    A: Any,
    B: Any,
    C: Any,
    mass: Any,
    comm: MPI.Intracomm | None,
    source: Any,
    feedthrough: Any,
    held: Array | None = None,
) -> Plant:
    """Check and distribute the matrices of a plant. Collective.

    For a structure, `held` is `penalties.held` for the own rows.
    """
    comm = communicator(comm, (A, mass, B, C))

    def evaluate(value: Any, t: float) -> Any:
        with together(comm):
            return value(t) if is_function(value) else value

    first = evaluate(A, 0.0)
    if isinstance(mass, PETSc.Mat) and not isinstance(first, PETSc.Mat):
        layout = distribute.layout_of(comm, mass, "mass")
    else:
        layout = distribute.layout_of(comm, first, "A")
    if not layout[-1]:
        raise ValueError("A is empty; the system has no unknowns.")

    def matrix(value: Any, name: str, t: float) -> PETSc.Mat:
        label = f"{name}({t:g})" if is_function(value) else name
        return distribute.square_matrix(comm, evaluate(value, t), layout, label)

    def block(value: Any, name: str, transposed: bool = False) -> Term[Array]:
        columns = functools.partial(distribute.columns, comm, transposed=transposed)
        return of_time(comm, value, name, lambda x, label: columns(x, layout, label))

    if mass is None:
        count = layout[comm.rank + 1] - layout[comm.rank]
        M = blocks.sparse(comm, scipy.sparse.eye(count, layout[-1], layout[comm.rank]))
    else:
        M = matrix(mass, "mass", 0.0)
    # Negating an equation leaves the plant as it is, and makes a mass like diag(−K, M) definite.
    signs = np.where(blocks.diagonal(M) < 0, -1.0, 1.0)
    negated = bool(largest(comm, signs < 0))

    def signed(X: PETSc.Mat) -> PETSc.Mat:
        if not negated:
            return X
        with blocks.temporary(X):
            return partition.scaled(X, signs[:, 0], np.ones(len(signs)))

    def load(value: Any, name: str) -> Term[Array]:
        return block(value, name).map(lambda columns: signs * columns)

    start, M, inputs = signed(matrix(A, "A", 0.0)), signed(M), load(B, "B")
    forcing = constant(0 * signs) if source is None else load(source, "source")
    if forcing.latest.shape[1] != 1:
        raise ValueError(f"source must be one vector, of shape ({layout[-1]},).")
    outputs = block(C, "C", transposed=True)
    D = feedthrough_of(comm, feedthrough, (outputs.latest.shape[1], inputs.latest.shape[1]))
    A_at = (lambda t: signed(matrix(A, "A", t))) if is_function(A) else lambda _: start
    mass_at = (lambda t: signed(matrix(mass, "mass", t))) if is_function(mass) else None
    full = Full(A_at, is_function(A), inputs, outputs, D, forcing, mass_at)

    def literal() -> Plant:
        return ConstraintElimination(MatrixSpace(M, signs, full, None), full).plant()

    walls = None if held is None else penalties.supports(held, M, full)
    if (walls := walls or penalties.walls(start, M, full)) is None:
        return literal()
    plant = ConstraintElimination(MatrixSpace(walls.mass, signs, full, walls), full).plant()
    return dataclasses.replace(plant, with_penalties=literal)


def with_outputs(plant: Plant, C: Any, D: Term[Array]) -> Plant:
    """Return a plant without constraints and without outputs, with these outputs. Collective."""
    outputs = plant.space.block(C, "C", rows=True)

    def rewired(loads: Term[Array] | None, sensors: Term[Array] | None) -> Plant:
        return plant.with_ports(loads, outputs if sensors is None else sensors)

    return dataclasses.replace(rewired(None, None), D=D, rewired=rewired)
