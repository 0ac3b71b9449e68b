"""Runs the same tests on any number of ranks, and never lets one rank wait for ever."""

import collections
import faulthandler
import os
import shutil
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

from dolfinx_riccati.subspace import driver
from dolfinx_riccati.transfer import projection

COMM = MPI.COMM_WORLD
SECONDS_PER_TEST = 600

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_stderr = []  # the real one, which pytest hides while a test runs


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    _stderr.append(os.fdopen(os.dup(2), "w"))
    if COMM.rank and (reporter := config.pluginmanager.get_plugin("terminalreporter")):
        reporter._tw._file = Path(os.devnull).open("w")  # noqa: SIM115


def thin_out(items):
    """Move all but every n-th case of a test marked `thinned(n)` to the next slower target.

    With `thinned(n, m)`, only every m-th of the moved ones stays there.
    """
    counts = collections.Counter()
    for item in items:
        thinned = item.get_closest_marker("thinned")
        for i, n in enumerate(thinned.args if thinned else ()):
            slow = item.get_closest_marker("slow") is not None
            counts[item.function, slow, i] += 1
            if (counts[item.function, slow, i] - 1) % n == 0:
                break
            item.add_marker("exhaustive" if slow else "slow")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    thin_out(items)
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("launcher")]


def pytest_runtest_setup(item):
    faulthandler.dump_traceback_later(SECONDS_PER_TEST, exit=True, file=_stderr[0])


def pytest_runtest_logreport(report):
    if report.failed and COMM.size > 1:  # the other ranks may be waiting for this one
        print(
            f"Rank {COMM.rank}:",
            report.nodeid,
            report.longreprtext[-3000:],
            file=_stderr[0],
            flush=True,
        )
        time.sleep(0.5)  # for the launcher to pass the text on
        COMM.Abort(1)


@pytest.fixture
def sparse_only(monkeypatch):
    """Keep a plant from the dense solve that its small size would earn it."""
    monkeypatch.setattr(driver, "sparse_or_dense", lambda task, sparse, _: sparse(task))
    monkeypatch.setattr(projection, "ALWAYS_WHOLE", 0)
    monkeypatch.setattr(projection.Projection, "_prefers_whole", lambda *_: False)


@pytest.fixture(params=["as chosen", "sparse"])
def both_routes(request):
    if request.param == "sparse":
        request.getfixturevalue("sparse_only")


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None)
    yield Path(path)
    COMM.Barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)
