"""The problems that the benchmarks solve."""

import math
import warnings
from collections.abc import Iterable
from functools import partial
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


def heat_sweep(nx: int, weights: Iterable[float]) -> list[dr.RiccatiProblem]:
    """Return the periodic heat problem for each control weight, all on one system."""
    a, inputs, outputs, terminal = _heat_forms(nx, 2, 0)
    V = a.arguments()[0].ufl_function_space()
    system = dr.System.from_forms(a, inputs, outputs, constraints=dr.periodic(V))
    return [dr.RiccatiProblem(system, 1.0, terminal, control_weight=R) for R in weights]


def cooled_plate(degree: int, plate: mesh.Mesh) -> dr.RiccatiProblem:
    """Return a plate with a cold edge, a heater near (−0.4, 0.4) and a sensor near (0.4, −0.4)."""
    V = fem.functionspace(plate, ("Lagrange", degree))
    u, v, (p, q) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
    shapes = (10 * ufl.exp(-((p - c) ** 2 + (q + c) ** 2) / 0.09) for c in (-0.4, 0.4))
    heaters, sensors = ([shape * v * ufl.dx(degree=6)] for shape in shapes)
    plate.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(plate.topology))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    system = dr.System.from_forms(a, heaters, sensors, bcs=[fem.dirichletbc(0.0, edge, V)])
    return dr.RiccatiProblem(system, np.inf, control_weight=0.1)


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


def algebraic(matrices: dict[str, Any]) -> dr.RiccatiProblem:
    """Return the infinite-horizon problem of A, B, C and, if there is one, the mass E."""
    system = dr.System.from_matrices(*(matrices[name] for name in "ABC"), mass=matrices.get("E"))
    return dr.RiccatiProblem(system, math.inf)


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


def membrane(nx: int) -> dr.RiccatiProblem:
    """Return the infinite-horizon problem of the `Membrane`."""
    return Membrane(nx).problem()


class Beam:
    """A steel box of 0.5 × 0.1 × 0.05 m in 10N × 2N × N hexahedra, clamped at x = 0.

    A force in z acts near the middle of one edge, and the tip of the other is measured.
    """

    def __init__(self, N: int) -> None:
        corners, cells = [(0, 0, 0), (0.5, 0.1, 0.05)], (10 * N, 2 * N, N)
        domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
        self.space = V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        strain = ufl.sym(ufl.grad(u))
        stress = 2 * 8e10 * strain + 1.2e11 * ufl.tr(strain) * ufl.Identity(3)
        self.stiffness = ufl.inner(stress, ufl.grad(v)) * ufl.dx
        self.mass = 7850 * ufl.inner(u, v) * ufl.dx
        self.root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(np.zeros(3), self.root, V)]

    def problem(self) -> dr.RiccatiProblem:
        """Return the infinite-horizon problem, with the damping 5 M + 1e-6 K."""
        z = self.space.sub(2)
        system = dr.System.second_order(
            self.stiffness,
            inputs=[dr.point(z, (0.25, 0.1, 0.05))],
            outputs=[dr.point(z, (0.5, 0, 0.05))],
            mass=self.mass,
            damping=5 * self.mass + 1e-6 * self.stiffness,
            bcs=self.bcs,
        )
        return dr.RiccatiProblem(system, math.inf, control_weight=1e-16)

    def stiffness_matrix(self) -> Any:
        """Return K on the free unknowns. Serial."""
        K = scipy.sparse.csr_array(fem.assemble_matrix(fem.form(self.stiffness)).to_scipy())
        free = np.flatnonzero(~np.isin(np.arange(K.shape[0]) // 3, self.root))
        return K[free][:, free]


def beam(N: int) -> dr.RiccatiProblem:
    """Return the problem of the `Beam`. N = 9 gives 102,600 states."""
    return Beam(N).problem()


def spring_chain(masses: int) -> dict[str, Any]:
    """Return A, B and C of q'' + 0.01 (I + K) q' + K q = e₁ u, with y the last position.

    Unit springs join the unit masses to each other, and the first of them to a wall.
    """
    one = np.eye(masses)
    stretch = one - np.eye(masses, k=-1)
    K = stretch.T @ stretch
    A = np.block([[0 * one, one], [-K, -0.01 * (one + K)]])
    states = np.eye(2 * masses)
    return {"A": A, "B": states[:, [masses]], "C": states[[masses - 1]]}


class Square:
    """P1 elements on the unit square, with zero Dirichlet values."""

    def __init__(self, nx: int) -> None:
        self.domain = domain = mesh.create_unit_square(MPI.COMM_WORLD, nx, nx)
        self.space = V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.x = ufl.SpatialCoordinate(domain)
        self.diffusion = ufl.inner(ufl.grad(self.u), ufl.grad(self.v))
        self.mass = self.u * self.v * ufl.dx
        domain.topology.create_connectivity(1, 2)
        self.rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
        self.bcs = [fem.dirichletbc(0.0, self.rim, V)]

    def bump(self, centre: tuple[float, float], spread: float, height: float = 1.0) -> ufl.Form:
        """Return the load of height · exp(−|x − centre|² / spread)."""
        offset = self.x - fem.Constant(self.domain, centre)
        return height * ufl.exp(-ufl.inner(offset, offset) / spread) * self.v * ufl.dx


def actuators(sensors: int) -> dr.RiccatiProblem:
    """Return 30 heaters on 9,801 unknowns, with a whole-state cost and up to two point sensors."""
    square = Square(100)
    heaters = [square.bump((i / 7, j / 6), 0.005) for i in range(1, 7) for j in range(1, 6)]
    points = [dr.point(square.space, x) for x in [(0.3, 0.3), (0.7, 0.6)][:sensors]]
    system = dr.System.from_forms(0.1 * square.diffusion * ufl.dx, heaters, points, bcs=square.bcs)
    return dr.RiccatiProblem(system, 1.0, control_weight=1e-4, state_weight=square.mass)


def tracking(samples: int | None) -> dr.RiccatiProblem:
    """Return a heater that makes a point follow sin 6t, or a table of it with linear pieces."""
    square = Square(70)
    heater, sensor = square.bump((0.3, 0.3), 0.02), dr.point(square.space, (0.5, 0.5))
    a = 0.1 * square.diffusion * ufl.dx
    system = dr.System.from_forms(a, [heater], [sensor], bcs=square.bcs)

    def sine(t: Any) -> Any:
        return np.sin(6 * t)

    reference = sine
    if samples:
        times = np.linspace(0, 1, samples + 1)
        reference = partial(np.interp, xp=times, fp=sine(times))
    return dr.RiccatiProblem(system, 1.0, control_weight=1e-4, reference=reference)


class TurningWind:
    """a = 0.05 (1 + ½ x sin 3t) ∇u·∇v + ½ (cos 2t, sin 2t)·∇u v on the unit square, until T = 1.

    The Dirichlet values are zero, and the input and the output are Gaussians of unit integral.
    """

    def __init__(self, nx: int) -> None:
        self.square = square = Square(nx)
        self.heater, self.sensor = (
            square.bump(centre, 0.02, 1 / (0.02 * math.pi)) for centre in ((0.3, 0.4), (0.7, 0.55))
        )
        self.free = np.setdiff1d(np.arange(len(fem.Function(square.space).x.array)), square.rim)

    def problem(self) -> dr.RiccatiProblem:
        """Return the problem, with the form as a user would write it."""
        square = self.square
        t = fem.Constant(square.domain, 0.0)
        diffusivity = 0.05 * (1 + 0.5 * square.x[0] * ufl.sin(3 * t))
        wind = 0.5 * ufl.as_vector([ufl.cos(2 * t), ufl.sin(2 * t)])
        a = (diffusivity * square.diffusion + ufl.dot(wind, ufl.grad(square.u)) * square.v) * ufl.dx
        system = dr.System.from_forms(a, [self.heater], [self.sensor], bcs=square.bcs, time=t)
        return dr.RiccatiProblem(system, 1.0)

    def matrices(self) -> dict[str, Any]:
        """Return E, B, C and A(t) = Σ termsⱼ cos(frequenciesⱼ t − phasesⱼ) on `free`. Serial."""
        square, free = self.square, self.free

        def assemble(form: ufl.Form) -> scipy.sparse.csc_matrix:
            matrix = fem.assemble_matrix(fem.form(form)).to_scipy()
            return scipy.sparse.csc_matrix(matrix)[free][:, free]

        integrands = (
            0.05 * square.diffusion,
            0.025 * square.x[0] * square.diffusion,
            0.5 * square.u.dx(0) * square.v,
            0.5 * square.u.dx(1) * square.v,
        )
        B, C = (fem.assemble_vector(fem.form(f)).array[free] for f in (self.heater, self.sensor))
        return {
            "terms": np.array([-assemble(f * ufl.dx) for f in integrands], dtype=object),
            "frequencies": np.array([0.0, 3.0, 2.0, 2.0]),
            "phases": np.array([0.0, math.pi / 2, 0.0, math.pi / 2]),
            "E": assemble(square.mass),
            "B": B[:, None],
            "C": C[None],
        }


def turning_wind(nx: int) -> dr.RiccatiProblem:
    """Return the problem of the `TurningWind`."""
    return TurningWind(nx).problem()
