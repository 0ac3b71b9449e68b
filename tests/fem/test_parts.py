"""Forms on a `ufl.MixedFunctionSpace`, and on submeshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, assert_raises_everywhere, once


def coupled(comm, as_parts):
    """The same two fields, with a wall, a periodic side and a point, on either kind of space."""
    domain = models.square(comm, 3)
    elements = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    spaces = [fem.functionspace(domain, element) for element in elements]
    if as_parts:
        W, fields = ufl.MixedFunctionSpace(*spaces), spaces
        x0 = [fem.Function(V) for V in spaces]
    else:
        W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        fields, x0 = [W.sub(0), W.sub(1)], fem.Function(W)
    for i, part in enumerate(x0 if as_parts else (x0.sub(0), x0.sub(1))):
        part.interpolate(lambda x, i=i: np.cos(x[0] + (2 + i) * x[1]))
    (y, z), (p, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(domain)
    system = dr.System.from_forms(
        (0.1 * ufl.inner(ufl.grad(y), ufl.grad(p)) + z * p - 2 * y * q + z * q) * ufl.dx,
        [x[0] * q * ufl.dx, dr.point(fields[0], (0.4, 0.5))],
        [(p + x[1] * q) * ufl.dx],
        bcs=[models.dirichlet(fields[1], lambda x: np.isclose(x[1], 0), 2.0)],
        constraints=dr.periodic(fields[0], axes=(0,)),
    )
    return dr.RiccatiProblem(system, terminal=[q * ufl.dx], reference=1.0), x0


@pytest.mark.slow
@pytest.mark.core
def test_parts_give_the_results_of_a_mixed_element(folder):
    (problem, x0), (mixed, y0) = (coupled(COMM, as_parts) for as_parts in (True, False))
    solution, expected = problem.solve(), mixed.solve()
    assert problem.system.dofs == mixed.system.dofs
    assert_close(solution.cost(x0), expected.cost(y0), 1e-7)
    run = dr.simulate(problem, x0, solution.controller(), 5, file=folder / "run.pvd")
    assert_close(run.controls, dr.simulate(mixed, y0, expected.controller(), 5).controls, 1e-7)
    assert [x.function_space for x in run.state] == [x.function_space for x in x0]
    assert {path.name for path in folder.glob("*.pvd")} == {"run_0.pvd", "run_1.pvd"}
    assert_raises_everywhere(TypeError, "2 fem.Functions", lambda: solution.cost(x0[0]))

    solution.save(folder / "parts.npz")

    @once
    def reloaded():
        serial, state = coupled(MPI.COMM_SELF, True)
        return dr.load(folder / "parts.npz", serial.system).cost(state)

    assert_close(reloaded, expected.cost(y0), 1e-7)


@pytest.mark.slow
def test_a_field_on_a_submesh_exchanges_heat_with_the_whole():
    domain = models.square(COMM, 4)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    half, maps = mesh.create_submesh(domain, 2, cells)[:2]
    if isinstance(maps, np.ndarray):  # DOLFINx 0.9 wants the map the other way round
        index = domain.topology.index_map(2)
        inverse = np.full(index.size_local + index.num_ghosts, -1, dtype=np.int32)
        inverse[maps] = np.arange(len(maps))
    maps = {half: inverse} if isinstance(maps, np.ndarray) else [maps]
    spaces = [fem.functionspace(part, ("Lagrange", 1)) for part in (domain, half)]
    W = ufl.MixedFunctionSpace(*spaces)
    (y, z), (p, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    left = ufl.dx(1, domain=domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))
    a, outputs = (y - z) * (p - q) * left, [p * left + q * left, (p - q) * left]
    assert_raises_everywhere(ValueError, "entity_maps", lambda: dr.System.from_forms(a, [p * left]))
    system = dr.System.from_forms(a, [p * left], outputs, entity_maps=maps)
    x0 = [fem.Function(V) for V in spaces]
    x0[1].x.array[:] = 1.0
    problem = dr.RiccatiProblem(system)
    run = dr.simulate(problem, x0, None, 50)
    whole = dr.System.from_forms(a, [], [p * ufl.dx(domain) + q * left], entity_maps=maps)
    assert system.dofs == 25 + 15
    assert_close(run.outputs[0], [0.5, -0.5], 1e-12)
    assert abs(run.outputs[-1, 1]) < 0.2 * 0.5
    assert_close(dr.RiccatiProblem(whole).solve().cost(x0), 0.5**2, 1e-7)  # heat is conserved


@pytest.mark.slow
@pytest.mark.parametrize("stabilisation", [0.0, 0.01])
def test_stokes_without_a_mass_gets_a_warning(stabilisation):
    domain = models.square(COMM, 2)
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    a -= fem.Constant(domain, stabilisation) * ufl.inner(ufl.grad(p), ufl.grad(q))
    with pytest.warns(UserWarning, match="pressure a time derivative"):
        dr.System.from_forms(a * ufl.dx, [v[0] * ufl.dx])
    dr.System.from_forms(a * ufl.dx, [v[0] * ufl.dx], mass=(ufl.inner(u, v) + p * q) * ufl.dx)
