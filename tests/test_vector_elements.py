"""Vector-valued elements go through every public call on a basis, against dense solutions."""

import functools
import math
import xml.etree.ElementTree as ET

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg as la
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import COMM, assert_close, once
from support.dense import Dense

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sparse_only")]

#: The cells of a bar of 1 m by 0.2 m (by 0.15 m), for each dimension and degree.
CELLS = {(2, 1): [12, 2], (2, 2): [5, 1], (3, 1): [4, 1, 1], (3, 2): [2, 1, 1]}
# Steel: Lamé's constants and the density, and a Kelvin–Voigt time.
MU, LAMBDA, DENSITY, RETARDATION = 8e10, 1.2e11, 7850.0, 1e-4


class Bar:
    """Forms on a bar that is held at its left end."""

    def __init__(self, comm, kind, dim, degree):
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        domain = create(comm, [np.zeros(dim), np.array([1.0, 0.2, 0.15][:dim])], CELLS[dim, degree])
        self.V = V = fem.functionspace(domain, ("Lagrange", degree, (dim,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.elastic = kind == "elasticity"
        values = (2 * MU, LAMBDA, 0.0, DENSITY) if self.elastic else (0.2, 0.1, 0.3, 1.0)
        shear, bulk, wind, density = (fem.Constant(domain, value) for value in values)
        self.a = (
            shear * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
            + bulk * ufl.div(u) * ufl.div(v)
            + wind * ufl.inner(u.dx(0), v)
        ) * ufl.dx
        self.mass = density * ufl.inner(u, v) * ufl.dx
        self.inputs, self.outputs = ([models.load(V, i), models.load(V, i + 1)] for i in (1, 3))
        self.bcs = [models.dirichlet(V, lambda x: np.isclose(x[0], 0), np.zeros(dim))]
        nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        nodes = np.concatenate(comm.allgather(np.round(nodes, 9) + 0.0))
        #: The coefficients in the order of their coordinates, which no partition changes.
        self.order = (dim * np.lexsort(nodes.T)[:, None] + np.arange(dim)).ravel()

    def system(self):
        if not self.elastic:
            return dr.System.from_forms(self.a, self.inputs, self.outputs, self.mass, self.bcs)
        more = {"mass": self.mass, "damping": RETARDATION * self.a, "bcs": self.bcs}
        return dr.System.second_order(self.a, self.inputs, self.outputs, **more)

    def start(self, size=1.0):
        """Return a smooth state that meets the boundary condition."""
        x, dim = fem.Function(self.V), self.V.mesh.geometry.dim
        x.interpolate(lambda p: size * 1e-3 * p[0] ** 2 * np.cos(p[:dim] + np.c_[:dim]))
        return (x, fem.Function(self.V)) if self.elastic else x

    def coefficients(self, state):
        own = self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs
        parts = [COMM.allgather(x.x.array[:own]) for x in (state if self.elastic else [state])]
        return np.concatenate([np.concatenate(part)[self.order] for part in parts])

    def orthonormal(self):
        """Return A, B and C in orthonormal coordinates z, and the Z with z = Z · coefficients."""
        free = ~np.isin(self.order, self.bcs[0].dof_indices()[0])
        rows, pick = self.order[free], np.eye(len(free))[free]
        K, M = (models.matrix(form)[np.ix_(rows, rows)] for form in (self.a, self.mass))
        B, C = (
            np.array([models.vector(f)[rows] for f in fs]) for fs in (self.inputs, self.outputs)
        )
        if not self.elastic:
            X = la.inv(la.cholesky(M))
            return -X.T @ K @ X, X.T @ B.T, C @ X, X.T @ M @ pick
        squares, X = la.eigh(K, M)
        omega, Z = np.diag(np.sqrt(squares)), X.T @ M @ pick
        A = np.block([[0 * K, omega], [-omega, -RETARDATION * omega**2]])
        B, C = np.vstack([0 * B.T, X.T @ B.T]), np.hstack([C @ X / np.sqrt(squares), 0 * C])
        return A, B, C, la.block_diag(omega @ Z, Z)


class Case:
    """A plant on all ranks, with dense solutions in orthonormal coordinates."""

    def __init__(self, *name):
        self.bar = Bar(COMM, *name)
        self.A, self.B, self.C, self.Z = once(lambda: Bar(MPI.COMM_SELF, *name).orthonormal())
        self.system, self.x0 = self.bar.system(), self.bar.start()
        self.z0, self.rate = self.z(self.x0), once(lambda: np.abs(la.eigvals(self.A)).min())
        #: The horizon, and the weight on u and the intensity of the readings' noise, for which
        #: the feedback moves the slowest modes by about their own size.
        self.T = 2 / self.rate
        self.R = COMM.bcast(la.norm(self.C @ la.solve(self.A, self.B), 2) ** 2 / 4)
        self.P, self.P_T = once(lambda: self.riccati(self.A, self.B, self.C))
        self.S = once(lambda: self.riccati(self.A.T, self.C.T, self.B.T)[0])
        self.K, self.L = self.B.T @ self.P / self.R, self.S @ self.C.T / self.R

    def riccati(self, A, B, C):
        """Return the solutions at infinity and at T, from an equation scaled to unit size."""
        b, c, n = B / np.sqrt(self.R * self.rate), C / np.sqrt(self.rate), len(A)
        even, weights = np.sqrt(la.norm(c) / la.norm(b)), (np.eye(2), np.eye(2))
        P = Dense(A / self.rate, b * even, c / even, np.eye(n), np.zeros((1, n)), *weights)
        return [even**2 * X for X in map(P.closed_form(), (math.inf, self.T * self.rate))]

    def z(self, state):
        return self.Z @ self.bar.coefficients(state)

    def problem(self, horizon=math.inf):
        return dr.RiccatiProblem(self.system, horizon, control_weight=self.R)

    @functools.cached_property
    def solution(self):
        return self.problem().solve()

    @functools.cached_property
    def estimator(self):
        return dr.KalmanProblem(self.system, sensor_intensity=self.R).solve()

    @functools.cached_property
    def compensator(self):
        return dr.lqg(self.solution, self.estimator)

    @functools.cached_property
    def reduced(self):
        return self.compensator.reduce(rtol=1e-4)

    @property
    def full_order(self):
        return self.A - self.B @ self.K - self.L @ self.C, self.L, -self.K

    def loop(self, A, B, C):
        return np.block([[self.A, self.B @ C], [B @ self.C, A]])

    def simulate(self, controller, x0=None, steps=20, **more):
        return dr.simulate(
            self.problem(), x0 or self.x0, controller, steps, duration=self.T, **more
        )

    def outputs(self, A, steps=20):
        """Return y of z' = A z from z0 and a controller at rest."""
        z, step = np.pad(self.z0, (0, len(A) - len(self.z0))), sdirk(self.T / steps * A)
        states = [z] + [z := step @ z for _ in range(steps)]
        return np.array(states)[:, : len(self.z0)] @ self.C.T


def sdirk(X):
    """Return the stability function of Alexander's L-stable method of order 2, at a matrix."""
    gamma, one = 1 - math.sqrt(0.5), np.eye(len(X))
    return la.solve(one - gamma * X, la.solve(one - gamma * X, one + (1 - 2 * gamma) * X))


def assert_rightmost(found, A):
    """Each value is an eigenvalue, and the real parts are the largest."""
    exact = once(lambda: la.eigvals(A))
    nearest = exact[np.abs(found[:, None] - exact).argmin(axis=1)]
    assert_close(found, nearest, 1e-5)
    assert_close(found.real, np.sort(exact.real)[::-1][: len(found)], 1e-5, np.abs(found).max())


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(
            (kind, dim, degree),
            id=f"{kind}-{dim}D-P{degree}",
            marks=[] if (dim, degree) == usual else pytest.mark.exhaustive,
        )
        for kind, usual in (("elasticity", (2, 1)), ("diffusion", (3, 2)))
        for dim, degree in CELLS
    ],
)
def case(request):
    return Case(*request.param)


@pytest.mark.parametrize("finite", [False, True], ids=["stationary", "finite"])
def test_the_operator_the_cost_and_the_control(case, finite, folder):
    solution = case.problem(case.T).solve() if finite else case.solution
    P, found, z0 = case.P_T if finite else case.P, solution.at(solution.horizon), case.z0
    values = la.eigvalsh(P)[::-1]
    assert_close(found.eigenvalues()[:4], values[:4], 1e-7)
    U = np.array([case.z(x) for x in found.eigenfunctions()]).T
    assert_close(U.T @ U, np.eye(found.rank), 1e-8)
    assert_close(U * found.eigenvalues() @ U.T, P, 1e-7, values[0])
    assert_close(case.z(found.apply(case.x0)), P @ z0, 1e-7, values[0] * la.norm(z0))
    assert_close(solution.cost(case.x0), z0 @ P @ z0, 1e-6)
    K, controller = case.B.T @ P / case.R, solution.controller()
    assert_close(controller(0.0, case.x0), -K @ z0, 1e-6)
    assert_close([case.z(gain) for gain in controller.gain(0.0)], K, 1e-6)
    gap = la.norm(P - case.P, 2)
    assert_close(dr.distance(found, case.solution.at(math.inf)), gap, 1e-7, values[0])
    solution.save(folder / "solution.npz")
    assert_close(dr.load(folder / "solution.npz", case.system).cost(case.x0), z0 @ P @ z0, 1e-6)


def test_the_filter(case, folder):
    case.estimator.save(folder / "filter.npz")
    for estimator in case.estimator, dr.load(folder / "filter.npz", case.system):
        assert_close([case.z(gain) for gain in estimator.gain(0.0)], case.L.T, 1e-6)
        assert_close(estimator.covariance(0.0).eigenvalues()[:3], la.eigvalsh(case.S)[:-4:-1], 1e-7)


def test_runs_under_state_and_output_feedback(case):
    run = case.simulate(case.solution.controller())
    assert_close(run.outputs, case.outputs(case.A - case.B @ case.K), 1e-6)
    run = case.simulate(case.compensator)
    assert_close(run.outputs, case.outputs(case.loop(*case.full_order)), 1e-6)


def test_noise_adds_to_the_run_without_it(case):
    """The state's size is chosen to give outputs like those of the noise alone."""
    alone = case.simulate(case.compensator, case.bar.start(0.0), 100, noise=1)
    clean = case.outputs(case.loop(*case.full_order), 100)
    size = np.abs(alone.outputs).max() / np.abs(clean).max()
    both = case.simulate(case.compensator, case.bar.start(size), 100, noise=1)
    assert size > 0
    assert_close(both.outputs - alone.outputs, size * clean, 1e-6)
    # The variance of 200 normal samples has a relative standard deviation of 0.1.
    assert_close(np.var((both.readings - both.outputs)[1:]), case.R * 100 / case.T, 0.3)


def test_the_spectra_of_the_plant_and_its_loops(case):
    assert_rightmost(dr.spectrum(case.system, count=4), case.A)
    controller = case.solution.controller()
    assert_rightmost(dr.spectrum(case.system, controller, 4), case.A - case.B @ case.K)
    assert_rightmost(dr.spectrum(case.system, case.compensator, 4), case.loop(*case.full_order))


def test_the_reduced_controller(case):
    def response(A, B, C):
        points = 1j * case.rate * np.array([0.0, 0.5, 1.0, 4.0])
        return [C @ la.solve(s * np.eye(len(A)) - A, B) for s in points]

    small = case.reduced
    arrays = small.A, small.B, small.C
    assert_close(response(*arrays), response(*case.full_order), 3e-3)
    assert_rightmost(np.array([small.rightmost_eigenvalue]), case.loop(*arrays))
    assert_rightmost(dr.spectrum(case.system, small, 2), case.loop(*arrays))
    assert_close(case.simulate(small).outputs, case.outputs(case.loop(*arrays)), 1e-6)


def test_the_sampled_controller(case):
    small, dt, n = case.reduced, case.T / 20, len(case.A)
    plant = sdirk(dt * np.pad(np.hstack([case.A, case.B]), ((0, 2), (0, 0))))[:n]
    held = la.expm(dt * small.A)
    fed = la.solve(small.A, held - np.eye(small.order)) @ small.B
    z, memory, outputs = case.z0, np.zeros(small.order), []
    for _ in range(21):
        outputs.append(case.C @ z)
        z, memory = plant @ np.r_[z, small.C @ memory], held @ memory + fed @ outputs[-1]
    assert_close(case.simulate(small.sampled(dt)).outputs, outputs, 1e-6)


def test_files_for_paraview_and_a_figure(case, folder):
    case.solution.export(folder / "gains.pvd", [0.0], eigenfunctions=1)
    controller, dim = case.solution.controller(), case.bar.V.mesh.geometry.dim
    run = case.simulate(controller, file=folder / "run" / "states.pvd", steps=2)
    dr.plot(folder / "figure.png", runs={"closed": run}, gains=controller.gain(0.0))
    COMM.Barrier()
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    part = "_0" * case.bar.elastic  # the displacement
    assert len(list(ET.parse(folder / "run" / f"states{part}.pvd").iter("DataSet"))) == 3
    pieces = [ET.parse(path) for path in folder.glob(f"gains{part}*.vtu")]
    texts = [piece.find(".//DataArray[@Name='gain_1']").text or "" for piece in pieces]
    written = np.array(" ".join(texts).split(), float).reshape(-1, 3)[:, :dim]
    gain = (la.pinv(case.Z) @ case.K[1])[: len(case.bar.order)].reshape(-1, dim)
    assert_close([written.min(0), written.max(0)], [gain.min(0), gain.max(0)], 1e-5)
