"""States (q, q') of a second-order system, in each of the forms that a user may give them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.points import Point
from dolfinx_riccati.fem.space import FormSpace
from dolfinx_riccati.linalg import blocks, distribute
from dolfinx_riccati.model.space import State
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, Indices


def placed(form: ufl.Form, spaces: list[fem.FunctionSpace], *parts: int) -> ufl.Form:
    """Return a form with its test function, and then its trial function, moved to these parts."""
    moved = {
        old: ufl.Argument(spaces[parts[old.number()]], old.number(), parts[old.number()])
        for old in form.arguments()
    }
    return ufl.replace(expand_derivatives(form), moved)


class PairSpace(FormSpace):
    """The two parts q and q'. A user's arrays, vectors and matrices have all of q first."""

    has_definite_mass = True  # `energy_shift` has made it so

    @property
    def _half(self) -> Indices:
        """Where each rank's coefficients of q start."""
        return self.layout // 2

    @property
    def _n(self) -> int:
        return int(self.layout[-1]) // 2

    def values(self, x: State, name: str) -> Array:
        """Return this rank's coefficients of a pair, of a mixed function or of a stacked array."""
        if self._is_mixed(x):
            return checks.array(self._mixed_values(x), name)
        if isinstance(x, np.ndarray):
            start, end = self._half[self.comm.rank : self.comm.rank + 2]
            return checks.vector(x, 2 * self._n, name).reshape(2, -1)[:, start:end].ravel()
        if not isinstance(x, list | tuple) or len(x) != 2:
            raise TypeError(
                f"{name} must be a state (q, q'): a pair of functions, a function on the mixed "
                "element of the two, or a stacked array or Vec."
            )
        return super().values(x, name)

    def _is_mixed(self, x: Any) -> bool:
        if not isinstance(x, fem.Function):
            return False
        V, W = self.parts.spaces[0], x.function_space
        element = W.ufl_element()
        halves = element.is_mixed and list(element.sub_elements) == [V.ufl_element()] * 2
        return bool(halves and W.mesh is V.mesh and not len(W.component()))

    def _mixed_values(self, x: fem.Function) -> Array:
        """Both spaces list the coefficients of a cell alike, and give them to the same rank."""
        values = np.empty((2, self.owned // 2))
        for i, half in enumerate(values):
            fields = cells.fields(self.parts.spaces[0]), cells.fields(x.function_space.sub(i))
            for mine, theirs in zip(*fields, strict=True):
                own = mine.dofmap.list < len(half)
                half[mine.dofmap.list[own]] = x.x.array[theirs.dofmap.list[own]]
        return values.ravel()

    def _is_one(self, x: Any) -> bool:
        several = isinstance(x, list | tuple) and any(map(self._is_mixed, x))
        return not several and super()._is_one(x)

    def _interpolator(self, value: Any, name: str) -> Callable[[float], Array] | None:
        return None if self._is_mixed(value) else super()._interpolator(value, name)

    def column(self, x: State, name: str) -> Array:
        """Return a state's checked coefficients as a block."""
        return self._stacked(x, name) if isinstance(x, PETSc.Vec) else super().column(x, name)

    def pair(self, dual: Array, x: State, name: str) -> Array:
        """Return dualᵀ x."""
        if isinstance(x, PETSc.Vec):
            return blocks.inner(self.comm, dual, self._stacked(x, name))[:, 0]
        return super().pair(dual, x, name)

    def gather(self, block: Array) -> Array:
        """Return all rows of a block on every rank, those of q first."""
        upper, lower = np.split(block, 2)
        return np.concatenate([super().gather(upper), super().gather(lower)])

    def loads(self, value: Any, name: str) -> Term[Array]:
        """Return the block of further forces."""
        return super().loads(self._as_force(value), name)

    def intensity(self, value: Any, name: str) -> Term[PETSc.Mat]:
        """Return the intensity of a random force."""
        return super().intensity(self._as_force(value), name)

    def _as_force(self, value: Any) -> Any:
        """Let forms and points on the space of q act on the equation of q', as forces do."""
        spaces = self.parts.spaces

        def moved(item: Any) -> Any:
            if isinstance(item, Point) and self.parts.holding(item.V) == 0:
                return replace(item, V=spaces[1])
            if isinstance(item, ufl.Form) and (held := self._unnumbered(item)):
                return placed(item, spaces, *[1] * len(held))
            return item

        return [moved(item) for item in value] if isinstance(value, list | tuple) else moved(value)

    def _rows(self, value: Any, name: str) -> Array:
        return self._stacked(value, name, transposed=True)

    def _columns(self, value: Any, name: str) -> Array:
        return self._stacked(value, name)

    def _square(self, value: Any, name: str) -> PETSc.Mat:
        with blocks.temporary(super()._square(value, name)) as stacked:
            rows = blocks.local_rows(stacked)
        entries = rows.data, self._joint(rows.indices), rows.indptr
        halves = self._halves(scipy.sparse.csr_array(entries, rows.shape))
        return blocks.square(self.comm, scipy.sparse.csr_array(scipy.sparse.vstack(halves, "csr")))

    def _numbered(self, form: Any) -> Any:
        """Let a form on the space of q alone, or on that of q', act on that part."""
        held = self._unnumbered(form) if isinstance(form, ufl.Form) else []
        return placed(form, self.parts.spaces, *held) if held else form

    def _unnumbered(self, form: ufl.Form) -> list[int]:
        """Return the parts that hold a form's arguments, unless these name their parts."""
        if any(argument.part() is not None for argument in form.arguments()):
            return []
        held = [self.parts.holding(a.ufl_function_space()) for a in form.arguments()]
        return [] if None in held else [part for part in held if part is not None]

    def _stacked(self, value: Any, name: str, *, transposed: bool = False) -> Array:
        block = distribute.columns(self.comm, value, self.layout, name, transposed=transposed)
        return np.vstack(self._halves(block))

    def _halves(self, rows: Any) -> list[Any]:
        """Send distributed rows of stacked data to the owners of their coefficients."""
        cut = np.clip(self._n - self.layout[self.comm.rank], 0, self.owned)
        return [blocks.redistribute(self.comm, x, self._half) for x in (rows[:cut], rows[cut:])]

    def _joint(self, stacked: Indices) -> Indices:
        """Return the joint numbers of coefficients, from their places in stacked data."""
        numbers = stacked.astype(np.int64) % self._n
        q, v = (self.parts.joint(part, numbers) for part in (0, 1))
        return np.where(stacked < self._n, q, v)
