"""States that are DOLFINx functions."""

import warnings
import weakref
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.constraints import same_numbering
from dolfinx_riccati.fem.evaluation import evaluation_rows
from dolfinx_riccati.fem.forms import Assembler, as_list
from dolfinx_riccati.fem.labels import labels
from dolfinx_riccati.fem.output import FieldWriter
from dolfinx_riccati.fem.points import Point
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import total
from dolfinx_riccati.model.space import Elimination, Rows, Space, State, Writer
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


class FormSpace(Space):
    """A function space with its constraints. It also assembles the forms of a cost."""

    def __init__(self, assembler: Assembler, mass: PETSc.Mat, elimination: Elimination | None):
        super().__init__(mass, elimination)
        self.V, self._assembler = assembler.V, assembler
        self._injections: weakref.WeakKeyDictionary[Space, PETSc.Mat] = weakref.WeakKeyDictionary()
        self._accepted = self.V

    def values(self, x: State, name: str) -> Array:
        """Return this rank's coefficients of a function. Does not communicate."""
        if not isinstance(x, fem.Function):
            raise TypeError(f"{name} must be a fem.Function, not {type(x).__name__}.")
        if x.function_space is not self._accepted and not same_numbering(self.V, x.function_space):
            raise ValueError(f"{name} is on a different function space than the system.")
        self._accepted = x.function_space
        return checks.array(x.x.array[: len(self.lift)], name)

    def state(self, values: Array, like: State = None) -> fem.Function:
        """Return a new function with these owned coefficients."""
        function = fem.Function(self.V)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function

    def gains(self, block: Array) -> list[fem.Function]:
        """Return the functions that represent the gains in the inner product of the mass."""
        return [self.state(column) for column in self.expand(block).T]

    def labels(self) -> Array:
        """Label each coefficient with its point and the number of its scalar field."""
        return labels(self.V)

    def writer(self, path: Path, names: list[str]) -> Writer:
        """Open a ParaView file for fields with these names."""
        return FieldWriter(self.comm, self.V, path, names)

    def at_time(self, t: float) -> AbstractContextManager[None]:
        """Return a context in which forms are assembled at the plant's time t."""
        return self._assembler.at(t)

    def rows(self, value: Any, name: str) -> Rows:
        """Return the functionals given as linear forms and points, or as rows of a matrix."""
        items = as_list(value)
        if not any(isinstance(item, ufl.BaseForm | ufl.classes.Expr | Point) for item in items):
            return super().rows(value, name)
        compiled = [
            self._assembler.compile(item, 1, f"{name}[{j}]") for j, item in enumerate(items)
        ]
        rows = self.reduce_rows(self._assembler.block(compiled, name))
        self.warn_of_zeros(rows.block, name)
        return rows

    def matrix(self, value: Any, name: str) -> PETSc.Mat:
        """Return a constant weight given as a bilinear form or as a matrix."""
        if not isinstance(value, ufl.BaseForm | ufl.classes.Expr):
            return super().matrix(value, name)
        if name == "state_weight" and self._assembler.varies(value):
            raise ValueError(
                "state_weight cannot depend on time. Use outputs with a function as "
                "output_weight instead."
            )
        matrix = self._assembler.matrix(self._assembler.compile(value, 2, name), name)
        if not matrix.norm():
            warn_of_zero(name)
        return matrix

    def warn_of_zeros(self, block: Array, name: str) -> None:
        """Warn of each column that is zero on the free unknowns."""
        for j in np.flatnonzero(total(self.comm, block.any(axis=0)) == 0):
            warn_of_zero(f"{name}[{j}]")

    def transfer(self, block: Array, other: Space) -> Array:
        """Interpolate functions of a space that is nested in this one."""
        if not isinstance(other, FormSpace):
            raise ValueError("One operator comes from forms and the other from matrices.")
        if other.V is self.V:
            return block
        if other not in self._injections:
            self._injections[other] = self._injection(other)
        return blocks.times(self._injections[other], block)

    def _injection(self, other: "FormSpace") -> PETSc.Mat:
        mine, theirs = list(cells.fields(self.V)), list(cells.fields(other.V))
        if len(mine) != len(theirs):
            raise ValueError("The operators' spaces have different numbers of fields.")
        dofs, rows = [], []
        for field, source in zip(mine, theirs, strict=True):
            own, x = cells.nodes(field, "A distance across meshes")
            dofs.append(own)
            complaint = "The operators' meshes are not nested: only one holds the point {}."
            rows.append(evaluation_rows(self.comm, source, x, complaint))
        ordered = scipy.sparse.vstack(rows, "csr")[np.argsort(np.concatenate(dofs))]
        return blocks.sparse(self.comm, ordered, len(other.lift))


def warn_of_zero(name: str) -> None:
    """Warn that a form has no effect."""
    warnings.warn(
        f"{name} assembles to zero on the free unknowns. Check its subdomain tag, and that it "
        "does not act only on a Dirichlet boundary.",
        stacklevel=5,
    )
