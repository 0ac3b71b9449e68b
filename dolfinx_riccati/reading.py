"""Control problems from matrix files."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_riccati.io.roles import blamed, read_matrices
from dolfinx_riccati.linalg.parallel import private, together
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.support import checks
from dolfinx_riccati.system import System


def read_problem(
    path: str | os.PathLike[str],
    horizon: float,
    *,
    control_weight: Any = None,
    output_weight: Any = None,
    names: Mapping[str, str | None] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RiccatiProblem:
    """Read M x' = A x + B u, y = C x, and an optional terminal factor G. Collective.

    If M is negative definite, M, A and B are negated, which is the same system.

    Args:
        path: A .mat or .npz file, or a folder of Matrix Market or PETSc binary files.
        horizon: T, or `math.inf`.
        control_weight: R as for `RiccatiProblem`, or the name of a matrix in the file.
        output_weight: W, likewise.
        names: Other names for "A", "B", "C", "mass", "G" or "D"; None leaves a matrix out.
            {"C": "B"} means C = Bᵀ.
        comm: The ranks to use. Each of them reads the file.

    Raises:
        ValueError: The file is ambiguous, damaged or unsuitable. The message names it.
    """
    checks.positive(horizon, "horizon", infinite=True)
    weights = {"R": control_weight, "W": output_weight}
    named = {role: weight for role, weight in weights.items() if isinstance(weight, str)}
    with together(private(comm)):
        data = weights | read_matrices(path := Path(path), names or {}, named)
    with blamed(str(path), ValueError):
        if "G" in data and math.isinf(horizon):
            raise ValueError("an infinite horizon has no terminal cost; leave G out (--G none)")
        system = System.from_matrices(data["A"], data["B"], data["C"], data.get("mass"), comm)
    return RiccatiProblem(system, horizon, data.get("G"), data["R"], data["W"])
