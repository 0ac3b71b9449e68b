"""Stop the ringing of a solid steel beam, with one force near the middle of an edge.

    ρ q'' + α ρ q' = div σ(q + β q') + b u in the beam,   q = 0 at the wall.

The beam is set moving as by a blow on its free end. The cost is the integral of the tip's squared
deflection in µm, plus a price on the squared force. All other units are SI.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=3, help="cells through the thickness")
parser.add_argument("--steps", type=int, default=1000, help="time steps of the simulation")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

LENGTH, WIDTH, THICKNESS = 0.5, 0.1, 0.05  # m
DENSITY, SHEAR, LAME = 7850.0, 8e10, 1.2e11  # kg/m³, Pa, Pa
ALPHA, BETA = 5.0, 1e-6  # 1/s, s: 0.3 % of critical damping in the first mode
SPEED, DURATION = 0.01, 0.03  # m/s, s

comm, n = MPI.COMM_WORLD, args.cells
corners = [(0, 0, 0), (LENGTH, WIDTH, THICKNESS)]
beam = mesh.create_box(comm, corners, (10 * n, 2 * n, n), mesh.CellType.hexahedron)
V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
q, v = ufl.TrialFunction(V), ufl.TestFunction(V)

strain = ufl.sym(ufl.grad(q))
stress = 2 * SHEAR * strain + LAME * ufl.tr(strain) * ufl.Identity(3)
stiffness = ufl.inner(stress, ufl.grad(v)) * ufl.dx
mass = DENSITY * ufl.inner(q, v) * ufl.dx
wall = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], 0))

system = dr.System.second_order(
    stiffness,
    inputs=[dr.point(V.sub(2), (LENGTH / 2, WIDTH, THICKNESS))],
    outputs=[1e6 * dr.point(V.sub(2), (LENGTH, 0, THICKNESS))],
    mass=mass,
    damping=ALPHA * mass + BETA * stiffness,
    bcs=[fem.dirichletbc(np.zeros(3), wall, V)],
)
problem = dr.RiccatiProblem(system, math.inf, control_weight=1e-4)
solution = problem.solve(progress=True)

start = fem.Function(V), fem.Function(V)  # q and q'
start[1].interpolate(lambda p: np.array([0 * p[0], 0 * p[0], SPEED * (p[0] / LENGTH) ** 2]))
least_cost = solution.cost(start)
free = dr.simulate(problem, start, None, args.steps, duration=DURATION)
run = dr.simulate(problem, start, solution.controller(), args.steps, duration=DURATION)

tip = {"without control": (free.times, free.outputs), "with feedback": (run.times, run.outputs)}
curves = {"Deflection of the tip in µm | time in s": tip}
curves["Force in N | time in s"] = {"": (run.times, run.controls)}
dr.plot(args.output / "steel_beam.png", curves=curves)
if comm.rank == 0:
    late = [np.abs(r.outputs[-args.steps // 3 :]).max() for r in (free, run)]
    print(f"{system.dofs} states, a basis of {solution.basis_size}")
    print(f"Least cost {least_cost:.6f} µm² s, simulated cost {run.cost:.6f} µm² s")
    print(f"The figure is {args.output / 'steel_beam.png'}.")
    print(f"Last amplitude in µm, without control and with it: {late[0]:.3f} {late[1]:.5f}")
