"""Optimal control of the heat equation on the periodic unit square.

    x' = Δx + ξ u,    y = ∫ x over the right half,    J = ∫₀¹ (y² + u²) dt + (∫ ζ x(1))²

Run it with `mpirun -n 2 python demos/heat_lqr.py`.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nx", type=int, default=64)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.nx, args.nx)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = 2 * ufl.pi * ufl.SpatialCoordinate(domain)
dx = ufl.dx(degree=8)

xi = ufl.exp(ufl.sin(x) + ufl.cos(y))
zeta = ufl.exp(ufl.cos(x) * ufl.sin(y))
right_half = ufl.conditional(x > ufl.pi, 1.0, 0.0)

system = dr.System.from_forms(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    inputs=[xi * v * dx],
    outputs=[right_half * v * dx],
    constraints=dr.periodic(V),
)
problem = dr.RiccatiProblem(system, horizon=1.0, terminal=[zeta * v * dx])
solution = problem.solve(progress=True)

x0 = fem.Function(V)
x0.interpolate(lambda p: 1 + np.sin(2 * np.pi * p[0]) * np.sin(2 * np.pi * p[1]))
P, least_cost = solution.at(1.0), solution.cost(x0)
controller = solution.controller()
free, run = (dr.simulate(problem, x0, law) for law in (None, controller))
runs = {"uncontrolled": free, "controlled": run}
dr.plot(args.output / "heat.png", runs=runs, gains=controller.gain(0.0))
if domain.comm.rank == 0:
    print(f"P(T) has rank {P.rank}; its largest eigenvalues are {P.eigenvalues()[:3]}")
    print(f"Least cost {least_cost:.6f}, simulated cost {run.cost:.6f}")
    print(f"The figure is {args.output / 'heat.png'}")
