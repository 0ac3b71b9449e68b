"""Point sensors and actuators."""

import math
import numbers
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.evaluation import evaluation_rows, snapped
from dolfinx_riccati.fem.parts import same_numbering
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import checked_total, private, together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

_OUTSIDE = "The point {} lies outside the mesh."


@dataclass(frozen=True, repr=False)
class Point:
    """The functional v ↦ Σ weight · v(x), as this rank's part of a load vector.

    Points on one space or its subspaces can be added, subtracted and scaled by numbers, without
    communication. V is the space of the first term; `load` covers the whole of its parent.
    """

    V: fem.FunctionSpace
    load: Array
    #: The weight, the subspace and the coordinates of each term, for display.
    terms: tuple[tuple[float, tuple[int, ...], tuple[float, ...]], ...] = ()
    #: The constants whose values it was made from.
    constants: tuple[fem.Constant, ...] = ()

    # Makes NumPy's scalars and arrays leave their operators to this class.
    __array_ufunc__ = None

    def __repr__(self) -> str:
        shown = [
            f"{weight:g} * v{''.join(f'[{i}]' for i in part)}({', '.join(f'{c:g}' for c in x)})"
            for weight, part, x in self.terms
        ]
        if len(shown) > 3:
            shown = [shown[0], f"{len(shown) - 1} more terms"]
        return f"Point({' + '.join(shown).replace('+ -', '- ')})"

    def __mul__(self, factor: float) -> "Point":
        factor = _factor(factor)
        terms = tuple((factor * weight, part, x) for weight, part, x in self.terms)
        return Point(self.V, factor * self.load, terms, self.constants)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Point":
        return self * (1 / _factor(divisor))

    def __neg__(self) -> "Point":
        return self * -1

    def read(self, function: fem.Function) -> float:
        """Return what the sensor reads from a function on its whole space. Collective."""
        comm = private(self.V.mesh.comm)

        def own() -> Array:
            if not (
                isinstance(function, fem.Function) and _same_parent(self.V, function.function_space)
            ):
                raise ValueError("A point reads a fem.Function on the whole space that it lies in.")
            return self.load @ function.x.array[: len(self.load)]

        return float(checked_total(comm, 1, own)[0])

    def __add__(self, other: "Point") -> "Point":
        other = self._summand(other)
        terms, constants = self.terms + other.terms, self.constants + other.constants
        return Point(self.V, self.load + other.load, terms, constants)

    def __radd__(self, other: int) -> "Point":
        starts_a_sum = isinstance(other, numbers.Real) and other == 0
        return self if starts_a_sum else self + self._summand(other)

    def __sub__(self, other: "Point") -> "Point":
        return self + -self._summand(other)

    def _summand(self, other: object) -> "Point":
        if not isinstance(other, Point):
            raise TypeError(f"A point can be added only to a point, not {type(other).__name__}.")
        if not _same_parent(self.V, other.V):
            raise ValueError("Points can be added only on one function space or its subspaces.")
        return other


def _factor(value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"A point can be scaled only by a number, not {type(value).__name__}.")
    factor = checks.number(value, "The factor of a point")
    if math.isinf(factor):
        raise ValueError("The factor of a point must be finite.")
    return factor


def _same_parent(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Tell whether two spaces are, or are parts of, spaces with the same coefficients."""
    if not len(V.component()) and not len(W.component()):
        return same_numbering(V, W)
    # A subspace shares the index map of its parent.
    a, b = V.dofmap, W.dofmap
    return V.mesh is W.mesh and a.index_map is b.index_map and a.index_map_bs == b.index_map_bs


def point(
    V: fem.FunctionSpace, x: ArrayLike | fem.Constant, weight: float | fem.Constant = 1.0
) -> Point:
    """Return the functional v ↦ weight · v(x), to use as an input, output or terminal row.

    Collective. Where a discontinuous field jumps, the value is the mean over the cells.

    Args:
        V: A scalar space, or a scalar subspace such as `W.sub(0)`.
        x: The coordinates, the same on every rank. A point on a curved surface, which the mesh
            misses by up to a tenth of a cell, is moved to the nearest point of the mesh.
        weight: A factor, the same on every rank. A Constant, here or as x, is read once, now.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a function space, not {type(V).__name__}.")
    if V.num_sub_spaces:
        raise ValueError("A point acts on one scalar field. Choose one with V.sub(i).")
    cells.element_of(V, "Evaluation at a point")
    comm, dimension = private(V.mesh.comm), V.mesh.geometry.dim
    with together(comm):
        given = checks.array(x, "x")
        given = checks.vector(given, 3 if given.size == 3 else dimension, "x")
        factor = checks.vector(weight, 1, "weight")
    require_same(comm, given, "The point x")
    require_same(comm, factor, "The weight of a point")
    where = comm.bcast(np.pad(given, (0, 3 - len(given))))
    asked = slice(1 if comm.rank == 0 else 0)
    try:
        row = evaluation_rows(comm, V, where[None][asked], _OUTSIDE)
    except ValueError:  # on every rank
        row = None
    if row is None:
        row = evaluation_rows(comm, V, snapped(comm, V.mesh, where)[None][asked], _OUTSIDE)
    start, end = blocks.offsets(comm, cells.owned_dofs(V))[comm.rank : comm.rank + 2]
    term = factor.item(), tuple(map(int, V.component())), tuple(given.tolist())
    parts = [weight, *(x if isinstance(x, list | tuple) else [x])]
    constants = tuple(part for part in parts if isinstance(part, fem.Constant))
    return Point(V, factor * comm.bcast(row)[:, start:end].toarray()[0], (term,), constants)
