import functools
import itertools
import operator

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


def circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


@pytest.mark.parametrize("cell", ["triangle", "interval"])
@pytest.mark.core
def test_a_point_on_a_circle_moves_to_the_nearest_point_of_a_polygon(cell):
    x = circle(np.arange(12) * np.pi / 6)
    edges = [[i, (i + 1) % 12] for i in range(12)]
    if cell == "triangle":
        f = linear(from_cells(cell, [[*edge, 12] for edge in edges], [*x, (0, 0)]))
    else:
        f = linear(from_cells(cell, edges, x))
    for i, share in zip(range(12), itertools.cycle([0.5, 0.1, 0.8])):
        true, normal = circle((i + np.array([share, 0.5])) * np.pi / 6)
        nearest = true - (true @ normal - np.cos(np.pi / 12)) * normal
        assert_close(at(f, true), nearest @ [1, 2], 1e-12, 1.0)
    assert_close(at(f, (1.01, 0)), 1.0, 1e-12)
    assert_outside(f, (1.1, 0), 1.05 * circle(0.3), (1, 0, 0.2))


def test_a_point_on_a_circle_moves_to_a_quadratic_edge():
    rim = circle(np.array([0, 0.8, 0.4]))
    x = [(0, 0), *rim, rim[1] / 2, rim[0] / 2]
    f = linear(from_cells("triangle", [range(6)], x, 2), ("Lagrange", 2))
    edge = np.polyval(np.polyfit([0, 1, 0.5], rim, 2), np.linspace(0.2, 0.3, 200_001)[:, None])
    nearest = edge[np.linalg.norm(edge - circle(0.2), axis=1).argmin()]
    assert_close(at(f, circle(0.2)), nearest @ [1, 2], 1e-6)
    assert_outside(f, 1.2 * circle(0.2))


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron", "prism"])
def test_the_wall_of_a_pipe_attracts_points_and_its_flat_end_does_not(cell):
    domain = mesh.create_unit_cube(COMM, 2, 4, 2, getattr(mesh.CellType, cell))
    x = domain.geometry.x
    x[:, :2] = (1 + x[:, :1]) * circle(x[:, 1])
    f = linear(domain)
    for angle in 0.125, 0.375, 0.625, 0.875:
        nearest = 2 * np.cos(0.125) * circle(angle)
        assert_close(at(f, (*2 * circle(angle), 0.3)), nearest @ [1, 2] + 0.9, 1e-12)
    assert_outside(f, (*1.9 * circle(0.4), 1.01), (*2.2 * circle(0.4), 0.3))


def test_flat_sides_and_corners_forgive_only_the_last_digits():
    f = linear(square(COMM, 3), ("DG", 1))
    assert_close(at(f, (1.00001, 0.5)), 2.0, 1e-12)
    assert_outside(f, (1.01, 1.005), (1.01, 0.9))


@pytest.mark.core
def test_points_combine_linearly():
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    W = fem.functionspace(square(COMM, 3), basix.ufl.mixed_element(parts))
    f = fem.Function(W)
    f.sub(0).interpolate(lambda x: x[0] ** 2)
    f.sub(1).interpolate(lambda x: 10 * x[1])
    p, q = dr.point(W.sub(0), (0.5, 0.1)), dr.point(W.sub(1), (0.2, 0.7))
    found = [2 * p, p * 2, p / 2, -p, p + q, p - q, sum([p, q, q])]
    found += [np.float64(2) * p, p * np.int32(2), p / np.float32(2)]
    expected = [0.5, 0.5, 0.125, -0.25, 7.25, -6.75, 14.25, 0.5, 0.5, 0.125]
    assert_close([value(point, f) for point in found], expected, 1e-13)
    assert repr(2 * p - q) == "Point(2 * v[0](0.5, 0.1) - 1 * v[1](0.2, 0.7))"
    assert repr(sum([p] * 9)) == "Point(1 * v[0](0.5, 0.1) + 8 more terms)"
    for V in W.sub(0).collapse()[0], fem.functionspace(W.mesh, ("Lagrange", 1, (2,))).sub(0):
        other = dr.point(V, (0.5, 0.5))
        assert_raises_everywhere(ValueError, "one function space", lambda o=other: p + o)
    assert_raises_everywhere(ValueError, "finite", lambda: p * np.inf)
    assert_raises_everywhere(ZeroDivisionError, "zero", lambda: p / np.float64(0))


def symbols(V):
    x = ufl.SpatialCoordinate(V.mesh)
    return [fem.Function(V), x, x[0], 2 * fem.Constant(V.mesh, 1.0), ufl.TestFunction(V) * ufl.dx]


def test_other_operands_are_refused():
    V = fem.functionspace(square(COMM, 3), ("Lagrange", 1))
    p = dr.point(V, (0.5, 0.5))
    cases = [(operator.add, 1), (operator.sub, 1.0), (operator.mul, p), (operator.truediv, p)]
    others = [*symbols(V), fem.Constant(V.mesh, 1.0), np.ones(2), [1], "2", 1j, None]
    cases += itertools.product([operator.add, operator.sub, operator.mul, operator.truediv], others)
    for operation, other in cases:
        for operands in (p, other), (other, p):
            with pytest.raises(TypeError):
                operation(*operands)


def test_constants_are_numbers_and_other_symbols_are_refused():
    f = linear(square(COMM, 3))
    V, half = f.function_space, fem.Constant(f.function_space.mesh, 0.5)
    for x in fem.Constant(V.mesh, (0.5, 0.25)), (half, 0.25):
        assert_close(value(dr.point(V, x, half), f), 0.5, 1e-13)
    for symbol in symbols(V):
        for name, call in [
            ("x", lambda s: dr.point(V, s)),
            ("x", lambda s: dr.point(V, (s, s) if COMM.rank == 0 else (0.5, 0.5))),
            ("weight", lambda s: dr.point(V, (0.5, 0.5), s)),
            ("axes", lambda s: dr.periodic(V, s)),
            ("axes", lambda s: dr.periodic(V, [s])),
            ("indicator", lambda s: dr.periodic(V, indicator=s, relation=abs)),
            ("indicator", lambda s: dr.periodic(V, indicator=lambda _: s, relation=abs)),
        ]:
            assert_raises_everywhere(TypeError, f"^{name}", functools.partial(call, symbol))


def test_a_combination_of_points_is_an_input_and_an_output():
    V = fem.functionspace(square(COMM, 3), ("Lagrange", 1, (2,)))
    p, q = dr.point(V.sub(0), (0.3, 0.4)), dr.point(V.sub(1), (0.7, 0.5))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    problem = dr.RiccatiProblem(dr.System.from_forms(mass, [p + q], [2 * p - q], mass))
    x0 = fem.Function(V)
    x0.interpolate(lambda x: x[:2])
    assert_close(dr.simulate(problem, x0, None, steps=1).outputs[0], [2 * 0.3 - 0.5], 1e-10)


@pytest.mark.core
def test_a_point_reads_a_function():
    V = fem.functionspace(mesh.create_unit_square(COMM, 3, 3), ("Lagrange", 1, (2,)))
    field = fem.Function(V)
    field.interpolate(lambda x: np.array([x[0], 3 * x[1]]))
    sensor = dr.point(V.sub(1), (0.5, 0.2)) - 2 * dr.point(V.sub(0), (0.1, 0.9))
    assert sensor.read(field) == pytest.approx(0.4)
    with pytest.raises(ValueError, match="on the whole space"):
        sensor.read(fem.Function(V.sub(0).collapse()[0]))
