"""A heat source on a circular path holds the temperature at the centre of a plate.

    x' = Δx / 10 + u · exp(−50 |p − c(t)|²),    x = 0 on the boundary,
    J = ∫₀² (x(centre) − 1)² + u² / 10⁴ dt

The source c(t) passes near the centre twice.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nx", type=int, default=32)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.nx, args.nx)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
domain.topology.create_connectivity(1, 2)
walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

t = fem.Constant(domain, 0.0)
centre = ufl.as_vector([0.4 + 0.2 * ufl.cos(2 * ufl.pi * t), 0.5 + 0.2 * ufl.sin(2 * ufl.pi * t)])
offset = ufl.SpatialCoordinate(domain) - centre

system = dr.System.from_forms(
    0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    inputs=[ufl.exp(-50 * ufl.inner(offset, offset)) * v * ufl.dx],
    outputs=[dr.point(V, (0.5, 0.5))],
    bcs=[fem.dirichletbc(0.0, walls, V)],
    time=t,
)
problem = dr.RiccatiProblem(system, horizon=2.0, control_weight=1e-4, reference=1.0)
solution = problem.solve(rtol=1e-6, progress=True)

cold = fem.Function(V)
file = args.output / "moving_source.pvd"
run = dr.simulate(problem, cold, solution.controller(), args.steps, file=file)
least_cost, gains = solution.cost(cold), solution.controller().gain(0.0)
dr.plot(args.output / "moving_source.png", runs={"controlled": run}, gains=gains)

if domain.comm.rank == 0:
    for i in range(0, args.steps + 1, max(args.steps // 8, 1)):
        print(f"t = {run.times[i]:.2f}  u = {run.controls[i, 0]:6.2f}  y = {run.outputs[i, 0]:.3f}")
    print(f"Least cost {least_cost:.5f}, simulated cost {run.cost:.5f}; open {file} in ParaView")
