"""Extended precision: double-double matrices, which carry about 95 bits.

Sums and scalings use error-free transformations (Dekker, 1971). A product cuts its factors into
slices so short that BLAS multiplies them without rounding (Ozaki, Ogita, Oishi and Rump, 2012),
and costs about ten ordinary ones.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dolfinx_riccati.support.arrays import EPS, Array

#: The relative rounding error of a product.
EXTENDED_EPS = 2.0**-94
# Each round of preconditioning takes a factor 1/ε off the condition number.
_MAX_ROUNDS = 3
# Closer than this to the identity, a matrix can be inverted in double precision.
_NEAR_IDENTITY = EXTENDED_EPS / EPS
_REARRANGEMENTS = (np.block, np.hstack, np.vstack, np.column_stack, np.pad, np.zeros_like)

Slice = TypeVar("Slice")


class DoubleDouble:
    """high + low, where `high` is the nearest array in double precision.

    It mixes with arrays under the arithmetic operators, and passes through `np.linalg.solve` and
    the NumPy functions that only rearrange entries, so one formula serves both precisions.
    """

    __array_ufunc__ = None  # makes `array @ self` call `__rmatmul__`

    def __init__(self, high: Array, low: Array) -> None:
        self.high, self.low = high, low

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of both parts."""
        return self.high.shape

    @property
    def T(self) -> "DoubleDouble":
        """The transpose."""
        return DoubleDouble(self.high.T, self.low.T)

    def swapaxes(self, first: int, second: int) -> "DoubleDouble":
        """Return the array with two axes exchanged."""
        return DoubleDouble(self.high.swapaxes(first, second), self.low.swapaxes(first, second))

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, index: Any) -> "DoubleDouble":
        return DoubleDouble(self.high[index], self.low[index])

    def __neg__(self) -> "DoubleDouble":
        return DoubleDouble(-self.high, -self.low)

    def __add__(self, other: Any) -> "DoubleDouble":
        other = to_extended(other)
        high, error = _sum(self.high, other.high)
        return DoubleDouble(*_sum(high, error + (self.low + other.low)))

    def __sub__(self, other: Any) -> "DoubleDouble":
        return self + -other

    def __rsub__(self, other: Any) -> "DoubleDouble":
        return -self + other

    def __mul__(self, other: Any) -> "DoubleDouble":
        other = to_extended(other)
        high, error = _product(self.high, other.high)
        return DoubleDouble(*_sum(high, error + (self.high * other.low + self.low * other.high)))

    def __truediv__(self, other: float | Array) -> "DoubleDouble":
        quotient = self.high / other
        return DoubleDouble(*_sum(quotient, (self - to_extended(quotient) * other).high / other))

    def __matmul__(self, other: Any) -> "DoubleDouble":
        return _times(self, to_extended(other))

    def __rmatmul__(self, other: Any) -> "DoubleDouble":
        return _times(to_extended(other), self)

    __radd__, __rmul__ = __add__, __mul__

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("This NumPy function does not keep extended precision; call `rounded`.")

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function is np.linalg.solve:
            return _solve(*map(to_extended, arguments))
        if function not in _REARRANGEMENTS:
            return NotImplemented
        data, *rest = arguments
        high, low = (function(_part(data, name), *rest, **options) for name in ("high", "low"))
        return DoubleDouble(high, low)


#: An array in either precision, and a variable for functions that keep the precision.
Matrix: TypeAlias = Array | DoubleDouble
Same = TypeVar("Same", bound=Matrix)


def to_extended(X: Matrix | float) -> DoubleDouble:
    """Return a number or an array as a `DoubleDouble` one."""
    if isinstance(X, DoubleDouble):
        return X
    return DoubleDouble(np.asarray(X, float), np.zeros(np.shape(X)))


def rounded(X: Matrix) -> Array:
    """Return the nearest array in double precision."""
    return X.high if isinstance(X, DoubleDouble) else X


def _part(data: Any, name: str) -> Any:
    if isinstance(data, list):
        return [_part(item, name) for item in data]
    return getattr(to_extended(data), name)


def _sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b and its rounding error."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _product(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a b, entry by entry, and its rounding error."""
    product, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def _halves(a: Array) -> tuple[Array, Array]:
    shifted = (2.0**27 + 1) * a
    upper = shifted - (shifted - a)
    return upper, a - upper


def slice_bits(terms: int) -> int:
    """Return the length of slices whose products add up exactly in a sum of `terms` terms."""
    return (52 - max(terms, 1).bit_length()) // 2


def slices(values: Array, bound: Array, bits: int) -> list[Array]:
    """Cut values of magnitude up to `bound` into two slices of `bits` bits, and the rest."""
    parts, exponent = [], np.frexp(bound)[1]
    for depth in bits, 2 * bits:
        shift = np.ldexp(1.5, exponent - depth + 52)  # adding it rounds the later bits away
        parts.append((values + shift) - shift)
        values = values - parts[-1]
    return [*parts, values]


def sliced_product(
    multiply: Callable[[Slice, Array], Array], left: Sequence[Slice], right: Sequence[Array]
) -> DoubleDouble:
    """Return the product of two sliced factors. Only terms of two slices' depth are rounded."""
    (A1, A2, A3), (B1, B2, B3) = left, right
    high, error = _sum(multiply(A1, B1), multiply(A1, B2) + multiply(A2, B1))
    rest = multiply(A1, B3) + multiply(A2, B2 + B3) + multiply(A3, B1 + B2 + B3)
    return DoubleDouble(*_sum(high, error + rest))


def _largest(X: Array, axis: int) -> Array:
    return np.abs(X).max(axis=axis, keepdims=True, initial=0.0)


def _times(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    # Powers of two that even out the columns of A and the rows of B take the units out.
    exponent = (np.frexp(_largest(B.high, 1).T)[1] - np.frexp(_largest(A.high, 0))[1]) // 2
    even, bits, factors = np.ldexp(1.0, exponent), slice_bits(len(B)), []
    for X, scale, axis in (A, even, 1), (B, 1 / even.T, 0):
        high = X.high * scale
        factors.append(slices(high, _largest(high, axis), bits))
        factors[-1][2] += X.low * scale
    return sliced_product(np.matmul, *factors)


def _solve(matrix: DoubleDouble, rhs: DoubleDouble) -> DoubleDouble:
    """Refine once if the matrix is singular in double precision: its rough inverse loses digits."""
    solution, singular = _preconditioned(matrix, rhs)
    return solution + _preconditioned(matrix, rhs - matrix @ solution)[0] if singular else solution


def _preconditioned(matrix: DoubleDouble, rhs: DoubleDouble) -> tuple[DoubleDouble, bool]:
    """Multiply by inverses in double precision until the matrix is nearly the identity.

    Returns the solution, and whether one of those inverses had no correct digit.
    """
    identity, singular = np.eye(len(matrix)), False
    for done in range(_MAX_ROUNDS):
        distance = np.abs((matrix - identity).high).max(initial=0.0)
        if not distance > _NEAR_IDENTITY:
            break
        singular |= bool(done and distance > 1)
        inverse = to_extended(_rough_inverse(matrix.high))
        matrix, rhs = inverse @ matrix, inverse @ rhs
    offset = (matrix - identity).high
    return rhs - np.linalg.solve(matrix.high, offset @ rhs.high), singular


def _rough_inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # rounding has made it singular, and other rounding undoes that
        noise = np.random.default_rng(0).standard_normal(matrix.shape)
        return np.linalg.inv(matrix * (1 + 4 * EPS * noise))
