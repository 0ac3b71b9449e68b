"""The kinds of object that the public functions take and return."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

import scipy.sparse
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_riccati.fem.constraints import Constraint
from dolfinx_riccati.fem.points import Point
from dolfinx_riccati.support.arrays import Array

T = TypeVar("T")

Form: TypeAlias = ufl.Form
Constant: TypeAlias = fem.Constant
Function: TypeAlias = fem.Function
Mesh: TypeAlias = mesh.Mesh
MeshTags: TypeAlias = mesh.MeshTags
DirichletBC: TypeAlias = fem.DirichletBC
FunctionSpace: TypeAlias = fem.FunctionSpace | ufl.MixedFunctionSpace

#: Data, or a function of the plant's time that returns them.
Varying: TypeAlias = T | Callable[[float], T]
#: NumPy and SciPy data are whole on every rank; PETSc's are distributed.
Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | PETSc.Mat
Columns: TypeAlias = Matrix | PETSc.Vec | Sequence[PETSc.Vec]
#: A linear form, or the result of `point`.
Functional: TypeAlias = Form | Point
Functionals: TypeAlias = Functional | Sequence[Functional] | Columns
Bilinear: TypeAlias = Form | Matrix
#: A few numbers, which may be given as an expression of constants and the time.
Signal: TypeAlias = Varying[ArrayLike | ufl.classes.Expr | Sequence[float | ufl.classes.Expr]]
#: A function, or one for each part of a `ufl.MixedFunctionSpace`; for matrices, an array or a Vec.
State: TypeAlias = fem.Function | Sequence[fem.Function] | ArrayLike | PETSc.Vec
#: A state for each input or sensor, or for a system from matrices the array K or L.
Gains: TypeAlias = list[State] | Array
#: A state, an expression, a number for a uniform field, or a function of t that returns one.
Target: TypeAlias = Varying[State | ufl.classes.Expr | Sequence[ufl.classes.Expr]]
#: A feedback law (t, x) ↦ u.
Law: TypeAlias = Callable[[float, State], ArrayLike]
#: (low, high), each one value or one for each input. None or an infinity stands for no limit.
Limits: TypeAlias = Sequence[ArrayLike | Sequence[float | None] | None] | Array
PetscOptions: TypeAlias = Mapping[str, str | float | bool | None]


class MultiPointConstraint(Protocol):
    """A finalized constraint of `dolfinx_mpc`."""

    function_space: fem.FunctionSpace


class EntityMap(Protocol):
    """The map between the cells of two meshes that `mesh.create_submesh` returns."""


Constraints: TypeAlias = (
    Constraint | MultiPointConstraint | Sequence[Constraint | MultiPointConstraint]
)
#: A list of maps or, in DOLFINx 0.9, a dictionary of arrays.
EntityMaps: TypeAlias = Sequence[EntityMap] | Mapping[mesh.Mesh, ArrayLike]
