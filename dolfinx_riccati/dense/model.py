"""The control problem in the coordinates of a basis."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense import piecewise
from dolfinx_riccati.dense.extended import DoubleDouble, Matrix, rounded, to_extended
from dolfinx_riccati.dense.interpolation import Interpolant
from dolfinx_riccati.dense.maps import Equation, signed
from dolfinx_riccati.support.arrays import Array, symmetric

# Data that vary are balanced by their largest values at so many times.
_BALANCED_TIMES = 8
#: A matrix, or a function of the plant's time that returns one.
Data: TypeAlias = Matrix | Interpolant | Callable[[float], Matrix]


def at(data: Data, t: float) -> Matrix:
    """Return the value of constant or varying data at the plant's time t."""
    return data(t) if callable(data) else data


def rounded_at(data: Data, t: float) -> Array:
    """Return the same in double precision."""
    return rounded(at(data, t))


def mapped(operation: Callable[[Matrix], Matrix], data: Data) -> Data:
    """Apply a linear operation to data now, or to a function whenever that is evaluated."""
    if isinstance(data, Interpolant) and isinstance(first := operation(data.first), np.ndarray):
        changes = np.array([operation(X) for X in data.changes])
        return Interpolant(data.interpolation, first, changes)
    return (lambda t: operation(data(t))) if callable(data) else operation(data)


def inverse_root(R: Matrix) -> Matrix:
    """Return X with X Xᵀ = R⁻¹."""
    X = np.linalg.inv(np.linalg.cholesky(rounded(R))).T
    if isinstance(R, DoubleDouble):  # one Newton step doubles the digits
        return X - X @ (0.5 * (X.T @ R @ X - np.eye(len(X))))
    return X


def signed_root(R: Matrix, signature: Array | None) -> Matrix:
    """Return X with X · diag(signature) · Xᵀ = R⁻¹. The positive signs come first."""
    if signature is None:
        return inverse_root(R)
    m, one = int(np.sum(signature > 0)), np.eye(len(R))
    if not rounded(R)[:m, m:].any():
        return inverse_root(signed(R, signature))
    apart = one - one[:, :m] @ np.linalg.solve(R[:m, :m], R[:m, m:]) @ one[m:]
    same = np.equal.outer(signature, signature)
    return apart @ inverse_root(apart.T @ R @ apart * (same * signature))


def _square(*blocks: Matrix) -> Matrix:
    """Join four blocks, row by row, in a fraction of the time that `np.block` takes."""
    return np.vstack([np.hstack(list(blocks[:2])), np.hstack(list(blocks[2:]))])


class Known(NamedTuple):
    """The data that do not multiply two unknowns, each with one column for each known signal."""

    f: Matrix
    #: The outputs' offset less the reference.
    error: Matrix
    linear: Matrix
    input_linear: Matrix
    constant: Matrix


@dataclasses.dataclass(frozen=True)
class Model:
    """x' = A x + B u + f, with k coordinates and the output y = C x + D u + offset.

    The running cost is (y − r)ᵀ W (y − r) + uᵀ (R + S) u + xᵀ Q x + 2 xᵀ (N u + linear)
    + 2 uᵀ input_linear + constant. With z = (x, 1), the terminal cost is |terminalᵀ z|²
    + zᵀ final z. The least cost from z is zᵀ Y z, so the core Y of the Riccati solution carries the
    feedforward terms in its last row and column. Vectors other than r are columns.
    """

    A: Data
    B: Data
    f: Data
    C: Data
    D: Data
    offset: Data
    r: Data
    W: Data
    R: Data
    S: Data
    Q: Data
    N: Data
    linear: Data
    input_linear: Data
    constant: Data
    terminal: Matrix
    final: Matrix
    #: Whether the cost has products of u with anything but u.
    crossed: bool
    #: The sign of each input's weight, or None if all are positive.
    signature: Array | None = None

    @property
    def size(self) -> int:
        """The number k of basis vectors."""
        return len(self.final) - 1

    @property
    def linear_part_varies(self) -> bool:
        """Whether the Riccati equation without its quadratic term depends on time."""
        known = self.f, self.offset, self.r, self.linear, self.input_linear, self.constant
        inputs = (self.B, self.D, self.R, self.N, self.S) if self.crossed else ()
        return any(map(callable, (self.A, self.C, self.W, self.Q, *known, *inputs)))

    @property
    def varies(self) -> bool:
        """Whether anything depends on time."""
        return self.linear_part_varies or callable(self.B) or callable(self.R)

    @property
    def start(self) -> Matrix:
        """Y(0), the terminal cost."""
        return self.terminal @ self.terminal.T + self.final

    def in_units(self, units: Array, extended: bool) -> "Model":
        """Return the model for the states x / units, in extended or in double precision."""
        states, both = units[:, None], np.append(units, 1.0)
        changes: dict[str, Callable[[Matrix], Matrix]] = {
            "A": lambda A: A * units / states,
            "C": lambda C: C * units,
            "Q": lambda Q: Q * units * states,
            "terminal": lambda G: G * both[:, None],
            "final": lambda Q: Q * both * both[:, None],
            **dict.fromkeys(("B", "f"), lambda load: load / states),
            **dict.fromkeys(("N", "linear"), lambda functional: functional * states),
            **dict.fromkeys(("D", "offset", "input_linear", "constant"), lambda X: X),
        }
        before, after = (to_extended, to_extended) if extended else (lambda X: X, rounded)

        def changed(change: Callable[[Matrix], Matrix], data: Data) -> Data:
            return mapped(lambda X: after(change(before(X))), data)

        fields: dict[str, Any] = {
            name: changed(change, getattr(self, name)) for name, change in changes.items()
        }
        return dataclasses.replace(self, **fields)

    def balancing_units(self, horizon: float) -> Array:
        """Return the powers of two by which LAPACK balances the matrix [[A, B], [√Q, 0]]."""
        k, times = self.size, np.linspace(0, horizon, _BALANCED_TIMES) if self.varies else [0.0]
        parts = zip(*(self.equation(float(t))[:3] for t in times), strict=True)
        A, b, Q = (np.max([np.abs(rounded(X)[:k]) for X in part], axis=0) for part in parts)
        start = rounded(self.start)[:k]
        loop = np.zeros((k + 1, k + 1))
        loop[:k, :k] = np.abs(A[:, :k]) + np.eye(k) / horizon
        loop[:k, k] = np.linalg.norm(b, axis=1)
        loop[k, :k] = np.sqrt(np.abs(Q.diagonal()) + np.abs(start.diagonal()) / horizon)
        units = scipy.linalg.lapack.dgebal(loop, scale=True)[3]
        return units[:k] / units[k]

    def input_weight(self, t: float) -> Matrix:
        """Return R + S + Dᵀ W D, the whole weight on u."""
        D = at(self.D, t)
        return D.T @ at(self.W, t) @ D + at(self.R, t) + at(self.S, t)

    def law(self, Y: Matrix, t: float) -> Matrix:
        """Return F with u = −Fᵀ z, for the core Y at the plant's time t."""
        YB = Y[:, :-1] @ at(self.B, t)
        if self.crossed:
            YB = YB + self._cross(t, self._known(t))
        return np.linalg.solve(self.input_weight(t), YB.T).T

    def direct(self, t: float) -> Matrix:
        """Return the part of the law's last row that follows the known data without delay."""
        return np.linalg.solve(self.input_weight(t), self._cross(t, self._known(t))[-1:].T).T

    def equation(self, t: float) -> Equation:
        """Return the Riccati equation with its data frozen at the plant's time t."""
        return self._driven(t, self._known(t), np.zeros((1, 1)))

    def tracking_equation(self, start: float, end: float) -> Equation:
        """Return the equation where the known data are polynomials, which become states."""
        samples = [self._known(t) for t in piecewise.inner_nodes(start, end)]
        values = [np.hstack(list(part)) for part in zip(*samples, strict=True)]
        changes = [X - X[:, :1] for X in values]
        if not any(rounded(change).any() for change in changes):
            return self._driven(0.0, samples[0], np.zeros((1, 1)))
        firsts = (np.pad(X, ((0, 0), (0, piecewise.DEGREE))) for X in samples[0])
        pairs = zip(firsts, changes, strict=True)
        known = Known(*(first + change @ piecewise.FROM_INNER_NODES.T for first, change in pairs))
        return self._driven(0.0, known, piecewise.derivative_matrix(end - start))

    def signal_equation(self, times: list[float], generator: Array) -> Equation:
        """Return the equation whose further states w weigh the known data at some times.

        The data are those at the first time, plus wⱼ times their change until time j.
        """
        samples = [self._known(t) for t in times]
        parts = (
            np.hstack([first, *(X - first for X in rest)])
            for first, *rest in zip(*samples, strict=True)
        )
        padding = (0, 0), (0, len(generator) - len(times))
        return self._driven(0.0, Known(*(np.pad(X, padding) for X in parts)), generator)

    def _known(self, t: float) -> Known:
        error = at(self.offset, t) - at(self.r, t)[:, None]
        rest = (at(X, t) for X in (self.linear, self.input_linear, self.constant))
        return Known(at(self.f, t), error, *rest)

    def _cross(self, t: float, known: Known) -> Matrix:
        """Return the matrix of all products of (x, w) with u."""
        errors = np.hstack([at(self.C, t), known.error])
        own = np.vstack([at(self.N, t), known.input_linear.T])
        return errors.T @ (at(self.W, t) @ at(self.D, t)) + own

    def _driven(self, t: float, known: Known, generator: Array) -> Equation:
        """The equation for z = (x, w), where the known signals obey w' = generator · w and w₀ = 1.

        With u = ũ − R⁻¹ Nᵀ z, for the whole R and N, the products of z and u leave the cost.
        """
        k, signals = self.size, len(generator)
        A = _square(at(self.A, t), known.f, np.zeros((signals, k)), generator)
        errors = np.hstack([at(self.C, t), known.error])
        constant = symmetric(np.eye(signals, 1) @ known.constant)
        Q = errors.T @ at(self.W, t) @ errors
        Q = Q + _square(at(self.Q, t), known.linear, known.linear.T, constant)
        root = signed_root(self.input_weight(t), self.signature)
        b = np.vstack([at(self.B, t) @ root, np.zeros((signals, len(root)))])
        if self.crossed:
            cross = self._cross(t, known) @ root
            N = signed(cross, self.signature)
            A, Q = A - b @ N.T, Q - cross @ N.T
        return Equation(A, b, Q, k, self.signature)
