"""Second-order systems, against dense solutions in modal or plain coordinates."""

import math

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_riccati as dr
from support.common import assert_close, assert_raises_everywhere, once
from support.dense import Dense
from support.structures import from_matrices, modal, steel_rod

COMM = MPI.COMM_WORLD


def plain(K, M, D, B, Cq, Cv, R=1.0, T=math.inf, **more):
    """The problem for the stacked state (q, q'), with no energy product."""
    n, C = len(K), la.block_diag(Cq, Cv)
    A = np.block([[0 * K, np.eye(n)], [-K, -D]])
    weights, G = (R * np.eye(B.shape[1]), np.eye(len(C))), more.pop("G", np.zeros((1, 2 * n)))
    return Dense(A, np.vstack([0 * B, B]), C, la.block_diag(np.eye(n), M), G, *weights, T, **more)


def vector(values):
    x = PETSc.Vec().createMPI(len(values), comm=COMM)
    x.array[:] = values[slice(*x.getOwnershipRange())]
    return x


def check_rod(n, damping, free, T):
    data = steel_rod(n, damping, free)
    gain, X = once(lambda: modal(*data, 1e-7, T))
    system = from_matrices(*data)
    solution = dr.RiccatiProblem(system, T, control_weight=1e-7).solve(rtol=1e-9)
    for half in slice(n), slice(n, None):
        assert_close(solution.controller().gain(0.0)[:, half], gain[:, half], 1e-7)
    x = np.r_[1e-4 * np.linspace(0.1, 1, n) ** 2, np.cos(np.linspace(0, 3, n))]
    assert_close(solution.cost(x), x @ X @ x, 1e-7)
    assert_close(solution.controller()(0.0, vector(x)), -gain @ x, 1e-7)
    lowest = la.eigvalsh(*data[:2])[1]
    assert lowest / 3 < system.energy_shift < 3 * lowest if free else system.energy_shift == 0


@pytest.mark.parametrize("T", [1e-3, math.inf])
@pytest.mark.parametrize("free", [False, True], ids=["held", "free"])
@pytest.mark.parametrize("damping", ["none", "Rayleigh", "gyroscopic"])
def test_a_steel_rod(damping, free, T):
    check_rod(8, damping, free, T)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("damping", "free", "T"),
    [
        ("none", False, 1e-4),
        ("gyroscopic", False, math.inf),
        ("Rayleigh", True, 1e-3),
        pytest.param("Rayleigh", True, math.inf, marks=pytest.mark.core),
    ],
)
def test_a_steel_rod_on_a_basis(sparse_only, damping, free, T):
    check_rod(40, damping, free, T)


@pytest.mark.parametrize(
    "K",
    [[[0.0]], [[-1.0]], [[2, 1], [-1, 3]], [[0, 1], [1, 0]], np.diag([0.0] * 14 + [5.0])],
    ids=["a mass", "inverted", "circulatory", "no diagonal", "many bodies"],
)
def test_a_stiffness_that_is_no_inner_product(K):
    K, one = np.array(K, float), np.eye(len(K))
    dense = plain(K, one, 0 * K, one, one, one[:0])
    solution = dr.RiccatiProblem(dr.System.second_order(K, one, one), math.inf).solve()
    assert_close(solution.controller().gain(0.0), dense.gain(0, dense.closed_form()(np.inf)), 1e-7)


def test_petsc_matrices_and_a_force_that_varies():
    K, one = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]]), np.eye(3)
    stiffness = PETSc.Mat().createAIJ(3, comm=COMM).setUp()
    for i in range(*stiffness.getOwnershipRange()):
        stiffness.setValues(i, range(3), K[i])
    stiffness.assemble()
    system = dr.System.second_order(stiffness, vector(one[2]), one[0], source=lambda t: t * one[1])
    dense = plain(K, one, 0 * K, one[:, 2:], one[:1], one[:0], T=2.0, f=lambda t: t * np.eye(6)[4])
    x = np.arange(6.0)
    assert_close(dr.RiccatiProblem(system, 2.0).solve().cost(x), dense.least_cost(x), 1e-7)


class String:
    """A string on n linear elements, with its matrices by hand, in the order of the nodes."""

    def __init__(self, n=6, comm=COMM):
        self.V = fem.functionspace(mesh.create_unit_interval(comm, n), ("Lagrange", 1))
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.k, self.m = u.dx(0) * v.dx(0) * ufl.dx, 2 * u * v * ufl.dx
        self.d, self.load = (0.1 * u * v + 0.3 * u.dx(0) * v) * ufl.dx, v * ufl.dx
        up, one, ends = np.eye(n + 1, k=1), np.eye(n + 1), np.diag([1.0, *np.zeros(n - 1), 1.0])
        self.K, self.M = n * (2 * one - ends - up - up.T), (4 * one - 2 * ends + up + up.T) / 3 / n
        self.D = 0.05 * self.M + 0.15 * (up - up.T + ends * np.linspace(-1, 1, n + 1))
        self.x, self.f = np.linspace(0, 1, n + 1), self.M.sum(axis=1) / 2
        own = self.V.tabulate_dof_coordinates()[: self.V.dofmap.index_map.size_local, 0]
        #: The node of each coefficient of a stacked state.
        nodes = np.rint(n * np.concatenate(comm.allgather(own))).astype(int)
        self.order = np.r_[nodes, nodes + n + 1]

    def system(self, **more):
        tip, middle = dr.point(self.V, [1.0]), dr.point(self.V, [0.5])
        return dr.System.second_order(self.k, [tip], [middle], [self.load], self.m, self.d, **more)

    def dense(self, basis, **more):
        K, M, D = (basis.T @ X @ basis for X in (self.K, self.M, self.D))
        middle = basis[[len(self.x) // 2]]
        return plain(K, M, D, basis[[-1]].T, middle, self.f[None] @ basis, **more)

    def pair(self, *shapes):
        functions = fem.Function(self.V), fem.Function(self.V)
        for function, shape in zip(functions, shapes, strict=True):
            function.interpolate(lambda x, shape=shape: shape(x[0]))
        return functions

    def stacked(self, pair):
        own = self.V.dofmap.index_map.size_local
        values = np.concatenate([np.concatenate(COMM.allgather(f.x.array[:own])) for f in pair])
        return values[np.argsort(self.order)]


@pytest.mark.slow
@pytest.mark.core
def test_a_free_string_takes_every_kind_of_state(both_routes):
    string = String()
    system, dense = string.system(), string.dense(np.eye(7))
    solution, P = dr.RiccatiProblem(system, math.inf).solve(), dense.closed_form()(np.inf)
    x, pair = np.r_[np.cos(string.x), np.exp(string.x)], string.pair(np.cos, np.exp)
    element = basix.ufl.mixed_element([string.V.ufl_element()] * 2)
    mixed = fem.Function(fem.functionspace(string.V.mesh, element))
    for i in range(2):
        mixed.sub(i).interpolate(pair[i])
    cost, gain = x @ dense.M @ P @ dense.M @ x, dense.gain(0, P)
    for state in pair, mixed, x[string.order], vector(x[string.order]):
        assert_close(solution.cost(state), cost, 1e-7)
        assert_close(solution.controller()(0.0, state), -gain @ x, 1e-7)
    assert_close(solution.cost([mixed, mixed]), [cost, cost], 1e-7)
    energy = la.block_diag(string.K + system.energy_shift * string.M, string.M)
    assert_close(energy @ string.stacked(solution.controller().gain(0.0)[0]), gain[0], 1e-7)
    back = np.ix_(*[np.argsort(string.order)] * 2)
    X = energy @ solution.at(math.inf).to_dense()[back] @ energy
    assert_close(X, dense.M @ P @ dense.M, 1e-7)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("kind", ["forms", "matrices"])
@pytest.mark.exhaustive
def test_a_raised_end_with_a_source_a_target_and_a_terminal_cost(folder, kind):
    string, free = String(), np.eye(7)[:, 1:]
    left = fem.locate_dofs_geometrical(string.V, lambda x: np.isclose(x[0], 0))
    system = string.system(bcs=[fem.dirichletbc(0.5, left, string.V)], source=string.load)
    # The reference is in q − 0.5, on which the string exerts the same forces.
    Q, G = la.block_diag(string.K, 3 * string.M), np.r_[0 * string.f, string.f][None]
    target, both = np.r_[0.5 + string.x, 0 * string.x], la.block_diag(free, free)
    raised = np.r_[np.full(7, 0.5), np.zeros(7)]
    dense = string.dense(free, T=1.0, G=G @ both, Q=both.T @ Q @ both, QT=both.T @ Q @ both)
    dense = dense.but(f=G[0] @ both, r=np.array([-0.5, 0]), target=(target - raised) @ both)
    if kind == "forms":
        (q, v), (r, w) = (f(system.function_space) for f in (ufl.TrialFunctions, ufl.TestFunctions))
        Q, G = (q.dx(0) * r.dx(0) + 6 * v * w) * ufl.dx, [w * ufl.dx]
        target = 0.5 + ufl.SpatialCoordinate(string.V.mesh)[0], 0.0
    else:
        Q, G, target = Q[string.order][:, string.order], G[:, string.order], target[string.order]
    problem = dr.RiccatiProblem(system, 1.0, G, state_weight=Q, terminal_weight=Q, target=target)
    problem.solve().save(folder / "string")
    solution, x0 = dr.load(folder / "string", system), string.pair(lambda x: 0.5 - x, np.sin)
    expected = once(lambda: dense.least_cost(np.r_[-string.x, np.sin(string.x)] @ both))
    assert_close(solution.cost(x0), expected, 1e-7)
    run = dr.simulate(problem, x0, solution.controller(), 200, file=folder / "string.pvd")
    assert_close(run.cost, expected, 2e-3)
    assert_close(string.stacked(run.state)[[0, 7]], [0.5, 0.0], 1e-12)


@pytest.mark.slow
def test_a_ring_with_a_weight_on_q_alone():
    string, ring = String(), np.eye(6)[[*range(6), 0]]
    system = string.system(constraints=dr.periodic(string.V))
    dense = string.dense(ring, T=1.0, Q=la.block_diag(ring.T @ string.M @ ring, np.zeros((6, 6))))
    shapes = (lambda x: x * (1 - x)), (lambda x: np.cos(2 * np.pi * x))
    cost = dr.RiccatiProblem(system, 1.0, state_weight=string.m).solve().cost(string.pair(*shapes))
    x = np.concatenate([shape(string.x[:6]) for shape in shapes])
    assert_close(cost, once(lambda: dense.least_cost(x)), 1e-7)


@pytest.mark.slow
def test_a_free_body_is_loaded_on_other_ranks(folder):
    def cost(comm):
        string = String(comm=comm)
        if comm is not COMM:
            dr.RiccatiProblem(string.system(), math.inf).solve().save(folder / "free")
        return dr.load(folder / "free", string.system()).cost(string.pair(np.cos, np.exp))

    expected = once(lambda: cost(MPI.COMM_SELF))
    assert_close(cost(COMM), expected, 1e-10)


@pytest.mark.slow
def test_a_steel_plate_on_rollers():
    """One component is held, so one rigid mode is left."""
    plate = mesh.create_rectangle(COMM, [(0, 0), (0.4, 0.1)], (3, 2))
    V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
    k = 1.6e9 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    m, push = 78.5 * ufl.inner(u, v) * ufl.dx, x[0] * (v[0] + v[1]) * ufl.ds
    floor = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[1], 0))
    rollers = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, floor), V.sub(1))
    system = dr.System.second_order(k, [push], [1e4 * push], [push], m, 1e-5 * k, [rollers])
    solution = dr.RiccatiProblem(system, math.inf, control_weight=1e-8).solve()

    def whole(values):
        return np.concatenate(COMM.allgather(values[: 2 * V.dofmap.index_map.size_local]))

    def matrix(form):
        assembled = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
        assembled.assemble()
        return whole(assembled.convert("dense").getDenseArray())[free][:, free]

    mixed = fem.Function(fem.functionspace(plate, basix.ufl.mixed_element([V.ufl_element()] * 2)))
    pair, marks = (fem.Function(V), fem.Function(V)), fem.Function(V).x.array
    for i, size in enumerate([1e-4, -1.0]):
        pair[i].interpolate(lambda x, size=size: size * np.array([0.1 + x[0] ** 2, x[1]]))
        mixed.sub(i).interpolate(pair[i])
    marks[rollers.dof_indices()[0]] = 1
    free, load = whole(marks) == 0, dolfinx.fem.petsc.assemble_vector(fem.form(push))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    K, M, b = matrix(k), matrix(m), whole(load.array)[free][None]
    gain, X = modal(K, M, 1e-5 * K, b.T, 1e4 * b, b, 1e-8, math.inf)
    x0 = np.concatenate([whole(function.x.array)[free] for function in pair])
    assert_close(solution.cost([pair, mixed]), [x0 @ X @ x0] * 2, 1e-7)
    assert_close(solution.controller()(0.0, mixed), -gain @ x0, 1e-7)


def test_what_is_refused():
    string, one, make = String(), np.eye(2), dr.System.second_order
    left = fem.locate_dofs_geometrical(string.V, lambda x: np.isclose(x[0], 0))
    bc, k, b = fem.dirichletbc(1.0, left, string.V), string.k, [string.load]
    for match, call in {
        "velocity of a moved boundary": lambda: make(k, [bc]),
        "damping must be a bilinear": lambda: make(k, b, damping=string.load),
        r"velocity_outputs\[0\] is on a different": lambda: make(k, b, (), [String().load]),
        "comm is for matrices": lambda: make(k, b, comm=COMM),
        "bcs and constraints need forms": lambda: make(one, one, bcs=[bc]),
        "damping has shape": lambda: make(one, one, damping=np.eye(3)),
        "some inertia": lambda: make(one, one, mass=np.diag([1.0, 0.0])),
        "stiffness cannot depend on time": lambda: make(lambda t: one, one),
    }.items():
        assert_raises_everywhere(ValueError, match, call)
    solution = dr.RiccatiProblem(string.system()).solve()
    assert_raises_everywhere(TypeError, "a pair", lambda: solution.cost(fem.Function(string.V)))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_membrane():
    square = mesh.create_unit_square(COMM, 64, 64)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)

    def bump(a, b):
        return ufl.exp(-100 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) * 100 / np.pi * v * dx

    dx, k = ufl.dx(degree=8), ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    rim = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, rim), V)]
    damping = 0.05 * u * v * ufl.dx + 0.001 * k
    system = dr.System.second_order(
        k, [bump(0.3, 0.4)], [10 * bump(0.7, 0.55)], damping=damping, bcs=bcs
    )
    found = dr.RiccatiProblem(system, math.inf).solve().at(math.inf).eigenvalues()[:3]
    assert_close(found, [6.95091062, 5.80908465, 2.74182959], 1e-7)
