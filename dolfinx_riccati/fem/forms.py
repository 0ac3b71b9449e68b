"""Check, compile and assemble a user's forms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la, mesh
from petsc4py import PETSc
from ufl.algorithms import compute_form_data, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.formsplitter import FormSplitter

from dolfinx_riccati.fem.clock import Clock
from dolfinx_riccati.fem.parts import Parts, same_numbering
from dolfinx_riccati.fem.points import Point
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support import checks, compat
from dolfinx_riccati.support.arrays import Array

#: Compiled forms or points, under the numbers of the parts that their arguments lie in.
Compiled = dict[tuple[int, ...], Any]

_KINDS = {1: "a linear form", 2: "a bilinear form"}
_LINEARISE = "The plant must be linear; linearise a nonlinear residual with ufl.derivative."


def split(form: Any, arity: int, name: str) -> dict[tuple[int, ...], ufl.Form]:
    """Check a form's arity, and return its blocks under the numbers of their parts."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be {_KINDS[arity]} in UFL, with a measure such as dx and not compiled "
            f"by fem.form, but it is a {type(form).__name__}."
        )
    found = len({argument.number() for argument in form.arguments()})
    if found != arity:
        hint = f" {_LINEARISE}" if arity == 2 and form.coefficients() else ""
        kind = _KINDS.get(found, "a functional without test function")
        raise ValueError(f"{name} must be {_KINDS[arity]} (arity {arity}), but it is {kind}.{hint}")
    pieces = {(0,) * arity: form}
    if all(argument.part() is not None for argument in form.arguments()):
        parts = [
            sorted(a.part() for a in form.arguments() if a.number() == i) for i in range(arity)
        ]
        expanded = expand_derivatives(form)
        pieces = {at: FormSplitter().split(expanded, *at) for at in itertools.product(*parts)}
        pieces = {at: piece for at, piece in pieces.items() if not piece.empty()}
    if not all(_has_arity(piece, arity) for piece in pieces.values()):
        raise ValueError(
            f"{name} is nonlinear in its trial or test function, or mixes terms of different "
            f"arity. {_LINEARISE} Pass a source term as source=."
        )
    return pieces


def _has_arity(form: ufl.Form, arity: int) -> bool:
    """The form compiler would fail on rank 0 alone, with an error that is no Exception."""
    try:
        compute_form_data(form)
    except (ArityMismatch, ValueError) as error:
        if not compat.is_arity_error(error):
            raise
        return False
    return len(form.arguments()) == arity


def spaces_of(*forms: Any) -> list[fem.FunctionSpace]:
    """Return the function spaces of the test functions of some forms, part by part."""
    tests = [a for form in forms[::-1] for a in form.arguments() if a.number() == 0]
    spaces = {test.part() or 0: test.ufl_function_space() for test in tests}
    if missing := sorted(set(range(len(spaces))) - set(spaces)):
        raise ValueError(f"Part {missing[0]} of the MixedFunctionSpace has no equation.")
    if any(V.mesh.geometry.x.dtype != np.float64 for V in spaces.values()):
        raise ValueError("The mesh must have coordinates in double precision.")
    return [spaces[i] for i in range(len(spaces))]


class Assembler:
    """Assembles forms on a state's spaces, with their coefficients as they are."""

    def __init__(self, parts: Parts, clock: Clock, entity_maps: Any) -> None:
        if entity_maps is not None and not compat.are_entity_maps(entity_maps, mesh):
            raise TypeError("entity_maps must be a list of maps, or a dictionary in DOLFINx 0.9.")
        self.comm, self.parts, self.clock = parts.comm, parts, clock
        self._options = {} if entity_maps is None else {"entity_maps": entity_maps}

    def compile(self, form: Any, arity: int, name: str) -> Compiled:
        """Return the compiled blocks of a form, or a point. A zero form has none. Collective."""
        if isinstance(form, Point) and any([self.clock.moves(c) for c in form.constants]):
            raise ValueError(f"{name} is a point, whose place and weight cannot follow the time.")
        self.clock.notice(form)
        with together(self.comm):
            if arity == 1 and isinstance(form, Point):
                if (part := self.parts.holding(form.V)) is None:
                    raise _foreign(name)
                return {(part,): form}
            pieces = {} if arity == 1 and is_zero(form) else split(form, arity, name)
            for at, piece in pieces.items():
                for part, argument in zip(at, piece.arguments(), strict=True):
                    self._require_part(part, argument, name)
                if not self._options and _joins_meshes(piece):
                    raise ValueError(
                        f"{name} has terms on several meshes. Pass entity_maps=, as to fem.form."
                    )
        return {at: fem.form(piece, **self._options) for at, piece in pieces.items()}

    def _require_part(self, part: int, argument: ufl.Argument, name: str) -> None:
        spaces, space = self.parts.spaces, argument.ufl_function_space()
        numbered = argument.part() is not None or len(spaces) == 1
        if not (numbered and part < len(spaces) and same_numbering(spaces[part], space)):
            raise _foreign(name)

    def matrix(self, compiled: Compiled, name: str) -> PETSc.Mat:
        """Assemble a bilinear form on the library's communicator. Collective."""
        parts = self.parts
        stripes: dict[int, scipy.sparse.csr_array] = {}
        for (i, j), form in compiled.items():
            with blocks.temporary(dolfinx.fem.petsc.assemble_matrix(form)) as matrix:
                matrix.assemble()
                piece = parts.columns(j, blocks.local_rows(matrix))
            stripes[i] = stripes[i] + piece if i in stripes else piece
        for i, own in enumerate(parts.slices):
            stripes.setdefault(i, scipy.sparse.csr_array((own.stop - own.start, parts.layout[-1])))
        rows = scipy.sparse.vstack([stripes[i] for i in sorted(stripes)], "csr")
        with together(self.comm):
            checks.array(rows.data, name)
        return blocks.square(self.comm, scipy.sparse.csr_array(rows))

    def term(self, forms: Sequence[Any], name: str) -> Term[Array]:
        """Return the block of linear forms at any time. None gives a column of zeros."""
        compiled = [
            {} if form is None else self.compile(form, 1, f"{name}[{j}]")
            for j, form in enumerate(forms)
        ]

        def at(t: float) -> Array:
            with self.clock.at(t):
                return self.block(compiled, name)

        return Term(at, any([self.clock.moves(form) for form in forms]))

    def block(self, compiled: list[Compiled], name: str) -> Array:
        """Assemble linear forms and points as the columns of a block. Collective."""
        block = np.zeros((self.parts.owned, len(compiled)), order="F")
        for column, pieces in zip(block.T, compiled, strict=True):
            for (part,), form in pieces.items():
                own = column[self.parts.slices[part]]
                if isinstance(form, Point):
                    own[:] = form.load
                else:
                    vector = fem.assemble_vector(form)
                    vector.scatter_reverse(la.InsertMode.add)
                    own[:] = vector.array[: len(own)]
        with together(self.comm):
            for j, column in enumerate(block.T):
                checks.array(column, f"{name}[{j}]")
        return block


def _foreign(name: str) -> ValueError:
    return ValueError(
        f"{name} is on a different function space than the test function of a. All forms, and "
        "both their arguments, must be on the same space."
    )


def _joins_meshes(form: ufl.Form) -> bool:
    spaces = [item.ufl_function_space() for item in (*form.arguments(), *form.coefficients())]
    return len({*form.ufl_domains(), *(space.ufl_domain() for space in spaces)}) > 1


def is_zero(form: Any) -> bool:
    """UFL simplifies `0 * v * dx` to a form that has lost its argument."""
    if isinstance(form, ufl.Form):
        return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def is_form(item: Any) -> bool:
    """Tell a form, a point or a mistaken expression from numbers."""
    return isinstance(item, ufl.BaseForm | ufl.classes.Expr | Point)


def l2_product(spaces: list[fem.FunctionSpace]) -> ufl.Form:
    """Return the L² inner product."""
    numbers = range(len(spaces)) if len(spaces) > 1 else [None]
    return sum(
        ufl.inner(ufl.TrialFunction(V, part), ufl.TestFunction(V, part)) * ufl.dx(domain=V.mesh)
        for V, part in zip(spaces, numbers, strict=True)
    )


def as_list(forms: Any) -> list[Any]:
    """Accept one form, or None, where a list of them is expected."""
    if forms is None:
        return []
    return list(forms) if isinstance(forms, list | tuple | Iterator) else [forms]
