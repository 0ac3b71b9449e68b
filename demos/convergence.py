"""The convergence study of Hansen, Stillfjord and Åberg (arXiv:2604.25411, section 4).

The periodic heat problem is solved with nx = 4, 8, … cells and 2, 4, … steps. Each solution is
compared with the finest at every time step. Lie splitting converges like τ + h².
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import dolfinx_riccati as dr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--max-nx", type=int, default=128)
parser.add_argument("--max-steps", type=int, default=8192)
parser.add_argument("--method", choices=("lie", "strang"), default="lie")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

study = dr.examples.convergence_study(args.max_nx, args.max_steps, args.method, progress=True)

curves = {}
for (nx, steps), error in study.errors.items():
    if error > 0:
        points = curves.setdefault(f"nx {nx}", ([], []))
        points[0].append(math.log2(steps))
        points[1].append(error)
dr.plot(args.output / "convergence.png", curves={"Relative error | log₂ of the steps": curves})
if MPI.COMM_WORLD.rank == 0:
    study.write(args.output)
    for name, orders in study.orders().items():
        print(f"Observed orders, {name}:", " ".join(f"{order:.2f}" for order in orders.values()))
    print(f"The table errors.csv and the figures are in {args.output}")
