"""Stop the vortex shedding behind a cylinder, by blowing and suction through two slots on it.

    w' + (w·∇) w = ν Δw − ∇p,   div w = 0    in Schäfer and Turek's channel, at Reynolds number 100,
    w = u₁ g₁ + u₂ g₂ on the cylinder, where gᵢ is a jet from the upper or the lower slot.

The steady flow is unstable. The cost is the square of the cross-stream velocity that a disturbance
has at three places in the wake, plus u². The Riccati feedback for the linearisation about the
steady flow then drives the nonlinear flow, in a time loop of our own.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from petsc4py import PETSc

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--edges", type=int, default=40, help="edges of the mesh on the cylinder")
parser.add_argument("--duration", type=float, default=4.0, help="of each simulation")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

# The mesh, and the steady flow by Newton's method.
comm = MPI.COMM_WORLD
flow = dr.examples.cylinder_flow(args.edges, comm)
W = flow.steady.function_space
(w, _), (v, _) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

# The state is the disturbance of the steady flow. The pressure has no mass.
linearised = ufl.derivative(flow.residual, flow.steady)
mass = ufl.inner(w, v) * ufl.dx
sensors = np.array([(0.4, 0.2), (0.6, 0.2), (0.8, 0.2)])
system = dr.System.from_forms(
    linearised,
    inputs=[fem.dirichletbc(slot, flow.walls) for slot in flow.slots],
    outputs=[dr.point(W.sub(0).sub(1), place) for place in sensors],
    mass=mass,
    bcs=[fem.dirichletbc(fem.Function(W), flow.walls)],
)
controller = dr.RiccatiProblem(system, math.inf).solve(progress=True).controller()

# The disturbance d obeys d' + (the linearisation) d + (d·∇) d = 0. BDF2 steps take the last term
# and the control from an extrapolated state, so one factorisation serves them all. That ties the
# step to the width of a cell.
times, tau = np.linspace(0, args.duration, round(10 * args.edges * args.duration) + 1, retstep=True)
now, before, ahead, jets = (fem.Function(W) for _ in range(4))
d, d_before, d_ahead = (ufl.split(state)[0] for state in (now, before, ahead))
rate, walls = fem.Constant(W.mesh, 1 / tau), fem.dirichletbc(jets, flow.walls)
implicit = fem.form(1.5 * rate * mass + linearised)
explicit = fem.form(
    ufl.inner(rate * (2 * d - d_before / 2) - ufl.grad(d_ahead) * d_ahead, v) * ufl.dx
)
energy = fem.form(ufl.inner(d, d) / 2 * ufl.dx)

matrix = petsc.assemble_matrix(implicit, bcs=[walls])
matrix.assemble()
ksp = PETSc.KSP().create(comm)
ksp.setOperators(matrix)
ksp.setType("preonly")
ksp.getPC().setType("lu")
ksp.getPC().setFactorSolverType("mumps")


def eddy(x: np.ndarray) -> np.ndarray:
    """Return a weak, divergence-free swirl behind the cylinder."""
    right, up = (x[0] - 0.35) / 0.04, (x[1] - 0.2) / 0.04
    return 0.5 * np.exp(-(right**2) - up**2) * np.array([-up, right])


def simulate(controlled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Run the nonlinear flow from the eddy; return the energy and the inputs after each step."""
    now.x.array[:] = 0.0
    now.sub(0).interpolate(eddy)
    before.x.array[:] = now.x.array
    energies, inputs = [], []
    for t in times[1:]:
        ahead.x.array[:] = 2 * now.x.array - before.x.array
        u = controller(t, ahead) if controlled else np.zeros(2)
        jets.x.array[:] = u @ [slot.x.array for slot in flow.slots]
        load = petsc.assemble_vector(explicit)
        petsc.apply_lifting(load, [implicit], [[walls]])
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(load, [walls])
        before.x.array[:] = now.x.array
        ksp.solve(load, now.x.petsc_vec)
        now.x.scatter_forward()
        load.destroy()
        energies.append(comm.allreduce(fem.assemble_scalar(energy)))
        inputs.append(u)
    return np.array(energies), np.array(inputs)


def vorticity() -> np.ndarray:
    """Return x, y and the whole flow's vorticity at the corners of all cells, on every rank."""
    x, curl = ufl.SpatialCoordinate(W.mesh), ufl.curl(ufl.split(flow.steady)[0] + d)
    corners = fem.Expression(
        ufl.as_vector([x[0], x[1], curl]), np.array([[0, 0], [1, 0], [0, 1.0]])
    )
    cells = np.arange(W.mesh.topology.index_map(2).size_local, dtype=np.int32)
    return np.vstack(comm.allgather(corners.eval(W.mesh, cells).reshape(-1, 3))).T


runs = {}
for name, controlled in ("without control", False), ("with control", True):
    runs[name] = *simulate(controlled), vorticity()

if comm.rank == 0:
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    axes = figure.subplot_mosaic([[name, name] for name in runs] + [["energy", "inputs"]])
    for name, (energies, _, (x, y, curl)) in runs.items():
        triangles, levels = np.arange(len(x)).reshape(-1, 3), np.linspace(-31, 31, 32)
        shades = axes[name].tricontourf(x, y, triangles, curl, levels, cmap="RdBu_r", extend="both")
        axes[name].plot(*sensors.T, "k+")
        axes[name].set(title=f"Vorticity at t = {args.duration:g}, {name}", aspect="equal")
        axes["energy"].semilogy(times[1:], energies, label=name)
        growth = energies[-1] / energies[0]
        print(f"The disturbance's energy {name} changes by a factor of {growth:.3g}")
    figure.colorbar(shades, ax=[axes[name] for name in runs], ticks=[-30, 0, 30], aspect=30)
    axes["energy"].set(title="Kinetic energy of the disturbance", xlabel="time")
    axes["inputs"].plot(times[1:], runs["with control"][1], label=["upper slot", "lower slot"])
    axes["inputs"].set(title="Peak speed of the jets", xlabel="time")
    axes["energy"].legend()
    axes["inputs"].legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "cylinder.png", dpi=90)
