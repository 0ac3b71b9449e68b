"""The control problem in the coordinates of a basis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.maps import Equation
from dolfinx_riccati.dense.piecewise import Piecewise, derivative_matrix
from dolfinx_riccati.dense.wide import Matrix, rounded, widened
from dolfinx_riccati.support.arrays import Array

#: A matrix, or a function of the plant's time that returns one.
Data = Any


def at(data: Data, t: float) -> Matrix:
    """Return the value of constant or varying data at the plant's time t."""
    return data(t) if callable(data) else data


def mapped(operation: Callable[[Matrix], Matrix], data: Data) -> Data:
    """Apply an operation to constant data now, or to varying data whenever they are evaluated."""
    return functools.partial(_composed, operation, data) if callable(data) else operation(data)


def _composed(operation: Callable[[Matrix], Matrix], data: Data, t: float) -> Matrix:
    return operation(data(t))


def scaled_inputs(B: Matrix, R: Array) -> Matrix:
    """Return b with b bᵀ = B R⁻¹ Bᵀ, and a last row of zeros for the constant coordinate."""
    return np.pad(np.linalg.solve(np.linalg.cholesky(R), B.T).T, ((0, 1), (0, 0)))


@dataclasses.dataclass(frozen=True)
class Model:
    """x' = A x + B u + f, for z = (x, 1) with k + 1 coordinates.

    The running cost is (C z − r)ᵀ W (C z − r) + zᵀ Q z + uᵀ R u, and the terminal cost is
    |terminalᵀ z|² + zᵀ final z. The least cost from z is zᵀ Y z, so the core Y of the Riccati
    solution carries the feedforward terms in its last row and column.
    """

    A: Data
    B: Data
    #: One column.
    f: Data
    C: Data
    Q: Matrix
    terminal: Matrix
    final: Matrix
    R: Data
    W: Data
    r: Data

    @property
    def size(self) -> int:
        """The number k of basis vectors."""
        return len(self.Q) - 1

    @property
    def linear_part_varies(self) -> bool:
        """Whether anything besides B and R depends on time."""
        return any(map(callable, (self.A, self.f, self.C, self.W, self.r)))

    @property
    def varies(self) -> bool:
        """Whether anything depends on time."""
        return self.linear_part_varies or callable(self.B) or callable(self.R)

    @property
    def start(self) -> Matrix:
        """Y(0), the terminal cost."""
        return self.terminal @ self.terminal.T + self.final

    def in_units(self, units: Array, wide: bool) -> "Model":
        """Return the model for the states x / units, in extended or in double precision."""
        states, both = units[:, None], np.append(units, 1.0)
        changes = {
            "A": lambda A: A * units / states,
            "B": lambda B: B / states,
            "f": lambda f: f / states,
            "C": lambda C: C * both,
            "Q": lambda Q: Q * both * both[:, None],
            "terminal": lambda G: G * both[:, None],
            "final": lambda Q: Q * both * both[:, None],
        }
        before, after = (widened, widened) if wide else (lambda X: X, rounded)
        return dataclasses.replace(
            self,
            **{
                name: mapped(after, mapped(change, mapped(before, getattr(self, name))))
                for name, change in changes.items()
            },
        )

    def balancing_units(self, horizon: float) -> Array:
        """Return powers of two that even out the loop from the inputs through A to the cost."""
        k, (A, b, Q, _) = self.size, self.equation(0.0)
        A, b, Q, start = (rounded(X)[:k] for X in (A, b, Q, self.start))
        loop = np.zeros((k + 1, k + 1))
        loop[:k, :k] = np.abs(A[:, :k]) + np.eye(k) / horizon
        loop[:k, k] = np.linalg.norm(b, axis=1)
        loop[k, :k] = np.sqrt(np.abs(Q.diagonal()) + np.abs(start.diagonal()) / horizon)
        units = scipy.linalg.lapack.dgebal(loop, scale=True)[3]
        return units[:k] / units[k]

    def equation(self, t: float) -> Equation:
        """Return the Riccati equation with its data frozen at the plant's time t."""
        return self._driven(t, at(self.r, t)[None], np.zeros((1, 1)))

    def tracking_equation(self, reference: Piecewise, piece: int) -> Equation:
        """Return the equation on one piece of a reference, whose polynomials become states."""
        length = np.diff(reference.breaks)[piece]
        coefficients = reference.coefficients[piece]
        if not coefficients[1:].any():
            return self._driven(0.0, coefficients[:1], np.zeros((1, 1)))
        return self._driven(0.0, coefficients, derivative_matrix(length))

    def _driven(self, t: float, coefficients: Array, generator: Array) -> Equation:
        """The equation for r = coefficientsᵀ w, where w' = generator · w and w₀ = 1."""
        k, extra = self.size, len(generator) - 1
        A = np.block(
            [
                [at(self.A, t), at(self.f, t), np.zeros((k, extra))],
                [np.zeros((extra + 1, k)), generator],
            ]
        )
        error = np.pad(at(self.C, t), ((0, 0), (0, extra)))
        error = error - np.pad(coefficients.T, ((0, 0), (k, 0)))
        Q = error.T @ at(self.W, t) @ error + np.pad(self.Q, (0, extra))
        b = np.pad(scaled_inputs(at(self.B, t), at(self.R, t)), ((0, extra), (0, 0)))
        return Equation(A, b, Q, k)
