"""From the matrices of all coefficients to the plant of the unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model.algebra import Algebra, Blocks
from dolfinx_riccati.model.massless import Massless
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Driver, Term, constant
from dolfinx_riccati.support.arrays import Array


class Full(NamedTuple):
    """M x' = A x + B u + f and y = Cᵀ x + D u, before any constraint is applied."""

    #: Makes a new matrix for a time.
    A: Callable[[float], PETSc.Mat]
    A_varies: bool
    B: Term[Array]
    C: Term[Array]
    D: Term[Array]
    f: Term[Array]


def reduced(space: Space, full: Full) -> Plant:
    """Return the plant on a space. Collective.

    With x = K x̂ + lift + G u and lifts that are M-orthogonal to the states, no derivative of a
    lift is left: M̂ x̂' = Kᵀ A x + Kᵀ (B u + f).
    """
    comm, C, D = space.comm, full.C, full.D
    offset, algebra = constant(np.zeros((C.latest.shape[1], 1))), None
    if space.K_massless is not None or space.skew is not None:
        _require_constant(space, full)
    coupling = Term(full.A, full.A_varies) if space.lifted or space.K_massless is not None else None
    if space.K_massless is not None and coupling is not None:
        K, masses = (space.K, space.K_massless), (space.full_mass, space.M)
        space.massless = Massless(K, masses, coupling.latest, full.B, full.f)
        algebra = space.massless.algebra
        C, D, offset = _without_massless(space, space.massless, full)

    def dynamics(t: float) -> PETSc.Mat:
        matrix = full.A(t)
        if space.K is None:
            return matrix
        with blocks.temporary(matrix):
            return space.reduce_matrix(matrix)

    A, steered = Term(dynamics, full.A_varies), bool(largest(comm, space.input_lifts))
    if space.skew is not None:  # the rate v is an unknown without mass: M x' = M v, E v = A x
        with blocks.temporary(0 * space.M, -space.skew.matrix) as (nothing, E):
            algebra = Algebra(space.M, Blocks(nothing, space.M, A.latest, E))

    def load(own: Term[Array], lifts: Term[Array], lifted: bool) -> Term[Array]:
        if coupling is None or not lifted:
            return own.map(space.load)
        return Term(
            lambda t: space.load(own(t) + blocks.times(coupling(t), lifts(t))),
            own.varies or full.A_varies or lifts.varies,
        )

    return Plant(
        space,
        A,
        load(full.B, constant(space.input_lifts), steered),
        C.map(space.reduce),
        Term(
            lambda t: D(t) + blocks.inner(comm, C(t), space.input_lifts),
            D.varies or (C.varies and steered),
        ),
        load(full.f, space.lift, space.walled),
        Term(
            lambda t: offset(t) + blocks.inner(comm, C(t), space.lift(t)),
            offset.varies or space.lift.varies or (C.varies and space.walled),
        ),
        (*space.drivers, *[Driver("the source", full.f)] * full.f.varies),
        algebra=algebra,
    )


def _require_constant(space: Space, full: Full) -> None:
    if full.A_varies or full.C.varies:
        raise ValueError(
            f"A mass that is {'singular' if space.skew is None else 'not symmetric'} needs a "
            f"constant plant, but {'A' if full.A_varies else 'C'} depends on time."
        )


def _without_massless(
    space: Space, massless: Massless, full: Full
) -> tuple[Term[Array], Term[Array], Term[Array]]:
    """Make the lifts meet the equations without mass, and return an equivalent C, D and offset."""
    comm, walls, first = space.comm, space.lift, full.B.latest.copy()
    space.input_lifts = massless.lifted(space.input_lifts, first, "inputs[{}]")
    space.lift = Term(
        lambda t: massless.lifted(walls(t), full.f(t), "the boundary values and the source"),
        walls.varies or full.f.varies,
    )
    space.walled = space.lifted = True
    C, start = massless.equivalent(full.C.latest, "outputs"), space.lift.latest
    massless.refuse_derivative(C, space.input_lifts, "outputs")

    def offset(t: float) -> Array:
        massless.refuse_derivative(C, space.lift(t) - start, "outputs")
        return massless.offset(C, t)

    def feedthrough(t: float) -> Array:
        massless.require_untouched(full.B(t) - first, "The part of B that depends on time")
        return full.D(t) + blocks.inner(comm, C.weights, full.B(t))

    D = Term(feedthrough, full.D.varies or full.B.varies)
    return constant(C.block), D, Term(offset, space.lift.varies)
