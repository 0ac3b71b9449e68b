"""Dirichlet, periodic and general multi-point constraints as one map x = K x̂ + g."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riccati.fem import cells
from dolfinx_riccati.fem.evaluation import coordinates
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.model.space import Elimination
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, Indices

# Each pass doubles the length of the chains that are resolved.
_MAX_PASSES = 6


@dataclass(frozen=True)
class Constraint:
    """x[slaves] = rows · x, for owned, local `slaves` and global columns."""

    V: fem.FunctionSpace
    slaves: Indices
    rows: scipy.sparse.csr_array


def belongs_to(V: fem.FunctionSpace, part: Any) -> bool:
    """Tell whether a space is V or one of its subspaces."""
    return bool(V._cpp_object.contains(getattr(part, "_cpp_object", part)))


def same_numbering(V: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Tell whether two spaces number this rank's coefficients alike. Ghosts may differ."""
    return other is V or (
        other.mesh is V.mesh
        and other.ufl_element() == V.ufl_element()
        and not len(other.component())
        and np.array_equal(other.dofmap.list, V.dofmap.list)
    )


def eliminate(
    comm: MPI.Intracomm, V: fem.FunctionSpace, bcs: Sequence[Any], constraints: Any
) -> Elimination | None:
    """Solve the constraints for the coefficients that they tie or fix, if any. Collective."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    with together(comm):
        checked = [_checked(V, item) for item in given if item is not None]
        fixed, g = _dirichlet(V, bcs)
    if not checked and not bcs:
        return None
    layout = blocks.offsets(comm, len(fixed))
    start, shape = layout[comm.rank], (len(fixed), layout[-1])
    tied, relations = _merge(checked, shape, start)
    own = np.flatnonzero(~tied | fixed)
    identity = scipy.sparse.csr_array((np.ones(len(own)), (own, own + start)), shape=shape)
    rows = identity + blocks.scale_rows(relations, 1.0 * ~fixed)
    free = np.flatnonzero(~fixed & ~tied)
    with blocks.temporary(_resolve(comm, V, rows, tied & ~fixed)) as T:
        K, lift = _columns(comm, T, free), blocks.times(T, g[:, None])
    # A Dirichlet condition overrides a tie, which then holds only if the partner is fixed too.
    with blocks.temporary(blocks.sparse(comm, relations)) as ties:
        state = blocks.times(K, np.random.default_rng(0).uniform(1, 2, (K.getLocalSize()[1], 1)))
        loose = np.abs(blocks.times(ties, state))[:, 0] > 1e-8
    _refuse(
        comm, V, loose & fixed, "A Dirichlet condition fixes the node at {} but not its partner."
    )
    return Elimination(K, free, lift if largest(comm, lift) else None)


def _columns(comm: MPI.Intracomm, T: PETSc.Mat, rows: Indices) -> PETSc.Mat:
    """Return the columns of T that belong to the given owned rows."""
    layout, count = blocks.offsets(comm, len(rows)), T.getLocalSize()[0]
    if not layout[-1]:
        raise ValueError("The constraints fix every degree of freedom; no unknowns are left.")
    where = rows, np.arange(layout[comm.rank], layout[comm.rank + 1])
    ones = scipy.sparse.csr_array((np.ones(len(rows)), where), shape=(count, layout[-1]))
    with blocks.temporary(blocks.sparse(comm, ones, len(rows))) as selection:
        return blocks.detached(T.matMult(selection))


def _checked(V: fem.FunctionSpace, item: Any) -> Constraint:
    if not isinstance(item, Constraint):
        if not all(hasattr(type(item), name) for name in ("slaves", "masters", "coefficients")):
            raise TypeError(
                "constraints must come from periodic() or be a dolfinx_mpc.MultiPointConstraint, "
                f"not {type(item).__name__}."
            )
        item = _from_mpc(item)
    if not (belongs_to(V, item.V) or same_numbering(V, item.V)):
        raise ValueError("A constraint is on a different function space than the form a.")
    return item


def _from_mpc(mpc: Any) -> Constraint:
    if not getattr(mpc, "finalized", True):
        raise ValueError("The MultiPointConstraint is not finalized; call its finalize() first.")
    V = mpc.function_space  # its ghosts include the masters on other ranks
    coefficients, starts = mpc.coefficients()
    slaves = np.asarray(mpc.slaves[: mpc.num_local_slaves], dtype=np.int64)
    shape = len(starts) - 1, V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    entries = checks.array(coefficients, "constraints"), cells.global_dofs(V, mpc.masters.array)
    return Constraint(V, slaves, scipy.sparse.csr_array((*entries, starts), shape=shape)[slaves])


def _dirichlet(V: fem.FunctionSpace, bcs: Sequence[Any]) -> tuple[Any, Array]:
    """Return which owned coefficients are fixed, and their values."""
    fixed, values = np.zeros(cells.owned_dofs(V), dtype=bool), fem.Function(V).x.array
    for i, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs[{i}] must come from fem.dirichletbc, not be {type(bc).__name__}.")
        if not belongs_to(V, bc.function_space):
            raise ValueError(f"bcs[{i}] is on a different function space than the form a.")
        dofs, owned = bc.dof_indices()
        fixed[dofs[:owned]] = True
        bc.set(values)
    return fixed, checks.array(values[: len(fixed)].copy(), "A Dirichlet value")


def _merge(
    constraints: list[Constraint], shape: tuple[int, int], start: int
) -> tuple[Any, scipy.sparse.csr_array]:
    """Return which coefficients are tied, and their rows. The first constraint on a node holds."""
    tied, relations = np.zeros(shape[0], dtype=bool), scipy.sparse.csr_array(shape)
    for constraint in constraints:
        rows = constraint.rows.tocoo()
        slave = constraint.slaves[rows.row]
        # A node that a map leaves in place, as on an axis of rotation, is not constrained.
        itself = slave[(rows.col == slave + start) & (np.abs(rows.data - 1) < 1e-12)]
        new = np.zeros_like(tied)
        new[constraint.slaves] = True
        new[itself] = False
        keep = (new & ~tied)[slave] & (rows.data != 0)
        relations += scipy.sparse.csr_array(
            (rows.data[keep], (slave[keep], rows.col[keep])), shape=shape
        )
        tied |= new
    return tied, relations


def _resolve(comm: MPI.Intracomm, V: fem.FunctionSpace, rows: Any, tied: Any) -> PETSc.Mat:
    """Substitute x = T x into itself until no tied coefficient depends on another."""
    T = blocks.sparse(comm, rows)
    marks = tied[:, None] * np.random.default_rng(comm.rank).uniform(1, 2, (len(tied), 1))
    for _ in range(_MAX_PASSES):
        chained = blocks.times(T, marks)[:, 0] != 0
        if not largest(comm, chained):
            break
        with blocks.temporary(T):
            T = blocks.detached(T.matMult(T))
    _refuse(comm, V, chained, "The constraints on the node at {} depend on each other in a circle.")
    return T


def _refuse(comm: MPI.Intracomm, V: fem.FunctionSpace, offending: Any, message: str) -> None:
    with together(comm):
        for field in cells.fields(V) if offending.any() else ():
            dofs, x = cells.nodes(field, "A constraint")
            if offending[dofs].any():
                raise ValueError(message.format(coordinates(V.mesh, x[offending[dofs]][0])))
