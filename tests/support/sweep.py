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
        problem.solve(rtol=1e-4, petsc_options={"pc_type": "lu"}, **scheme).controller().gain(0.5)
        comm.Free()
    gc.collect()
    # MPI reuses free handles first, so the highest of many new ones counts those in use.
    probes = [WORLD.Dup() for _ in range(600)]
    handle = max(probe.py2f() % 2**20 for probe in probes) - len(probes)
    for probe in probes:
        probe.Free()
    megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
    return {"megabytes": megabytes, "options": PETSc.Options().getAll(), "communicator": handle}


dr.examples.periodic_heat(6)  # all ranks compile the forms together
held = [sweep(20), sweep(int(sys.argv[1]))]
if WORLD.rank == 0:
    print(json.dumps(held), flush=True)
