"""Weights and references that are written in UFL, from constants and the time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

_HARMLESS = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label)


def plain(value: Any, time: fem.Constant | None, name: str) -> Any:
    """Return a weight or a reference as numbers, or as a function of the plant's time.

    An expression follows the constant `time`. Any other constant keeps the value that it has now.
    """
    if checks.is_function(value):
        return lambda t: _at(_data(value(t), time, name), t)
    return _data(value, time, name)


def _data(value: Any, time: fem.Constant | None, name: str) -> Any:
    """Do the same for anything but a Python function."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [_data(item, time, name) for item in value]
        varies = any(map(checks.is_function, items))
        return (lambda t: [_at(item, t) for item in items]) if varies else items
    if not isinstance(value, ufl.classes.Expr):
        return value
    terminals = list(traverse_unique_terminals(value))
    if not all(isinstance(terminal, _HARMLESS) for terminal in terminals):
        hint = " To track a field, use target= with a state_weight." * (name == "reference")
        raise TypeError(
            f"{name} must be numbers, or an expression of constants and the time, but this "
            f"{type(value).__name__} depends on the position.{hint}"
        )
    constants = {c: c.value.copy() for c in terminals if isinstance(c, fem.Constant)}
    evaluate = _evaluator(value, constants, time)
    return evaluate if any(c is time for c in constants) else evaluate(0.0)


def _at(value: Any, t: float) -> Any:
    return value(t) if checks.is_function(value) else value


def _evaluator(
    expression: ufl.classes.Expr, constants: dict[fem.Constant, Array], time: fem.Constant | None
) -> Callable[[float], Array]:
    # A Constant's own way to evaluate itself reads its present value, so literals take its place.
    literals = {
        c: ufl.as_ufl(v.item()) if not v.ndim else ufl.as_tensor(v.tolist())
        for c, v in constants.items()
    }

    def evaluate(t: float) -> Array:
        now = {c: ufl.as_ufl(float(t)) for c in literals if c is time}
        frozen = ufl.replace(ufl.algorithms.expand_derivatives(expression), literals | now)
        entries = [frozen[at] if at else frozen for at in np.ndindex(expression.ufl_shape)]
        return np.reshape([entry(()) for entry in entries], expression.ufl_shape)

    return evaluate
