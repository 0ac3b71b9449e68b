"""Balanced truncation of a stationary compensator.

With Ã = A − B K and C̃ = C − D K, the compensator is M x̂' = Ã x̂ + M L (y − C̃ x̂), u = −K x̂. It is
projected on the leading singular vectors of Zᵀ M Z̃, for two factors Z and Z̃. Those of P and of
the covariance give LQG balancing (Jonckheere and Silverman, 1983). The Gramians of the coprime
factors [K; C̃] (sM − Ã)⁻¹ M L serve where these have full rank, or miss a part of the compensator,
such as sensors of its own.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, on_root
from dolfinx_riccati.loop.modes import TOLERANCE, factorised
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.equation import LyapunovEquation
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.subspace import driver
from dolfinx_riccati.subspace.interface import Factored, Settings
from dolfinx_riccati.subspace.poles import rounded_pole
from dolfinx_riccati.support.arrays import EPS, Array, square_root

# Characteristic values below this fraction of the largest are rounding.
_RESOLVED = 1e3 * EPS
# A model is compared with the plant at so many poles.
_CHECKED_POLES = 3


class Parts(NamedTuple):
    """A compensator: the plant up to its sensors, the gain Kᵀ as loads, and L as states."""

    sensed: Plant
    K: Array
    L: Array

    @property
    def C_closed(self) -> Array:
        """C̃, as loads."""
        return self.sensed.C(0.0) - self.K @ self.sensed.D(0.0).T

    def regulated(self, base: Dynamics) -> Dynamics:
        """Return the operations of Ã, from those of A."""
        return base.updated(self.sensed.B.latest, self.K)


class Balanced(NamedTuple):
    """The characteristic values, and Ã, B, L, K, C̃ and D in the coordinates of those."""

    values: Array
    A: Array
    B: Array
    L: Array
    K: Array
    C: Array
    D: Array

    def truncated(self, order: int) -> tuple[Array, Array, Array]:
        """Return A, B and C of the compensator with so many states."""
        L = self.L[:order]
        return self.A[:order, :order] - L @ self.C[:, :order], L.copy(), -self.K[:, :order]

    def orders(self, R: Array, N: Array, rtol: float) -> list[int]:
        """Return the orders from the least one that meets a tolerance, given the two weights."""
        most = len(self.values)
        least = max(int(np.sum(self.values > rtol * self.values[0])), 1)
        # The last states are as inexact as the factors, and can make Ã unstable.
        size = next((n for n in range(most, least, -1) if _stable(self.A[:n, :n])), least)
        first = next((r for r in range(least, size) if self._excess(r, size, R, N) <= rtol), size)
        return list(range(first, most + 1))

    def _excess(self, order: int, size: int, R: Array, N: Array) -> float:
        """Return the mean of δᵀ R δ over that of uᵀ R u, on the model with `size` states.

        δ = u + K x̂ is what the truncation adds to the optimal control, and δᵀ R δ is what it adds
        to the cost. The innovation e drives x̂' = Ã x̂ + B δ + L e and y = C̃ x̂ + D δ + e.
        """
        (A, B, C), K = self.truncated(order), self.K[:, :size]
        delta, u = np.hstack([K, C]), np.hstack([0 * K, C])
        plant = np.hstack([self.A[:size, :size], np.zeros((size, order))])
        loop = np.vstack([plant, np.hstack([B @ self.C[:, :size], A])])
        loop += np.vstack([self.B[:size], B @ self.D]) @ delta
        if not _stable(loop):
            return math.inf
        drive = np.vstack([self.L[:size], B])
        X = scipy.linalg.solve_continuous_lyapunov(loop, -drive @ N @ drive.T)
        return float(np.trace(R @ delta @ X @ delta.T) / (np.trace(R @ u @ X @ u.T) or 1.0))


def _stable(A: Array) -> bool:
    return bool(np.linalg.eigvals(A).real.max() < 0)


def balanced(parts: Parts, observability: Array, controllability: Array) -> Balanced:
    """Balance the factors Z and Z̃, which are blocks of states. Collective."""
    comm, M = parts.sensed.space.comm, parts.sensed.space.M
    product = blocks.inner(comm, observability, blocks.times(M, controllability))
    U, values, Vt = on_root(comm, lambda: np.linalg.svd(product, full_matrices=False))
    keep = values > _RESOLVED * values.max(initial=0.0)
    left = blocks.mix(observability, U[:, keep] / np.sqrt(values[keep]))
    right = blocks.mix(controllability, Vt[keep].T / np.sqrt(values[keep]))
    rates = parts.regulated(parts.sensed.A(0.0)).extended_times(right).high
    return Balanced(
        values[keep],
        blocks.inner(comm, left, rates),
        blocks.inner(comm, left, parts.sensed.B.latest),
        blocks.inner(comm, left, blocks.times(M, parts.L)),
        blocks.inner(comm, parts.K, right),
        blocks.inner(comm, parts.C_closed, right),
        parts.sensed.D.latest,
    )


def model_error(parts: Parts, model: Balanced, R: Array, N: Array) -> float:
    """Return how far a whole model misses the coprime factors, at a few real poles. Collective."""
    comm, rates = parts.sensed.space.comm, np.abs(np.linalg.eigvals(model.A))
    if not len(rates) or not rates.min():
        return math.inf
    loads, full, small = blocks.times(parts.sensed.space.M, parts.L), [], []
    poles = comm.bcast(np.geomspace(rates.min(), np.median(rates), _CHECKED_POLES).tolist())
    if len(usual := sorted(set(map(rounded_pole, poles)))) == len(poles):
        poles = usual  # the two solves may have left their factorisations
    for pole in poles:
        with blocks.temporary(parts.regulated(factorised(parts.sensed).structured())) as loop:
            pole, response = loop.solve(pole, loads, TOLERANCE)
        full.append(blocks.inner(comm, np.hstack([parts.K, parts.C_closed]), response))
        states = np.linalg.solve(pole * np.eye(len(rates)) - model.A, model.L)
        small.append(np.vstack([model.K, model.C]) @ states)
    root = np.linalg.cholesky(N)
    units = scipy.linalg.block_diag(np.linalg.cholesky(R).T, np.linalg.inv(root))
    sizes, gaps = (
        np.array([np.abs(part).max() for part in np.split(units @ X @ root, [len(R)], axis=1)])
        for X in (np.array(full), np.subtract(full, small))
    )
    # The factor of the readings is the identity plus its part here.
    return largest(comm, gaps / np.maximum(sizes, [np.finfo(float).tiny, 1.0]))


def factor(P: Factored) -> Array:
    """Return Z with Z Zᵀ = P. Collective."""
    return P.basis.combine(on_root(P.basis.comm, lambda: square_root(P.core[:-1, :-1])))


def coprime_factors(parts: Parts, R: Array, N: Array, settings: Settings) -> tuple[Array, Array]:
    """Return factors of the Gramians, for the weight R on u and the intensity N. Collective.

    The innovation has the intensity N. It is measured in N⁻¹ and u in R, and then each of the
    two is scaled to the same variance, so that no unit matters.
    """
    comm, M = parts.sensed.space.comm, parts.sensed.space.M
    root = np.linalg.cholesky(N)
    controllability = _gramian(parts, blocks.times(M, parts.L @ root), settings, adjoint=True)
    outputs = [parts.K @ np.linalg.cholesky(R), parts.C_closed @ np.linalg.inv(root).T]
    even = [X / (np.linalg.norm(blocks.inner(comm, X, controllability)) or 1.0) for X in outputs]
    return _gramian(parts, np.hstack(even), settings, adjoint=False), controllability


def _gramian(parts: Parts, C: Array, settings: Settings, *, adjoint: bool) -> Array:
    """Return a factor of the solution of the Lyapunov equation of Ã, or of its adjoint."""
    closed, p = parts.regulated(parts.sensed.A(0.0)), C.shape[1]
    with blocks.temporary(closed.with_solvers(settings.options, p)) as A:
        equation = LyapunovEquation(parts.sensed, A.adjoint if adjoint else A, C, np.eye(p))
        return factor(driver.solve_lyapunov(equation, math.inf, settings).at(math.inf))
