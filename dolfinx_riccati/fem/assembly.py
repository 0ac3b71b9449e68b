"""Plants given as weak forms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riccati.fem import constraints as constraining
from dolfinx_riccati.fem.forms import Assembler, as_list, spaces_of, split
from dolfinx_riccati.fem.parts import Parts
from dolfinx_riccati.fem.pressure import warn_of_pressure
from dolfinx_riccati.fem.space import FormSpace
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, private, total
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import Array

# A form that depends on time is called zero only if it is zero at all of these times.
_PROBE_TIMES = (1.3e-4, 0.013, 0.37, 0.83, 7.9, 130.0, 8.3e4)


def from_forms(
    a: Any,
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    mass: Any,
    bcs: Sequence[Any],
    constraints: Any,
    time: Any,
    source: Any,
    entity_maps: Any,
) -> Plant:
    """Check and assemble the forms of a plant, and eliminate its constraints. Collective."""
    given = {"a": a} | ({} if mass is None else {"mass": mass})
    for name, form in given.items():
        split(form, 2, name)
    spaces = spaces_of(*given.values())
    if any(V.mesh.geometry.x.dtype != np.float64 for V in spaces):
        raise ValueError("The mesh must have coordinates in double precision.")
    parts = Parts(private(spaces[0].mesh.comm), spaces)
    assembler, bcs = Assembler(parts, time, entity_maps), as_list(bcs)
    if mass is None:
        mass = _inner_product(spaces)
    if assembler.varies(mass):
        raise ValueError(
            "A time-dependent mass is not supported. Use a constant mass instead: divide the "
            "equation by its factor, which moves the time dependence into a and the inputs."
        )
    stiffness, metric = assembler.compile(a, 2, "a"), assembler.compile(mass, 2, "mass")
    elimination = constraining.eliminate(parts, bcs, as_list(constraints))
    values = []
    for t in 0.0, _PROBE_TIMES[0]:
        with assembler.at(t):
            values.append(constraining.dirichlet(parts, bcs)[1])
    if largest(parts.comm, values[0] - values[1]):
        raise ValueError("Dirichlet values cannot depend on time. Use a Robin term with source=.")
    space = FormSpace(assembler, assembler.matrix(metric, "mass"), elimination)
    lifted = elimination is not None and elimination.g is not None

    def full_matrix(t: float) -> PETSc.Mat:
        with assembler.at(t):
            matrix = assembler.matrix(stiffness, "a")
        matrix.scale(-1.0)
        return matrix

    if "mass" not in given and (len(spaces) > 1 or spaces[0].ufl_element().is_mixed):
        with blocks.temporary(full_matrix(0.0)) as matrix:
            warn_of_pressure(parts, matrix)

    def dynamics(t: float) -> PETSc.Mat:
        matrix = full_matrix(t)
        if elimination is None:
            return matrix
        with blocks.temporary(matrix):
            return space.reduce_matrix(matrix)

    load, load_varies = _loads(space, assembler, [] if source is None else [source], "source")

    def forcing(t: float) -> Array:
        f = load(t).sum(axis=1, keepdims=True)
        if lifted:
            with blocks.temporary(full_matrix(t)) as matrix:
                f += blocks.times(matrix, space.lift)
        return space.reduce(f)

    B, B_varies = _loads(space, assembler, as_list(inputs), "inputs")
    C, C_varies = _loads(space, assembler, as_list(outputs), "outputs")
    return Plant(
        space,
        Term(dynamics, assembler.varies(a)),
        Term(lambda t: space.reduce(B(t)), B_varies),
        Term(lambda t: space.reduce_rows(C(t)), C_varies),
        Term(forcing, load_varies or (lifted and assembler.varies(a))),
    )


def _inner_product(spaces: list[fem.FunctionSpace]) -> ufl.Form:
    """Return the L² inner product."""
    numbers = range(len(spaces)) if len(spaces) > 1 else [None]
    return sum(
        ufl.inner(ufl.TrialFunction(V, part), ufl.TestFunction(V, part)) * ufl.dx(domain=V.mesh)
        for V, part in zip(spaces, numbers, strict=True)
    )


def _loads(
    space: FormSpace, assembler: Assembler, forms: list[Any], name: str
) -> tuple[Callable[[float], Array], bool]:
    """Return a function of time that assembles linear forms, and whether it varies."""
    compiled = [assembler.compile(form, 1, f"{name}[{j}]") for j, form in enumerate(forms)]
    varies = any(assembler.varies(form) for form in forms)

    def at(t: float) -> Array:
        with assembler.at(t):
            return assembler.block(compiled, name)

    first = at(0.0)
    seen = np.abs(space.reduce(first))
    for t in _PROBE_TIMES if varies else ():
        if total(space.comm, seen.any(axis=0)).all():
            break
        try:
            seen += np.abs(space.reduce(at(t)))
        except ValueError:  # not finite at a time that may lie beyond the horizon
            break
    space.warn_of_zeros(seen, name)
    return at if varies else lambda _: first, varies
