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
from dolfinx_riccati.fem.parts import Parts
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.model.space import Elimination
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, Indices

# Each pass doubles the length of the chains that are resolved.
_MAX_PASSES = 6
# The weights of a tie add up to about 1. One below _NO_WEIGHT is left over from locating
# the partner, and one within _WHOLE_WEIGHT of 1 is the whole.
_NO_WEIGHT, _WHOLE_WEIGHT = 1e-8, 1e-12


@dataclass(frozen=True)
class Constraint:
    """x[slaves] = rows · x, for owned, local `slaves` and global columns."""

    V: fem.FunctionSpace
    slaves: Indices
    rows: scipy.sparse.csr_array

    def __repr__(self) -> str:
        return f"<Constraint that ties {len(self.slaves)} of this rank's coefficients to others>"


def eliminate(parts: Parts, fixed: Any, constraints: Sequence[Any]) -> Elimination | None:
    """Solve the constraints for the coefficients that they tie or fix, if any. Collective."""
    comm = parts.comm
    with together(comm):
        ties = [checked(parts, item) for item in constraints if item is not None]
    if not ties and not largest(comm, fixed):
        return None
    start, shape = parts.layout[comm.rank], (parts.owned, parts.layout[-1])
    tied, relations = _merge(ties, shape, start)
    own = np.flatnonzero(~tied | fixed)
    identity = scipy.sparse.csr_array((np.ones(len(own)), (own, own + start)), shape=shape)
    rows = identity + blocks.scale_rows(relations, 1.0 * ~fixed)
    free = np.flatnonzero(~fixed & ~tied)
    T = _resolve(parts, rows, tied & ~fixed)
    K = _columns(comm, T, free)
    # A Dirichlet condition overrides a tie, which then holds only if the partner is fixed too.
    with blocks.temporary(blocks.sparse(comm, relations)) as matrix:
        free_state = blocks.times(K, _generic(K.getLocalSize()[1], comm))
        loose = np.abs(blocks.times(matrix, free_state))[:, 0] > _NO_WEIGHT
    _refuse(parts, loose & fixed, "A Dirichlet condition fixes the node at {} but not its partner.")
    return Elimination(K, free, T)


def _generic(count: int, comm: MPI.Intracomm) -> Array:
    """Return a column of seeded numbers near 1, in which the weights of a tie do not cancel."""
    return np.random.default_rng(comm.rank).uniform(1, 2, (count, 1))


def _columns(comm: MPI.Intracomm, T: PETSc.Mat, rows: Indices) -> PETSc.Mat:
    """Return the columns of T that belong to the given owned rows."""
    layout, count = blocks.offsets(comm, len(rows)), T.getLocalSize()[0]
    if not layout[-1]:
        raise ValueError("The constraints fix every degree of freedom; no unknowns are left.")
    where = rows, np.arange(layout[comm.rank], layout[comm.rank + 1])
    ones = scipy.sparse.csr_array((np.ones(len(rows)), where), shape=(count, layout[-1]))
    with blocks.temporary(blocks.sparse(comm, ones, len(rows))) as selection:
        return blocks.detached(T.matMult(selection))


def checked(parts: Parts, item: Any) -> Constraint:
    """Return a constraint in the joint numbering of the parts."""
    if not isinstance(item, Constraint):
        if not all(hasattr(type(item), name) for name in ("slaves", "masters", "coefficients")):
            raise TypeError(
                "constraints must come from periodic() or be a dolfinx_mpc.MultiPointConstraint, "
                f"not {type(item).__name__}."
            )
        item = _from_mpc(item)
    if (part := parts.holding(item.V)) is None:
        raise ValueError("A constraint is on a different function space than the form a.")
    slaves = item.slaves + parts.slices[part].start
    return Constraint(item.V, slaves, parts.columns(part, item.rows))


def _from_mpc(mpc: Any) -> Constraint:
    if not getattr(mpc, "finalized", True):
        raise ValueError("The MultiPointConstraint is not finalized; call its finalize() first.")
    V = mpc.function_space  # its ghosts include the masters on other ranks
    coefficients, starts = mpc.coefficients()
    slaves = np.asarray(mpc.slaves[: mpc.num_local_slaves], dtype=np.int64)
    shape = len(starts) - 1, V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    entries = checks.array(coefficients, "constraints"), cells.global_dofs(V, mpc.masters.array)
    return Constraint(V, slaves, scipy.sparse.csr_array((*entries, starts), shape=shape)[slaves])


def dirichlet(parts: Parts, bcs: Sequence[Any], name: str | None = None) -> tuple[Any, Array]:
    """Return which own coefficients are fixed, and their values. Collective."""
    fixed, values = np.zeros(parts.owned, dtype=bool), np.zeros(parts.owned)
    local = [fem.Function(V).x.array for V in parts.spaces] if bcs else []
    with together(parts.comm):
        for i, bc in enumerate(bcs):
            label = name or f"bcs[{i}]"
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(
                    f"{label} must come from fem.dirichletbc, not be {type(bc).__name__}."
                )
            if (part := parts.holding(bc.function_space)) is None:
                raise ValueError(f"{label} is on a different function space than the form a.")
            # The count of owned dofs that comes with these holds only if they were sorted.
            dofs, own = bc.dof_indices()[0], parts.slices[part]
            dofs = dofs[dofs < own.stop - own.start]
            bc.set(local[part])
            fixed[own][dofs], values[own][dofs] = True, local[part][dofs]
        return fixed, checks.array(values, "A Dirichlet value")


def _merge(
    constraints: list[Constraint], shape: tuple[int, int], start: int
) -> tuple[Any, scipy.sparse.csr_array]:
    """Return which coefficients are tied, and their rows. The first constraint on a node holds."""
    tied, relations = np.zeros(shape[0], dtype=bool), scipy.sparse.csr_array(shape)
    for constraint in constraints:
        rows = constraint.rows.tocoo()
        slave = constraint.slaves[rows.row]
        # A node that a map leaves in place, as on an axis of rotation, is not constrained.
        itself = slave[(rows.col == slave + start) & (np.abs(rows.data - 1) < _WHOLE_WEIGHT)]
        new = np.zeros_like(tied)
        new[constraint.slaves] = True
        new[itself] = False
        keep = (new & ~tied)[slave] & (rows.data != 0)
        entries = rows.data[keep], (slave[keep], rows.col[keep])
        relations += scipy.sparse.csr_array(entries, shape=shape)
        tied |= new
    return tied, relations


def _resolve(parts: Parts, rows: Any, tied: Any) -> PETSc.Mat:
    """Substitute x = T x into itself until no tied coefficient depends on another."""
    comm = parts.comm
    T, marks = blocks.sparse(comm, rows), tied[:, None] * _generic(len(tied), comm)
    for _ in range(_MAX_PASSES):
        chained = blocks.times(T, marks)[:, 0] != 0
        if not largest(comm, chained):
            break
        with blocks.temporary(T):
            T = blocks.detached(T.matMult(T))
    _refuse(parts, chained, "The constraints on the node at {} depend on each other in a circle.")
    return T


def _refuse(parts: Parts, offending: Any, message: str) -> None:
    with together(parts.comm):
        for V, own in zip(parts.spaces, parts.slices, strict=True):
            for field in cells.fields(V) if offending[own].any() else ():
                dofs, x = cells.nodes(field, "A constraint")
                if (marked := offending[own][dofs]).any():
                    raise ValueError(message.format(coordinates(V.mesh, x[marked][0])))
