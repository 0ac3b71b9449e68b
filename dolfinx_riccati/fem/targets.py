"""Turn expressions into the coefficients of a state."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riccati.fem.parts import same_numbering
from dolfinx_riccati.support import compat


def interpolator(V: fem.FunctionSpace, value: Any, name: str) -> Callable[[], fem.Function]:
    """Return a function that interpolates an expression, with its coefficients as they are."""
    if isinstance(value, fem.Function) and same_numbering(V, value.function_space):
        return lambda: value
    expression, shape = ufl.as_ufl(value), ufl.TestFunction(V).ufl_shape
    if ufl.algorithms.extract_arguments(expression):
        raise TypeError(f"{name} must not hold a test or trial function.")
    if not ufl.domain.extract_domains(expression):  # the compiler needs a mesh
        expression = fem.Constant(V.mesh, 1.0) * expression
    if expression.ufl_shape not in (shape, ()):
        raise ValueError(f"{name} has shape {expression.ufl_shape}; it must have shape {shape}.")
    entries = iter(
        [expression[at] if expression.ufl_shape else expression for at in np.ndindex(shape)]
    )
    result = fem.Function(V)
    jobs = list(_jobs(result, entries))

    def interpolate() -> fem.Function:
        for field, compiled in jobs:
            field.interpolate(compiled)
        return result

    return interpolate


def _jobs(field: fem.Function, entries: Iterator[Any]) -> Iterator[tuple[fem.Function, Any]]:
    """Yield each part of a mixed function with its share of an expression's entries, compiled."""
    V = field.function_space
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            yield from _jobs(field.sub(i), entries)
        return
    own = np.empty(math.prod(field.ufl_shape), dtype=object)
    for i in range(len(own)):
        own[i] = next(entries)
    share = ufl.as_tensor(own.reshape(field.ufl_shape).tolist())
    if not ufl.domain.extract_domains(share):
        share = fem.Constant(V.mesh, np.zeros(field.ufl_shape)) + share
    yield field, fem.Expression(share, compat.interpolation_points(V), comm=V.mesh.comm)
