import numpy as np
import pytest
from dolfinx import fem, geometry, mesh

import dolfinx_riccati as dr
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
