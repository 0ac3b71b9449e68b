"""Evaluate UFL expressions of constants without compiling them.

The arithmetic is that of the C code from FFCx: overflow gives ±inf, an invalid operation gives NaN,
and the unused branch of a conditional has no effect.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.special
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_riccati.support.arrays import Array

_FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: abs,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: operator.and_,
    classes.OrCondition: operator.or_,
    classes.NotCondition: operator.not_,
    classes.Conditional: lambda condition, true, false: true if condition else false,
}
# These leave a real constant as it is.
_IDENTITIES = (
    classes.Variable,
    classes.Restricted,
    classes.Conj,
    classes.Real,
    classes.CellAvg,
    classes.FacetAvg,
)
_INDEXING = classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor
_WITHOUT_VALUE = classes.MultiIndex, classes.Label
_KNOWN = (fem.Constant, classes.ConstantValue, *_FUNCTIONS, *_IDENTITIES, *_INDEXING)

Component = tuple[int, ...]


def is_constant(expression: classes.Expr) -> bool:
    """Tell whether `Evaluator` takes an expression whose derivatives have been expanded."""
    return all(isinstance(x, _KNOWN + _WITHOUT_VALUE) for x in unique_post_traversal(expression))


def parts_in_time(expression: classes.Expr, time: fem.Constant) -> Iterator[classes.Expr]:
    """Yield the largest parts of such an expression that are made of the time and constants."""
    constant: set[classes.Expr] = set()
    timed = {time}
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        if isinstance(node, _KNOWN + _WITHOUT_VALUE) and constant.issuperset(operands):
            constant.add(node)
            if timed.intersection(operands):
                timed.add(node)
        else:
            yield from timed.intersection(operands)
    if expression in timed:
        yield expression


class Evaluator:
    """The entries of an expression as a function of t, unrolled into scalar operations.

    The expression must pass `is_constant`. Constants other than `time` keep their present values.
    """

    def __init__(self, expression: classes.Expr, time: fem.Constant | None) -> None:
        self._time = time
        # Each scalar has a register, and the first is the time's.
        self._registers: list[Any] = [None]
        self._operations: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._places: dict[tuple[classes.Expr, Component, Component], int] = {}
        for node in unique_post_traversal(expression):
            if not isinstance(node, _WITHOUT_VALUE):
                for component, values in _entries(node):
                    indices = dict(zip(node.ufl_free_indices, values, strict=True))
                    self._places[node, component, values] = self._unroll(node, component, indices)
        self._results = [self._places[expression, *entry] for entry in _entries(expression)]
        #: The numbers of the entries that depend on the time, without repetitions.
        self.varying = [
            self._results.index(place)
            for place in sorted(set(self._results))
            if self._registers[place] is None
        ]

    @np.errstate(all="ignore")
    def __call__(self, t: float) -> Array:
        """Return the entries in a flat array, ordered by component and then by free index."""
        registers = [np.float64(t), *self._registers[1:]]
        for place, function, operands in self._operations:
            registers[place] = function(*[registers[i] for i in operands])
        return np.array([registers[i] for i in self._results], dtype=float)

    def _unroll(self, node: Any, component: Component, indices: dict[int, int]) -> int:
        """Return the register of one entry of a node, given the values of its free indices."""

        def place(operand: Any, component: Component, more: Any = ()) -> int:
            known = indices | {index.count(): value for index, value in more}
            values = tuple(known[i] for i in operand.ufl_free_indices)
            return self._places[operand, component if operand.ufl_shape else (), values]

        if node is self._time:
            return 0
        if isinstance(node, fem.Constant):
            return self._register(np.float64(node.value[component]))
        if isinstance(node, classes.ConstantValue):
            return self._register(np.float64(float(node.evaluate((), {}, component, {}))))
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        if isinstance(node, _IDENTITIES):
            return place(first, component)
        if isinstance(node, classes.ListTensor):
            return place(node.ufl_operands[component[0]], component[1:])
        if isinstance(node, classes.ComponentTensor):
            return place(first, (), zip(last, component, strict=True))
        if isinstance(node, classes.Indexed):
            at = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in last)
            return place(first, tuple(at))
        if isinstance(node, classes.IndexSum):
            terms = [place(first, component, [(last[0], i)]) for i in range(node.dimension())]
            return self._apply(lambda *values: sum(values), terms)
        return self._apply(_FUNCTIONS[type(node)], [place(x, component) for x in node.ufl_operands])

    @np.errstate(all="ignore")
    def _apply(self, function: Callable[..., Any], operands: list[int]) -> int:
        """Return the register of a result, which holds None if it depends on the time."""
        values = [self._registers[i] for i in operands]
        if all(value is not None for value in values):
            return self._register(function(*values))
        self._operations.append((len(self._registers), function, operands))
        return self._register(None)

    def _register(self, value: Any) -> int:
        self._registers.append(value)
        return len(self._registers) - 1


def _entries(node: classes.Expr) -> Iterator[tuple[Component, Component]]:
    """Yield each component with each set of values of the free indices."""
    for component in np.ndindex(node.ufl_shape):
        for values in np.ndindex(node.ufl_index_dimensions):
            yield component, values
