import xml.etree.ElementTree as ET

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from dolfinx_riccati.fem.output import FieldWriter
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere

MIXED = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", d) for d in (2, 1)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "suffix"), [(("Lagrange", 1), ""), (MIXED, "_0")], ids=["P1", "mixed"]
)
@pytest.mark.core
def test_gains_and_eigenfunctions_reach_paraview(folder, element, suffix):
    solution = models.standard(models.square(COMM, 3), element).problem().solve()
    solution.export(folder / "out.pvd", [0.0, 0.5], eigenfunctions=1)
    solution.export(folder / "out.bp", [0.0, 0.5], eigenfunctions=1)
    COMM.Barrier()
    assert [
        float(level.get("timestep")) for level in ET.parse(folder / "out.pvd").iter("DataSet")
    ] == [0, 0.5]
    arrays = [a for path in folder.glob("*000001.vtu") for a in ET.parse(path).iter("DataArray")]
    assert {f"gain_0{suffix}", f"gain_1{suffix}", f"eigenfunction_0{suffix}"} <= {
        a.get("Name") for a in arrays
    }
    written = np.concatenate(
        [a.text.split() for a in arrays if a.get("Name") == f"gain_1{suffix}"]
    ).astype(float)
    gain = solution.controller().gain(0.5)[1]
    values = np.concatenate(COMM.allgather((gain.sub(0).collapse() if suffix else gain).x.array))
    assert_close([written.min(), written.max()], [values.min(), values.max()], 1e-5)
    assert_raises_everywhere(ValueError, ".pvd", lambda: solution.export(folder / "out.txt", [0.0]))


def written(folder, name, level=0):
    """Return the points and the values of a field in all pieces of a time level."""
    COMM.Barrier()
    pieces = [ET.parse(path) for path in folder.glob(f"*{level:06}.vtu")]
    return [
        np.concatenate([(piece.find(query).text or "").split() for piece in pieces])
        .astype(float)
        .reshape(-1, 3)
        for query in (".//Points/DataArray", f".//DataArray[@Name='{name}']")
    ]


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("family", ["N1curl", "RT"])
@pytest.mark.parametrize("dim", [2, 3])
def test_edge_and_face_elements_reach_paraview(folder, dim, family, degree, mixed):
    domain = models.square(COMM, 3) if dim == 2 else mesh.create_unit_cube(COMM, 2, 2, 2)
    element = basix.ufl.element(family, domain.basix_cell(), degree)
    scalar = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([scalar, element]) if mixed else element)

    def field(x):
        lowest = x[:dim] if family == "RT" else np.array([-x[1], x[0], 0 * x[0]])[:dim]
        return 1 + lowest * (x[0] if degree == 2 else 1)

    f = fem.Function(V)
    (f.sub(1) if mixed else f).interpolate(field)
    for name in "out.pvd", "out.bp":
        writer = FieldWriter(COMM, V, folder / name, ["f"])
        writer.write(0.0, f.x.array[: V.dofmap.index_map.size_local, None])
        writer.close()
    x, values = written(folder, "f_1" if mixed else "f")
    assert_close(values[:, :dim], field(x.T).T, 1e-5)


def triangle(family, degree, **options):
    return basix.ufl.element(family, "triangle", degree, **options)


def write(folder, function):
    V = function.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    for name in "out.pvd", "out.bp":
        writer = FieldWriter(COMM, V, folder / name, ["f"])
        writer.write(0.0, function.x.array[:owned, None])
        writer.close()
    COMM.Barrier()
    return [ET.parse(path) for path in folder.glob("*.vtu")]


def numbers(piece, name):
    query = ".//Points/DataArray" if name == "points" else f".//DataArray[@Name='{name}']"
    return np.array((piece.find(query).text or "").split(), float)


UNUSUAL = {
    "Crouzeix-Raviart": triangle("CR", 1),
    "bubble": basix.ufl.enriched_element([triangle("P", 1), triangle("Bubble", 3)]),
    "Legendre": triangle("DG", 2, lagrange_variant=basix.LagrangeVariant.legendre),
    "Gauss points": triangle("DG", 1, lagrange_variant=basix.LagrangeVariant.gl_centroid),
    "Bernstein": triangle("P", 2, lagrange_variant=basix.LagrangeVariant.bernstein),
    "macro": triangle("iso", 1),
    "serendipity": basix.ufl.element("serendipity", "quadrilateral", 2),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_other_scalar_elements_fill_the_mesh_with_their_values(folder, name):
    corners = 4 if name == "serendipity" else 3
    domain = models.square(COMM, 3, "quadrilateral" if corners == 4 else "triangle")
    f = fem.Function(fem.functionspace(domain, UNUSUAL[name]))
    f.interpolate(lambda x: 1 + x[0] - 2 * x[1])
    area = 0.0
    for piece in write(folder, f):
        x, y, _ = numbers(piece, "points").reshape(-1, 3).T
        assert_close(numbers(piece, "f"), 1 + x - 2 * y, 1e-5)
        cells = numbers(piece, "connectivity").astype(int).reshape(len(numbers(piece, "types")), -1)
        own = cells[numbers(piece, "vtkGhostType")[: len(cells)] == 0, :corners]
        following = np.roll(own, 1, axis=1)
        area += np.abs(np.sum(x[own] * y[following] - y[own] * x[following], axis=1)).sum() / 2
    assert_close(area, 1.0, 1e-5)


@pytest.mark.parametrize(
    ("options", "entries"),
    [
        ({"shape": (4,)}, {"f_0": 1, "f_3": 4}),
        ({"shape": (2, 2)}, {"f_0_1": 2, "f_1_0": 3}),
        ({"shape": (2, 2), "symmetry": True}, {"f_0_1": 2, "f_1_0": 2, "f_1_1": 3}),
    ],
    ids=["four species", "tensor", "symmetric"],
)
@pytest.mark.slow
def test_other_shapes_are_written_entry_by_entry(folder, options, entries):
    f = fem.Function(fem.functionspace(models.square(COMM, 3), triangle("P", 1, **options)))
    size = f.function_space.dofmap.index_map_bs
    f.x.array.reshape(-1, size)[:] = 1 + np.arange(size)
    pieces = write(folder, f)
    for name, value in entries.items():
        found = np.concatenate([numbers(piece, name) for piece in pieces])
        assert_close([found.min(), found.max()], [value] * 2, 1e-12)


def test_a_quadrature_element_is_refused(folder):
    V = fem.functionspace(
        models.square(COMM, 2), basix.ufl.quadrature_element("triangle", degree=2)
    )
    assert_raises_everywhere(ValueError, "quadrature", lambda: write(folder, fem.Function(V)))


def test_a_nedelec_system_is_exported_and_simulated(folder):
    V = fem.functionspace(models.square(COMM, 3), ("N1curl", 1))
    u, v, x0 = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    x0.interpolate(lambda x: np.array([1 + 0 * x[0], 2 + 0 * x[0]]))
    load = v[0] * ufl.dx
    problem = dr.RiccatiProblem(
        dr.System.from_forms(ufl.curl(u) * ufl.curl(v) * ufl.dx, [load], [load])
    )
    problem.solve().export(folder / "gain/out.pvd", [0.0])
    dr.simulate(problem, x0, None, steps=1, file=folder / "state/out.pvd")
    # Constant fields have no curl, so the gain solves p′ = 1 − p² and the state rests.
    for values, expected in [
        (written(folder / "gain", "gain_0")[1], [np.tanh(1), 0, 0]),
        (written(folder / "state", "state", 1)[1], [1, 2, 0]),
    ]:
        assert_close(values, np.broadcast_to(expected, values.shape), 1e-5)
