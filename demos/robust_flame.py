"""LQG beside loop shaping on the Kuramoto–Sivashinsky equation, a model of a flame front.

    ∂x/∂t = −∂²x/∂p² − ∂⁴x/∂p⁴ + Σ uᵢ bᵢ    on a circle of length 22.

Six modes grow, and the mean neither grows nor decays. Each actuator has a sensor beside it. With
four of them no controller has a good margin, which the least γ shows. With seven, both designs do.
Each controller then meets a plant whose actuators are 20 % weaker than those of its design.
"""

import argparse
import math
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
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
a = (w * v - w.dx(0) * v.dx(0) + w * z + u.dx(0) * z.dx(0)) * ufl.dx  # w is the curvature of x
mass = u * v * ufl.dx


def plant(places: tuple[float, ...], strength: float = 1.0) -> dr.System:
    """Return the plant with actuators at these places, and sensors one unit further on."""
    loads = [strength * ufl.exp(-((x - c) ** 2)) * v * ufl.dx(degree=6) for c in places]
    sensors = [dr.point(W.sub(0), [c + 1]) for c in places]
    return dr.System.from_forms(a, loads, sensors, mass, constraints=dr.periodic(W))


def lqg(system: dr.System) -> dr.ReducedController:
    """Return the controller for a cost on all of x, and noise everywhere."""
    problem = dr.RiccatiProblem(system, math.inf, state_weight=mass, output_weight=0)
    noisy = dr.KalmanProblem(system, disturbances=[], state_noise=mass, sensor_intensity=1e-2)
    return dr.lqg(problem.solve(), noisy.solve()).reduce()


warnings.filterwarnings("ignore", ".*thin margins")  # they are printed below
start = fem.Function(W)
start.sub(0).interpolate(lambda p: np.exp(-((p[0] - 9) ** 2)))
curves, margins = {}, {}
for places, duration in ((3, 7.5, 13, 18.7), 4.0), ((2, 5, 8, 11, 14, 17, 20), 40.0):
    system, weaker = plant(places), dr.RiccatiProblem(plant(places, 0.8), duration)
    designs = {"LQG": lqg(system), "loop shaping": dr.loop_shaping(system, 0.6, slack=1.05)}
    runs = {name: dr.simulate(weaker, start, law, 400) for name, law in designs.items()}
    sizes = {name: (run.times, np.linalg.norm(run.outputs, axis=1)) for name, run in runs.items()}
    curves[f"Size of the readings, with {len(places)} weaker actuators | time"] = sizes
    margins = {name: law.margins for name, law in designs.items()}  # the figure has the last
    if comm.rank == 0:
        gamma = designs["loop shaping"].gamma
        print(f"With {len(places)} actuators, loop shaping achieves γ = {gamma:.3g}")
        for name, law in designs.items():
            print(f"  {name}, order {law.order}: {law.margins}")
            print(f"  Size of the readings at the end: {sizes[name][1][-1]:.1e}")
dr.plot(args.output / "robust_flame.png", curves=curves, margins=margins)
