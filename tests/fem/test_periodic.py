import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere
from support.models import check, dirichlet, square, standard, wrap


def periodic(model, identify, *axes, **map_):
    model.constraints, model.identify = lambda: dr.periodic(model.V, *axes, **map_), identify
    return model


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("cell", "degree", "nx"),
    [("triangle", 2, 3), ("triangle", 3, 2), ("quadrilateral", 1, 4), ("triangle", 1, 1)],
)
@pytest.mark.core
def test_corners_shared_by_two_directions(cell, degree, nx):
    solution = check(
        lambda comm: periodic(
            standard(square(comm, nx, cell), ("Lagrange", degree), 0.1), wrap(0, 1)
        )
    )
    assert solution._inner.space.M.getSize()[0] == (degree * nx) ** 2


@pytest.mark.core
def test_periodic_in_x_with_walls_in_y():
    def build(comm):
        model = periodic(standard(square(comm, 5)), wrap(0), (0,))
        model.bcs = [dirichlet(model.V, lambda x: np.isclose(x[1] * (1 - x[1]), 0))]
        return model

    check(build)


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron], ids=str)
@pytest.mark.slow
def test_periodic_in_three_directions(cell):
    check(
        lambda comm: periodic(
            standard(mesh.create_unit_cube(comm, 3, 3, 3, cell), diffusion=0.1), wrap(0, 1, 2)
        )
    )


@pytest.mark.parametrize(("low", "size"), [(1e6, 1.0), (0.0, 1e-6), (-3.0, 1e-6)])
def test_boxes_that_are_far_away_or_tiny(low, size):
    def build(comm):
        domain = mesh.create_rectangle(comm, [(low, low), (low + size, low + size)], (5, 3))
        model = standard(domain, diffusion=0.1 * size**2, velocity=size, control_weight=size**4)
        return periodic(model, wrap(0, 1, low=low, size=size))

    check(build)


def test_a_users_own_map_with_a_fixed_point():
    """The side x = 0 takes the values of the side y = 0, as in a quarter of a rotating plate."""

    def identify(x):
        return np.where(np.isclose(x[0], 0), x[[1, 0, 2]], x)

    turn = {"indicator": lambda x: np.isclose(x[0], 0), "relation": lambda x: x[[1, 0, 2]]}
    check(lambda comm: periodic(standard(square(comm, 4), ("Lagrange", 2)), identify, **turn))


def test_chained_constraints_and_subspaces():
    def build(comm):
        model = standard(square(comm, 3), ("Lagrange", 1, (2,)), reaction=-1.0)
        V, model.identify = model.V, wrap(0, 1)
        model.constraints = lambda: [
            dr.periodic(V, (0,)),
            *(dr.periodic(V.sub(i), (1,)) for i in (0, 1)),
        ]
        return model

    check(build)


@pytest.mark.core
def test_sides_that_do_not_match_are_interpolated():
    def build(comm):
        domain = square(comm, 4)
        x = domain.geometry.x
        x[:, 1] += 0.1 * x[:, 0] * np.sin(np.pi * x[:, 1])
        return periodic(standard(domain), None, (0,))

    def interpolation(model):
        x, y, _ = model.V.tabulate_dof_coordinates().T
        K, left = np.eye(len(x)), np.flatnonzero(x < 0.01)[np.argsort(y[x < 0.01])]
        K[x > 0.99] = np.array([np.interp(y[x > 0.99], y[left], column) for column in K[left].T]).T
        return K[:, x < 0.99]

    check(build, K=interpolation)


def test_nearly_matching_nodes_are_tied():
    domain = square(COMM, 4)
    domain.geometry.x[:, :2] += 1e-9 * np.sin(
        1e3 * domain.geometry.x[:, 1::-1] + 77 * domain.geometry.x[:, :2]
    )
    constraint = dr.periodic(fem.functionspace(domain, ("Lagrange", 1)))
    assert COMM.allreduce(constraint.rows.nnz) == 9
    assert_close(constraint.rows.data, np.ones(constraint.rows.nnz), 1e-15)


@pytest.mark.parametrize("shrink", [0.5, -1.0])
def test_sides_of_different_lengths_are_refused_with_the_coordinate(shrink):
    domain = square(COMM, 2)
    domain.geometry.x[:, 1] *= 1 - shrink * domain.geometry.x[:, 0]
    V = fem.functionspace(domain, ("Lagrange", 1))
    assert_raises_everywhere(ValueError, r"partner \([01], [12]\) of", lambda: dr.periodic(V, (0,)))


def test_other_refusals():
    model = standard(square(COMM, 2))
    V, rotated = model.V, square(COMM, 2)
    rotated.geometry.x[:, :2] = rotated.geometry.x[:, :2] @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    corner = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] > 1.9), V)

    def swap(x):
        return np.array([1 - x[0], x[1], x[2]])

    def system(constraints, bcs=()):
        return dr.System.from_forms(model.a, model.inputs, bcs=bcs, constraints=constraints)

    for match, call in [
        ("axes must be", lambda: dr.periodic(V, (2,))),
        ("axes must be", lambda: dr.periodic(V, ())),
        ("both indicator and relation", lambda: dr.periodic(V, relation=swap)),
        ("marks no node", lambda: dr.periodic(V, indicator=lambda x: x[0] > 2, relation=swap)),
        (
            "outside the mesh",
            lambda: dr.periodic(V, indicator=lambda x: x[0] > 0.9, relation=lambda x: x - 2),
        ),
        ("discontinuous", lambda: dr.periodic(fem.functionspace(V.mesh, ("DG", 1)))),
        ("no flat side", lambda: dr.periodic(fem.functionspace(rotated, ("Lagrange", 1)))),
        (
            "in a circle",
            lambda: system(dr.periodic(V, indicator=lambda x: x[0] > -1, relation=swap)),
        ),
        (r"fixes the node at \(1, 1\)", lambda: system(dr.periodic(V), [corner])),
    ]:
        assert_raises_everywhere(ValueError, match, call)


@pytest.mark.core
def test_a_map_that_fails_on_one_rank_fails_on_all():
    V = models.heat(4).system.function_space

    def indicator(x):
        return x[0] > 1 / (COMM.size - 1 - COMM.rank)

    assert_raises_everywhere(
        ZeroDivisionError, "zero", lambda: dr.periodic(V, indicator=indicator, relation=abs)
    )
