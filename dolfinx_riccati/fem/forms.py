"""Check, compile and assemble a user's forms."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import compute_form_data
from ufl.algorithms.check_arities import ArityMismatch

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.constraints import belongs_to, same_numbering
from dolfinx_riccati.fem.points import Point
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.support import checks, compat
from dolfinx_riccati.support.arrays import Array

_KINDS = {1: "a linear form", 2: "a bilinear form"}
_LINEARISE = "The plant must be linear; linearise a nonlinear residual with ufl.derivative."


def space_of(form: Any, arity: int, name: str) -> fem.FunctionSpace:
    """Return the space of a form's first argument, after checking the form's arity."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be {_KINDS[arity]} in UFL, with a measure such as dx and not compiled "
            f"by fem.form, but it is a {type(form).__name__}."
        )
    found = len(form.arguments())
    if found != arity:
        hint = f" {_LINEARISE}" if arity == 2 and form.coefficients() else ""
        kind = _KINDS.get(found, "a functional without test function")
        raise ValueError(f"{name} must be {_KINDS[arity]} (arity {arity}), but it is {kind}.{hint}")
    try:  # The form compiler would fail on rank 0 alone, with an error that is no Exception.
        compute_form_data(form)
    except (ArityMismatch, ValueError) as error:
        if not compat.is_arity_error(error):
            raise
        raise ValueError(
            f"{name} is nonlinear in its trial or test function, or mixes terms of different "
            f"arity. {_LINEARISE} Pass a source term as source=."
        ) from None
    return form.arguments()[0].ufl_function_space()


class Assembler:
    """Assembles forms on one space, at times that it sets in the user's constant."""

    def __init__(self, comm: MPI.Intracomm, V: fem.FunctionSpace, time: Any) -> None:
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError("time must be a scalar fem.Constant.")
        self.comm, self.V, self.time = comm, V, time

    @contextlib.contextmanager
    def at(self, t: float) -> Iterator[None]:
        """Set the time, and give the constant its old value back afterwards."""
        if self.time is None:
            yield
            return
        old = self.time.value.copy()
        self.time.value = t
        try:
            yield
        finally:
            self.time.value = old

    def varies(self, form: Any) -> bool:
        """Tell whether a form depends on the time."""
        return isinstance(form, ufl.Form) and any(c is self.time for c in form.constants())

    def compile(self, form: Any, arity: int, name: str) -> Any:
        """Return a compiled form, a point, or None for a linear form that is zero. Collective."""
        with together(self.comm):
            if arity == 1 and isinstance(form, Point):
                spaces = [self.V if belongs_to(self.V, form.V) else form.V]
            elif arity == 1 and _is_zero(form):
                return None
            else:
                space_of(form, arity, name)
                spaces = [argument.ufl_function_space() for argument in form.arguments()]
            if not all(same_numbering(self.V, space) for space in spaces):
                raise ValueError(
                    f"{name} is on a different function space than the test function of a. All "
                    "forms, and both their arguments, must be on the same space."
                )
        return form if isinstance(form, Point) else fem.form(form)

    def matrix(self, compiled: Any, name: str) -> PETSc.Mat:
        """Assemble a bilinear form on the library's communicator. Collective."""
        with blocks.temporary(dolfinx.fem.petsc.assemble_matrix(compiled)) as matrix:
            matrix.assemble()
            rows = blocks.local_rows(matrix)
        with together(self.comm):
            checks.array(rows.data, name)
        return blocks.square(self.comm, rows)

    def block(self, compiled: list[Any], name: str) -> Array:
        """Assemble linear forms and points as the columns of a block. Collective."""
        block = np.zeros((cells.owned_dofs(self.V), len(compiled)), order="F")
        for j, form in enumerate(compiled):
            if isinstance(form, Point):
                block[:, j] = form.load
            elif form is not None:
                vector = fem.assemble_vector(form)
                vector.scatter_reverse(la.InsertMode.add)
                block[:, j] = vector.array[: len(block)]
        with together(self.comm):
            for j, column in enumerate(block.T):
                checks.array(column, f"{name}[{j}]")
        return block


def _is_zero(form: Any) -> bool:
    """UFL simplifies `0 * v * dx` to a form that has lost its argument."""
    if isinstance(form, ufl.Form):
        return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def as_list(forms: Any) -> list[Any]:
    """Accept one form where a list of them is expected."""
    return list(forms) if isinstance(forms, list | tuple) else [forms]
