"""Refine the mesh of an L-shaped plate until the gain is right.

    x′ = Δx + u b,    y = ∫ c x,    x = 0 on the boundary.

The heater b and the sensor c lie in different legs, so the gain depends on the re-entrant corner
between them. Its gradient is unbounded there, and uniform meshes converge with the order 4/3 only.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--tolerance", type=float, default=2e-3, help="for the gain, in L²")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--output", type=Path, default=Path("results"))
args, comm = parser.parse_args(), MPI.COMM_WORLD


def build(plate: mesh.Mesh) -> dr.RiccatiProblem:
    """Return the problem on a mesh."""
    V = fem.functionspace(plate, ("Lagrange", args.degree))
    u, v, (p, q) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
    heater, sensor = (
        10 * ufl.exp(-((p - c) ** 2 + (q + c) ** 2) / 0.09) * v * ufl.dx(degree=6)
        for c in (-0.4, 0.4)
    )
    plate.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(plate.topology))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    system = dr.System.from_forms(a, [heater], [sensor], bcs=[fem.dirichletbc(0.0, edge, V)])
    return dr.RiccatiProblem(system, math.inf, control_weight=0.1)


square = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (4, 4))
legs = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
study = dr.refine(build, mesh.create_submesh(square, 2, legs)[0], args.tolerance, progress=True)
dr.plot(args.output / "adaptive_mesh.png", study=study)
if comm.rank == 0:
    print(study)
