"""Keep an Allen–Cahn front on a planned path, with feedback that changes with time.

    x' = ε x'' + x − x³ + f(t) + Σ uᵢ bᵢ    on (0, 1) with insulated ends.

The plan is the front tanh((p − c(t)) / √(2ε)), which the force f drags from c = 0.25 to 0.75. A
front that starts behind the plan slips out of that force and is left behind. Five wide heaters,
with the Riccati feedback for the linearisation along the plan, make it catch up.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=200)
parser.add_argument("--rtol", type=float, default=1e-4)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

WIDTH, HORIZON, SPEED, LAG, STEPS = 0.06, 40.0, 0.0125, 0.04, 800
epsilon = WIDTH**2 / 2
line = mesh.create_unit_interval(MPI.COMM_WORLD, args.cells)
V = fem.functionspace(line, ("Lagrange", 1))
u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line)[0]
plan, x, error = (fem.Function(V) for _ in range(3))
nodes = V.tabulate_dof_coordinates()[:, 0]


def follow(t: float) -> None:
    """Set the planned state."""
    plan.x.array[:] = np.tanh((nodes - 0.25 - SPEED * t) / WIDTH)


heaters = [ufl.exp(-(((p - fem.Constant(line, c)) / 0.1) ** 2)) for c in np.linspace(0.2, 0.8, 5)]
residual = (epsilon * plan.dx(0) * v.dx(0) + (plan**3 - plan) * v) * ufl.dx
system = dr.System.from_forms(
    ufl.derivative(residual, plan), [b * v * ufl.dx for b in heaters], update=follow
)
problem = dr.RiccatiProblem(system, HORIZON, control_weight=1.0, state_weight=u * v * ufl.dx)
controller = problem.solve(rtol=args.rtol, progress=True).controller()

# Euler steps of the nonlinear equation, implicit in the diffusion.
times, tau = np.linspace(0, HORIZON, STEPS + 1, retstep=True)
control = fem.Constant(line, np.zeros(len(heaters)))
forces = ufl.dot(control, ufl.as_vector(heaters)) - SPEED * plan.dx(0)
explicit = fem.form((x + tau * (x - x**3 + forces)) * v * ufl.dx)
matrix = petsc.assemble_matrix(fem.form((u * v + tau * epsilon * u.dx(0) * v.dx(0)) * ufl.dx))
matrix.assemble()
ksp = PETSc.KSP().create(line.comm)
ksp.setOperators(matrix)
ksp.setTolerances(rtol=1e-10)
place = fem.form((1 - x) / 2 * ufl.dx)

places = {"planned": (times, 0.25 + SPEED * times)}
for name, controlled in ("without feedback", False), ("with feedback", True):
    x.x.array[:] = np.tanh((nodes - 0.25 + LAG) / WIDTH)
    path, controls = [], []
    for t in times:
        follow(t)
        error.x.array[:] = x.x.array - plan.x.array
        control.value = controller(t, error) if controlled else 0.0
        path.append(line.comm.allreduce(fem.assemble_scalar(place)))
        controls.append(control.value.copy())
        load = petsc.assemble_vector(explicit)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        ksp.solve(load, x.x.petsc_vec)
        x.x.scatter_forward()
        load.destroy()
    places[name] = times, path
    if line.comm.rank == 0:
        print(f"{name:17} the front misses its goal by {abs(path[-1] - 0.75):.4f}")

dr.plot(
    args.output / "travelling_front.png",
    curves={"Place of the front | time": places, "Heaters | time": {"": (times, controls)}},
    fields={f"Gain of the middle heater at t = {HORIZON / 2:g}": controller.gain(HORIZON / 2)[2]},
)
