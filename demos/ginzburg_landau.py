"""Hold an unstable wave packet from one noisy sensor: the Ginzburg–Landau benchmark.

    q' = −(2 + 0.4i) qₓ + (1 − i) qₓₓ + (0.37 − 0.005 x²) q + b u + white noise    on [−25, 25],
    y = ∫ c q + noise of intensity 1e-6,    J = the mean of ‖q‖² + |u|² / 49.

The complex q, u and y are two real ones each. The data and the places of the actuator and the
sensor are those of Oehler and Illingworth (2018).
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
parser.add_argument("--cells", type=int, default=200)
parser.add_argument("--duration", type=float, default=30.0, help="of each simulation")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

line = mesh.create_interval(MPI.COMM_WORLD, args.cells, [-25.0, 25.0])
V = fem.functionspace(line, ("Lagrange", 3, (2,)))
q, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line)[0]


def times(number: complex, field: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Multiply a pair of real fields by a complex number."""
    return number.real * field + number.imag * ufl.as_vector([-field[1], field[0]])


def shapes(place: float) -> list[ufl.Form]:
    """Return a Gaussian, on the real and on the imaginary part."""
    return [ufl.exp(-((x - place) ** 2) / 0.32) * part * ufl.dx(degree=8) for part in v]


transport = times(2 + 0.4j, q.dx(0)) - (0.37 - 0.005 * x**2) * q
a = (ufl.inner(times(1 - 1j, q.dx(0)), v.dx(0)) + ufl.inner(transport, v)) * ufl.dx
ends = fem.locate_dofs_geometrical(V, lambda p: np.isclose(abs(p[0]), 25))
system = dr.System.from_forms(
    a, shapes(-1.12), shapes(1.09), bcs=[fem.dirichletbc(np.zeros(2), ends, V)]
)

mass = ufl.inner(q, v) * ufl.dx
problem = dr.RiccatiProblem(
    system, math.inf, control_weight=1 / 49, output_weight=0.0, state_weight=mass
)
filtering = dr.KalmanProblem(system, disturbances=[], sensor_intensity=1e-6, state_noise=mass)
solution, estimator = problem.solve(), filtering.solve()
compensator = dr.lqg(solution, estimator)
small = compensator.reduce()

steps, rest = round(10 * args.duration), fem.Function(V)
runs = {
    name: dr.simulate(problem, rest, law, steps, duration=args.duration, noise=1)
    for name, law in (("full order", compensator), (f"order {small.order}", small))
}
spectra = {"plant": dr.spectrum(system), "closed loop": dr.spectrum(system, small)}
dr.plot(
    args.output / "ginzburg_landau.png",
    runs=runs,
    spectra=spectra,
    fields={
        "Size of the feedback gain": solution.controller().gain(0.0)[0],
        "Size of the filter gain": estimator.gain(0.0)[0],
    },
)
if line.comm.rank == 0:
    print(f"The leading eigenvalue is {spectra['plant'][1]:.7f}")
    for name, run in runs.items():
        print(f"With the controller of {name} the mean cost is {run.cost / args.duration:.2f}")
    print(
        f"The loop's rightmost eigenvalue has the real part {small.rightmost_eigenvalue.real:.4f}"
    )
