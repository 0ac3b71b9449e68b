"""Meshes, elements, boundary conditions and coefficients, each against a dense solution."""

import importlib

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.spatial
import ufl
from dolfinx import fem, io, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_raises_everywhere, once
from support.models import Model, check, dirichlet, load, square, standard

MESHES = {
    "interval": lambda comm: mesh.create_unit_interval(comm, 12),
    "triangle": lambda comm: square(comm, 3),
    "quadrilateral": lambda comm: square(comm, 3, "quadrilateral"),
    "tetrahedron": lambda comm: mesh.create_unit_cube(comm, 2, 2, 1),
    "hexahedron": lambda comm: mesh.create_unit_cube(comm, 2, 2, 1, mesh.CellType.hexahedron),
}
QUICK = {
    ("interval", 3),
    ("triangle", 2),
    ("quadrilateral", 1),
    ("tetrahedron", 1),
    ("hexahedron", 1),
}


def left(x):
    return np.isclose(x[0], 0)


@pytest.mark.thinned(5)
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        pytest.param(cell, degree, marks=[pytest.mark.slow] * ((cell, degree) not in QUICK))
        for cell in MESHES
        for degree in (1, 2, 3)
    ],
)
@pytest.mark.exhaustive
def test_cells_and_degrees(cell, degree):
    def build(comm):
        model = standard(MESHES[cell](comm), ("Lagrange", degree), diffusion=0.2)
        model.bcs = [dirichlet(model.V, left)]
        return model

    check(build)


@pytest.mark.slow
@pytest.mark.core
def test_unstructured_mesh_from_xdmf(folder):
    @once
    def _():
        x = np.vstack([np.random.default_rng(0).random((40, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]])
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        cells = scipy.spatial.Delaunay(x).simplices.astype(np.int64)
        with io.XDMFFile(MPI.COMM_SELF, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(mesh.create_mesh(MPI.COMM_SELF, cells, x=x, e=element))

    def build(comm):
        with io.XDMFFile(comm, folder / "mesh.xdmf", "r") as file:
            return standard(file.read_mesh())

    check(build)


@pytest.mark.slow
def test_curved_mesh_from_gmsh():
    gmsh = pytest.importorskip("gmsh")
    reader = importlib.import_module("dolfinx.io." + ("gmsh" if hasattr(io, "gmsh") else "gmshio"))
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1, tag=1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)

    def build(comm):
        model = standard(reader.model_to_mesh(gmsh.model, comm, 0, gdim=2)[0], ("Lagrange", 2))
        model.bcs = [dirichlet(model.V)]
        return model

    check(build)
    V = build(COMM).V
    gmsh.finalize()
    f = fem.Function(V)
    f.interpolate(lambda x: x[0] + 2 * x[1])
    x = 0.999 * np.array([np.cos(0.3), np.sin(0.3)])  # outside the straight-sided mesh
    sensor = dr.point(V, x).load
    assert COMM.allreduce(sensor @ f.x.array[: len(sensor)]) == pytest.approx(x[0] + 2 * x[1])


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.exhaustive
def test_discontinuous_galerkin(degree):
    def build(comm):
        model = standard(square(comm, 3), ("DG", 1)) if degree else None
        V = model.V if degree else fem.functionspace(square(comm, 4), ("DG", 0))
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
        a = 30 * ufl.jump(u) * ufl.jump(v) * ufl.dS + u * v * ufl.ds
        if degree:
            fluxes = (ufl.dot(ufl.avg(ufl.grad(p)), ufl.jump(q, n)) for p, q in ((u, v), (v, u)))
            a += model.a - sum(fluxes) * ufl.dS
        return Model(V, a, [load(V, 1)], [load(V, 2)])

    check(build)


@pytest.mark.slow
def test_vector_space_with_a_condition_on_one_component():
    def build(comm):
        model = standard(square(comm, 3), ("Lagrange", 1, (2,)))
        model.bcs = [dirichlet(model.V.sub(1), left)]
        model.constraints, model.identify = lambda: dr.periodic(model.V, (1,)), models.wrap(1)
        return model

    check(build)


@pytest.mark.slow
@pytest.mark.core
def test_mixed_space_is_constrained_in_every_part():
    """Coupled reaction and diffusion on P2 × P1, periodic in x, with a wall on one field."""

    def build(comm):
        parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
        V = fem.functionspace(square(comm, 3), basix.ufl.mixed_element(parts))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        reaction = ufl.as_matrix([[1.0, -2.0], [3.0, -1.0]])
        a = (0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.dot(reaction * u, v)) * ufl.dx
        bcs = [dirichlet(V.sub(1), lambda x: np.isclose(x[1], 0))]
        return Model(
            V,
            a,
            [load(V, 1)],
            [load(V, 2)],
            None,
            bcs,
            lambda: dr.periodic(V, (0,)),
            models.wrap(0),
        )

    assert check(build)._inner.space.M.getSize()[0] == 6 * 7 + 3 * 3


@pytest.mark.slow
def test_tagged_subdomains_with_dirichlet_neumann_and_robin_sides():
    def build(comm):
        model = standard(square(comm, 4))
        domain, (v, u) = model.V.mesh, model.a.arguments()
        cells = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
        dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))
        ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 2))
        model.a += 3 * u * v * ds(2)
        model.inputs = model.outputs = [v * dx(1), v * ds(2)]
        model.bcs, model.mistyped = [dirichlet(model.V, left)], v * dx(7)
        return model

    check(build)
    model = build(COMM)
    with pytest.warns(UserWarning, match=r"outputs\[1\] assembles to zero"):
        dr.System.from_forms(model.a, model.inputs, [model.outputs[0], model.mistyped])
    with pytest.warns(UserWarning, match=r"inputs\[0\] assembles to zero"):
        dr.System.from_forms(model.a, [0 * model.a.arguments()[0] * ufl.dx(model.V.mesh)])


@pytest.mark.exhaustive
@pytest.mark.slow
def test_resolved_convection_at_peclet_1000():
    def build(comm):
        model = standard(mesh.create_unit_interval(comm, 500), diffusion=1e-3, velocity=1.0)
        model.bcs = [dirichlet(model.V)]
        return model

    check(build)


def test_stabilised_convection_at_peclet_1000():
    def build(comm):
        model = standard(square(comm, 10), diffusion=1e-3, velocity=1.0)
        (v, u), b = model.a.arguments(), ufl.as_vector([1.0, 0.5])
        model.a += 0.05 * ufl.dot(b, ufl.grad(u)) * ufl.dot(b, ufl.grad(v)) * ufl.dx
        model.bcs = [dirichlet(model.V, lambda x: left(x) | np.isclose(x[1], 0))]
        return model

    check(build)


def test_several_unstable_modes():
    def build(comm):
        model = standard(square(comm, 8), reaction=62.0)
        model.inputs += [load(model.V, 4)]
        model.bcs, model.control_weight = [dirichlet(model.V)], 1e-3
        return model

    assert np.sum(np.linalg.eigvals(models.dense_problem(build(MPI.COMM_SELF))[0].A).real > 0) == 3
    check(build)


def materials(comm, size, conductivity, capacity):
    """A square of two materials, which meet at x = size / 2, with one cold side."""
    V = fem.functionspace(
        mesh.create_rectangle(comm, [(0, 0), (size, size)], (6, 6)), ("Lagrange", 1)
    )
    k, rho_c = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(2))
    k.interpolate(lambda x: np.where(x[0] < size / 2, *conductivity))
    rho_c.interpolate(lambda x: np.where(x[0] < size / 2, *capacity))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Model(
        V,
        a,
        [load(V, 1)],
        [load(V, 2)],
        rho_c * u * v * ufl.dx,
        [dirichlet(V, lambda x: x[0] < size / 99)],
    )


@pytest.mark.parametrize("conductivity", [(0.1, 1e5), (1.0, 1e-6)], ids=str)
@pytest.mark.slow
def test_coefficients_that_jump_by_a_million(conductivity):
    check(lambda comm: materials(comm, 1.0, conductivity, (1.0, 1.0)))


@pytest.mark.parametrize(("size", "horizon", "weight"), [(1e-4, 1e-4, 1e-36), (1.0, 1e5, 1e-4)])
def test_physical_units(size, horizon, weight):
    def build(comm):
        model = materials(comm, size, (50.0, 400.0), (3.9e6, 3.4e6))  # steel and copper
        model.horizon, model.control_weight = horizon, weight
        return model

    check(build)


@pytest.mark.slow
@pytest.mark.core
def test_more_ranks_than_unknowns():
    def build(comm):
        model = standard(mesh.create_unit_interval(comm, 3))
        model.bcs = [dirichlet(model.V)]
        return model

    check(build)


def test_constrained_rows_add_no_false_modes():
    # A unit diagonal in the fixed rows would show as a mode that decays like exp(−t).
    model = standard(mesh.create_unit_interval(COMM, 40), velocity=0.0)
    v, u = model.a.arguments()
    with pytest.warns(UserWarning, match="zero"):
        system = dr.System.from_forms(
            model.a, [v * ufl.ds], model.outputs, bcs=[dirichlet(model.V)]
        )
    problem = dr.RiccatiProblem(system, 1.0, output_weight=0.0, terminal_weight=u * v * ufl.dx)
    x0 = fem.Function(model.V)
    x0.x.array[:] = 1.0
    assert system.dofs == 39
    assert problem.solve().cost(x0) == pytest.approx(8 / np.pi**2 * np.exp(-2 * np.pi**2), rel=0.02)


def test_bad_forms_are_refused():
    model = standard(square(COMM, 2))
    V, other = model.V, fem.functionspace(model.V.mesh, ("Lagrange", 2))
    (v, u), w, dx, t = model.a.arguments(), fem.Function(V), ufl.dx, fem.Constant(V.mesh, 0.0)
    elsewhere = standard(square(COMM, 2))
    w.x.array[:] = np.nan if COMM.rank == COMM.size - 1 else 1.0
    for kind, match, changes in [
        (ValueError, "a must be a bilinear form.*ufl.derivative", {"a": w**3 * v * dx}),
        (ValueError, "a is nonlinear", {"a": u**2 * v * dx}),
        (ValueError, "mixes terms", {"a": u * v * dx - v * dx}),
        (ValueError, r"inputs\[0\] must be a linear form", {"inputs": [u * v * dx]}),
        (ValueError, r"outputs\[0\] must be a linear form", {"outputs": [w * dx]}),
        (TypeError, "measure", {"inputs": [v]}),
        (TypeError, "not compiled", {"a": fem.form(model.a)}),
        (ValueError, "different function space", {"inputs": [ufl.TestFunction(other) * dx]}),
        (ValueError, "different function space", {"outputs": elsewhere.outputs}),
        (ValueError, "different function space", {"a": ufl.TrialFunction(other) * v * dx}),
        (ValueError, "different function space", {"bcs": [dirichlet(other)]}),
        (ValueError, "different function space", {"constraints": dr.periodic(other)}),
        (TypeError, "constraints", {"constraints": "periodic"}),
        (ValueError, "indefinite", {"mass": -u * v * dx}),
        (ValueError, "NaN", {"inputs": [w * v * dx]}),
        (ValueError, "shape of a boundary input", {"inputs": [dirichlet(V, value=t)], "time": t}),
        (ValueError, "sets no coefficient", {"update": lambda _: None}),
        (ValueError, "point.*time", {"inputs": [2 * dr.point(V, (0.5, 0.5), t)], "time": t}),
        (ValueError, "feedthrough has shape", {"outputs": model.outputs, "feedthrough": 1.0}),
        (TypeError, "time must be", {"time": 0.0}),
    ]:
        arguments = {"a": model.a, "inputs": model.inputs} | changes
        assert_raises_everywhere(kind, match, lambda a=arguments: dr.System.from_forms(**a))
    solution = model.problem().solve()
    assert_raises_everywhere(
        ValueError, "different function space", lambda: solution.cost(fem.Function(other))
    )
    assert_raises_everywhere(TypeError, "fem.Function", lambda: solution.cost([1.0] * 9))
