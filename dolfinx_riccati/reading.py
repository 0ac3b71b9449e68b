"""Control problems from matrix files."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_riccati.fem.kinds import Signal
from dolfinx_riccati.io.roles import blamed, read_matrices
from dolfinx_riccati.linalg.parallel import private, together
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.support import checks
from dolfinx_riccati.system import System


def read_problem(
    path: str | os.PathLike[str],
    horizon: float,
    *,
    control_weight: Signal | str | None = None,
    output_weight: Signal | str | None = None,
    names: Mapping[str, str | None] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RiccatiProblem:
    """Read M x' = A x + B u, y = C x + D u, and an optional terminal factor G. Collective.

    If M is negative definite, M, A and B are negated, which is the same system. A file with K
    and no A holds M q'' + damping q' + K q = B u, as for `System.second_order`.

    Args:
        path: A .mat, .npz or HDF5 file, or a folder of Matrix Market or PETSc binary files.
        horizon: T, or `math.inf`.
        control_weight: R as for `RiccatiProblem`, or the name of a matrix in the file.
        output_weight: W, likewise.
        names: Other names for "A", "B", "C", "mass", "G" or "D", and for "K", "damping", the
            velocity outputs "Cv" or the acceleration outputs "Ca"; None leaves a matrix out.
            {"C": "B"} means C = Bᵀ.
        comm: The ranks to use. Each of them reads the file.

    Raises:
        ValueError: The file is ambiguous, damaged or unsuitable. The message names it.

    Warns:
        UserWarning: A or the mass looks like the one triangle in a PETSc SBAIJ file.
    """
    checks.positive(horizon, "horizon", infinite=True)
    if not isinstance(names, Mapping | None):
        raise TypeError(f"names must be a dictionary, not {type(names).__name__}.")
    weights = {"R": control_weight, "W": output_weight}
    named = {role: weight for role, weight in weights.items() if isinstance(weight, str)}
    with together(private(comm)):
        matrices, triangles = read_matrices(path := Path(path), names or {}, named)
    data = weights | matrices
    if triangles:
        warnings.warn(f"{path}: {_one_triangle(triangles)}.", stacklevel=2)
    with blamed(str(path), ValueError):
        if "G" in data and math.isinf(horizon):
            raise ValueError("an infinite horizon has no terminal cost; leave G out (--G none)")
        if "mass" in triangles:  # it might pass for a mass that is meant not to be symmetric
            raise ValueError(f"The mass is not symmetric. Note that {_one_triangle(triangles)}")
        system = _system(matrices, comm)
    return RiccatiProblem(system, horizon, data.get("G"), data["R"], data["W"])


def _system(data: Mapping[str, Any], comm: MPI.Intracomm) -> System:
    if "A" in data:
        A, B, C = data["A"], data["B"], data["C"]
        return System.from_matrices(A, B, C, data.get("mass"), comm, feedthrough=data.get("D"))
    K, B, C, Cv, M, damping = map(data.get, ("K", "B", "C", "Cv", "mass", "damping"))
    Ca, D = data.get("Ca"), data.get("D")
    return System.second_order(
        K, B, C, Cv, M, damping, comm=comm, acceleration_outputs=Ca, feedthrough=D
    )


def _one_triangle(files: Mapping[str, str]) -> str:
    return (
        f"only an upper triangle is stored in {' and '.join(files.values())}, and it is read as "
        "the whole matrix. PETSc writes a symmetric SBAIJ matrix like that; if it was one, "
        "convert it with mat.convert('aij') and write it again"
    )
