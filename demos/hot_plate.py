"""A 300 mm wafer on a hot plate is brought to 110 °C, and held there when a cold load arrives.

The temperatures p of the plate and w of the wafer are means over their thicknesses, in kelvin:

    c_p p' = k_p Δp − h (p − w) − a (p − room) + Σ uᵢ bᵢ,
    c_w w' = k_w Δw + h (p − w) − a (w − room) − load.

Four heater zones give up to 600 W each, and cannot cool. Four sensors read the wafer at 2 Hz.
The real heaters are 30 % weaker than the design's, and from t = 300 s a draught cools one side.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nx", type=int, default=32, help="cells across the wafer")
parser.add_argument("--output", type=Path, default=Path("results"))
args, comm = parser.parse_args(), MPI.COMM_WORLD
RADIUS, ROOM, WANTED, POWER = 0.15, 293.15, 383.15, 600.0

domain = mesh.create_rectangle(
    comm, [(-1, -1), (1, 1)], [args.nx] * 2, diagonal=mesh.DiagonalType.crossed
)
square = domain.geometry.x[:, :2].copy()
domain.geometry.x[:, :2] = RADIUS * square * np.sqrt(1 - square[:, ::-1] ** 2 / 2)  # now a disc
linear = basix.ufl.element("Lagrange", "triangle", 1)
V = fem.functionspace(domain, basix.ufl.mixed_element([linear, linear]))
(p, w), (q, v) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
x, y = ufl.SpatialCoordinate(domain) / RADIUS

# 3 mm of aluminium nitride and 0.775 mm of silicon, with 0.1 mm of air between them.
gap, air = 300.0, 10.0
mass = (7200 * p * q + 1260 * w * v) * ufl.dx
conduction = 0.51 * ufl.dot(ufl.grad(p), ufl.grad(q)) + 0.09 * ufl.dot(ufl.grad(w), ufl.grad(v))
a = (conduction + gap * (p - w) * (q - v) + air * (p * q + w * v)) * ufl.dx
room = air * ROOM * (q + v) * ufl.dx

# A central zone and three sectors around it, each of a quarter of the area. A unit of u is 1 W.
angles = 2 * math.pi * np.arange(3) / 3
outside, flux = ufl.conditional(x**2 + y**2 > 0.25, 1, 0), 4 / (math.pi * RADIUS**2)
towards = [(x * math.cos(t) + y * math.sin(t)) / ufl.sqrt(x**2 + y**2 + 1e-12) for t in angles]
zones = [1 - outside, *(outside * ufl.conditional(cosine > 0.5, 1, 0) for cosine in towards)]
heaters = [flux * zone * q * ufl.dx for zone in zones]
places = [(0, 0), *(0.75 * RADIUS * np.array([np.cos(t), np.sin(t)]) for t in angles)]
sensors = [dr.point(V.sub(1), place) for place in places]

system = dr.System.from_forms(a, heaters, sensors, mass, source=room)
problem = dr.RiccatiProblem(
    system, math.inf, control_weight=3e-4, reference=WANTED, control_target="steady"
)
estimator = dr.KalmanProblem(
    system, disturbance_intensity=10, sensor_intensity=0.01, drifts="inputs", drift_intensity=1
).solve()
compensator = dr.lqg(problem.solve(), estimator, estimate=ROOM, limits=(0, POWER))
digital = compensator.reduce(sample_time=0.5, delay=1)

time = fem.Constant(domain, 0.0)
draught = ufl.conditional(time > 300, 1500.0, 0.0) * (1 + x) * v * ufl.dx  # W/m², 106 W in all
weaker = [0.7 * heater for heater in heaters]
real = dr.System.from_forms(a, weaker, sensors, mass, time=time, source=room - draught)
start = fem.Function(V)
start.x.array[:] = ROOM
run = dr.simulate(dr.RiccatiProblem(real, 700.0), start, digital, steps=1400)

errors, late, wafer = run.outputs - WANTED, run.times > 60, run.state.sub(1).collapse()
wafer.x.array[:] -= 273.15
if comm.rank == 0:
    print(digital, digital.margins, sep="\n")
    print(f"Largest power in W: {run.controls.max():.1f}")
    print(f"Overshoot in K: {errors.max():.2f}")
    print(f"Dip under the load in K: {-errors[run.times > 300].min():.2f}")
    print(f"Final offset in K: {np.abs(errors[-1]).max():.1e}")
curves = {
    "Sensors in °C | time in s": {"": (run.times, run.outputs - 273.15)},
    "Their errors in K | time in s": {"": (run.times[late], errors[late])},
    "Heaters in W | time in s": {"": (run.times, run.controls)},
}
dr.plot(args.output / "hot_plate.png", curves=curves, fields={"The wafer at the end, in °C": wafer})
