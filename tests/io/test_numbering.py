"""Files open on other ranks and numberings of the mesh, with the right coefficients."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.fem.labels import labels, orientation
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere, once


def rebuilt(comm, cell, cells, x, seed):
    """Make a mesh with its cells and nodes shuffled, which reorients it even on one rank."""
    random = np.random.default_rng(seed)
    order = random.permutation(len(x))
    cells, x = np.argsort(order)[random.permutation(cells)], x[order]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=x.shape[1:]))
    mine = slice(0 if comm.rank else None)
    return mesh.create_mesh(comm, cells=cells[mine], x=x[mine], e=element)


def box(comm, cell, seed, turn=slice(None)):
    if cell in ("triangle", "quadrilateral"):
        whole = models.square(MPI.COMM_SELF, 3, cell)
    else:
        whole = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, getattr(mesh.CellType, cell))
    V = fem.functionspace(whole, ("Lagrange", 1))
    x = V.tabulate_dof_coordinates()[:, : whole.geometry.dim].round(12)
    return rebuilt(comm, cell, V.dofmap.list[:, turn], x, seed)


def smooth(V, seed):
    """Interpolate a linear field, so that no quadrature of a moment depends on orientation."""
    f, random = fem.Function(V), np.random.default_rng(seed)
    for part in [f.sub(i) for i in range(V.num_sub_spaces)] or [f]:
        slopes = random.uniform(-1, 1, (*part.ufl_shape, 3))
        part.interpolate(lambda x, slopes=slopes: 1 + slopes @ x)
    f.x.scatter_forward()
    return f


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("family", ["N1curl", "RT"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_oriented_coefficients_do_not_depend_on_the_numbering(cell, family, degree):
    def table(comm, seed):
        V = fem.functionspace(box(comm, cell, seed), (family, degree))
        R, inverse = orientation(V)
        x = smooth(V, 0).x.array[: R.shape[0]]
        assert_close(inverse @ (R @ x), x, 1e-13)
        rows = np.concatenate(comm.allgather(np.column_stack([labels(V), R @ x])))
        return rows[np.argsort(rows[:, :3] @ np.sqrt([2, 3, 5]))]

    assert_close(table(COMM, 1), table(MPI.COMM_SELF, 2), 1e-12)


def problem_on(V, whole_state):
    """A problem whose forms hold only coefficients, with values on a wall."""
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx
    mass = ufl.inner(u, v) * dx
    a = (1 + ufl.SpatialCoordinate(V.mesh)[0]) * ufl.inner(u, v) * dx
    B, C, G = (ufl.inner(smooth(V, seed), v) * dx for seed in range(3))
    dim = V.mesh.topology.dim - 1
    wall = mesh.locate_entities_boundary(V.mesh, dim, lambda x: np.isclose(x[0], 1))
    V.mesh.topology.create_connectivity(dim, dim + 1)
    bc = fem.dirichletbc(smooth(V, 3), fem.locate_dofs_topological(V, dim, wall))
    system = dr.System.from_forms(a, [B], [C], mass, [bc])
    cost = {"state_weight": a, "terminal_weight": mass} if whole_state else {"terminal": [G]}
    return dr.RiccatiProblem(system, 0.3, **cost)


def assert_restored(folder, space, whole_state=False):
    """Save on all ranks and load on one, and the other way round."""

    def observe(problem, solution):
        x = smooth(problem.system.function_space, 4)
        return [solution.cost(x), *(solution.controller()(t, x)[0] for t in (0.0, 0.2))]

    def run(problem, name, solve):
        if solve:
            (solution := problem.solve()).save(folder / name)
        return observe(problem, solution if solve else dr.load(folder / name, problem.system))

    shared = problem_on(space(COMM, 1), whole_state)
    alone = problem_on(space(MPI.COMM_SELF, 2), whole_state) if COMM.rank == 0 else None
    expected = run(shared, "shared.npz", True)
    assert_close(once(lambda: run(alone, "shared.npz", False)), expected, 1e-9)
    expected = once(lambda: run(alone, "alone.npz", True))
    assert_close(run(shared, "alone.npz", False), expected, 1e-9)


@pytest.mark.thinned(11)
@pytest.mark.parametrize("whole_state", [False, True])
@pytest.mark.parametrize(
    ("cell", "parts"),
    [
        ("triangle", [("N1curl", 1)]),
        ("triangle", [("RT", 2), ("Lagrange", 3), ("N1curl", 2)]),
        ("tetrahedron", [("N1curl", 2)]),
        ("tetrahedron", [("DG", 0), ("RT", 2)]),
    ],
    ids=str,
)
@pytest.mark.exhaustive
def test_edge_and_face_elements_are_restored(folder, cell, parts, whole_state):
    elements = [basix.ufl.element(family, cell, degree) for family, degree in parts]
    element = basix.ufl.mixed_element(elements) if parts[1:] else elements[0]
    assert_restored(
        folder, lambda comm, seed: fem.functionspace(box(comm, cell, seed), element), whole_state
    )


@pytest.mark.slow
def test_moments_inside_cells_with_other_vertex_orders_are_refused(folder):
    first, second = (
        problem_on(fem.functionspace(box(COMM, "triangle", 1, turn), ("RT", 2)), False)
        for turn in ([0, 1, 2], [1, 2, 0])
    )
    first.solve().save(path := folder / "solution.npz")
    assert_raises_everywhere(ValueError, "another mesh", lambda: dr.load(path, second.system))


def slit(comm, seed, n=4):
    """The unit square, cut along y = 1/2 for x < 1/2."""
    x = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
    lower_left = np.flatnonzero((x < 1).all(axis=1))[:, None]
    cells = np.vstack([lower_left + np.array([0, k, n + 2]) for k in (1, n + 1)])
    cut = np.flatnonzero((x[:, 1] == 0.5) & (x[:, 0] < 0.5))
    twins, above = np.arange(len(x)), x[cells, 1].mean(axis=1) > 0.5
    twins[cut] = len(x) + np.arange(len(cut))
    cells[above] = twins[cells[above]]
    return rebuilt(comm, "triangle", cells, np.vstack([x, x[cut]]), seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "element", [("Lagrange", 1), ("Lagrange", 2, (2,)), ("N1curl", 1)], ids=str
)
@pytest.mark.core
def test_coincident_nodes_are_told_apart(folder, element):
    assert_restored(folder, lambda comm, seed: fem.functionspace(slit(comm, seed), element))


def without_sides(arrays):
    """Rounding may set the labels of coincident nodes a little apart, or not."""
    del arrays["sides"]
    arrays["labels"] = np.round(arrays["labels"], 10)


def with_sides_exchanged(arrays):
    twins = np.flatnonzero(np.isclose(arrays["labels"][:, :2], [0.25, 0.5]).all(axis=1))
    arrays["sides"][twins] = arrays["sides"][twins[::-1]]


@pytest.mark.parametrize(
    ("change", "message"), [(without_sides, "do not match"), (with_sides_exchanged, "mass")]
)
def test_coincident_nodes_are_never_mixed_up(folder, change, message):
    problem = problem_on(fem.functionspace(slit(COMM, 1), ("Lagrange", 1)), False)
    problem.solve().save(path := folder / "a.npz")

    @once
    def _():
        change(arrays := dict(np.load(path)))
        np.savez(path, **arrays)

    assert_raises_everywhere(ValueError, message, lambda: dr.load(path, problem.system))


def test_a_constraint_on_a_part_of_a_face_is_refused(folder):
    V = fem.functionspace(box(COMM, "tetrahedron", 1), ("N1curl", 2))
    first_of_each_face = [dofs[0] for dofs in V.element.basix_element.entity_dofs[2]]
    bc = fem.dirichletbc(fem.Function(V), np.unique(V.dofmap.list[:, first_of_each_face]))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    load = ufl.inner(smooth(V, 0), ufl.TestFunction(V)) * ufl.dx
    solution = dr.RiccatiProblem(dr.System.from_forms(mass, [load], [load], mass, [bc])).solve()
    assert_raises_everywhere(ValueError, "only some", lambda: solution.save(folder / "a.npz"))
