import json
import re
import sys

import pytest

from support.common import ROOT, run

pytestmark = [pytest.mark.launcher, pytest.mark.slow]


def sweep(ranks, count):
    """Return what the process holds before and after, and the PETSc objects alive at its end."""
    script, log = ROOT / "tests/support/sweep.py", {"PETSC_OPTIONS": "-log_view"}
    out = run(ranks, sys.executable, script, count, env=log).stdout
    rows = re.findall(r"^ +([A-Za-z][A-Za-z ]+?) +(\d+) +(\d+)$", out, re.MULTILINE)
    assert {"Matrix", "Vector", "Krylov Solver", "Basis Vectors"} <= {name for name, *_ in rows}
    return *json.loads(out.splitlines()[0]), {name: int(a) - int(b) for name, a, b in rows}


@pytest.mark.parametrize(
    "ranks", [1, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in (2, 3))]
)
@pytest.mark.exhaustive
def test_two_hundred_solves_leak_nothing(ranks):
    before, after, alive = sweep(ranks, 200)
    assert after["megabytes"] - before["megabytes"] < 10
    assert after["options"] == before["options"]
    assert after["communicator"] - before["communicator"] < 10
    assert alive == sweep(ranks, 20)[2]
