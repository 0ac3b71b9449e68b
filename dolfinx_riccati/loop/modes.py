"""The rightmost eigenvalues of each kind of loop at t = 0, and the state in which one rests.

Every function is collective.
"""

import numpy as np

from dolfinx_riccati.eigen.confirmation import from_the_right
from dolfinx_riccati.eigen.exclusion import Values
from dolfinx_riccati.eigen.rightmost import rightmost
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, phase
from dolfinx_riccati.loop.balancing import TOLERANCE, Parts, factorised
from dolfinx_riccati.loop.coupled import Realisation, coupled
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError

# Steps to the set-point have a pole at this fraction of the slowest rate, and end at such a change.
_LONG_STEP, _SETTLED, _MAX_STEPS = 0.01, 1e-10, 100


def with_gain(plant: Plant, feedback: tuple[Array, Array] | None, count: int) -> Values:
    """Return those of A, or of A − B Kᵀ for the feedback (B, K)."""
    dynamics = factorised(plant)
    return _values(dynamics if feedback is None else dynamics.updated(*feedback, TOLERANCE), count)


def with_arrays(sensed: Plant, arrays: tuple[Array, ...], count: int) -> Values:
    """Return those of a plant with the small controller (A, B, C, D) on its outputs."""
    plant = _realisation(sensed)
    return _values(coupled(plant, plant.like(*arrays), TOLERANCE), count)


def with_compensator(sensed: Plant, parts: Parts, count: int) -> Values:
    """Return those of a plant with a compensator of full order.

    On its own plant, the error of the estimate does not depend on x. The eigenvalues are then
    those of the regulator and of the filter, and are found apart, as many of them nearly coincide.
    """
    model, K = parts.sensed, parts.K
    B, C, correction = model.B(0.0), model.C(0.0), blocks.times(model.space.M, parts.L)
    if sensed is model:
        both = np.r_[with_gain(model, (B, K), count), with_gain(model, (correction, C), count)]
        return both[from_the_right(both)[:count]]
    loads, functionals = np.hstack([B, correction]), np.hstack([K, parts.C_closed])
    dynamics = factorised(model).updated(loads, functionals, TOLERANCE)
    controller = Realisation(dynamics, correction, -K, 0 * model.D(0.0).T)
    return _values(coupled(_realisation(sensed), controller, TOLERANCE), count)


def set_point(parts: Parts, forward: Array, rate: float) -> tuple[Array, Array]:
    """Return the readings and the control at which the regulated plant rests.

    It is reached by implicit steps that are long beside 1/`rate`, since A itself may be singular.
    """
    sensed, comm = parts.sensed, parts.sensed.space.comm
    load = sensed.B.latest @ forward[:, None] + sensed.f.latest
    x = np.zeros_like(load)
    with blocks.temporary(parts.regulated(factorised(sensed))) as loop:
        for _ in range(_MAX_STEPS if largest(comm, load) else 0):
            residual = loop.extended_times(x).high + load
            x = x + (change := loop.solve(_LONG_STEP * rate, residual, TOLERANCE)[1])
            moved, size = loop.state_norms(np.hstack([change, x]))
            if moved <= _SETTLED * size:
                break
        else:
            if largest(comm, load):
                raise ConvergenceError(
                    f"The set-point still moves by {moved / size:.0e} of itself."
                )
    u = forward - blocks.inner(comm, parts.K, x)[:, 0]
    return sensed.outputs_at(0.0, x, u), u


def _realisation(plant: Plant) -> Realisation:
    return Realisation(factorised(plant), plant.B(0.0), plant.C(0.0), plant.D(0.0))


@phase("Spectrum")
def _values(dynamics: Dynamics, count: int) -> Values:
    with blocks.temporary(dynamics):
        return rightmost(dynamics, count)
