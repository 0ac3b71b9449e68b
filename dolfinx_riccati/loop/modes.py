"""The rightmost eigenvalues of a loop, and the state in which it rests. All is collective."""

import math
from collections.abc import Iterable

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.eigen.confirmation import from_the_right
from dolfinx_riccati.eigen.exclusion import Values
from dolfinx_riccati.eigen.rightmost import rightmost
from dolfinx_riccati.linalg import blocks, recipes
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import largest, phase
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.equilibria import under_source
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array

#: The tolerance of closed-loop solves. At poles near eigenvalues they stall above a smaller one.
TOLERANCE = 1e-11
# Steps to the set-point have a pole at this fraction of the slowest rate, and end at such a change.
_LONG_STEP, _SETTLED, _MAX_STEPS = 0.01, 1e-10, 100


def factorised(plant: Plant) -> Dynamics:
    """Return the operator at t = 0 with direct solves, for poles among the eigenvalues."""
    return plant.A(0.0).with_solvers(SolverOptions(), recipes.COUNTLESS)


@phase("Spectrum")
def rightmost_of(loops: Iterable[Dynamics], count: int) -> Values:
    """Return the rightmost eigenvalues of some operators together, and free their solvers."""
    values: Values = np.zeros(0, complex)
    for loop in loops:
        with blocks.temporary(loop):
            values = np.r_[values, rightmost(loop, count)]
    return values[from_the_right(values)[:count]]


def set_point(sensed: Plant, K: Array, forward: Array, rate: float) -> tuple[Array, Array, Array]:
    """Return the x̂, y and u at which the plant rests under u = forward − Kᵀ x̂."""
    comm, m = sensed.space.comm, sensed.inputs
    if (x := _by_steps(sensed, K, forward, rate)) is None:
        equilibria, start = under_source(sensed)
        excess = [X.U[:m] + blocks.inner(comm, K, X.X) for X in (equilibria.free, start)]
        x = start.X + equilibria.free.X @ np.linalg.solve(excess[0], forward[:, None] - excess[1])
    u = forward - blocks.inner(comm, K, x)[:, 0]
    return x, sensed.outputs_at(0.0, x, u), u


def _by_steps(sensed: Plant, K: Array, forward: Array, rate: float) -> Array | None:
    """Take implicit steps that are long beside 1/`rate`, with residuals in extended precision.

    Returns None unless they contract, as they may not where A is singular.
    """
    load = sensed.B.latest @ forward[:, None] + rounded(sensed.f.latest)
    x, last = np.zeros_like(load), math.inf
    with blocks.temporary(factorised(sensed).structured().updated(sensed.B.latest, K)) as loop:
        for _ in range(_MAX_STEPS):
            residual = loop.extended_times(x).high + load
            if not largest(loop.comm, residual):
                return x
            x = x + (change := loop.solve(_LONG_STEP * rate, residual, TOLERANCE)[1])
            moved, size = loop.state_norms(np.hstack([change, x]))
            if not 0 < moved < last:
                break
            if (last := moved) <= _SETTLED * size:
                return x
    return None
