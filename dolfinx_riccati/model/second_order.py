"""Second-order plants given as matrices, as first-order ones in the energy inner product.

    ⎡S  0⎤ ⎡q ⎤'   ⎡ 0   S⎤ ⎡q ⎤   ⎡   0   ⎤
    ⎣0  M⎦ ⎣q'⎦  = ⎣−K  −D⎦ ⎣q'⎦ + ⎣B u + f⎦

The rows are numbered as they stand here on any number of ranks, so stacked data need no reordering.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, distribute
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.linalg.partition import symmetric_part
from dolfinx_riccati.model import matrices, penalties
from dolfinx_riccati.model.accelerations import with_accelerations
from dolfinx_riccati.model.dissipation import is_flutter_free
from dolfinx_riccati.model.energy import energy_shift
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array, Indices
from dolfinx_riccati.support.checks import is_function

_OUTPUTS = ("outputs", "velocity_outputs", "acceleration_outputs")


class SecondOrderArguments(NamedTuple):
    """The arguments of `System.second_order` that forms and matrices share."""

    stiffness: Any
    inputs: Any
    outputs: Any
    velocity_outputs: Any
    mass: Any
    damping: Any
    source: Any
    acceleration_outputs: Any
    feedthrough: Any


def from_matrices(given: SecondOrderArguments, comm: MPI.Intracomm | None) -> tuple[Plant, float]:
    """Return the first-order plant, and the ω² of its inner product. Collective."""
    comm = matrices.communicator(comm, given)
    squares = {"stiffness": given.stiffness, "mass": given.mass, "damping": given.damping}
    for name, value in squares.items():
        if is_function(value):
            raise ValueError(f"{name} cannot depend on time in a second-order system.")
    stack = _Stack(comm, distribute.layout_of(comm, given.stiffness, "stiffness"))
    if not stack.n:
        raise ValueError("stiffness is empty; the system has no unknowns.")

    def loads(name: str) -> Any:
        def stacked(value: Any) -> list[PETSc.Vec]:
            block = distribute.columns(comm, value, stack.half, name)
            if name == "source" and block.shape[1] != 1:
                raise ValueError(f"source must be one vector, of shape ({stack.n},).")
            return stack.vectors(0 * block, block)

        return _mapped(comm, stacked, getattr(given, name))

    def rows(value: Any, name: str) -> Array:
        value = [] if value is None else value
        return distribute.columns(comm, value, stack.half, name, transposed=True)

    def sensors(*values: Any) -> list[PETSc.Vec]:
        on_q, *others = map(rows, values, _OUTPUTS)
        on_v = np.hstack(others)  # an acceleration is differentiated later
        return stack.vectors(np.hstack([on_q, 0 * on_v]), np.hstack([0 * on_q, on_v]))

    B, C = loads("inputs"), _mapped(comm, sensors, *(getattr(given, name) for name in _OUTPUTS))
    count = _mapped(comm, lambda x: rows(x, _OUTPUTS[-1]).shape[1], given.acceleration_outputs)
    source = None if given.source is None else loads("source")
    first = _first_order(given, stack)
    with blocks.temporary(first.A, first.mass) as (A, mass):
        plant = matrices.from_matrices(A, B, C, mass, comm, source, None, first.held)
    plant = dataclasses.replace(plant, flutter_free=first.flutter_free)
    count = count(0.0) if is_function(count) else count
    return with_accelerations(plant, count, given.feedthrough), first.shift


class _FirstOrder(NamedTuple):
    A: PETSc.Mat
    #: The matrix of the inner product, and its ω².
    mass: PETSc.Mat
    shift: float
    #: Whether no oscillation can grow, and `penalties.held` for the own rows.
    flutter_free: bool
    held: Array


class _Stack:
    """Puts distributed rows for q above those for q'. They are shared out as PETSc would."""

    def __init__(self, comm: MPI.Intracomm, half: Indices) -> None:
        self.comm, self.half, self.n = comm, half, int(half[-1])
        share, extra = divmod(2 * self.n, comm.size)
        self._layout = blocks.offsets(comm, share + (comm.rank < extra))

    def _moved(self, upper: Any, lower: Any) -> list[Any]:
        return [
            blocks.redistribute(self.comm, rows, np.clip(self._layout - start, 0, self.n))
            for rows, start in ((upper, 0), (lower, self.n))
        ]

    def matrix(self, upper: list[Any], lower: list[Any]) -> PETSc.Mat:
        """Return the matrix of two rows of two sparse blocks."""
        stripes = (scipy.sparse.csr_array(scipy.sparse.hstack(row)) for row in (upper, lower))
        rows = scipy.sparse.vstack(self._moved(*stripes), "csr")
        return blocks.square(self.comm, scipy.sparse.csr_array(rows))

    def block(self, upper: Array, lower: Array) -> Array:
        """Return one block above another."""
        return np.vstack(self._moved(upper, lower))

    def vectors(self, upper: Array, lower: Array) -> list[PETSc.Vec]:
        """Return the columns of one block above another."""
        block = self.block(upper, lower)
        size = len(block), 2 * self.n
        return [PETSc.Vec().createWithArray(x.copy(), size, comm=self.comm) for x in block.T]


def _first_order(given: SecondOrderArguments, stack: _Stack) -> _FirstOrder:
    comm, layout = stack.comm, stack.half
    start, end = layout[comm.rank : comm.rank + 2]
    zero = scipy.sparse.csr_array((end - start, stack.n))
    own = np.arange(end - start)
    identity = scipy.sparse.csr_array((np.ones(len(own)), (own, own + start)), zero.shape)
    with blocks.scope() as kept:

        def matrix(name: str, default: Any = None) -> PETSc.Mat:
            if (value := getattr(given, name)) is None and default is not None:
                return kept(blocks.square(comm, default))
            return kept(distribute.square_matrix(comm, value, layout, name))

        stiffness, mass = matrix("stiffness"), matrix("mass", identity)
        damping = matrix("damping", zero)
        K, M, D = map(blocks.local_rows, (stiffness, mass, damping))
        with blocks.temporary(symmetric_part(stiffness)) as elastic:
            shift = energy_shift(elastic, mass)
            S = blocks.local_rows(elastic) + shift * M
        flutter_free = bool(shift) and is_flutter_free(stiffness, damping, mass)
        held = penalties.held(stiffness, mass)[:, None]
    A, product = stack.matrix([zero, S], [-K, -D]), stack.matrix([S, zero], [zero, M])
    return _FirstOrder(A, product, shift, flutter_free, stack.block(held, held)[:, 0])


def _mapped(comm: MPI.Intracomm, convert: Callable[..., Any], *values: Any) -> Any:
    """Convert some data, or return the function of time that does if any of them is one."""

    def at(t: float) -> Any:
        with together(comm):
            now = [value(t) if is_function(value) else value for value in values]
        PETSc.garbage_cleanup(comm)  # frees the vectors of earlier times
        return convert(*now)

    return at if any(map(is_function, values)) else at(0.0)
