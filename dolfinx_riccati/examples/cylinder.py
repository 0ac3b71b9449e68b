"""The steady flow past a cylinder in Schäfer and Turek's channel."""

import math
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.spatial import Delaunay

from dolfinx_riccati.errors import ConvergenceError
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2, 0.05
SLOT_ANGLE, SLOT_WIDTH = math.radians(75), math.radians(45)  # from the rear; near the separation
RINGS_END = 3 * RADIUS
COARSEST = 24  # edges on the cylinder; with 16 the discrete flow is stable
NEWTON_STEPS = 20
NEWTON_TOLERANCE = 1e-6  # on the last step, which leaves an error of about its square


class CylinderFlow(NamedTuple):
    """A steady flow, with what is needed to linearise about it and to steer it.

    Attributes:
        steady: Velocity and pressure, on a Taylor–Hood space.
        residual: The form F(steady; v) of the equations m(w', v) + F(w; v) = 0.
        walls: The velocity's unknowns on the inflow, the channel's walls and the cylinder.
        slots: For the upper and the lower slot on the cylinder, a state whose values on the walls
            blow out of it with a peak speed of 1.
    """

    steady: fem.Function
    residual: ufl.Form
    walls: NDArray[np.int32]
    slots: list[fem.Function]


def cylinder_flow(
    edges: int = 40, comm: MPI.Intracomm = MPI.COMM_WORLD, *, reynolds: float = 100.0
) -> CylinderFlow:
    """Mesh the channel with `edges` edges on the cylinder, and find its steady flow. Collective.

    The channel is 2.2 × 0.41, with a cylinder of diameter 0.1 at (0.2, 0.2), a parabolic inflow of
    mean 1, a natural outflow and ν = 0.1 / `reynolds`. At 100 the steady flow is unstable, and
    sheds vortices.
    """
    if checks.count(edges, "edges") < COARSEST:
        raise ValueError(f"edges must be at least {COARSEST} to resolve the flow, not {edges}.")
    nu = 2 * RADIUS / checks.positive(reynolds, "reynolds")
    domain = _channel(edges, comm)
    elements = [
        basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "triangle", 1),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    steady, inflow, upper, lower = (fem.Function(W) for _ in range(4))
    inflow.sub(0).interpolate(_inflow)
    upper.sub(0).interpolate(lambda x: _jet(x, SLOT_ANGLE))
    lower.sub(0).interpolate(lambda x: _jet(x, -SLOT_ANGLE))

    domain.topology.create_connectivity(1, 2)
    outflow = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], LENGTH))
    facets = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), outflow)
    walls = fem.locate_dofs_topological(W.sub(0), 1, facets)

    (u, p), (v, q) = ufl.split(steady), ufl.TestFunctions(W)
    viscosity = fem.Constant(domain, nu)
    momentum = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v)
    residual = (momentum - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx

    # Newton's method may diverge from rest. It starts from a coarser flow, or from thicker fluids.
    nested = edges >= 3 * COARSEST
    if nested:
        _copy_velocity(cylinder_flow(edges // 3, comm, reynolds=reynolds).steady, steady)
    for thickening in (1,) if nested else (8, 4, 2, 1):
        viscosity.value = thickening * nu
        _newton(residual, steady, fem.dirichletbc(inflow, walls))
    return CylinderFlow(steady, residual, walls, [upper, lower])


def _channel(edges: int, comm: MPI.Intracomm) -> mesh.Mesh:
    """Triangulate rings about the cylinder, inside a grid whose cells lengthen downstream."""
    angle = 2 * math.pi / edges
    radii = np.geomspace(RADIUS, RINGS_END, round(math.log(RINGS_END / RADIUS) / angle * 1.3) + 1)
    rings = [r * np.exp(1j * angle * (np.arange(edges) + i / 2)) for i, r in enumerate(radii)]

    width, centre = RINGS_END * angle, CENTRE * (1 + 1j)
    columns = np.geomspace(1, 1 + LENGTH, round(math.log(1 + LENGTH) / width * 1.3) + 1) - 1
    grid = np.add.outer(columns, 1j * np.linspace(0, HEIGHT, round(HEIGHT / width) + 1)).ravel()
    clear = np.abs(grid - centre) > RINGS_END + 0.6 * width  # no slivers beside the last ring

    nodes = np.r_[centre + np.concatenate(rings), grid[clear]]
    x = np.c_[nodes.real, nodes.imag]
    if comm.rank == 0:
        cells = Delaunay(x).simplices.astype(np.int64)
        cells = cells[cells.max(axis=1) >= edges]  # the others fill the cylinder
    else:
        cells, x = np.empty((0, 3), np.int64), x[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells=cells, x=x, e=element)


def _inflow(x: Array) -> Array:
    speed = 6 * x[1] * (HEIGHT - x[1]) / HEIGHT**2 * np.isclose(x[0], 0)
    return np.array([speed, np.zeros_like(speed)])


def _jet(x: Array, angle: float) -> Array:
    """Return a radial velocity near the cylinder, with a cos² profile across a slot."""
    z = x[0] - CENTRE + 1j * (x[1] - CENTRE)
    across = np.angle(z * np.exp(-1j * angle)) / SLOT_WIDTH
    inside = (np.abs(across) < 0.5) & (np.abs(z) < 2 * RADIUS)
    velocity = inside * np.cos(np.pi * across) ** 2 * z / np.abs(z)
    return np.array([velocity.real, velocity.imag])


def _copy_velocity(coarse: fem.Function, fine: fem.Function) -> None:
    """Interpolate the velocity from another mesh of the channel."""
    source, target = coarse.sub(0).collapse(), fine.sub(0).collapse()
    owned = fine.function_space.mesh.topology.index_map(2).size_local
    cells = np.arange(owned, dtype=np.int32)
    places = fem.create_interpolation_data(
        target.function_space, source.function_space, cells, padding=1e-8
    )
    target.interpolate_nonmatching(source, cells, places)
    target.x.scatter_forward()
    fine.sub(0).interpolate(target)
    fine.x.scatter_forward()


def _newton(residual: ufl.Form, w: fem.Function, bc: Any) -> None:
    """Solve F(w) = 0 in place: J(w) d = F(w), with d = w − g on the walls, and w ← w − d."""
    F, J = fem.form(residual), fem.form(ufl.derivative(residual, w))
    matrix, step = petsc.create_matrix(J), fem.Function(w.function_space)
    load = step.x.petsc_vec.duplicate()
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    try:
        for _ in range(NEWTON_STEPS):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, J, bcs=[bc]).assemble()
            with load.localForm() as local:
                local.set(0.0)
            petsc.assemble_vector(load, F)
            petsc.apply_lifting(load, [J], [[bc]], [w.x.petsc_vec], -1.0)
            load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            petsc.set_bc(load, [bc], w.x.petsc_vec, -1.0)
            ksp.solve(load, step.x.petsc_vec)
            step.x.scatter_forward()
            w.x.array[:] -= step.x.array
            if step.x.petsc_vec.norm(PETSc.NormType.INFINITY) < NEWTON_TOLERANCE:
                return
        raise ConvergenceError(f"Newton's method found no steady flow in {NEWTON_STEPS} steps.")
    finally:
        for item in ksp, matrix, load:
            item.destroy()
