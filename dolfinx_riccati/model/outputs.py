"""Outputs that are about as many as the states, such as z = (x, u) in benchmark collections.

Their cost zᵀ W z is a sparse weight on the whole state. As a block of functionals they would take
n² numbers, and as many basis vectors as there are states.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.model import matrices
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.plant import Plant, feedthrough_of
from dolfinx_riccati.model.weights import CostArguments, make_cost
from dolfinx_riccati.support import checks

# Fewer outputs than this cost little as they are.
_LEAST = 100
# A sparse C has up to so many entries for each output, on average.
_MOST_ENTRIES = 30


class Plants:
    """A system's plant. If its outputs are many, they are kept apart as a sparse C with its D."""

    def __init__(self, bare: Plant, C: Any = None, feedthrough: Any = None) -> None:
        #: The plant without its outputs if they are many, and otherwise the plant.
        self.bare, self._C, self.has_many_outputs = bare, C, C is not None
        self.outputs: int = bare.outputs if C is None else C.shape[0]
        if C is not None:
            self._D = feedthrough_of(bare.space.comm, feedthrough, (self.outputs, bare.inputs))

    @functools.cached_property
    def plant(self) -> Plant:
        """The plant with its outputs as a block, for all that must read them. Collective."""
        return self.bare if self._C is None else matrices.with_outputs(self.bare, self._C, self._D)

    def folded_cost(self, given: CostArguments) -> Cost | None:
        """Return the cost of many outputs on the bare plant, if it is that simple. Collective."""
        if self._C is None:
            return None
        terms = [given.reference, given.state_weight, given.cross_weight]
        terms += [given.target, given.control_target]
        weights = given.control_weight, given.output_weight
        if any(term is not None for term in terms) or any(map(checks.is_function, weights)):
            return None
        with together(self.bare.space.comm):
            R = checks.weight(weights[0], self.bare.inputs, "control_weight", definite=False)
            W = _diagonal(1.0 if weights[1] is None else weights[1], self.outputs)
        if W is None or self._D.varies:
            return None
        C, D = self._C, self._D.latest
        N = C.T @ (W @ D)
        folded = given._replace(
            control_weight=R + D.T @ (W @ D),
            output_weight=None,
            state_weight=C.T @ W @ C,
            cross_weight=N if N.any() else None,
        )
        return replace(make_cost(self.bare, folded), folded=True)


def sparse_outputs(C: Any) -> scipy.sparse.csr_array | None:
    """Return a copy of a sparse C that reads at least half of the states, and otherwise None."""
    if not (scipy.sparse.issparse(C) or isinstance(C, np.ndarray)) or C.ndim != 2:
        return None
    least = max(C.shape[1] / 2, _LEAST)
    if C.shape[0] < least or C.dtype.kind not in "biuf":
        return None
    C = scipy.sparse.csr_array(C, dtype=float, copy=True)
    C.eliminate_zeros()
    read = min(int(np.count_nonzero(np.diff(C.indptr))), len(np.unique(C.indices)))
    fits = read >= least and C.nnz <= _MOST_ENTRIES * C.shape[0] and np.isfinite(C.data).all()
    return C if fits else None


def _diagonal(weight: Any, size: int) -> Any:
    """Return a valid weight as a sparse matrix, if it is diagonal."""
    if scipy.sparse.issparse(weight) and weight.shape == (size, size):
        entries, count = checks.array(weight.diagonal(), "output_weight"), weight.count_nonzero()
    else:
        weight = checks.array(weight, "output_weight")
        entries = weight.diagonal() if weight.shape == (size, size) else weight
        count = np.count_nonzero(weight)
    if entries.shape not in ((), (size,)) or count > np.count_nonzero(entries) or entries.min() < 0:
        return None
    return scipy.sparse.diags(np.broadcast_to(entries, size))
