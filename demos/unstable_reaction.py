"""Stabilise a reaction that outruns diffusion in the unit cube.

    x' = Δx + 65 x + Σ uᵢ bᵢ,    x = 0 on the boundary,    J = ∫₀^∞ ‖x‖² + |u|² / 100 dt

The Laplacian has the eigenvalues −3π² and, three times, −6π², so four modes are unstable. Four
actuators at the corners of a tetrahedron reach them all.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nx", type=int, default=16)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

domain = mesh.create_unit_cube(MPI.COMM_WORLD, *[args.nx] * 3, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))

corners = [(0.3, 0.3, 0.3), (0.7, 0.7, 0.3), (0.7, 0.3, 0.7), (0.3, 0.7, 0.7)]
offsets = [x - fem.Constant(domain, corner) for corner in corners]
system = dr.System.from_forms(
    (ufl.inner(ufl.grad(u), ufl.grad(v)) - 65 * u * v) * ufl.dx,
    inputs=[ufl.exp(-30 * ufl.inner(d, d)) * v * ufl.dx(degree=4) for d in offsets],
    bcs=[fem.dirichletbc(0.0, walls, V)],
)
problem = dr.RiccatiProblem(system, math.inf, control_weight=0.01, state_weight=u * v * ufl.dx)
solution = problem.solve(progress=True)

x0 = fem.Function(V)
x0.interpolate(lambda p: p[0] * np.prod(np.sin(np.pi * p), axis=0))
controller, runs = solution.controller(), {}
for name, law in ("uncontrolled", None), ("controlled", controller):
    runs[name] = dr.simulate(problem, x0, law, steps=100, duration=0.5)
    square = domain.comm.allreduce(fem.assemble_scalar(fem.form(runs[name].state ** 2 * ufl.dx)))
    if domain.comm.rank == 0:
        print(f"{name:13} ‖x(0.5)‖ = {math.sqrt(square):.3g}")
spectra = {"plant": dr.spectrum(system), "closed loop": dr.spectrum(system, controller)}
dr.plot(
    args.output / "unstable_reaction.png",
    runs=runs,
    gains=controller.gain(0.0)[:1],
    spectra=spectra,
)
