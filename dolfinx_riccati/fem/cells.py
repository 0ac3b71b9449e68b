"""Scalar fields of a function space, and the geometry of the cells that carry them."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_riccati.support import compat
from dolfinx_riccati.support.arrays import EPS, Array, Indices

#: The relative error of a coordinate that a few operations have produced.
ROUNDING = 16 * EPS
# Newton's method needs a handful of steps for a point in or near a valid cell.
_MAX_STEPS, _CONVERGED = 20, 1e-13
# Far from the reference cell the geometry's map means nothing, so iterates stay in this range.
_LOWEST, _HIGHEST = -1.0, 2.0
# Besides 0 ≤ X ≤ 1, each of these groups of reference coordinates sums to at most 1.
_SLANTED_SIDES = {
    basix.CellType.triangle: [[0, 1]],
    basix.CellType.tetrahedron: [[0, 1, 2]],
    basix.CellType.prism: [[0, 1]],
    basix.CellType.pyramid: [[0, 2], [1, 2]],
}
# No edge of a mesh that anyone makes is normal to this direction.
_UPWARDS = np.array([1.0, np.pi / 7, np.e / 11])


def fields(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the scalar subspaces of a mixed or vector-valued space, or the space itself."""
    if not V.num_sub_spaces:
        yield V
    for i in range(V.num_sub_spaces):
        yield from fields(V.sub(i))


def element_of(field: fem.FunctionSpace, purpose: str, *, nodal: bool = False) -> Any:
    """Return a field's Basix element, if its values at points are plain sums of coefficients.

    If `nodal`, each coefficient must also be the value at one point.
    """
    try:
        element = field.element.basix_element
    except RuntimeError:
        element = None
    if (
        element is None
        or element.map_type != basix.MapType.identity
        or element.value_size != 1
        or field.element.needs_dof_transformations
        or (nodal and not element.interpolation_is_identity)
    ):
        raise ValueError(f"{purpose} needs Lagrange or DG elements, not {field.ufl_element()}.")
    return element


def owned_cells(mesh: Any) -> int:
    """Return the number of cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def owned_dofs(V: fem.FunctionSpace) -> int:
    """Return the number of coefficients that this rank owns in the space or its parent."""
    return int(V.dofmap.index_map.size_local * V.dofmap.index_map_bs)


def global_dofs(V: fem.FunctionSpace, local: Any) -> Indices:
    """Return the global numbers of local coefficients, owned or ghost."""
    size = V.dofmap.index_map_bs
    nodes, components = np.divmod(np.ravel(local), size)
    found = V.dofmap.index_map.local_to_global(nodes.astype(np.int32)) * size + components
    return found.reshape(np.shape(local))


def corners(mesh: Any, cells: Any) -> Array:
    """Return the coordinates of the nodes of some cells, as (cell, node, 3)."""
    return mesh.geometry.x[compat.cell_nodes(mesh)[cells]]


def cell_type(mesh: Any) -> basix.CellType:
    """Return the type of the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element.cell_type


def vertex_nodes(mesh: Any) -> Any:
    """Return the rows of `mesh.geometry.x` that are the vertices of each local cell."""
    return compat.cell_nodes(mesh)[:, : len(basix.geometry(cell_type(mesh)))]


def height(x: Array) -> Array:
    """Return a number for each point that puts points in order, whatever the partition."""
    return (x * _UPWARDS).sum(axis=-1)


def tabulate(element: Any, X: Array, derivatives: int = 0) -> Array:
    """Tabulate a scalar element's basis at reference points, as (derivative, point, function)."""
    if not len(X):  # Basix 0.9 aborts without points
        return tabulate(element, np.zeros((1, X.shape[1])), derivatives)[:, :0]
    return element.tabulate(derivatives, np.ascontiguousarray(X))[..., 0]


def shape_functions(mesh: Any, X: Array, derivatives: int = 0) -> Array:
    """Tabulate the geometry's basis at reference points, as (derivative, point, node)."""
    return tabulate(mesh.ufl_domain().ufl_coordinate_element().basix_element, X, derivatives)


def nodes(field: fem.FunctionSpace, purpose: str, cells: Any = None) -> tuple[Indices, Array]:
    """Return a field's owned coefficients, within `cells` if given, and their points.

    The points of a discontinuous field are moved a little into their cells, to tell them apart.
    """
    element, mesh = element_of(field, purpose, nodal=True), field.mesh
    cells = np.arange(len(field.dofmap.list)) if cells is None else cells
    table = field.dofmap.list[cells].ravel()
    place = np.full(owned_dofs(field), -1)
    own = np.flatnonzero(table < len(place))
    place[table[own]] = own
    dofs = np.flatnonzero(place >= 0)
    cell, node = np.divmod(place[dofs], element.dim)
    weights = shape_functions(mesh, _points(element))[0]
    return dofs, np.einsum("pn,pnd->pd", weights[node], corners(mesh, cells[cell]))


def _points(element: Any) -> Array:
    X, centre = element.points, basix.geometry(element.cell_type).mean(axis=0)
    return X + (centre - X) / 16 if element.discontinuous else X


def from_values(field: fem.FunctionSpace, dofs: Indices, values: Any) -> Any:
    """Return a field's coefficients, from sparse rows of its values at all its `nodes`."""
    if not (element := field.element.basix_element).discontinuous:
        return values
    inverse = np.linalg.inv(tabulate(element, _points(element))[0])
    table = np.searchsorted(dofs, field.dofmap.list[: owned_cells(field.mesh)])
    entries = inverse, table[:, :, None], table[:, None]
    data, *where = map(np.ravel, np.broadcast_arrays(*entries))
    return scipy.sparse.csr_array((data, where), shape=(len(dofs), len(dofs))) @ values


def pull_back(mesh: Any, cells: Indices, x: Array) -> tuple[Array, Array]:
    """Return the reference coordinates of points in cells, and how far outside they lie.

    The distance is in units of the cell, and forgives the rounding of the coordinates, so it
    means the same for a tiny mesh and for one far from the origin.
    """
    reference = basix.geometry(cell_type(mesh))
    X, gap, inverse = _closest(mesh, cells, x, reference.mean(axis=0), np.eye(reference.shape[1]))
    stretch = np.linalg.norm(inverse, axis=(1, 2))
    outside = np.maximum(_beyond(mesh, X), np.linalg.norm(gap, axis=1) * stretch)
    return X, np.maximum(outside - ROUNDING * np.abs(x).max(axis=1) * stretch, 0.0)


def gaps(mesh: Any, cells: Indices, x: Array) -> Array:
    """Return the shortest vector from each cell to one point, trying all its sub-entities."""
    shape, shortest = cell_type(mesh), np.full((len(cells), 3), np.inf)
    if not len(cells):
        return shortest
    for dimension, entities in enumerate(basix.topology(shape)):
        for entity in entities:
            vertices = basix.geometry(shape)[entity]
            middle = vertices.mean(axis=0)
            X, gap, _ = _closest(mesh, cells, x, middle, tangents(vertices, dimension))
            shorter = np.linalg.norm(gap, axis=1) < np.linalg.norm(shortest, axis=1)
            better = shorter & (_beyond(mesh, X) <= _CONVERGED)
            shortest[better] = gap[better]
    return shortest


def tangents(vertices: Array, dimension: int) -> Array:
    """Return orthonormal rows that span the line or plane through some vertices."""
    return np.linalg.svd(vertices - vertices.mean(axis=0))[2][:dimension]


def _closest(
    mesh: Any, cells: Indices, x: Array, start: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Minimise |x − F(X)| over X in start + span(directions), for the map F of each cell.

    Returns X, the gap x − F(X), and the pseudo-inverse of F′ along the directions.
    """
    local = corners(mesh, cells)
    x, local = x - local[:, 0], local - local[:, :1]
    X, affine = np.tile(start, (len(cells), 1)), local.shape[1] == len(start) + 1
    # On a straight simplex F′ is constant, so it is inverted once for each distinct cell.
    keys = cells if affine else np.arange(len(cells))
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    for count in range(_MAX_STEPS):
        table = shape_functions(mesh, X, 1)
        if not (affine and count):
            slopes = np.einsum("tpn,pnd->pdt", table[1:, first], local[first])
            inverse = np.linalg.pinv(slopes @ directions.T)[copies]
        gap = x - np.einsum("pn,pnd->pd", table[0], local)
        step = np.einsum("ptd,pd->pt", inverse, gap) @ directions
        X = np.clip(X + step, _LOWEST, _HIGHEST)
        if np.all((np.abs(step) < _CONVERGED) | (X == _LOWEST) | (X == _HIGHEST)):
            break
    return X, x - np.einsum("pn,pnd->pd", shape_functions(mesh, X)[0], local), inverse


def _beyond(mesh: Any, X: Array) -> Array:
    """Return how far reference points lie beyond the sides of the reference cell."""
    sums = [X[:, group].sum(axis=1) for group in _SLANTED_SIDES.get(cell_type(mesh), [])]
    return np.max([-X.min(axis=1), X.max(axis=1) - 1, *(s - 1 for s in sums)], axis=0)
