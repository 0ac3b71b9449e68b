"""Boundary heating of a flow in a channel, on an unstructured mesh.

    x' + b · ∇x = κ Δx,    x = 20 at the inlet,    κ ∂x/∂n = u₀ on a rod and u₁ on the floor,

with the other walls insulated. The aim is a mean outlet temperature of 60:

    J = ∫₀⁶ (y − 60)² + |u|² / 100 dt
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--steps", type=int, default=120)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

source = Path(__file__).with_name("channel.xdmf")
with io.XDMFFile(MPI.COMM_WORLD, source, "r", io.XDMFFile.Encoding.ASCII) as xdmf:
    domain = xdmf.read_mesh()

# Tag the parts of the boundary.
INLET, OUTLET, ROD, FLOOR = 1, 2, 3, 4
parts = {
    INLET: lambda p: np.isclose(p[0], 0),
    OUTLET: lambda p: np.isclose(p[0], 3),
    ROD: lambda p: np.hypot(p[0] - 0.8, p[1] - 0.5) < 0.2,
    FLOOR: lambda p: np.isclose(p[1], 0) & (p[0] > 1.5),
}
found = [mesh.locate_entities_boundary(domain, 1, marker) for marker in parts.values()]
facets, values = np.concatenate(found), np.repeat(list(parts), [len(f) for f in found])
order = np.argsort(facets)
tags = mesh.meshtags(domain, 1, facets[order], values[order].astype(np.int32))
ds = ufl.Measure("ds", domain, subdomain_data=tags)

V = fem.functionspace(domain, ("Lagrange", args.degree))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(domain)
kappa, b = 0.05, ufl.as_vector([4 * x[1] * (1 - x[1]), 0])  # the rod lets the flow through
a = (kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(b, ufl.grad(u)) * v) * ufl.dx
inlet = fem.dirichletbc(20.0, fem.locate_dofs_topological(V, 1, tags.find(INLET)), V)

system = dr.System.from_forms(a, [v * ds(ROD), v * ds(FLOOR)], [v * ds(OUTLET)], bcs=[inlet])
problem = dr.RiccatiProblem(system, horizon=6.0, control_weight=0.01, reference=60.0)
solution = problem.solve(progress=True)

x0 = fem.Function(V)
x0.x.array[:] = 20.0
file = args.output / "channel.pvd"
run = dr.simulate(problem, x0, solution.controller(), args.steps, file=file)
solution.export(args.output / "channel_gains.pvd", times=[0.0, 3.0, 5.5])

dr.plot(
    args.output / "channel.png", runs={"heated": run}, fields={"Temperature at t = 6": run.state}
)
if domain.comm.rank == 0:
    for i in range(0, args.steps + 1, max(args.steps // 6, 1)):
        print(f"t = {run.times[i]:.1f}  y = {run.outputs[i, 0]:.1f}  u = {run.controls[i].round()}")
    print(f"Open {file} in ParaView")
