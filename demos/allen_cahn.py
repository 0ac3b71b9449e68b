"""Drive a nonlinear plant with the controller of its linearisation, in a time loop of our own.

    x' = ε Δx + x − x³ + Σ uᵢ bᵢ    on the unit square with insulated walls

Left alone, the state leaves the unstable equilibrium 0 for ±1. The Riccati feedback for the
linearisation about 0 brings it back.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nx", type=int, default=32)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.nx, args.nx)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
x = fem.Function(V)

epsilon = 0.04
offsets = [p - fem.Constant(domain, (a, b)) for a in (0.25, 0.75) for b in (0.25, 0.75)]
heaters = [ufl.exp(-20 * ufl.inner(d, d)) for d in offsets]
residual = (epsilon * ufl.inner(ufl.grad(x), ufl.grad(v)) + (x**3 - x) * v) * ufl.dx

# The linearisation is the derivative of the residual at x = 0.
system = dr.System.from_forms(ufl.derivative(residual, x, u), [b * v * ufl.dx for b in heaters])
problem = dr.RiccatiProblem(system, math.inf, control_weight=0.1, state_weight=u * v * ufl.dx)
controller = problem.solve().controller()

# Euler steps, implicit in the diffusion and explicit in the reaction and the control.
tau, control = 6.0 / args.steps, fem.Constant(domain, np.zeros(4))
heating = ufl.dot(control, ufl.as_vector(heaters))
implicit = (u * v + tau * epsilon * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
explicit = fem.form((x + tau * (x - x**3 + heating)) * v * ufl.dx)
matrix = petsc.assemble_matrix(fem.form(implicit))
matrix.assemble()
ksp = PETSc.KSP().create(domain.comm)
ksp.setOperators(matrix)
ksp.setTolerances(rtol=1e-10)

times, sizes = tau * np.arange(1, args.steps + 1), {}
for name, controlled in ("uncontrolled", False), ("controlled", True):
    x.interpolate(lambda q: 0.3 + 0.5 * np.cos(np.pi * q[0]) * np.cos(np.pi * q[1] / 2))
    largest = []
    for t in times - tau:
        control.value = controller(t, x) if controlled else 0.0
        load = petsc.assemble_vector(explicit)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        ksp.solve(load, x.x.petsc_vec)
        x.x.scatter_forward()
        load.destroy()
        largest.append(domain.comm.allreduce(np.abs(x.x.array).max(initial=0.0), MPI.MAX))
    sizes[name] = times, largest
    if domain.comm.rank == 0:
        print(f"{name:13} max |x(6)| = {largest[-1]:.3g}")
curves = {"The largest magnitude of x | time": sizes}
dr.plot(args.output / "allen_cahn.png", gains=controller.gain(0.0)[:2], curves=curves)
