"""The function spaces of a state: one, or the parts of a `ufl.MixedFunctionSpace`."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_riccati.fem import cells
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.support.arrays import Indices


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


class Parts:
    """Spaces whose coefficients are numbered jointly: rank by rank, and part by part within."""

    def __init__(self, comm: MPI.Intracomm, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.comm, self.spaces = comm, list(spaces)
        counts = [cells.owned_dofs(V) for V in spaces]
        #: The number of this rank's coefficients, and where each part's stand among them.
        self.owned, ends = sum(counts), np.cumsum(counts)
        self.slices = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        self._layouts = np.array([blocks.offsets(comm, count) for count in counts])
        self.layout = self._layouts.sum(axis=0)

    def holding(self, space: Any) -> int | None:
        """Return the number of the part that a space or subspace lies in, if any."""
        found = [i for i, V in enumerate(self.spaces) if belongs_to(V, space)]
        if not found and isinstance(space, fem.FunctionSpace):
            found = [i for i, V in enumerate(self.spaces) if same_numbering(V, space)]
        return found[0] if len(found) == 1 else None

    def joint(self, part: int, numbers: Indices) -> Indices:
        """Return the joint numbers of a part's coefficients, from its own global ones."""
        rank = np.searchsorted(self._layouts[part], numbers, "right") - 1
        earlier, others = self._layouts[:part], self._layouts[part + 1 :]
        return numbers + earlier[:, rank + 1].sum(axis=0) + others[:, rank].sum(axis=0)

    def columns(self, part: int, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Return rows whose columns are a part's global coefficients, with joint columns."""
        if len(self.spaces) == 1:
            return rows
        entries = rows.data, self.joint(part, rows.indices), rows.indptr
        return scipy.sparse.csr_array(entries, (rows.shape[0], self.layout[-1]))
