"""The periodic heat problem of Hansen, Stillfjord and Åberg (arXiv:2604.25411)."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from dolfinx_riccati.fem.periodic import periodic
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.support import checks
from dolfinx_riccati.system import System


def periodic_heat(
    nx: int, comm: MPI.Intracomm = MPI.COMM_WORLD, *, horizon: float = 1.0
) -> RiccatiProblem:
    """Return the paper's problem on the periodic unit square, with nx² unknowns. Collective.

    The input heats with the profile exp(sin 2πx + cos 2πy), the output is the integral over
    x > 1/2, and the terminal cost is the square of the integral against exp(cos 2πx sin 2πy).
    An infinite horizon has no terminal cost.
    """
    domain = mesh.create_unit_square(comm, checks.count(nx, "nx"), nx)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = 2 * ufl.pi * ufl.SpatialCoordinate(domain)
    dx = ufl.dx(degree=8 if nx >= 16 else 20)
    system = System.from_forms(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        inputs=[ufl.exp(ufl.sin(x) + ufl.cos(y)) * v * dx],
        outputs=[ufl.conditional(x > ufl.pi, 1.0, 0.0) * v * dx],
        constraints=periodic(V),
    )
    terminal = [ufl.exp(ufl.cos(x) * ufl.sin(y)) * v * dx]
    return RiccatiProblem(system, horizon, None if horizon == float("inf") else terminal)
