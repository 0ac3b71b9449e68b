"""The problems that the benchmarks solve."""

import math
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.io
import scipy.sparse
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr


def heat(nx: int, dim: int = 2, outputs: int = 0, whole_state: bool = False) -> dr.RiccatiProblem:
    """Return the periodic heat problem, or a variant of it.

    With `outputs`, the half-domain integral gives way to Gaussian sensors of width 0.07 at
    seeded places. With `whole_state`, the running cost is the squared L² norm of the state.
    """
    if dim == 2 and not outputs and not whole_state:
        return dr.examples.periodic_heat(nx)
    a, inputs, sensors, terminal = _heat_forms(nx, dim, outputs)
    (v, u), V = a.arguments(), a.arguments()[0].ufl_function_space()
    system = dr.System.from_forms(
        a, inputs, [] if whole_state else sensors, constraints=dr.periodic(V)
    )
    weight = u * v * ufl.dx if whole_state else None
    return dr.RiccatiProblem(system, 1.0, terminal, state_weight=weight)


def heat_matrices(nx: int) -> dict[str, Any]:
    """Return A, E, B, C and G of the periodic heat problem, as other solvers need them. Serial."""
    a, *loads = _heat_forms(nx, 2, 0)
    (v, u), V = a.arguments(), a.arguments()[0].ufl_function_space()
    i, j = np.rint(nx * V.tabulate_dof_coordinates()[:, :2].T).astype(int) % nx
    K = scipy.sparse.csr_array((np.ones(len(i)), (np.arange(len(i)), nx * i + j)))
    A, E = (
        K.T @ fem.assemble_matrix(fem.form(form)).to_scipy() @ K for form in (-a, u * v * ufl.dx)
    )
    B, C, G = (
        np.array([fem.assemble_vector(fem.form(f)).array @ K for f in forms]) for forms in loads
    )
    return {
        "A": scipy.sparse.csc_matrix(A),
        "E": scipy.sparse.csc_matrix(E),
        "B": B.T,
        "C": C,
        "G": G,
    }


def _heat_forms(nx: int, dim: int, outputs: int) -> tuple[Any, ...]:
    """Return a, the inputs, the outputs and the terminal rows."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[nx] * dim)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    angle, dx = 2 * ufl.pi * x, ufl.dx(degree=8 if dim == 2 else 3)
    depth = ufl.sin(angle[2]) if dim == 3 else 0.0
    sensors = [ufl.conditional(x[0] > 0.5, 1.0, 0.0) * v * dx]
    if outputs:
        centres = [fem.Constant(domain, c) for c in np.random.default_rng(0).random((outputs, dim))]
        sensors = [30 * ufl.exp(-100 * ufl.inner(x - c, x - c)) * v * dx for c in centres]
    return (
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        [ufl.exp(ufl.sin(angle[0]) + ufl.cos(angle[1]) + depth) * v * dx],
        sensors,
        [ufl.exp(ufl.cos(angle[0]) * ufl.sin(angle[1]) + depth) * v * dx],
    )


def read_matrices(path: str) -> dict[str, Any]:
    """Return E, A, B and C of a steel profile or a flow."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        data = scipy.io.loadmat(Path(path))
    dense = {name: scipy.sparse.csr_array(data[name]).toarray().astype(float) for name in "BC"}
    return {"E": data["E"], "A": data["A"]} | dense


def rail(path: str, infinite: bool = False) -> dr.RiccatiProblem:
    """Return the cooling of a steel profile over 4500 seconds with G = C/10, or for ever."""
    E, A, B, C = read_matrices(path).values()
    system = dr.System.from_matrices(A, B, C, mass=E)
    return (
        dr.RiccatiProblem(system, math.inf)
        if infinite
        else dr.RiccatiProblem(system, 4500.0, C / 10)
    )


def stored_flow(path: str) -> dr.RiccatiProblem:
    """Return the infinite-horizon problem of a linearised flow in a matrix file."""
    E, A, B, C = read_matrices(path).values()
    return dr.RiccatiProblem(dr.System.from_matrices(A, B, C, mass=E), math.inf)


def cylinder(edges: int) -> dr.RiccatiProblem:
    """Return the problem of demos/cylinder.py: two slots, three sensors and no end."""
    flow = dr.examples.cylinder_flow(edges)
    W = flow.steady.function_space
    (w, _), (v, _) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    system = dr.System.from_forms(
        ufl.derivative(flow.residual, flow.steady),
        inputs=[fem.dirichletbc(slot, flow.walls) for slot in flow.slots],
        outputs=[dr.point(W.sub(0).sub(1), (x, 0.2)) for x in (0.4, 0.6, 0.8)],
        mass=ufl.inner(w, v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(W), flow.walls)],
    )
    return dr.RiccatiProblem(system, math.inf)


class Membrane:
    """q'' + (0.05 − 0.001 Δ) q' − Δq = g u on the clamped unit square, in the energy product.

    The state is (q, q'). The force g and the sensor of q are Gaussians.
    """

    def __init__(self, nx: int) -> None:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, nx, nx)
        element = basix.ufl.element("Lagrange", "triangle", 1)
        self.space = W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
        (q, r), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        x, dx = ufl.SpatialCoordinate(domain), ufl.dx

        def stiffness(first: Any, second: Any) -> Any:
            return ufl.inner(ufl.grad(first), ufl.grad(second))

        def gaussian(*centre: float) -> Any:
            offset = x - ufl.as_vector(centre)
            return ufl.exp(-100 * ufl.inner(offset, offset)) * 100 / ufl.pi

        damping = 0.05 * r * w + 0.001 * stiffness(r, w)
        self.a = (stiffness(q, w) - stiffness(r, v) + damping) * dx
        self.mass = (stiffness(q, v) + r * w) * dx
        self.force, self.sensor = gaussian(0.3, 0.4) * w * dx, 10 * gaussian(0.7, 0.55) * v * dx
        domain.topology.create_connectivity(1, 2)
        self.rim = fem.locate_dofs_topological(W, 1, mesh.exterior_facet_indices(domain.topology))
        self.free = np.setdiff1d(np.arange(len(fem.Function(W).x.array)), self.rim)

    def problem(self) -> dr.RiccatiProblem:
        """Return the infinite-horizon problem."""
        clamp = fem.dirichletbc(fem.Function(self.space), self.rim)
        system = dr.System.from_forms(self.a, [self.force], [self.sensor], self.mass, [clamp])
        return dr.RiccatiProblem(system, math.inf)

    def matrices(self) -> dict[str, Any]:
        """Return A, E, B and C on the free unknowns, as other solvers need them. Serial."""
        A, E = (
            scipy.sparse.csc_matrix(fem.assemble_matrix(fem.form(form)).to_scipy())
            for form in (-self.a, self.mass)
        )
        for matrix in A, E:
            matrix.eliminate_zeros()
        B, C = (fem.assemble_vector(fem.form(f)).array.copy() for f in (self.force, self.sensor))
        free = self.free
        return {
            "A": A[free][:, free],
            "E": E[free][:, free],
            "B": B[free, None],
            "C": C[None, free],
        }
