"""Finite element models, with a dense solution from a serial assembly and NumPy constraints."""

import functools
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support.common import COMM, assert_close, once
from support.dense import Dense


@dataclass
class Model:
    V: object
    a: object
    inputs: list
    outputs: list
    mass: object = None
    bcs: list = field(default_factory=list)
    #: Makes the library's constraint; `identify` maps points that it ties to one and the same.
    constraints: object = None
    identify: object = None
    horizon: float = 1.0
    control_weight: float = 1.0

    def system(self, **more):
        constraints = self.constraints and self.constraints()
        return dr.System.from_forms(
            self.a, self.inputs, self.outputs, self.mass, self.bcs, constraints, **more
        )

    def problem(self, **more):
        return dr.RiccatiProblem(
            self.system(), self.horizon, control_weight=self.control_weight, **more
        )


def square(comm, nx=4, cell="triangle"):
    return mesh.create_unit_square(comm, nx, nx, getattr(mesh.CellType, cell))


def standard(domain, element=("Lagrange", 1), diffusion=1.0, velocity=0.5, reaction=0.0, **more):
    """Convection, diffusion and reaction. Constants keep the number of compiled forms small."""
    V = fem.functionspace(domain, element)
    u, v, dim = ufl.TrialFunction(V), ufl.TestFunction(V), domain.geometry.dim
    kappa, c = fem.Constant(domain, float(diffusion)), fem.Constant(domain, float(reaction))
    b = fem.Constant(domain, velocity * np.array([1.0, 0.5, 0.25][:dim]))
    a = (
        kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(ufl.grad(u), b) - c * u, v)
    ) * ufl.dx
    return Model(V, a, [load(V, 1), load(V, 2)], [load(V, 3)], **more)


def scalar_fields(V):
    if not V.num_sub_spaces:
        return [V]
    return [leaf for i in range(V.num_sub_spaces) for leaf in scalar_fields(V.sub(i))]


def profile(V, seed):
    """A smooth function without symmetries, on the scale of the mesh's bounding box."""
    x, comm = V.mesh.geometry.x, V.mesh.comm
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    size = np.max(comm.allgather((x - low).max(initial=0.0)))
    function, random = fem.Function(V), np.random.default_rng(seed)
    for leaf in scalar_fields(V):
        k, part = (
            random.uniform(-4, 4, 4),
            fem.Function(leaf.collapse()[0] if V.num_sub_spaces else V),
        )
        part.interpolate(lambda p, k=k: 0.5 + np.cos(k[:3] @ (p - low[:, None]) / size + k[3]))
        function.x.array[np.ravel(leaf.collapse()[1]) if V.num_sub_spaces else ...] = part.x.array
    return function


def load(V, seed):
    return ufl.inner(profile(V, seed), ufl.TestFunction(V)) * ufl.dx


def dirichlet(V, where=lambda x: np.full(x.shape[1], True), value=0.0):
    """Fix V, or a subspace, on a part of the boundary."""
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.locate_entities_boundary(V.mesh, dim - 1, where)
    if not len(V.component()):
        dofs = fem.locate_dofs_topological(V, dim - 1, facets)
        return fem.dirichletbc(value, dofs, None if isinstance(value, fem.Function) else V)
    values = fem.Function(V.collapse()[0])
    values.x.array[:] = value
    dofs = fem.locate_dofs_topological((V, values.function_space), dim - 1, facets)
    return fem.dirichletbc(values, dofs, V)


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def vector(form):
    return (
        form if isinstance(form, np.ndarray) else fem.assemble_vector(fem.form(form)).array.copy()
    )


def elimination(model):
    """Return K by grouping nodes with equal coordinates after `identify`."""
    V, n = model.V, len(fem.Function(model.V).x.array)
    group = np.arange(n)
    for leaf in scalar_fields(V) if model.identify else ():
        space, dofs = leaf.collapse() if V.num_sub_spaces else (V, np.arange(n))
        points = np.round(model.identify(space.tabulate_dof_coordinates().T.copy()), 5).T + 0.0
        _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
        group[np.ravel(dofs)] = np.ravel(dofs)[first[inverse.ravel()]]
    fixed = [group[dof] for bc in model.bcs for dof in bc.dof_indices()[0]]
    return 1.0 * (group[:, None] == np.setdiff1d(group, fixed))


def wrap(*axes, low=0.0, size=1.0):
    def identify(x):
        x = (x - low) / size
        x[list(axes)] = np.round(x[list(axes)], 5) % 1
        return x

    return identify


def dense_problem(model, K=None):
    """Return the reduced dense problem, K and the full mass."""
    K = elimination(model) if K is None else K
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    M = matrix(ufl.inner(u, v) * ufl.dx if model.mass is None else model.mass)
    B, C = (
        np.array([vector(form) for form in forms]) @ K for forms in (model.inputs, model.outputs)
    )
    weights = model.control_weight * np.eye(len(B)), np.eye(len(C))
    A = -K.T @ matrix(model.a) @ K
    return Dense(A, B.T, C, K.T @ M @ K, np.zeros((0, len(A))), *weights, model.horizon), K, M


def check(build, tolerance=1e-7, reference=None, K=lambda model: None):
    """Compare the solution of `build(comm)` on all ranks with the dense one of a serial mesh."""
    model = build(COMM)
    solution = model.problem().solve()

    @once
    def expected():
        serial = (reference or build)(MPI.COMM_SELF)
        dense, basis, M = dense_problem(serial, K(serial))
        P, moments = dense.closed_form(), basis.T @ M @ profile(serial.V, 9).x.array
        L = np.linalg.cholesky(dense.M)
        spectra = [np.linalg.eigvalsh(L.T @ P(s * dense.T) @ L)[::-1] for s in (0.03, 1.0)]
        control = -np.linalg.solve(dense.R, dense.B.T @ P(dense.T) @ moments)
        return len(dense.M), spectra, moments @ P(dense.T) @ moments, control

    dofs, spectra, cost, control = expected
    assert solution._inner.space.M.getSize()[0] == dofs
    for s, spectrum in zip((0.03, 1.0), spectra, strict=True):
        found = solution.at(s * model.horizon).eigenvalues()
        assert_close(np.pad(found, (0, dofs - len(found))), spectrum, tolerance, spectra[-1][0])
    x0 = profile(model.V, 9)
    assert_close(solution.cost(x0), cost, 10 * tolerance)
    assert_close(solution.controller()(0.0, x0), control, 10 * tolerance)
    return solution


@functools.cache
def heat(nx):
    return dr.examples.periodic_heat(nx)
