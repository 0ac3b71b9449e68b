"""Damp the vibration of a steel cantilever, with a pair of piezoelectric patches near its root.

    ρ q'' + α ρ q' = div σ(q + β q') in the beam,   q = 0 at the wall,

in plane stress. The patches stretch one face and compress the other, which bends the beam with the
moment u. The beam is let go from its deflection under a load at the tip. The cost is the integral
of the tip's squared deflection in mm, plus a price on u². All other units are SI.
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
parser.add_argument("--cells", type=int, default=2, help="cells through the thickness")
parser.add_argument("--steps", type=int, default=1500, help="time steps of the simulation")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

LENGTH, THICKNESS, WIDTH, PATCH = 0.5, 0.01, 0.03, 0.1  # m
DENSITY, YOUNG, POISSON = 7850.0, 210e9, 0.3  # kg/m³, Pa
ALPHA, BETA = 1.0, 5e-6  # 1/s, s: 0.3 % of critical damping in the first mode
DEFLECTION, DURATION = 1e-3, 0.3  # m, s

comm, n = MPI.COMM_WORLD, args.cells
corners = [(0, -THICKNESS / 2), (LENGTH, THICKNESS / 2)]
beam = mesh.create_rectangle(comm, corners, (20 * n, n), mesh.CellType.quadrilateral)
V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
q, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)

strain = ufl.sym(ufl.grad(q))
stress = (1 - POISSON) * strain + POISSON * ufl.tr(strain) * ufl.Identity(2)
stiffness = WIDTH * YOUNG / (1 - POISSON**2) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
mass = WIDTH * DENSITY * ufl.inner(q, v) * ufl.dx
# A patch pulls at its far end; the wall takes the pull at the other.
bottom, top = (dr.point(V.sub(0), (PATCH, side * THICKNESS / 2)) for side in (-1, 1))
wall = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], 0))

system = dr.System.second_order(
    stiffness,
    inputs=[(bottom - top) / THICKNESS],
    outputs=[1e3 * dr.point(V.sub(1), (LENGTH, 0))],
    mass=mass,
    damping=ALPHA * mass + BETA * stiffness,
    bcs=[fem.dirichletbc(np.zeros(2), wall, V)],
)
problem = dr.RiccatiProblem(system, math.inf, control_weight=0.1)
solution = problem.solve(rtol=1e-6, progress=True)


def bent(p: np.ndarray) -> np.ndarray:
    """The deflection of beam theory, with cross-sections that stay normal to the axis."""
    s = p[0] / LENGTH
    return DEFLECTION / 2 * np.array([-p[1] / LENGTH * (6 * s - 3 * s**2), 3 * s**2 - s**3])


start = fem.Function(V), fem.Function(V)  # q and q'
start[0].interpolate(bent)
least_cost = solution.cost(start)
free = dr.simulate(problem, start, None, args.steps, duration=DURATION)
run = dr.simulate(problem, start, solution.controller(), args.steps, duration=DURATION)

tip = {"without control": (free.times, free.outputs), "with feedback": (run.times, run.outputs)}
curves = {"Deflection of the tip in mm | time in s": tip}
curves["Moment of the patches in N m | time in s"] = {"": (run.times, run.controls)}
dr.plot(args.output / "cantilever.png", curves=curves)
if comm.rank == 0:
    late = [np.abs(r.outputs[-args.steps // 5 :]).max() for r in (free, run)]
    print(f"Least cost {least_cost:.6f} mm² s, simulated cost {run.cost:.6f} mm² s")
    print(f"The figure is {args.output / 'cantilever.png'}.")
    print(f"Last amplitude in mm, without control and with it: {late[0]:.3f} {late[1]:.5f}")
