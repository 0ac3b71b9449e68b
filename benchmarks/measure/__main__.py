"""Take one measurement: `python -m benchmarks.measure MODULE.FUNCTION JSON_ARGUMENTS`."""

import json
import pkgutil
import sys

from mpi4py import MPI

from petsc4py import PETSc

PETSc.Log.begin()
measurement = pkgutil.resolve_name(f"benchmarks.measure.{sys.argv[1]}")
measured = measurement(**json.loads(sys.argv[2]))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(measured))
