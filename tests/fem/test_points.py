import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.spatial
import ufl
from dolfinx import fem, geometry, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.fem import cells as reference_cells
from support.common import COMM, assert_close, assert_raises_everywhere
from support.models import check, square, standard


def value(functional, f):
    return COMM.allreduce(functional.load @ f.x.array[: len(functional.load)])


def test_point_sensors_and_actuators_agree_with_a_dense_solution():
    points = [(0.31, 0.62), (0.5, 0.5), (1.0, 0.25)]

    def build(comm):
        model = standard(square(comm, 4), ("Lagrange", 2))
        model.outputs = [dr.point(model.V, x) for x in points]
        model.inputs = model.outputs[:2]
        return model

    def reference(comm):
        model = standard(square(comm, 4), ("Lagrange", 2))
        domain, f, x = model.V.mesh, fem.Function(model.V), np.pad(points, ((0, 0), (0, 1)))
        near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), x)
        cells = [geometry.compute_colliding_cells(domain, near, x).links(i)[0] for i in range(3)]
        values = []
        for coefficients in np.eye(len(f.x.array)):
            f.x.array[:] = coefficients
            values.append(f.eval(x, cells)[:, 0])
        model.outputs = list(np.transpose(values))
        model.inputs = model.outputs[:2]
        return model

    check(build, reference=reference)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)], ids=str)
@pytest.mark.core
def test_a_point_on_a_partition_boundary_counts_once(element):
    f = fem.Function(fem.functionspace(square(COMM, 3), element))
    f.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    vertices = np.mgrid[:4, :4].reshape(2, -1).T / 3  # some lie between any two ranks
    assert_close(
        [value(dr.point(f.function_space, x), f) for x in vertices], 1 + vertices @ [1, 2], 1e-13
    )


def test_a_point_on_one_component_in_a_warped_hexahedron():
    domain = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron)
    domain.geometry.x[:, 0] += 0.3 * np.prod(domain.geometry.x, axis=1)
    f = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (3,))))
    f.interpolate(lambda x: x)
    x = (1.1, 0.9, 0.8)
    assert_close(
        [value(dr.point(f.function_space.sub(i), x, 2.0), f) for i in range(3)],
        2 * np.array(x),
        1e-12,
    )
    assert_raises_everywhere(ValueError, "one scalar field", lambda: dr.point(f.function_space, x))


@pytest.mark.parametrize("x", [(1.001, 0.5), (0.5, 0.5, 0.1), (7, 7)], ids=str)
@pytest.mark.core
def test_a_point_outside_the_mesh_is_refused(x):
    V = fem.functionspace(square(COMM, 3), ("Lagrange", 1))
    assert_raises_everywhere(ValueError, rf"\({x[0]}, .*outside the mesh", lambda: dr.point(V, x))


def from_cells(cell, cells, x, degree=1):
    cells, x = np.array(cells, dtype=np.int64), np.array(x, dtype=float)
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=x.shape[1:]))
    mine = slice(0 if COMM.rank else None)
    return mesh.create_mesh(COMM, cells=cells[mine], x=x[mine], e=element)


def linear(domain, element=("Lagrange", 1)):
    """Return x + 2 y + 3 z."""
    f = fem.Function(fem.functionspace(domain, element))
    f.interpolate(lambda x: x[0] + 2 * x[1] + 3 * x[2])
    return f


def at(f, x):
    return value(dr.point(f.function_space, x), f)


def assert_outside(f, *points):
    for x in points:
        assert_raises_everywhere(ValueError, "outside the mesh", lambda x=x: at(f, x))


@pytest.mark.parametrize("warp", [0.0, 0.2])
@pytest.mark.core
def test_only_the_pyramids_that_hold_a_point_count(warp):
    x = np.array([*itertools.product([0.0, 1.0], repeat=3), (0.5, 0.5, 0.5)])
    x[7] += warp
    bases = basix.topology(basix.CellType.hexahedron)[2]
    domain = from_cells("pyramid", [[*base, 8] for base in bases], x)
    f = fem.Function(fem.functionspace(domain, ("DG", 0)))
    numbers = np.asarray(domain.topology.original_cell_index)
    f.x.array[f.function_space.dofmap.list[:, 0]] = numbers**2
    for i, base in enumerate(bases):
        for share in 0.01, 0.6, 0.999:
            inner = (1 - share) * np.array([0.6, 0.2, 0.15, 0.05]) @ x[base] + share * x[8]
            assert_close(at(f, inner), i**2, 1e-12, 1.0)
    assert_close(at(f, x[8]), np.mean(np.arange(6) ** 2), 1e-12)


@pytest.mark.parametrize(
    "cell",
    ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"],
)
def test_the_inside_of_each_cell_is_the_hull_of_its_vertices(cell):
    x = basix.geometry(getattr(basix.CellType, cell))
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=x.shape[1:]))
    domain = mesh.create_mesh(MPI.COMM_SELF, cells=np.arange(len(x))[None], x=x, e=element)
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (500, x.shape[1]))
    if cell == "interval":
        inside = np.abs(points[:, 0] - 0.5) < 0.5
    else:
        inside = scipy.spatial.Delaunay(x).find_simplex(points) >= 0
    points = np.pad(points, ((0, 0), (0, 3 - x.shape[1])))
    _, outside = reference_cells.pull_back(domain, np.zeros(500, dtype=int), points)
    assert np.array_equal(outside < 1e-8, inside)
