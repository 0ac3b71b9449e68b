"""Bring a steel bracket to a temperature field, through the temperature of its two end faces.

    ρc θ' = κ Δθ in the bracket,   −κ ∂θ/∂n = h (θ − θ_air) on its sides,
    θ = θ_air + u₁ at the end of the long leg,   θ = θ_air + u₂ at the top of the short one.

The cost is the mean of (θ − θ_d)² over the bracket and the half hour, plus a small price on u².
The desired field θ_d falls from 420 K to 340 K along the bracket. All units are SI.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=5, help="cells across a leg")
parser.add_argument("--steps", type=int, default=300, help="time steps of the simulation")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

LENGTH, HEIGHT, LEG = 0.12, 0.09, 0.03  # m
CAPACITY, CONDUCTIVITY, TRANSFER = 7850 * 490.0, 45.0, 10.0  # J/(m³ K), W/(m K), W/(m² K)
AIR, HORIZON = 293.15, 1800.0  # K, s

comm, n = MPI.COMM_WORLD, args.cells
box = mesh.create_box(
    comm, [(0, 0, 0), (LENGTH, LEG, HEIGHT)], (4 * n, n, 3 * n), mesh.CellType.hexahedron
)
legs = mesh.locate_entities(box, 3, lambda x: (x[2] < 1.001 * LEG) | (x[0] > LENGTH - 1.001 * LEG))
bracket = mesh.create_submesh(box, 3, legs)[0]
V = fem.functionspace(bracket, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(bracket)

end = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], 0))
top = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[2], HEIGHT))
# Thermometers along the middle of both legs; they are only looked at.
along = np.linspace(0, LENGTH + HEIGHT - LEG, 25)
bend = LENGTH - LEG / 2
places = [(min(s, bend), LEG / 2, LEG / 2 + max(s - bend, 0)) for s in along]

system = dr.System.from_forms(
    CONDUCTIVITY * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + TRANSFER * u * v * ufl.ds,
    inputs=[fem.dirichletbc(1.0, face, V) for face in (end, top)],
    outputs=[dr.point(V, place) for place in places],
    mass=CAPACITY * u * v * ufl.dx,
    bcs=[fem.dirichletbc(AIR, face, V) for face in (end, top)],
    source=TRANSFER * AIR * v * ufl.ds,
)
volume = LEG**2 * along[-1]
problem = dr.RiccatiProblem(
    system,
    HORIZON,
    control_weight=2e-3 / HORIZON,
    output_weight=0.0,
    state_weight=u * v / (volume * HORIZON) * ufl.dx,
    target=420 - 80 * (x[0] + x[2] - LEG / 2) / along[-1],
)
solution = problem.solve(progress=True)

cold = fem.Function(V)
cold.x.array[:] = AIR
least_cost = solution.cost(cold)
run = dr.simulate(
    problem, cold, solution.controller(), args.steps, file=args.output / "bracket.pvd"
)

desired, shown = 420 - 80 * along / along[-1], (args.steps * np.array([0.01, 0.04, 0.1, 0.5]))
profiles = {f"t = {run.times[i]:.0f} s": (1e3 * along, run.outputs[i]) for i in shown.astype(int)}
faces = zip(("end of the long leg", "top of the short leg"), AIR + run.controls.T, strict=True)
dr.plot(
    args.output / "bracket.png",
    curves={
        "Temperature in K | distance from the end in mm": profiles
        | {"desired": (1e3 * along, desired)},
        "The two faces in K | time in s": {name: (run.times, face) for name, face in faces},
    },
)
if comm.rank == 0:
    gap = np.abs(run.outputs[args.steps // 2] - desired).max()
    print(f"Least cost {least_cost:.2f} K², simulated cost {run.cost:.2f} K²")
    print(f"The figure is {args.output / 'bracket.png'}. Largest gap at half time, in K: {gap:.1f}")
