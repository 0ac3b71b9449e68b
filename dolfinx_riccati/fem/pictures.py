"""The values of a function at the corners of its cells, collected for a figure."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riccati.fem.cells import owned_cells, vertex_nodes
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.support.arrays import Array

# The slice lies this far up, where a mesh hardly has a layer of vertices.
_HEIGHT = 0.4987


class Picture(NamedTuple):
    """Points and values, of shape (pieces, corners, …). A piece has 1, 2 or 3 corners."""

    points: Array
    values: Array


def picture(comm: MPI.Intracomm, function: fem.Function) -> Picture | None:
    """Return segments, triangles, or the centres of the cells halfway up a solid. Collective.

    A mixed function is shown by its first part, and a vector by its length.
    Only rank 0 gets the picture.
    """
    while function.function_space.ufl_element().is_mixed:
        function = function.sub(0)
    domain, dim = function.function_space.mesh, function.function_space.mesh.topology.dim
    cells = np.arange(owned_cells(domain), dtype=np.int32)
    points = domain.geometry.x[vertex_nodes(domain)[cells]]
    if dim == 3:
        z = points[..., 2]
        low = comm.allreduce(z.min(initial=np.inf), MPI.MIN)
        level = low + _HEIGHT * (comm.allreduce(z.max(initial=-np.inf), MPI.MAX) - low)
        cut = (z.min(axis=1) <= level) & (level < z.max(axis=1))
        cells, points = cells[cut], points[cut].mean(axis=1, keepdims=True)
    elif points.shape[1] == 4:
        cells, points = np.tile(cells, 2), np.concatenate([points[:, :3], points[:, 1:]])
    values = np.zeros(points.shape[:2])
    with together(comm):
        if len(cells):
            found = function.eval(points.reshape(-1, 3), np.repeat(cells, points.shape[1]))
            found = found.reshape(*values.shape, -1)
            values = found[..., 0] if found.shape[-1] == 1 else np.linalg.norm(found, axis=-1)
    parts = comm.gather((points, values))
    return Picture(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
