"""Show that a plant has no mode with Re λ ≥ β but those that are known, or find the others.

The Cayley transform T = Π (2 (σ − β) (σM − A)⁻¹ M − I), over a few real poles σ > β, is a cycle of
trapezoidal steps of M x' = (A − βM) x. It maps Re λ ≥ β to |μ| ≥ 1, at every frequency. A mode with
the left unit eigenvector w has w* M p(T) x = p(μ) w* M x for every polynomial p, and so

    |w* M x| ≤ ‖p(T) x‖ / |p(μ)|,

however far from normal T is. For white noise x the left side is a standard normal number. So there
is no such mode, but for a chance of about 10⁻⁶, once the right side is below 10⁻⁶ for all |μ| ≥ 1.
Two polynomials are tried side by side. That of Arnoldi's method is the quicker, and its zeros
converge to the modes that remain. The power μᵏ needs no eigenvalues, which rounding may decide.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.poles import Poles, rounded_pole
from dolfinx_riccati.support.arrays import EPS, Array

#: About the chance that a mode is missed.
CHANCE = 1e-6
#: The tolerance of the solves. Badly scaled ones can stall above a smaller one.
TOLERANCE = 1e-10
# The states may miss each constraint by this, which saves most projections.
_SLACK = 1e-13
# The poles above those of an Arnoldi basis have this ratio. With 64 the cylinder takes half as many
# steps again.
_WIDE_RANGE = 16.0
# The relative residual at which a Ritz pair has converged.
_CONVERGED = 1e-10
# Rounding can move the Ritz value of an undamped mode this far into the unit circle.
_NEUTRAL = 1e-12
# A pole damps oscillations well up to this multiple of itself, and poorly beyond its square.
_DAMPED_RANGE = 10.0
# The Ritz values are examined each time that the number of steps has grown by this factor.
_GROWTH = 1.15
# Beyond this norm the power has met a growing mode, and is not followed further.
_OVERFLOW = 1e100


class Outcome(NamedTuple):
    """An invariant subspace that starts with the known modes, and what may lie outside it."""

    modes: Basis
    #: The last bound on |w* M x| for a further mode. Up to `CHANCE`, there is none.
    bound: float


def poles_for(dynamics: Dynamics, horizon: float, A: Array | None) -> list[float]:
    """Return real poles across the spectrum, where possible those of a basis with projection A."""
    poles = Poles(dynamics, horizon, None)
    if A is not None and len(A):
        poles.adapt(A)
    chosen = poles()
    if dynamics.radius >= _DAMPED_RANGE**2 * chosen[-1]:
        chosen.append(dynamics.radius / _DAMPED_RANGE)
    return dynamics.comm.bcast(chosen)


def few_poles_for(dynamics: Dynamics, A: Array) -> list[float]:
    """Return the poles that an Arnoldi basis has factorised, and others up to the fastest modes."""
    chosen = sorted({key.pole.real for key in dynamics.pencil.solvers if key.pole.real > 0})
    if not chosen:
        return poles_for(dynamics, math.inf, A)
    while _WIDE_RANGE * chosen[-1] < dynamics.radius:
        chosen.append(
            rounded_pole(min(_WIDE_RANGE * chosen[-1], dynamics.radius / math.sqrt(_WIDE_RANGE)))
        )
    return chosen


def shortfall(bound: float, steps: int) -> str:
    """Return the end of a sentence on a test that has not ended."""
    return (
        f"after {steps} steps from a random state, the bound on its part along such a mode was "
        f"{bound:.0e}, above {CHANCE:.0e}."
    )


def unstable_subspace(
    dynamics: Dynamics,
    poles: Sequence[float],
    rate: float,
    known: Array,
    steps: int,
    report: Callable[[float], None],
) -> Outcome:
    """Look for the modes with Re λ ≥ rate, in so many steps in all. Collective.

    Modes that are found are locked, and a new random state then shows their further copies. The
    subspace may also hold modes that decay too slowly to be told from those.
    """

    def transform(x: Array) -> Array:
        for pole in poles:
            shift, y = dynamics.solve(max(pole, 2 * rate), dynamics.mass.times(x), TOLERANCE)
            x = 2 * (shift - rate) * y - x
        report(0.0)
        return x

    with dynamics.basis() as modes:
        modes.span(known)
        while modes.size < dynamics.size:
            start = dynamics.mass_solve(dynamics.noise(modes.size + 1)[:, -1:])
            bound, found, taken = _run(dynamics, transform, modes, start, steps)
            if not found.shape[1]:
                return Outcome(modes, bound)
            modes.span(found)
            steps -= taken
    return Outcome(modes, 0.0)


def _run(
    dynamics: Dynamics, transform: Callable[[Array], Array], locked: Basis, x: Array, steps: int
) -> tuple[float, Array, int]:
    """Follow both polynomials from a state. Returns the bound, new modes, and the steps taken."""

    def deflated(x: Array) -> tuple[Array, float]:
        x = x - locked.combine(locked.coordinates(x))
        return x, math.sqrt(blocks.inner(dynamics.comm, x, dynamics.mass.times(x)).item())

    (x, first), old, nothing = deflated(x), locked.size, x[:, :0]
    bound, H, due, last_step = first, np.zeros((1, 0)), 1.0, math.inf
    with dynamics.basis(locked.columns, _SLACK) as V:
        V.span(x)
        for k in range(1, steps + 1):
            # The first block is empty once the Krylov space is invariant.
            images = transform(np.hstack([V.columns[:, old + k - 1 :], x]))
            if x.shape[1]:
                (x, norm), images = deflated(images[:, -1:]), images[:, :-1]
                x, bound = x if norm < _OVERFLOW else nothing, min(bound, norm)
            if images.shape[1]:
                V.span(images)
                H = np.pad(H, (0, 1))
                H[: V.size - old, -1:] = V.coordinates(images)[old:]
                if k >= min(due, steps) or V.size == old + k:
                    due, ritz = _GROWTH * k, on_root(V.comm, lambda: _Ritz.of(H, first))  # noqa: B023
                    bound = min(bound, ritz.bound)
                    if ritz.converged.shape[1]:  # the others get as many steps again
                        last_step = min(last_step, 2 * k, steps, dynamics.size - old)
                        if bound > CHANCE and (ritz.complete or k >= last_step):
                            return bound, blocks.mix(V.columns[:, old : old + k], ritz.converged), k
            if bound <= CHANCE or (V.size <= old + k and not x.shape[1]):
                return bound, nothing, k
    return bound, nothing, steps


class _Ritz(NamedTuple):
    """What the Arnoldi relation T V = V H + h v eₖᵀ says of the modes with |μ| ≥ 1."""

    #: The largest ‖p(T) x‖ / |p(μ)| there, for the characteristic polynomial p of H.
    bound: float
    #: Schur vectors for those Ritz values there that have converged, and whether all have.
    converged: Array
    complete: bool

    @classmethod
    def of(cls, H: Array, norm: float) -> "_Ritz":
        """Take the (k + 1, k) Hessenberg matrix, and ‖x‖."""
        values, vectors = np.linalg.eig(H[:-1])
        unstable, rounding = np.abs(values) >= 1 - _NEUTRAL, EPS * np.linalg.norm(H, 1)
        if not unstable.any():
            return cls(_largest_ratio(H, values, norm), H[:-1, :0], True)
        converged = np.abs(H[-1, -1] * vectors[-1]) + rounding <= _CONVERGED * np.abs(values)
        T, U = scipy.linalg.schur(H[:-1])
        nearest = np.abs(scipy.linalg.rsf2csf(T, U)[0].diagonal()[:, None] - values).argmin(axis=1)
        chosen = (unstable & converged)[nearest]
        _, U, _, _, count, *_ = scipy.linalg.lapack.dtrsen(chosen, T, U, job="N")
        return cls(math.inf, U[:, :count], bool(converged[unstable].all()))


def _largest_ratio(H: Array, zeros: Any, norm: float) -> float:
    """With all zeros inside the unit circle, 1/|p| is largest on it, and peaks next to them."""
    points = np.exp(1j * np.r_[np.angle(zeros), np.linspace(0, math.pi, 4 * len(zeros))])
    # A subdiagonal entry below rounding counts as rounding.
    heights = np.maximum(np.abs(H.diagonal(-1)), EPS * np.linalg.norm(H, axis=0))
    least = np.log(np.abs(points[:, None] - zeros)).sum(axis=1).min()
    with np.errstate(over="ignore", divide="ignore"):
        return float(norm * np.exp(np.log(heights).sum() - least))
