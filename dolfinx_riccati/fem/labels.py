"""Labels that tell the coefficients of a function space apart, whatever the partition."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_riccati.fem import cells
from dolfinx_riccati.linalg.parallel import private
from dolfinx_riccati.support.arrays import Array, Indices

_PURPOSE = "Storing a field that is not in H(curl) or H(div)"
_PIOLA_MAPS = (basix.MapType.covariantPiola, basix.MapType.contravariantPiola)
# The vertices of a triangle and of a quadrilateral, in the order of a walk around it.
_WALKS = {3: [0, 1, 2], 4: [0, 1, 3, 2]}


class _Entities(NamedTuple):
    """The owned edges, faces or interiors that are reached through one place in their cells."""

    dimension: int
    #: Their number in the reference cell.
    number: int
    cells: Indices
    #: The coefficients of each.
    dofs: Indices
    #: The coordinates of the vertices of each, in the order of its cell.
    vertices: Array


def labels(V: fem.FunctionSpace) -> Array:
    """Label each own coefficient with its point and the number of its field.

    For moments on edges, faces and cells, the labels are those of the coefficients that
    `orientation` gives. Their points lie on a line that tells how the entity is oriented.
    """
    table = np.zeros((cells.owned_dofs(V), 4))
    for i, field in enumerate(cells.fields(V)):
        groups = _moment_points(field) if _has_moments(field) else [cells.nodes(field, _PURPOSE)]
        for dofs, x in groups:
            table[dofs, :3], table[dofs, 3] = x, i
    return table


def sides(V: fem.FunctionSpace) -> Array:
    """Return, for each own coefficient, the greatest height of its cells' centres. Collective.

    Coincident nodes, as on the two sides of a slit, share no cell, so this tells them apart.
    """
    comm, layout, size = private(V.mesh.comm), V.dofmap.index_map, V.dofmap.index_map_bs
    centres = cells.height(V.mesh.geometry.x)[cells.vertex_nodes(V.mesh)].mean(axis=1)
    highest = np.full(layout.size_local + layout.num_ghosts, -np.inf)
    np.maximum.at(highest, V.dofmap.list, centres[:, None])
    own, ghosts = np.split(highest, [layout.size_local])
    owned_by = [layout.owners == rank for rank in range(comm.size)]
    for nodes, heights in comm.alltoall([(layout.ghosts[i], ghosts[i]) for i in owned_by]):
        np.maximum.at(own, nodes - layout.local_range[0], heights)
    return np.repeat(own, size)[:, None]


def orientation(V: fem.FunctionSpace) -> tuple[scipy.sparse.csr_array, ...] | None:
    """Return R and R⁻¹, where R x are own coefficients that no partition changes. Collective.

    DOLFINx orients edges and faces by the global numbers of their vertices; R orients them by
    the heights instead. With the element's transformation T, the coefficients on the reference
    cell are Tᵀ x, so R = T(heights)⁻ᵀ T(numbers)ᵀ. None stands for the identity.
    """
    fields = [field for field in cells.fields(V) if _has_moments(field)]
    if not fields:
        return None
    V.mesh.topology.create_entity_permutations()
    by_numbers, n = V.mesh.topology.get_cell_permutation_info(), cells.owned_dofs(V)
    unchanged, parts = np.ones(n), []
    for field in fields:
        for entities in _entities(field):
            if entities.dimension == V.mesh.topology.dim:
                continue
            by_heights, mask = _orientation_bits(V.mesh, entities)
            old = _transformations(field, entities, by_numbers[entities.cells] & mask)
            new = _transformations(field, entities, by_heights)
            parts.append((entities.dofs, np.linalg.solve(new, old)))
            unchanged[entities.dofs] = 0.0
    inverses = [(dofs, np.linalg.inv(blocks)) for dofs, blocks in parts]
    return _block_diagonal(unchanged, parts), _block_diagonal(unchanged, inverses)


def _has_moments(field: fem.FunctionSpace) -> bool:
    return field.ufl_element().map_type in _PIOLA_MAPS


def _entities(field: fem.FunctionSpace) -> Iterator[_Entities]:
    """Yield each entity with owned coefficients once."""
    mesh, element, table = field.mesh, field.element.basix_element, field.dofmap.list
    seen = np.zeros(cells.owned_dofs(field), dtype=bool)
    for dimension, entities in enumerate(basix.topology(element.cell_type)):
        for number, vertices in enumerate(entities):
            if not (local := element.entity_dofs[dimension][number]):
                continue
            first, where = np.unique(table[:, local[0]], return_index=True)
            where = where[first < len(seen)]
            where = where[~seen[table[where, local[0]]]]
            dofs, nodes = table[where][:, local], cells.vertex_nodes(mesh)[where][:, vertices]
            seen[dofs] = True
            yield _Entities(dimension, number, where, dofs, mesh.geometry.x[nodes])


def _moment_points(field: fem.FunctionSpace) -> Iterator[tuple[Indices, Array]]:
    """Yield coefficients, and points for them between their entity's centre and first vertices."""
    for entities in _entities(field):
        x, count = entities.vertices, entities.dofs.shape[1]
        # The moments inside a cell follow the cell's own order of vertices.
        if entities.dimension < field.mesh.topology.dim:
            x = np.take_along_axis(x, np.argsort(cells.height(x))[..., None], axis=1)
        halving = 0.5 ** np.arange(x.shape[1])
        centre, end = x.mean(axis=1)[:, None], (halving @ x / halving.sum())[:, None]
        fractions = np.arange(1, count + 1)[:, None] / count
        yield entities.dofs, centre + fractions * (end - centre)


def _orientation_bits(mesh: Any, entities: _Entities) -> tuple[Indices, int]:
    """Return the entities' bits of Basix's `cell_info` for vertices by height, and their mask.

    Each face has a bit for a reflection and two for rotations. One bit for each edge follows.
    """
    heights = cells.height(entities.vertices)
    if entities.dimension == 1:
        faces = basix.topology(cells.cell_type(mesh))[2] if mesh.topology.dim == 3 else []
        shift = 3 * len(faces) + entities.number
        return (heights[:, 0] > heights[:, 1]).astype(np.int64) << shift, 1 << shift
    count, each, shift = heights.shape[1], np.arange(len(heights)), 3 * entities.number
    walk = heights[:, _WALKS[count]]
    lowest = walk.argmin(axis=1)
    reflected = walk[each, (lowest + 1) % count] > walk[each, lowest - 1]
    rotations = np.where(reflected, lowest, -lowest % count)
    return (reflected + 2 * rotations) << shift, 0b111 << shift


def _transformations(field: fem.FunctionSpace, entities: _Entities, cell_info: Indices) -> Array:
    """Return the block of Tᵀ for each entity."""
    element = field.element.basix_element
    local = element.entity_dofs[entities.dimension][entities.number]
    distinct, which = np.unique(cell_info, return_inverse=True)
    blocks = np.empty((len(distinct), len(local), len(local)))
    for block, info in zip(blocks, distinct, strict=True):
        T = np.eye(element.dim)
        element.T_apply(T.reshape(-1), element.dim, int(info))
        block[:] = T[np.ix_(local, local)].T
    return blocks[which]


def _block_diagonal(diagonal: Array, parts: list[tuple[Indices, Array]]) -> scipy.sparse.csr_array:
    """Add stacks of blocks, each with its rows and columns, to a diagonal matrix."""
    each, shape = np.arange(len(diagonal)), (len(diagonal), len(diagonal))
    matrix = scipy.sparse.csr_array((diagonal, (each, each)), shape=shape)
    for dofs, blocks in parts:
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        where = rows.ravel(), columns.ravel()
        matrix += scipy.sparse.csr_array((blocks.ravel(), where), shape=shape)
    return matrix
