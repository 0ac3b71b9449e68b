"""Reference values, and helpers for tests under MPI."""

import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
#: The three largest eigenvalues of P at the horizon, from a separate NumPy and SciPy computation.
REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())
COMMAND = [sys.executable, "-m", "dolfinx_riccati"]


def options_of(label):
    """Turn "lie, 64 steps, shift 1" into arguments of solve."""
    method, *rest = label.split(", ")
    if not rest:
        return {}
    shift = float(rest[1].split()[1]) if rest[1:] else 0.0
    return {"method": method, "steps": int(rest[0].split()[0]), "shift": shift}


def data_file(name):
    """Return the path of a public benchmark model, or skip the test."""
    folder = os.environ.get(
        "RICCATI_DATA", os.environ.get("RAIL_DATA", ROOT.parent / "shared/data")
    )
    if not (path := Path(folder) / name).exists():
        pytest.skip(f"{name} is not here; set RICCATI_DATA to the folder that holds it")
    return path


def rail_file(n):
    return data_file(f"rail_{n}.mat")


def once(compute):
    """Compute on rank 0 and share the result."""
    return COMM.bcast(compute() if COMM.rank == 0 else None)


def assert_close(found, expected, rtol, scale=None):
    """Compare relative to the largest expected entry, or to `scale`."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    scale = np.abs(expected).max(initial=0.0) if scale is None else scale
    error = np.abs(found - expected).max(initial=0.0)
    assert error <= rtol * scale, f"error {error:.2e} with scale {scale:.2e}"


def assert_raises_everywhere(kind, match, call):
    with pytest.raises(kind, match=match) as caught:
        call()
    assert len(set(COMM.allgather((type(caught.value), str(caught.value))))) == 1


def start(ranks, *command, cwd=None, env=None):
    """Start a job; on no ranks means without mpirun."""
    launcher = [*shlex.split(os.environ.get("MPIRUN", "mpirun")), "-n", str(ranks)] if ranks else []
    # A job must not mistake itself for a part of this process's own MPI world.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_COMM"))}
    inherited["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    inherited["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), inherited["PATH"]])
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env=inherited | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(job, timeout=500):
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(job.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def run(ranks, *command, status=0, **where):
    result = finish(start(ranks, *command, **where))
    assert status is None or result.returncode == status, result.stdout + result.stderr
    return result
