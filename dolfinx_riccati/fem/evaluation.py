"""The values of a field at points that may lie on any rank, as rows of a sparse matrix."""

from collections import Counter
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import scipy.spatial
from dolfinx import fem

from dolfinx_riccati.fem import cells as geometry
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.support.arrays import Array, Indices

# Cells are handled this many at a time, which bounds the work arrays.
_CHUNK = 100_000
# Distances in cell widths: up to _INSIDE a point is in a cell, despite the rounding of its
# pull-back; cells whose distances differ by less than _TIE hold it equally well.
_INSIDE, _TIE = 1e-8, 1e-12
# The room around a cell's nodes, in cell widths. It exceeds every tolerance, and for a curved
# cell also the bulge of its sides.
_ROOM, _CURVED_ROOM = 1e-3, 0.25
# A point is moved by at most this part of a facet's diameter: enough for a circle of 8 edges.
_MAX_SNAP = 0.1
# Off a flat side, only coordinates typed with few digits are forgiven: this part of an edge.
_FLAT_SNAP = 1e-3
# Facets at an angle with a larger sine (64°) form a true corner, and not a curved surface.
_CORNER = 0.9


def evaluation_rows(
    comm: MPI.Intracomm,
    field: fem.FunctionSpace,
    points: Array,
    complaint: str,
    tolerance: float = _INSIDE,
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
        weights = geometry.tabulate(element, X)[0]
        columns = geometry.global_dofs(field, field.dofmap.list[cell])
        answers.append((which, outside, columns, weights))
    # Each rank answers with positions in the list that it was sent; turn them into rows.
    replies = zip(asked, comm.alltoall(answers), strict=True)
    found = [(sent[which], *rest) for sent, (which, *rest) in replies]
    row, outside, columns, weights = map(np.concatenate, zip(*found, strict=True))

    best = np.full(len(points), np.inf)
    np.minimum.at(best, row, outside)
    with together(comm):
        if np.isinf(best).any():
            raise ValueError(complaint.format(coordinates(mesh, points[np.argmax(best)])))
    keep = outside <= best[row] + _TIE
    row, columns, weights = row[keep], columns[keep], weights[keep]
    weights = weights / np.bincount(row)[row, None]
    shape = len(points), field.dofmap.index_map.size_global * field.dofmap.index_map_bs
    where = np.repeat(row, element.dim), columns.ravel()
    return scipy.sparse.csr_array((weights.ravel(), where), shape=shape)


def snapped(comm: MPI.Intracomm, mesh: Any, x: Array) -> Array:
    """Return the mesh's nearest point if x may lie on the surface it approximates, else x.

    Collective, with the same x on every rank. An arc that turns by θ from one chord of length h
    to the next stays within h θ / 8 of them. Four times that is allowed, for uneven meshes.
    """
    owned = np.arange(geometry.owned_cells(mesh))
    low, high = _boxes(mesh, owned)
    reach = _MAX_SNAP * np.linalg.norm(high - low, axis=1, keepdims=True)
    near = owned[np.all((low - reach <= x) & (x <= high + reach), axis=1)]
    nodes = geometry.vertex_nodes(mesh)[near]
    gaps = _joined(comm, geometry.gaps(mesh, near, x))
    vertices = _joined(comm, mesh.geometry.x[nodes])
    numbers = _joined(comm, mesh.geometry.input_global_indices[nodes])
    if not len(gaps):
        return x

    distances = np.linalg.norm(gaps, axis=1)
    lengths = np.array([scipy.spatial.distance.pdist(cell) for cell in vertices])
    rounding = _TIE * lengths.max() + geometry.ROUNDING * np.abs(x).max()
    nearest = distances <= distances.min() + rounding
    gap = gaps[nearest][np.argmin(geometry.height(gaps[nearest]))]
    projectors, chord = _surface(comm, mesh, numbers[nearest])
    curved = min(_bend(projectors, gap) / 2, _MAX_SNAP) * min(chord, lengths[nearest].max())
    allowed = max(curved, _FLAT_SNAP * lengths[nearest].min())
    return comm.bcast(x - gap if distances.min() <= allowed else x)


def _joined(comm: MPI.Intracomm, rows: Any) -> Any:
    """Return the rows of all ranks, for the few cells around one point. Collective."""
    return np.concatenate(comm.allgather(rows))


def _surface(comm: MPI.Intracomm, mesh: Any, around: Indices) -> tuple[Array, float]:
    """Return the tangent projectors and the longest chord of the surface around some vertices.

    Collective. The surface is made of the facets with one cell and, on a manifold, of the cells.
    """
    nodes = geometry.vertex_nodes(mesh)[: geometry.owned_cells(mesh)]
    global_numbers, dimension = mesh.geometry.input_global_indices, mesh.topology.dim
    nodes = nodes[np.isin(global_numbers, around)[nodes].any(axis=1)]
    numbers, vertices = _joined(comm, global_numbers[nodes]), _joined(comm, mesh.geometry.x[nodes])
    facets = [
        (frozenset(cell[facet]), x[facet])
        for cell, x in zip(numbers, vertices, strict=True)
        for facet in basix.topology(geometry.cell_type(mesh))[dimension - 1]
        if np.isin(cell[facet], around).any()
    ]
    uses = Counter(name for name, _ in facets)
    pieces = [(x, dimension - 1) for name, x in facets if uses[name] == 1]
    if dimension < mesh.geometry.dim:
        pieces += [(x, dimension) for x in vertices]
    spans = [geometry.tangents(*piece) for piece in pieces]
    chords = [scipy.spatial.distance.pdist(x).max(initial=0.0) for x, _ in pieces]
    return np.reshape([span.T @ span for span in spans], (-1, 3, 3)), max(chords, default=0.0)


def _bend(projectors: Array, gap: Array) -> float:
    """Return the sine of the angle by which a surface turns towards or away from a direction.

    Both its pieces among themselves and their normals against the direction must show the
    angle. The first is not so at the corner of a box, nor the second on the lid of a cylinder.
    """
    turns = np.abs(np.linalg.eigvalsh(projectors[:, None] - projectors)).max(axis=-1)
    tilts = np.linalg.norm(projectors @ gap, axis=1) / (np.linalg.norm(gap) or 1.0)
    return min(float(sines[sines < _CORNER].max(initial=0.0)) for sines in (turns, tilts))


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
        width = (b - a).max(axis=1, keepdims=True)
        room = (_CURVED_ROOM if curved else _ROOM) * width + geometry.ROUNDING * np.abs(a)
        low[start : start + _CHUNK], high[start : start + _CHUNK] = a - room, b + room
    return low, high


def _locate(
    mesh: Any, cells: Indices, low: Array, high: Array, points: Array, tolerance: float
) -> tuple[Indices, Indices, Array, Array]:
    """Return (point, cell, reference coordinates, distance outside) for each cell with a point."""
    which = near = np.empty(0, dtype=np.int64)
    if len(points):
        # Find the points in a cube around each box, and then keep those in the box itself.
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
