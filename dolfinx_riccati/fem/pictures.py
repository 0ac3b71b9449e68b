"""The values of a function at the corners of its cells, collected for a figure."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_riccati.fem.cells import cell_type, owned_cells, vertex_nodes
from dolfinx_riccati.linalg.parallel import together, total
from dolfinx_riccati.support.arrays import Array, Indices

# The section lies this far across, where a mesh hardly has a layer of vertices.
_HEIGHT = 0.4987
# These factors on the extents prefer x to y, and y to z, where only rounding tells them apart.
_PREFERENCE = 1 + 1e-9 * np.array([2, 1, 0])


class Picture(NamedTuple):
    """Points and values, of shape (pieces, corners, …). A piece has 2 or 3 corners."""

    points: Array
    values: Array
    #: The coordinates to draw along: one for segments, and two for triangles.
    axes: list[int]
    #: The plane of a section, such as "z = 0.5".
    plane: str = ""


def named_fields(
    title: str, state: fem.Function | Sequence[fem.Function], path: tuple[int, ...] = ()
) -> Iterator[tuple[str, fem.Function]]:
    """Yield each field of a mixed function or of several functions, with its number in a title."""
    if isinstance(state, fem.Function):
        V = state.function_space
        if not V.ufl_element().is_mixed:
            yield f"{title}, field {'.'.join(map(str, path))}" if path else title, state
            return
        state = [state.sub(i) for i in range(V.num_sub_spaces)]
    if not isinstance(state, list | tuple):
        raise TypeError(f"{title} must be a fem.Function or several, not {type(state).__name__}.")
    for i, part in enumerate(state):
        yield from named_fields(title, part, (*path, i))


def cell_sizes(domain: mesh.Mesh) -> fem.Function:
    """Return log₁₀ of each own cell's diameter. Collective."""
    sizes, own = fem.Function(fem.functionspace(domain, ("DG", 0))), owned_cells(domain)
    diameters = domain.h(domain.topology.dim, np.arange(own, dtype=np.int32))
    sizes.x.array[sizes.function_space.dofmap.list[:own, 0]] = np.log10(diameters)
    return sizes


def picture(comm: MPI.Intracomm, function: fem.Function) -> Picture | None:
    """Return one field on segments or on triangles. Collective; only rank 0 gets the picture.

    A vector is shown by its length. A surface is seen along its thinnest extent, and a solid is cut
    across the middle of that.
    """
    domain, dim = function.function_space.mesh, function.function_space.mesh.topology.dim
    cells: Indices = np.arange(owned_cells(domain), dtype=np.int32)
    points, plane = domain.geometry.x[vertex_nodes(domain)[cells]], ""
    low = -total(comm, (-points).max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    extents = total(comm, points.max(axis=(0, 1), initial=-np.inf), MPI.MAX) - low
    order = np.argsort(-extents * _PREFERENCE, kind="stable").tolist()
    if dim == 3:
        normal = order[2]
        level = _level(comm, points[..., normal], low[normal] + _HEIGHT * extents[normal])
        edges = np.array(basix.topology(cell_type(domain))[1])
        cells, points = _section(points, edges, normal, level)
        plane = f"{'xyz'[normal]} = {level:.3g}"
    elif points.shape[1] == 4:
        cells, points = np.tile(cells, 2), np.concatenate([points[:, :3], points[:, 1:]])
    values = np.zeros(points.shape[:2])
    with together(comm):
        if len(cells):
            found = function.eval(points.reshape(-1, 3), np.repeat(cells, points.shape[1]))
            found = found.reshape(*values.shape, -1)
            values = found[..., 0] if found.shape[-1] == 1 else np.linalg.norm(found, axis=-1)
    if not (parts := comm.gather((points, values))):
        return None
    points, values = map(np.concatenate, zip(*parts, strict=True))
    return Picture(points, values, sorted(order[: min(dim, 2)]), plane)


def _level(comm: MPI.Intracomm, heights: Array, wanted: float) -> float:
    """Return a height that cuts a cell: the wanted one, or else the middle of the nearest cell."""
    low, high = heights.min(axis=1), heights.max(axis=1)
    gaps = zip(np.maximum(low - wanted, wanted - high), (low + high) / 2, strict=True)
    gap, middle = min(comm.allgather(min(gaps, default=(np.inf, wanted))))
    return wanted if gap < 0 else middle


def _section(corners: Array, edges: Indices, normal: int, level: float) -> tuple[Indices, Array]:
    """Cut cells by the plane x[normal] = level, and return triangles with the cell of each.

    The cut edges of a cell give a convex polygon, which becomes a fan around its centre.
    """
    above = corners[..., normal] > level
    cells = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    start, end = (corners[cells][:, side] for side in edges.T)
    cut = above[cells][:, edges[:, 0]] != above[cells][:, edges[:, 1]]
    share = (level - start[..., normal]) / np.where(cut, (end - start)[..., normal], np.inf)
    points, counts = start + share[..., None] * (end - start), cut.sum(axis=1)
    centres = np.sum(points * cut[..., None], axis=1) / counts[:, None]
    x, y = np.moveaxis(np.delete(points - centres[:, None], normal, axis=2), 2, 0)
    around = np.argsort(np.where(cut, np.arctan2(y, x), np.inf), axis=1)
    i, k = np.nonzero(np.arange(len(edges)) < counts[:, None])
    fan = centres[i], points[i, around[i, k]], points[i, around[i, (k + 1) % counts[i]]]
    return cells[i].astype(np.int32), np.stack(fan, axis=1)
