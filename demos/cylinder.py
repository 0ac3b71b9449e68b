"""Stop the vortex shedding behind a cylinder, by blowing and suction through two slots on it.

    w' + (w·∇) w = ν Δw − ∇p,   div w = 0    in Schäfer and Turek's channel, at Reynolds number 100,
    w = u₁ g₁ + u₂ g₂ on the cylinder, where gᵢ is a jet from the upper or the lower slot.

The steady flow is unstable. Three sensors read the cross-stream velocity of a disturbance in the
wake, and the cost is the square of their readings plus u². A controller of a few states, designed
for the linearisation about the steady flow, then drives the nonlinear flow from the readings. Its
margins follow, and the Reynolds numbers at which that same controller holds the linearised flow.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--edges", type=int, default=40, help="edges of the mesh on the cylinder")
parser.add_argument("--duration", type=float, default=4.0, help="of each simulation")
parser.add_argument("--stride", type=float, default=10.0, help="between the Reynolds numbers tried")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

comm = MPI.COMM_WORLD


def linearise(reynolds: float) -> tuple:
    """Find the steady flow by Newton's method, and return it with the plant of its disturbances."""
    flow = dr.examples.cylinder_flow(args.edges, comm, reynolds=reynolds)
    W = flow.steady.function_space
    (w, _), (v, _) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    linearised = ufl.derivative(flow.residual, flow.steady)
    mass = ufl.inner(w, v) * ufl.dx  # the pressure has none
    sensors = [dr.point(W.sub(0).sub(1), (x, 0.2)) for x in (0.4, 0.6, 0.8)]
    system = dr.System.from_forms(
        linearised,
        inputs=[fem.dirichletbc(slot, flow.walls) for slot in flow.slots],
        outputs=sensors,
        mass=mass,
        bcs=[fem.dirichletbc(fem.Function(W), flow.walls)],
    )
    return system, flow, linearised, mass, sensors


system, flow, linearised, mass, sensors = linearise(100.0)
W = flow.steady.function_space
v, _ = ufl.TestFunctions(W)
solution = dr.RiccatiProblem(system, math.inf).solve(progress=True)
estimator = dr.KalmanProblem(system).solve(progress=True)
small = dr.lqg(solution, estimator).reduce()

# The disturbance d obeys d' + (the linearisation) d + (d·∇) d = 0. BDF2 steps take the last term
# from an extrapolated state, so one factorisation serves them all. That ties the step to the width
# of a cell. The controller takes one sample in each.
times, tau = np.linspace(0, args.duration, round(10 * args.edges * args.duration) + 1, retstep=True)
controller = small.sampled(tau)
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
    energies, inputs, z = [], [], np.zeros(controller.order)
    for _ in times[1:]:
        ahead.x.array[:] = 2 * now.x.array - before.x.array
        z = controller.A @ z + controller.B @ [sensor.read(now) for sensor in sensors]
        u = controller.C @ z if controlled else np.zeros(2)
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


def vorticity() -> fem.Function:
    """Return the whole flow's vorticity."""
    curl = fem.Function(fem.functionspace(W.mesh, ("DG", 1)))
    corners = np.array([[0, 0], [1, 0], [0, 1.0]])
    curl.interpolate(fem.Expression(ufl.curl(ufl.split(flow.steady)[0] + d), corners))
    return curl


fields, energies = {}, {}
for name, controlled in ("without control", False), (f"with {small.order} states", True):
    history, inputs = simulate(controlled)
    fields[f"Vorticity at t = {args.duration:g}, {name}"] = vorticity()
    energies[name] = times[1:], history
    if comm.rank == 0:
        print(
            f"The disturbance's energy {name} changes by the factor {history[-1] / history[0]:.3g}"
        )

# Go down and up from Re = 100, until the loop is unstable or Re leaves the range from 40 to 160.
disks, lost = {100.0: small.margins.disk}, []
for stride in -args.stride, args.stride:
    for reynolds in 100 + stride * np.arange(1, 60 // args.stride + 1):
        if not (margins := dr.margins(linearise(reynolds)[0], small)).stable:
            lost.append(f"{reynolds:g}")
            break
        disks[reynolds] = margins.disk
held = sorted(disks)
if comm.rank == 0:
    low, high = small.margins.gain
    print(f"The gain may change by a factor from {low:.3f} to {high:.3f}")
    print(f"The phase margin in degrees is {small.margins.phase:.1f}")
    print(f"The delay margin is {small.margins.delay:.4f}")
    print(f"The disk margin is {small.margins.disk:.3f}")
    print(f"The controller holds the flow at Re from {held[0]:g} to {held[-1]:g}")
    if lost:
        print(f"It loses it at Re {' and '.join(lost)}")
dr.plot(
    args.output / "cylinder.png",
    fields=fields,
    curves={
        "Kinetic energy of the disturbance | time": energies,
        "Peak speed of the two jets | time": {"": (times[1:], inputs)},
        "Disk margin | Reynolds number": {"": (held, [disks[x] for x in held])},
    },
    margins={"Re = 100": small.margins},
)
