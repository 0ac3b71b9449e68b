"""Outputs that are rates of change, as accelerations are those of velocities.

With z = M⁻¹ c, the rate of cᵀ x̂ is zᵀ (A x̂ + B u + f). So every force reaches it at once.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_riccati.dense.extended import Matrix
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.precise import extended_inner
from dolfinx_riccati.model.plant import Plant, feedthrough_of
from dolfinx_riccati.model.terms import Term, derived
from dolfinx_riccati.support.arrays import Array


def with_accelerations(plant: Plant, count: int, feedthrough: Any) -> Plant:
    """Return a structure whose last outputs are differentiated, with a user's D. Collective."""
    given = feedthrough_of(plant.space.comm, feedthrough, (plant.outputs, plant.inputs))
    found = _differentiated(plant, count) if count else plant
    literal = plant.with_penalties
    return replace(
        found,
        D=derived(lambda t: found.D(t) + given(t), found.D, given),
        with_penalties=literal and (lambda: with_accelerations(literal(), count, feedthrough)),
    )


def _differentiated(plant: Plant, count: int) -> Plant:
    dynamics, kept = plant.A.latest.structured(), plant.outputs - count

    def adjoint_states(C: Array) -> Array:
        return np.pad(dynamics.mass_solve(C[:, kept:]), ((0, 0), (kept, 0)))

    with blocks.temporary(dynamics):
        return _with_rates(plant, plant.C.map(adjoint_states), kept)


def _with_rates(plant: Plant, Z: Term[Array], kept: int) -> Plant:
    """Take the z of each output, which is zero for the first ones that are `kept`."""
    comm, A = plant.space.comm, plant.A.latest
    if plant.D.latest[kept:].any():
        raise ValueError(
            "An acceleration output reads a support that a load moves, so it would depend on the "
            "derivatives of that load. Move the sensor or the load away from the support."
        )

    def functionals(t: float) -> Array:
        return np.hstack([plant.C(t)[:, :kept], A.transpose_times(Z(t)[:, kept:])])

    def offset(t: float) -> Matrix:
        own = np.eye(plant.outputs)[:, :kept] @ plant.offset(t)[:kept]
        return extended_inner(comm, Z(t), plant.f(t)) + own

    def rewired(loads: Term[Array] | None, sensors: Term[Array] | None) -> Plant:
        other = plant.with_ports(loads, sensors)
        return _with_rates(other, Z, kept) if sensors is None else other

    return replace(
        plant,
        C=derived(functionals, Z),
        D=derived(lambda t: plant.D(t) + blocks.inner(comm, Z(t), plant.B(t)), plant.D, plant.B, Z),
        offset=derived(offset, plant.offset, plant.f, Z),
        rewired=rewired,
        load_readings=Z,
    )
