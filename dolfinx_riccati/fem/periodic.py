"""Periodic conditions, as a distributed multi-point constraint."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.constraints import Constraint
from dolfinx_riccati.fem.evaluation import evaluation_rows
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, one_thread, phase, private, together, total
from dolfinx_riccati.support import checks, compat
from dolfinx_riccati.support.arrays import Array, Indices

_PURPOSE = "A periodic condition"
_NO_PARTNER = "The periodic partner {} of a boundary node lies outside the mesh."
# Nodes that are closer than this fraction of a cell count as the same.
_MATCH = 1e-5


def periodic(
    V: fem.FunctionSpace,
    axes: int | Sequence[int] | None = None,
    *,
    indicator: Callable[[Array], ArrayLike] | None = None,
    relation: Callable[[Array], ArrayLike] | None = None,
) -> Constraint:
    """Return the constraint that makes every field of V periodic. Collective.

    Where the nodes of two sides do not match, one side is interpolated from the other.

    Args:
        V: A continuous Lagrange space, scalar, vector-valued or mixed, or a subspace of one.
        axes: The directions in which opposite sides of the mesh's bounding box are identified.
            Default: all.
        indicator: Instead of axes, marks the nodes to constrain. Takes points of shape (3, n).
        relation: With `indicator`, maps those points to their partners.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a function space, not {type(V).__name__}.")
    if (indicator is None) != (relation is None) or (relation is not None and axes is not None):
        raise ValueError("Give periodic either axes, or both indicator and relation.")
    for field in cells.fields(V):
        if cells.element_of(field, _PURPOSE, nodal=True).discontinuous:
            raise ValueError(
                "A discontinuous field has no boundary nodes to identify; its periodicity belongs "
                "in the facet terms of the form. Pass only continuous fields, as V.sub(i)."
            )
    comm, slaves, rows = private(V.mesh.comm), [], []
    with together(comm):
        directions = _directions(axes, V.mesh.geometry.dim)
        for name, function in ("indicator", indicator), ("relation", relation):
            symbolic = isinstance(function, ufl.classes.Expr | ufl.BaseForm)
            if function is not None and (symbolic or not callable(function)):
                raise TypeError(
                    f"{name} must be a Python function of points, not {type(function).__name__}."
                )
    with one_thread(), phase("Periodic"):
        box = _Box(comm, V.mesh, directions) if relation is None else None
        for field in cells.fields(V):
            if box is not None:
                dofs, partners = box.pair(field)
            elif indicator is not None and relation is not None:
                dofs, partners = _pair_by_map(comm, field, indicator, relation)
            searched = None if box is None else box.cells
            weights = evaluation_rows(comm, field, partners, _NO_PARTNER, _MATCH, searched)
            weights.data[np.abs(weights.data) < _MATCH] = 0.0
            weights.eliminate_zeros()
            slaves.append(dofs)
            rows.append(blocks.scale_rows(weights, 1 / weights.sum(axis=1)))
    return Constraint(V, np.concatenate(slaves), scipy.sparse.vstack(rows, "csr"))


def _directions(axes: int | Sequence[int] | None, dimension: int) -> list[int]:
    given: Any = range(dimension) if axes is None else checks.array(axes, "axes")
    chosen = np.atleast_1d(given).tolist()
    if any(axis % 1 for axis in chosen):
        raise TypeError(f"axes must be integers, not {axes}.")
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(range(dimension)):
        raise ValueError(f"axes must be distinct numbers from 0 to {dimension - 1}, not {axes}.")
    return [int(axis) for axis in chosen]


def _pair_by_map(
    comm: MPI.Intracomm,
    field: fem.FunctionSpace,
    indicator: Callable[[Array], ArrayLike],
    relation: Callable[[Array], ArrayLike],
) -> tuple[Indices, Array]:
    dofs, x = cells.nodes(field, _PURPOSE)
    with together(comm):
        marks = indicator(x.T.copy())
        marked = checks.vector(marks, len(x), "indicator(x)") != 0
        dofs, partners = dofs[marked], x[marked]
        if len(dofs):
            mapped = checks.array(relation(partners.T.copy()), "relation(x)")
            if mapped.shape not in ((3, len(dofs)), (field.mesh.geometry.dim, len(dofs))):
                raise ValueError(f"relation(x) has shape {mapped.shape}; it must have that of x.")
            partners[:, : len(mapped)] = mapped.T
    if not largest(comm, len(dofs)):
        raise ValueError("indicator marks no node, so nothing would be periodic.")
    return dofs, partners


class _Box:
    """The bounding box of a mesh, whose upper sides take the values of its lower sides."""

    def __init__(self, comm: MPI.Intracomm, mesh: Any, axes: list[int]) -> None:
        self._comm, self._axes, x = comm, axes, mesh.geometry.x[:, axes]
        self._low = total(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
        self._high = total(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
        rounding = cells.ROUNDING * np.maximum(np.abs(self._low), np.abs(self._high))

        # A first, generous look finds the cells at the sides; their widths give the tolerance.
        table = compat.cell_nodes(mesh)
        self._tolerance = _MATCH * (self._high - self._low) + rounding
        at_side = (self._on(x, self._low) | self._on(x, self._high)).any(axis=1)
        self.cells = np.flatnonzero(at_side[table].any(axis=1))
        nodes = x[table[self.cells]]
        thinnest = total(comm, np.ptp(nodes, axis=1).min(axis=0, initial=np.inf), MPI.MIN)
        self._tolerance = _MATCH * thinnest + rounding
        for side in self._low, self._high:
            most = total(comm, self._on(nodes, side).sum(axis=1).max(axis=0, initial=0), MPI.MAX)
            for axis, count, where, width in zip(self._axes, most, side, thinnest, strict=True):
                if count < mesh.topology.dim or not width:
                    raise ValueError(
                        f"The mesh has no flat side at x[{axis}] = {where:.12g}, so it cannot be "
                        "periodic in that direction. Choose axes, or give indicator and relation."
                    )

    def _on(self, x: Array, side: Array) -> Any:
        return np.abs(x - side) <= self._tolerance

    def _across(self, x: Array, side: Array, opposite: Array) -> tuple[Any, Array]:
        """Mark the points on one side, and move them across in all their directions at once."""
        on, moved = self._on(x[:, self._axes], side), x.copy()
        moved[:, self._axes] = np.where(on, opposite, x[:, self._axes])
        return on.any(axis=1), moved[on.any(axis=1)]

    def pair(self, field: fem.FunctionSpace) -> tuple[Indices, Array]:
        """Return the owned nodes on the upper sides and their partners. Collective."""
        dofs, x = cells.nodes(field, _PURPOSE, self.cells)
        # A lower side that is larger than its upper side would be left partly unconstrained.
        _, reflected = self._across(x, self._low, self._high)
        evaluation_rows(self._comm, field, reflected, _NO_PARTNER, _MATCH, self.cells)
        marked, partners = self._across(x, self._high, self._low)
        return dofs[marked], partners
