"""LQG beside loop shaping on the Kuramoto–Sivashinsky equation, a model of a flame front.

    x' = −x'' − ν x'''' + Σ uᵢ bᵢ    on a circle of length 22, with ν = 1.

Its mean neither grows nor decays, and six modes grow. There are four actuators, with a sensor beside
each. Both controllers then meet a plant whose actuators are weaker than those of their design.
"""

import argparse
import math
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=96, help="cells around the circle")
parser.add_argument("--output", type=Path, default=Path("results"))
args, comm = parser.parse_args(), MPI.COMM_WORLD

line = mesh.create_interval(comm, args.cells, (0.0, 22.0))
quadratic = basix.ufl.element("Lagrange", "interval", 2)
W = fem.functionspace(line, basix.ufl.mixed_element([quadratic, quadratic]))
(u, w), (v, z), (x,) = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(line)
a = (w * v - w.dx(0) * v.dx(0) + w * z + u.dx(0) * z.dx(0)) * ufl.dx  # w is the curvature x''
mass = u * v * ufl.dx


def plant(places: tuple[float, ...], strength: float = 1.0) -> dr.System:
    """Return the plant with actuators at these places, and sensors one unit further on."""
    loads = [strength * ufl.exp(-((x - c) ** 2)) * v * ufl.dx(degree=6) for c in places]
    sensors = [dr.point(W.sub(0), [c + 1]) for c in places]
    return dr.System.from_forms(a, loads, sensors, mass, constraints=dr.periodic(W))


PLACES = (3, 7.5, 13, 18.7)
system = plant(PLACES)
solution = dr.RiccatiProblem(system, math.inf, state_weight=mass, output_weight=0).solve()
estimator = dr.KalmanProblem(system, disturbances=[], state_noise=mass, sensor_intensity=1e-2)
warnings.simplefilter("ignore")
controllers = {"LQG": dr.lqg(solution, estimator.solve()).reduce()}
for g in 0.03, 0.1, 0.3, 1, 3, 10, 100:
    k = dr.loop_shaping(system, g, slack=1.05)
    print(g, k, k.gamma, k.margins)
print(controllers["LQG"].margins, dr.spectrum(system, count=8))
for P in (3, 7.5, 13, 18.7, 10.2), (1, 4.2, 8.5, 12, 15.3, 19.5), (2, 5, 8, 11, 14, 17, 20):
    s = plant(P)
    k = dr.loop_shaping(s, 0.3)
    l = dr.lqg(
        dr.RiccatiProblem(s, math.inf, state_weight=mass, output_weight=0).solve(),
        dr.KalmanProblem(s, disturbances=[], state_noise=mass, sensor_intensity=1e-2).solve(),
    ).reduce()
    print(P, k.gamma, k.margins, l.margins)
