"""Notice a pressure that the default mass would give a time derivative."""

import warnings
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riccati.fem.parts import Parts
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest

# A gradient is the transposed divergence to within this, also with a stabilisation.
_RECIPROCAL = 0.5


def warn_of_pressure(parts: Parts, A: PETSc.Mat) -> None:
    """Warn if a scalar field acts on a viscous vector field as a multiplier does. Collective."""
    fields, comm = list(_fields(parts)), parts.comm
    for velocity in (own for own, shape in fields if shape):
        for pressure in (own for own, shape in fields if not shape):
            noise = blocks.noise(A) * pressure
            force = blocks.times(A, noise) * velocity
            constraint = blocks.transpose_times(A, noise) * velocity
            gap = min(largest(comm, force - constraint), largest(comm, force + constraint))
            viscous = largest(comm, blocks.diagonal(A) * velocity)
            if viscous and gap < _RECIPROCAL * largest(comm, force):
                warnings.warn(
                    "The form a couples a velocity to a pressure, and the default mass gives that "
                    "pressure a time derivative, which is not an incompressible flow. Pass mass=; "
                    "for such a flow it holds the velocity alone.",
                    stacklevel=4,
                )
                return


def _fields(parts: Parts) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """Yield a column that marks the own coefficients of each field, and the field's shape."""
    for V, own in zip(parts.spaces, parts.slices, strict=True):
        for field in _leaves(V):
            marked, dofs = np.zeros((parts.owned, 1)), field.dofmap.list.ravel()
            if field is V:
                marked[own] = 1.0
            else:
                marked[own][dofs[dofs < own.stop - own.start]] = 1.0
            yield marked, field.value_shape


def _leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            yield from _leaves(V.sub(i))
    else:
        yield V
