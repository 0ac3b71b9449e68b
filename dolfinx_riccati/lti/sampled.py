"""The optimal controller for inputs that are held, and readings that are samples.

By completing the square, the cost exceeds its least value by ∫ (u + K x)ᵀ R (u + K x) dt, where K
is the optimal gain of continuous time. So the sampled problem needs only K and R, and not the
weight on the state. The integrals over a sample are exact (Van Loan, 1978; Chen and Francis, 1995).
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.lti.coprime import Integrators, Observer
from dolfinx_riccati.lti.gramians import Balancing, Gramians
from dolfinx_riccati.lti.statespace import StateSpace, first_step, increments
from dolfinx_riccati.support.arrays import Array, square_root, symmetric
from dolfinx_riccati.support.errors import ConvergenceError

# The design is made on the states whose Hankel singular values exceed this fraction of the largest.
_NEGLIGIBLE = 1e-9
# Newton's method takes up to so many steps, until the gain changes by less than this fraction.
_STEPS, _SETTLED = 30, 1e-7


class Drifts(NamedTuple):
    """The steady state, inputs and readings that go with unit drifts, and the intensity of d'."""

    X: Array
    U: Array
    Y: Array
    intensity: Array


class Problem(NamedTuple):
    """A plant with the optimal u − U d = −K (x − X d) for the weight R, and with white noises."""

    plant: StateSpace
    K: Array
    R: Array
    #: The intensities of the load on the state, of the readings' noise, and between the two.
    load: Array
    N: Array
    cross: Array
    drifts: Drifts
    #: Its state for each state of the plant that it was made from.
    encoder: Array

    def compressed(self) -> "Problem":
        """Return the problem on the states that matter between its ports, in balanced units."""
        (A, B, C, D, _), K, root = self.plant, self.K, np.linalg.cholesky
        gramians = Gramians(A - B @ K)
        inputs = np.linalg.solve(root(self.R), B.T).T, square_root(self._load()[: len(A), : len(A)])
        outputs = root(self.R).T @ K, np.linalg.solve(root(self.N), C - D @ K)
        Z, Y = [*map(gramians.controllability, inputs)], [*map(gramians.observability, outputs)]
        # Each of the four groups of ports counts alike.
        Z = [z / (np.linalg.norm(Y[0].T @ z) or 1.0) for z in Z]
        Y = [y / (np.linalg.norm(y.T @ np.hstack(Z)) or 1.0) for y in Y]
        balancing = Balancing.of(*(np.linalg.qr(np.hstack(X).T, mode="r").T for X in (Y, Z)))
        left, right = balancing.leading(int(np.sum(balancing.values > _NEGLIGIBLE)))
        plant, load = self.plant.projected(left, right), left.T @ self.load @ left
        cross, X, encoder = (left.T @ X for X in (self.cross, self.drifts.X, self.encoder))
        drifts = self.drifts._replace(X=X)
        return Problem(plant, K @ right, self.R, load, self.N, cross, drifts, encoder)

    def observer(self, dt: float, delay: int) -> Observer:
        """Return the optimal controller, for inputs that arrive so many samples after the reading.

        A reading has the noise of the mean over a sample, N / dt.
        """
        (A, B, *_), (n, m), (_, U, Y, _) = self.plant, self.plant.B.shape, self.drifts
        Phi, Gamma = self.plant.held(dt)[:2]
        errors = np.hstack([self.K, np.eye(m)])
        cost = _integral(
            np.pad(np.hstack([A, B]), ((0, m), (0, 0))), errors.T @ self.R @ errors, dt
        )
        K, R = _gain(Phi, Gamma, cost[:n, :n], cost[n:, n:], cost[:n, n:], "inputs")[:2]
        gain, update, N = self._filter(dt)
        # A change of d moves the origin of the inputs that are on their way.
        L, plant = np.vstack([gain[:n], *[-U @ gain[n:]] * delay]), self.plant.held(dt, delay * dt)
        if delay:  # the control is for the state at which it arrives, as far as e tells
            ahead = np.linalg.matrix_power(plant.A, delay - 1)
            earlier = np.pad(K, ((0, 0), (0, delay * m))) @ ahead
            K, E = earlier @ plant.A, U @ gain[n:] - earlier @ L
        else:
            E = np.hstack([-K, U]) @ update
        encoder = np.pad(self.encoder, ((0, delay * m), (0, 0)))
        found = Observer.of(plant, K, L, E, R, N)
        return found._replace(encoder=encoder, drifts=Integrators(gain[n:], U, Y))

    def _filter(self, dt: float) -> tuple[Array, Array, Array]:
        """Return what e tells of (x − X d, d) at the next sample and now, and its covariance."""
        (A, B, C, D, _), (_, U, Y, intensity) = self.plant, self.drifts
        below = (0, len(intensity)), (0, 0)
        A, C = np.pad(np.hstack([A, -B @ U]), below), np.hstack([C, Y - D @ U])
        Phi, cross = StateSpace(A, np.pad(self.cross, below), C, 0 * self.N).held(dt)[:2]
        load = _integral(A.T, self._load(), dt)
        gain, N, covariance = _gain(Phi.T, C.T, load, self.N / dt, cross / dt, "sensors")
        return gain.T, np.linalg.solve(N, C @ covariance).T, N

    def _load(self) -> Array:
        """Return the intensity of the load on (x − X d, d)."""
        X, _, _, intensity = self.drifts
        rates = np.vstack([-X, np.eye(len(intensity))])
        return np.pad(self.load, (0, len(intensity))) + rates @ intensity @ rates.T


def _integral(A: Array, Q: Array, dt: float) -> Array:
    """Return ∫ exp(Aᵀt) Q exp(A t) dt over a sample, by doubling, which suits a stiff A."""
    (tau, doublings), n, size = first_step(A, dt), len(A), np.linalg.norm(Q, 1) * dt or 1.0
    flow = scipy.linalg.expm(tau * np.block([[-A.T, Q / size], [0 * A, A]]))
    X = flow[n:, n:].T @ flow[:n, n:]
    for change in itertools.islice(increments(A, dt), doublings):
        X = X + (Phi := np.eye(n) + change).T @ X @ Phi
    return size * symmetric(X)


def _gain(
    A: Array, B: Array, Q: Array, R: Array, S: Array, ports: str
) -> tuple[Array, Array, Array]:
    """Return K, R + Bᵀ P B and P of the discrete algebraic Riccati equation."""
    units = np.diag(R) ** -0.5
    try:
        P = scipy.linalg.solve_discrete_are(
            A, B * units, Q, R * np.outer(units, units), s=S * units
        )
    except (np.linalg.LinAlgError, ValueError):
        P = _by_newton(A, B * units, Q, R * np.outer(units, units), S * units)
    weight = symmetric(R + B.T @ P @ B)
    if np.isfinite(P).all() and np.all(np.linalg.eigvalsh(weight * np.outer(units, units)) > 0):
        K = np.linalg.solve(weight, B.T @ P @ A + S.T)
        if np.all(np.abs(np.linalg.eigvals(A - B @ K)) < 1):
            return K, weight, P
    raise ConvergenceError(
        f"The Riccati equation of the sampled {ports} gave no stabilising solution. Try another "
        "sample time."
    )


def _by_newton(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """Return P by Newton's method from P = 0 (Hewer, 1971), or NaN.

    A short sample time leaves the P of the inputs below the rounding errors of a Schur method.
    """
    K = np.linalg.solve(R, S.T)
    for _ in range(_STEPS):
        if np.any(np.abs(np.linalg.eigvals(closed := A - B @ K)) >= 1):
            break
        cost = symmetric(Q + K.T @ (R @ K - 2 * S.T))
        P: Array = scipy.linalg.solve_discrete_lyapunov(closed.T, cost, "bilinear")
        K, before = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T), K
        if np.linalg.norm(K - before) <= _SETTLED * np.linalg.norm(K):
            return P
    return np.full_like(A, np.nan)
