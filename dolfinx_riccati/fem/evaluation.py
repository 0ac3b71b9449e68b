"""The values of a field at points that may lie on any rank, as rows of a sparse matrix."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.spatial
from dolfinx import fem

from dolfinx_riccati.fem import cells as geometry
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.support.arrays import EPS, Array, Indices

_CHUNK = 100_000


def evaluation_rows(
    comm: MPI.Intracomm,
    field: fem.FunctionSpace,
    points: Array,
    complaint: str,
    tolerance: float = 1e-8,
    cells: Indices | None = None,
) -> scipy.sparse.csr_array:
    """Return rows that evaluate a scalar field at this rank's points. Collective.

    Columns are global. Each point goes to the ranks whose bounding box holds it, and takes the
    mean over the cells that hold it, so the result does not depend on the partition. A point
    more than `tolerance` cell widths outside raises ValueError with `complaint`, in which `{}`
    stands for its coordinates. Only `cells` are searched, if given.
    """
    mesh, element = field.mesh, geometry.element_of(field, "Evaluation at a point")
    owned = np.arange(geometry.owned_cells(mesh))
    cells = owned if cells is None else cells[cells < len(owned)]
    low, high = _boxes(mesh, cells)
    extents = comm.allgather((low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)))
    asked = [np.flatnonzero(np.all((a <= points) & (points <= b), axis=1)) for a, b in extents]
    answers = []
    for wanted in comm.alltoall([points[which] for which in asked]):
        which, cell, X, outside = _locate(mesh, cells, low, high, wanted, tolerance)
        weights = element.tabulate(0, X)[0, :, :, 0] if len(X) else np.empty((0, element.dim))
        answers.append(
            (which, outside, geometry.global_dofs(field, field.dofmap.list[cell]), weights)
        )
    found = [(sent[a[0]], *a[1:]) for sent, a in zip(asked, comm.alltoall(answers), strict=True)]
    row, outside, columns, weights = map(np.concatenate, zip(*found, strict=True))

    best = np.full(len(points), np.inf)
    np.minimum.at(best, row, outside)
    with together(comm):
        if np.isinf(best).any():
            raise ValueError(complaint.format(coordinates(mesh, points[np.argmax(best)])))
    keep = outside <= best[row] + 1e-12
    row, columns, weights = row[keep], columns[keep], weights[keep]
    weights = weights / np.bincount(row)[row, None]
    shape = len(points), field.dofmap.index_map.size_global * field.dofmap.index_map_bs
    where = np.repeat(row, element.dim), columns.ravel()
    return scipy.sparse.csr_array((weights.ravel(), where), shape=shape)


def coordinates(mesh: Any, point: Array) -> str:
    """Format a point for a message."""
    shown = point if point[mesh.geometry.dim :].any() else point[: mesh.geometry.dim]
    return "(" + ", ".join(f"{x:.12g}" for x in shown) + ")"


def _boxes(mesh: Any, cells: Indices) -> tuple[Array, Array]:
    """Bounding boxes of the cells, with room for rounding and for curved sides."""
    low, high = np.empty((2, len(cells), 3))
    curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1
    for start in range(0, len(cells), _CHUNK):
        nodes = geometry.corners(mesh, cells[start : start + _CHUNK])
        a, b = nodes.min(axis=1), nodes.max(axis=1)
        room = (0.25 if curved else 1e-3) * (b - a).max(axis=1, keepdims=True) + 16 * EPS * np.abs(
            a
        )
        low[start : start + _CHUNK], high[start : start + _CHUNK] = a - room, b + room
    return low, high


def _locate(
    mesh: Any, cells: Indices, low: Array, high: Array, points: Array, tolerance: float
) -> tuple[Indices, Indices, Array, Array]:
    """Return (point, cell, reference coordinates, distance outside) for each cell with a point."""
    which = near = np.empty(0, dtype=np.int64)
    if len(points):
        near = np.flatnonzero(np.all((low <= points.max(0)) & (points.min(0) <= high), axis=1))
        middle, radius = (low + high)[near] / 2, (high - low)[near].max(axis=1) / 2
        hits = scipy.spatial.KDTree(points).query_ball_point(middle, radius, p=np.inf)
        near = np.repeat(near, [len(hit) for hit in hits])
        which = np.array([i for hit in hits for i in hit], dtype=np.int64)
        boxed = np.all((low[near] <= points[which]) & (points[which] <= high[near]), axis=1)
        which, near = which[boxed], near[boxed]
    X, outside = np.empty((len(which), mesh.topology.dim)), np.empty(len(which))
    for start in range(0, len(which), _CHUNK):
        part = slice(start, start + _CHUNK)
        X[part], outside[part] = geometry.pull_back(mesh, cells[near[part]], points[which[part]])
    inside = outside <= tolerance
    return which[inside], cells[near[inside]], X[inside], outside[inside]
