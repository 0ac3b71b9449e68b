"""Scalar fields of a function space, and the geometry of the cells that carry them."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riccati.support import compat
from dolfinx_riccati.support.arrays import Array, Indices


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


def shape_functions(mesh: Any, X: Array, derivatives: int = 0) -> Array:
    """Tabulate the geometry's basis at reference points, as (derivative, point, node)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(derivatives, np.ascontiguousarray(X))[..., 0]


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
    X = element.points
    if element.discontinuous:
        X = X + (basix.geometry(element.cell_type).mean(axis=0) - X) / 16
    weights = shape_functions(mesh, X)[0]
    return dofs, np.einsum("pn,pnd->pd", weights[node], corners(mesh, cells[cell]))


def pull_back(mesh: Any, cells: Indices, x: Array) -> tuple[Array, Array]:
    """Return the reference coordinates of points in cells, and how far outside they lie.

    The distance is in units of the cell, and forgives the rounding of the coordinates, so it
    means the same for a tiny mesh and for one far from the origin.
    """
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    local = corners(mesh, cells)
    rounding = 16 * np.finfo(float).eps * np.abs(x).max(axis=1)
    x, local = x - local[:, 0], local - local[:, :1]
    X = np.tile(basix.geometry(element.cell_type).mean(axis=0), (len(cells), 1))
    for _ in range(20):
        table = shape_functions(mesh, X, 1)
        inverse = np.linalg.pinv(np.einsum("tpn,pnd->pdt", table[1:], local))
        gap = x - np.einsum("pn,pnd->pd", table[0], local)
        step = np.einsum("ptd,pd->pt", inverse, gap)
        X = np.clip(X + step, -1.0, 2.0)
        if np.all((np.abs(step) < 1e-13) | (X == -1.0) | (X == 2.0)):
            break
    beyond = [-X.min(axis=1), X.max(axis=1) - 1]
    if element.cell_type in (basix.CellType.triangle, basix.CellType.tetrahedron):
        beyond.append(X.sum(axis=1) - 1)
    elif element.cell_type == basix.CellType.prism:
        beyond.append(X[:, :2].sum(axis=1) - 1)
    stretch = np.linalg.norm(inverse, axis=(1, 2))
    outside = np.maximum(np.max(beyond, axis=0), np.linalg.norm(gap, axis=1) * stretch)
    return X, np.maximum(outside - rounding * stretch, 0.0)
