"""Solve many problems on new sub-communicators, and print what the process holds as JSON."""

import gc
import json
import sys
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

import dolfinx_riccati as dr

WORLD = MPI.COMM_WORLD


def sweep(count):
    for i in range(count):
        comm = WORLD.Split(WORLD.rank // 2)
        scheme = {} if i % 20 else {"method": "lie", "steps": 2, "engine": "stepwise"}
        problem = dr.examples.periodic_heat(6, comm)
        problem.solve(petsc_options={"pc_type": "lu"}, **scheme).controller().gain(0.5)
        comm.Free()
    gc.collect()
    probe = WORLD.Dup()  # MPI reuses the handles of freed communicators
    handle = probe.py2f() % 2**20
    probe.Free()
    megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
    return {"megabytes": megabytes, "options": PETSc.Options().getAll(), "communicator": handle}


dr.examples.periodic_heat(6)  # all ranks compile the forms together
held = [sweep(20), sweep(int(sys.argv[1]))]
if WORLD.rank == 0:
    print(json.dumps(held), flush=True)
