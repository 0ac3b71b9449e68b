"""The control problem in the coordinates of a basis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.dense.maps import Equation
from dolfinx_riccati.dense.piecewise import Piecewise, derivative_matrix

Function = Callable[[float], Array]


def scaled_inputs(B: Array, R: Array) -> Array:
    """Return b with b bᵀ = B R⁻¹ Bᵀ, and a last row of zeros for the constant coordinate."""
    b = np.linalg.solve(np.linalg.cholesky(R), B.T).T
    return np.vstack([b, np.zeros((1, b.shape[1]))])


@dataclass(frozen=True)
class Model:
    """x' = A x + B u + f, for z = (x, 1) with k + 1 coordinates.

    The running cost is (C z − r)ᵀ W (C z − r) + zᵀ Q z + uᵀ R u, and the terminal cost is
    |terminalᵀ z|². The least cost from z is zᵀ Y z, so the core Y of the Riccati solution
    carries the feedforward terms in its last row and column. Functions take the plant's time.
    """

    A: Array
    B: Function
    f: Function
    C: Array
    Q: Array
    terminal: Array
    R: Function
    W: Function
    r: Function
    #: Whether any of the functions depends on time, and whether one besides B and R does.
    varies: bool
    linear_part_varies: bool

    @property
    def size(self) -> int:
        """The number k of basis vectors."""
        return len(self.A)

    def equation(self, t: float) -> Equation:
        """Return the Riccati equation with its data frozen at the plant's time t."""
        return self._driven(t, self.r(t)[None], np.zeros((1, 1)))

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
        A = scipy.linalg.block_diag(self.A, generator)
        A[:k, k] = self.f(t)
        error = np.pad(self.C, ((0, 0), (0, extra)))
        error[:, k:] -= coefficients.T
        Q = error.T @ self.W(t) @ error + np.pad(self.Q, (0, extra))
        b = np.pad(scaled_inputs(self.B(t), self.R(t)), ((0, extra), (0, 0)))
        return Equation(A, b, Q, k)
