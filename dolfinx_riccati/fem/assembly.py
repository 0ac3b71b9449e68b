"""Plants given as weak forms."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.fem import constraints as constraining
from dolfinx_riccati.fem.clock import Clock
from dolfinx_riccati.fem.forms import Assembler, as_list, l2_product, spaces_of, split
from dolfinx_riccati.fem.parts import Parts
from dolfinx_riccati.fem.pressure import warn_of_pressure
from dolfinx_riccati.fem.space import FormSpace, warn_of_zero
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import private, total
from dolfinx_riccati.model import penalties
from dolfinx_riccati.model.elimination import ConstraintElimination, Full
from dolfinx_riccati.model.plant import Plant, feedthrough_of
from dolfinx_riccati.model.terms import Term, derived
from dolfinx_riccati.support.arrays import Array, Mask

# A form that depends on time is called zero only if it is zero at all of these times.
_PROBE_TIMES = (1.3e-4, 0.013, 0.37, 0.83, 7.9, 130.0, 8.3e4)


class FormArguments(NamedTuple):
    """The arguments of `System.from_forms`."""

    a: Any
    inputs: Any
    outputs: Any
    mass: Any
    bcs: Any
    constraints: Any
    time: Any
    source: Any
    feedthrough: Any
    update: Any
    entity_maps: Any


class _Boundary(NamedTuple):
    """The own coefficients with Dirichlet conditions, their values, and those for each input."""

    fixed: Mask
    values: Term[Array]
    shapes: Array

    def with_rows(self, walls: penalties.DirichletRows, A: PETSc.Mat, full: Full) -> "_Boundary":
        """Return the same with the conditions that penalties stand for. Collective."""

        def completed(values: Array, load: Array) -> Array:
            return values + walls.values(load + blocks.times(A, values))

        values = derived(lambda t: completed(self.values(t), full.f(t)), self.values, full.f)
        return _Boundary(self.fixed | walls.fixed, values, completed(self.shapes, full.B.latest))


def from_forms(given: FormArguments, kind: type[FormSpace] = FormSpace) -> Plant:
    """Check and assemble the forms of a plant, and eliminate its constraints. Collective."""
    assembler, inputs = _assembler(given), as_list(given.inputs)
    clock, comm = assembler.clock, assembler.comm
    stiffness, A_varies = assembler.compile(given.a, 2, "a"), clock.moves(given.a)
    form = l2_product(assembler.parts.spaces) if given.mass is None else given.mass
    compiled_mass, mass_varies = assembler.compile(form, 2, "mass"), clock.moves(form)

    def mass(t: float) -> PETSc.Mat:
        with clock.at(t):
            return assembler.matrix(compiled_mass, "mass")

    def full_matrix(t: float) -> PETSc.Mat:
        with clock.at(t):
            matrix = assembler.matrix(stiffness, "a")
        matrix.scale(-1.0)
        return matrix

    M, boundary, A = mass(0.0), _boundary(assembler, given, inputs), full_matrix(0.0)
    spaces, ties = assembler.parts.spaces, as_list(given.constraints)
    if given.mass is None and (spaces[1:] or spaces[0].ufl_element().is_mixed):
        warn_of_pressure(assembler.parts, A)
    on_boundary = [isinstance(item, fem.DirichletBC) for item in inputs]
    if any(item is None for item in (*inputs, *as_list(given.outputs))):
        raise TypeError("Each input and output must be a linear form or a point, not None.")
    forms = [None if walled else item for item, walled in zip(inputs, on_boundary, strict=True)]
    B = assembler.term(forms, "inputs")
    sources = assembler.term([given.source], "source")
    C = assembler.term(as_list(given.outputs), "outputs")
    D = feedthrough_of(comm, given.feedthrough, (C.latest.shape[1], len(inputs)))
    full = Full(full_matrix, A_varies, B, C, D, sources, mass if mass_varies else None)

    def space_with(boundary: _Boundary) -> FormSpace:
        elimination = constraining.eliminate(assembler.parts, boundary.fixed, ties)
        return kind(assembler, M, elimination, boundary.values, boundary.shapes)

    walls = None
    if not ties and penalties.may_have_penalties(A, M):
        walls = penalties.walls(A, M, full, boundary.fixed)
    space = space_with(boundary if walls is None else boundary.with_rows(walls, A, full))
    plant = ConstraintElimination(space, full, A).plant()
    if walls is not None:
        space.boundary_values = walls.values
        plant = replace(
            plant, with_penalties=lambda: ConstraintElimination(space_with(boundary), full).plant()
        )
    if given.source is not None:
        source = plant.f.map(rounded) if space.massless else sources.map(space.reduce)
        _warn_of_zeros(source, "source", space, np.zeros(1))
    _warn_of_zeros(plant.B, "inputs", space, np.zeros(len(inputs)))
    _warn_of_zeros(plant.C, "outputs", space, np.abs(plant.D(0.0)).sum(axis=1))
    if given.update is not None and not clock.has_dependents:
        raise ValueError("update(0) sets no coefficient of the forms or of the Dirichlet values.")
    return plant


def _assembler(given: FormArguments) -> Assembler:
    forms = {"a": given.a} | ({} if given.mass is None else {"mass": given.mass})
    for name, form in forms.items():
        split(form, 2, name)
    spaces = spaces_of(*forms.values())
    comm = private(spaces[0].mesh.comm)
    return Assembler(Parts(comm, spaces), Clock(comm, given.time, given.update), given.entity_maps)


def _boundary(assembler: Assembler, given: FormArguments, inputs: list[Any]) -> _Boundary:
    parts, clock, bcs = assembler.parts, assembler.clock, as_list(given.bcs)
    fixed = constraining.dirichlet(parts, bcs)[0]
    shapes = np.zeros((parts.owned, len(inputs)))
    for i, item in enumerate(inputs):
        if isinstance(item, fem.DirichletBC):
            own, shapes[:, i] = constraining.dirichlet(parts, [item], f"inputs[{i}]")
            fixed |= own
            if clock.moves(item):
                raise ValueError(
                    f"The value of inputs[{i}] is the shape of a boundary input, and cannot depend "
                    "on time. Put known values into bcs."
                )

    def walls(t: float) -> Array:
        with clock.at(t):
            return constraining.dirichlet(parts, bcs)[1][:, None]

    return _Boundary(fixed, Term(walls, any([clock.moves(bc) for bc in bcs])), shapes)


def _warn_of_zeros(term: Term[Array], name: str, space: FormSpace, effect: Array) -> None:
    """Warn of each column that is always zero on the unknowns, and has no other effect."""
    times = (0.0, *_PROBE_TIMES) if term.varies else (0.0,)
    for t in times:
        try:
            effect = effect + total(space.comm, term(t).any(axis=0))
        except Exception:  # t may lie beyond the horizon; if not, the solve meets the same error
            return
        if effect.all():
            return
    if term.varies and all(map(space.clock.switches_off, times)):  # a pulse may lie in between
        return
    for j in np.flatnonzero(effect == 0):
        warn_of_zero(f"{name}[{j}]")
