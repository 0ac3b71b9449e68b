"""Plants given as matrices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, distribute
from dolfinx_riccati.linalg.parallel import private, together
from dolfinx_riccati.model import penalties
from dolfinx_riccati.model.plant import Plant, feedthrough_of
from dolfinx_riccati.model.reduction import Full, reduced
from dolfinx_riccati.model.space import Space, State
from dolfinx_riccati.model.terms import Term, constant
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.checks import is_function

T = TypeVar("T")


class MatrixSpace(Space):
    """States that are global NumPy arrays or distributed PETSc vectors."""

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

    def labels(self) -> Array:
        """Label each coefficient with its row number."""
        rows = np.arange(*self.full_mass.getOwnershipRange(), dtype=float)
        return np.pad(rows[:, None], ((0, 0), (0, 3)))


def from_matrices(
    A: Any, B: Any, C: Any, mass: Any, comm: MPI.Intracomm | None, source: Any, feedthrough: Any
) -> Plant:
    """Check and distribute the matrices of a plant. Collective."""
    if is_function(mass):
        raise ValueError(
            "A time-dependent mass is not supported. Use a constant mass instead, and move the "
            "time dependence into A and B."
        )
    if comm is None:
        given = [x for x in (A, mass, B, C) if isinstance(x, PETSc.Object)]
        comm = blocks.communicator(given[0]) if given else MPI.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError("comm must be an mpi4py communicator that this rank belongs to.")
    comm = private(comm)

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

    def convert(value: Any, t: float, name: str, to: Callable[[Any, str], T]) -> T:
        return to(evaluate(value, t), f"{name}({t:g})" if is_function(value) else name)

    def matrix(t: float) -> PETSc.Mat:
        return convert(A, t, "A", lambda x, name: distribute.square_matrix(comm, x, layout, name))

    def block(value: Any, name: str, transposed: bool = False) -> Term[Array]:
        widths = set()
        columns = functools.partial(distribute.columns, comm, transposed=transposed)

        def at(t: float) -> Array:
            result = convert(value, t, name, lambda x, name: columns(x, layout, name))
            widths.add(result.shape[1])
            if len(widths) > 1:
                raise ValueError(f"{name}({t:g}) has another shape than {name}(0).")
            return result

        return Term(at, is_function(value))

    start = matrix(0.0)
    if mass is None:
        count = layout[comm.rank + 1] - layout[comm.rank]
        M = blocks.sparse(comm, scipy.sparse.eye(count, layout[-1], layout[comm.rank]))
    else:
        M = distribute.square_matrix(comm, mass, layout, "mass")

    inputs, nothing = block(B, "B"), constant(np.zeros((M.getLocalSize()[0], 1)))
    forcing = nothing if source is None else block(source, "source")
    if forcing.latest.shape[1] != 1:
        raise ValueError(f"source must be one vector, of shape ({layout[-1]},).")
    outputs = block(C, "C", transposed=True)
    D = feedthrough_of(comm, feedthrough, (outputs.latest.shape[1], inputs.latest.shape[1]))
    full = Full(
        matrix if is_function(A) else lambda _: start.copy(),
        is_function(A),
        inputs,
        outputs,
        D,
        forcing,
    )

    def literal() -> Plant:
        return reduced(MatrixSpace(M, None, nothing, np.zeros_like(inputs.latest)), full)

    if (walls := penalties.walls(start, M, full)) is not None:
        return dataclasses.replace(reduced(MatrixSpace(M, *walls), full), with_penalties=literal)
    with blocks.temporary(start):
        return literal()
