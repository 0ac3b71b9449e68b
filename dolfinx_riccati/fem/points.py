"""Point sensors and actuators."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.evaluation import evaluation_rows
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import private, together
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Point:
    """The functional v ↦ v(x) on the space V, as this rank's part of a load vector."""

    V: fem.FunctionSpace
    load: Array


def point(V: fem.FunctionSpace, x: Any, weight: float = 1.0) -> Point:
    """Return the functional v ↦ weight · v(x), to use as an input, output or terminal row.

    Collective. V is a scalar space or a scalar subspace such as `W.sub(0)`, and x is the same
    on every rank. Where a discontinuous field jumps, the value is the mean over the cells.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a function space, not {type(V).__name__}.")
    if V.num_sub_spaces:
        raise ValueError("A point acts on one scalar field. Choose one with V.sub(i).")
    comm, dimension = private(V.mesh.comm), V.mesh.geometry.dim
    with together(comm):
        x = checks.vector(x, 3 if np.size(x) == 3 else dimension, "x")
        weight = checks.vector(weight, 1, "weight")[0]
    require_same(comm, x, "The point x")
    points = np.pad(x, (0, 3 - len(x)))[None][: 1 if comm.rank == 0 else 0]
    row = comm.bcast(evaluation_rows(comm, V, points, "The point {} lies outside the mesh."))
    start, end = blocks.offsets(comm, cells.owned_dofs(V))[comm.rank : comm.rank + 2]
    return Point(V, weight * row[:, start:end].toarray()[0])
