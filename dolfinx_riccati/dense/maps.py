"""Maps of the form Y ↦ H + Φᵀ (I + Y Γ)⁻¹ Y Φ.

The exact flow of a Riccati equation and a step of either splitting are such maps, and two of
them compose into a third. A long time span is therefore reached by repeated doubling.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.arrays import EPS, Array, norm_estimate, symmetric
from dolfinx_riccati.errors import ConvergenceError

# The Padé approximant of degree 5 is exact to rounding for matrices up to this norm.
_PADE_NORM = 0.5
MAX_GROWTH = 30.0
_MAX_REPEATS = 100_000
_OVERFLOW = 1e150


class Blowup(ConvergenceError):
    """The projected solution left the range of floating-point numbers, or does not exist."""


def finite(Y: Array) -> Array:
    """Return Y, or raise Blowup if it has overflowed."""
    if not np.max(np.abs(Y), initial=0.0) < _OVERFLOW:
        raise Blowup(
            "The Riccati solution overflows (error inf): an unstable mode grows too fast for "
            "the inputs to hold it. Try a shorter horizon, other actuators or other units."
        )
    return Y


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve with a matrix that is regular in exact arithmetic."""
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return np.full_like(rhs, np.nan)  # `finite` reports it


def nonlinear_flow(D: Array, b: Array, tau: float = 1.0) -> Array:
    """Return (I + τ D b bᵀ)⁻¹ D, the flow of D' = −D b bᵀ D, as a low-rank update."""
    if not b.shape[1]:
        return D
    Db = D @ b
    damped = solve(np.eye(b.shape[1]) / tau + b.T @ Db, Db.swapaxes(-1, -2))
    return finite(symmetric(D - Db @ damped))


def _factor(Gamma: Array) -> Array:
    """Return U with U Uᵀ = Γ and as few columns as rounding allows, by pivoted Cholesky."""
    floor = EPS * finite(Gamma).diagonal().max(initial=0.0)
    if not floor:
        return Gamma[:, :0]
    triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(Gamma, tol=floor)
    return np.triu(triangle[:rank]).T[np.argsort(order)]


class RiccatiMap(NamedTuple):
    """Y ↦ H + Φᵀ (I + Y Γ)⁻¹ Y Φ, with Φ = I + E and Γ = U Uᵀ.

    Over a tiny step Φ is so close to I that it would lose the slow modes; E keeps them.
    """

    E: Array
    U: Array
    H: Array

    @property
    def Phi(self) -> Array:
        """Φ = I + E."""
        Phi = self.E.copy()
        Phi.flat[:: len(Phi) + 1] += 1.0
        return Phi

    def __call__(self, Y: Array) -> Array:
        """Return the image of Y, or of each Y in a stack."""
        Phi = self.Phi
        return finite(symmetric(self.H + Phi.T @ nonlinear_flow(Y, self.U) @ Phi))

    def of_factor(self, Z: Array) -> Array:
        """Return the image of Z Zᵀ."""
        moved, coupling = Z + self.E.T @ Z, self.U.T @ Z
        damped = solve(np.eye(Z.shape[1]) + coupling.T @ coupling, moved.T)
        return finite(symmetric(self.H + moved @ damped))

    def then(self, second: "RiccatiMap") -> "RiccatiMap":
        """Return the map that applies this one and then `second`."""
        U, F, Phi = self.U, second.E, second.Phi
        if second.U.shape[1]:
            HU = self.H @ second.U
            damping = _inverse_root(np.eye(HU.shape[1]) + second.U.T @ HU)
            added = second.U @ damping
            F = F - added @ ((HU @ damping).T @ Phi)  # I + F = (I + Γ₂ H₁)⁻¹ Φ₂
            U = np.hstack([U, added + self.E @ added])
            U = _factor(U @ U.T)
        H = second.H + Phi.T @ (self.H + self.H @ F)
        return RiccatiMap(self.E + F + self.E @ F, U, finite(symmetric(H)))

    def growth(self, states: int) -> float:
        """Return the largest norm of a column of Φ, within its first `states` coordinates."""
        Phi = self.Phi[:states, :states]
        return float(np.sqrt(np.max(np.einsum("ij,ij->j", Phi, Phi), initial=0.0)))


def _inverse_root(N: Array) -> Array:
    """Return X with X Xᵀ = N⁻¹, for N ≥ I."""
    triangle, failed = scipy.linalg.lapack.dpotrf(finite(N))
    if not failed:
        return scipy.linalg.lapack.dtrtri(triangle)[0]
    values, vectors = np.linalg.eigh(N)  # rounding has hidden the identity
    return vectors / np.sqrt(np.maximum(values, 1.0))


class Equation(NamedTuple):
    """Y' = Aᵀ Y + Y A + Q − Y b bᵀ Y.

    The first `states` coordinates belong to the plant. The others generate the constants and
    polynomials that drive it, which makes sources and references part of the same equation.
    """

    A: Array
    b: Array
    Q: Array
    states: int

    @property
    def linear(self) -> "Equation":
        """The equation without its quadratic term."""
        return self._replace(b=self.b[:, :0])

    def longest_step(self) -> float:
        """Return the longest step that `short_map` can take."""
        coupling = np.sqrt(_norm(self.Q)) * np.sqrt(_norm(self.b @ self.b.T))
        rate = 1.3 * norm_estimate(self.A) + coupling
        return _PADE_NORM / rate if rate else math.inf

    def short_map(self, h: float) -> RiccatiMap:
        """Return the exact flow over a short step, from the exponential of the Hamiltonian."""
        k, S = len(self.A), self.b @ self.b.T
        q, s = _norm(self.Q), _norm(S)
        # Y is measured in the unit that gives the two coupling blocks equal, small norms.
        unit = np.sqrt(q) / np.sqrt(s) if q and s else (h * q or 1 / (h * s or 1.0))
        X = h * np.block([[-self.A, S * unit], [self.Q / unit, self.A.T]])
        X2 = X @ X
        X4, identity = X2 @ X2, np.eye(2 * k)
        odd = X @ (15120 * identity + 420 * X2 + X4)
        even = 30240 * identity + 3360 * X2 + 30 * X4
        D = solve(even - odd, 2 * odd)  # exp(X) − I
        both = solve(np.eye(k) + D[:k, :k], D[:k])
        E, Gamma = -both[:, :k], symmetric(both[:, k:]) / unit
        H = symmetric(D[k:, :k] + D[k:, :k] @ E) * unit
        return RiccatiMap(E, _factor(Gamma), H)


def _norm(X: Array) -> float:
    return float(np.max(np.abs(X).sum(axis=0), initial=0.0))


class Powers:
    """A map with its powers 2, 4, 8, …, which apply it up to `count` times in few operations.

    Rounding errors grow with ‖Φ‖², so doubling stops where an unstable mode makes Φ large, and
    the last power is repeated instead. More growth is accepted where that saves many repeats.
    """

    def __init__(self, step: RiccatiMap, count: int, states: int) -> None:
        self.maps = [step]
        while (repeats := count >> (len(self.maps) - 1)) > 1:
            double = self.maps[-1].then(self.maps[-1])
            if step.U.size and double.growth(states) > max(MAX_GROWTH, repeats / 4):
                break
            self.maps.append(double)
        if repeats > _MAX_REPEATS:
            raise Blowup(
                "The plant is too unstable for so long a horizon (error inf). Try a shorter "
                "horizon, or horizon=math.inf."
            )

    def advance(self, Y: Array, count: int, factor: Array | None = None) -> Array:
        """Apply the map `count` times to Y. A factor Z, with Z Zᵀ = Y, saves work."""
        for level, step in reversed(list(enumerate(self.maps))):
            repeats, count = divmod(count, 2**level)
            for _ in range(repeats):
                Y, factor = step(Y) if factor is None else step.of_factor(factor), None
        return Y


class Flow:
    """The exact flow of an equation over any span up to `length`, in steps of at most `finest`."""

    def __init__(self, equation: Equation, length: float, finest: float = math.inf) -> None:
        step = min(equation.longest_step(), finest, length)
        depth = math.ceil(math.log2(length / step))
        self._equation, self._length, self._step = equation, length, math.ldexp(length, -depth)
        self._powers = Powers(equation.short_map(self._step), 2**depth, equation.states)

    @property
    def maps(self) -> list[RiccatiMap]:
        """The flow over spans that double. For a linear equation the last is `length`."""
        return self._powers.maps

    def advance(self, Y: Array, span: float, factor: Array | None = None) -> Array:
        """Return the solution a time `span` after Y."""
        count, rest = whole_steps(span, self._step)
        if count:
            Y = self._powers.advance(Y, count, factor)
        return self._equation.short_map(rest)(Y) if rest else Y


def whole_steps(span: float, step: float) -> tuple[int, float]:
    """Split a span into whole steps and a rest, which is zero if it is only rounding."""
    count = round(span / step)
    if abs(span - count * step) <= 8 * EPS * span:
        return count, 0.0
    count = math.floor(span / step)
    return count, span - count * step
