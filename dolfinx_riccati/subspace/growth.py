"""Grow a rational Krylov basis in the directions where a projected solution is wrong.

With A_k = Vᵀ A V, an adjoint state V z misses its equation by (Aᵀ V − M V A_kᵀ) z. Weighting z
with the solution gives the residual that matters, and ADI steps on it span the same space as
block rational Arnoldi. Their sizes are the sizes of the errors that they correct, so a
direction stops growing once it is accurate, and an inexact solve is mended in the next sweep.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import GRAM_RANGE, Basis
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import oscillation
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.poles import Poles
from dolfinx_riccati.support.arrays import EPS, Array

# ADI steps amplify unstable modes; past this factor they drown the other directions.
_MAX_AMPLIFICATION = 1e4
# Each sweep aims to enlarge the basis by this fraction, and takes at least this many steps, so
# that the change in the solution measures the error and not just a pause in the convergence.
_MIN_GROWTH, _MIN_STEPS = 0.2, 3
# Corrections below `drop` are deflated only if they are also this minor in their sweep.
_MINOR = 1e-2
# A long sweep takes another cycle for each such factor by which its corrections exceed `drop`.
_CYCLE_GAIN = 1e3
#: Nothing mends an inexact Arnoldi step later on.
ARNOLDI_TOLERANCE = 1e-12


class Load(NamedTuple):
    """The residual of one equation, (A V − M V A_k) Z, to be swept with that equation's solves."""

    dynamics: Dynamics
    rhs: Array
    #: A_k, the same with the feedback, and Z.
    projected: Array
    closed: Array
    weights: Array

    def terms(self, basis: Basis, horizon: float) -> oscillation.Terms:
        """Return the terms of the error that this residual causes. Collective."""
        probe = self.dynamics.rough_state(self.rhs)
        seen = basis.inner(self.dynamics.transpose_times(probe)).T
        seen -= basis.coordinates(probe).T @ self.projected
        return oscillation.Terms.of(self.closed, seen, self.weights, horizon)


class Residuals(NamedTuple):
    """States to add to a basis as they are, and residuals to sweep."""

    states: Array
    loads: list[Load]
    #: Functionals whose values on a correction are the relative errors of the gains, if these can
    #: exceed its norm.
    gauges: Array | None = None

    def felt(self, corrections: Array) -> Array:
        """Return what each correction does to each gain, as a column. Collective."""
        if self.gauges is None:
            return np.zeros((0, corrections.shape[1]))
        return blocks.inner(self.loads[0].dynamics.comm, self.gauges, corrections)

    def size(self, corrections: list[Array]) -> Error:
        """Return their norm, and the larger of it and their effect on a gain. Collective."""
        dynamics, parts = self.loads[0].dynamics, [self.states, *corrections]
        norm = max(float(np.linalg.norm(dynamics.state_norms(part))) for part in parts)
        effects = np.linalg.norm(self.felt(np.hstack(parts)), axis=1)
        return Error(norm, float(effects.max(initial=norm)))


def sketch(factors: Sequence[Array], width: int, seed: int = 0) -> Array:
    """Return `width` seeded random combinations of the columns of all the factors."""
    random = np.random.default_rng(len(factors[0]) + 10_000 * seed)
    return sum(X @ random.standard_normal((X.shape[1], width)) for X in factors) / np.sqrt(width)


def residual(
    dynamics: Dynamics, basis: Basis, A: Array, Z: Array, precise: bool, adjoint: bool = False
) -> Array:
    """Return (A V − M V A_k) Z for the projection A_k, or the same of the adjoint. Collective."""
    states, rates = np.hsplit(basis.combine(np.hstack([Z, (A.T if adjoint else A) @ Z])), 2)
    if adjoint and not precise:
        loads = dynamics.transpose_times(states)
    else:
        loads = (dynamics.adjoint if adjoint else dynamics).times(states, precise)
    return dynamics.consistent(loads - dynamics.mass.times(rates))


def weight_residual(dynamics: Dynamics, basis: Basis, weight: Products, Z: Array) -> Array:
    """Return (Q V − M V Vᵀ Q V) Z. Collective."""
    load = weight.times(basis.combine(Z))
    return dynamics.consistent(load - dynamics.mass.times(basis.combine(basis.inner(load))))


def dominant(dynamics: Dynamics, block: Array, most: int, cutoff: float) -> Array:
    """Compress residuals to at most `most` columns, down to `cutoff` of the largest. Collective."""
    values, vectors = blocks.singular_pairs(dynamics.comm, *[dynamics.scaled(block)] * 2)
    return blocks.mix(block, vectors[:, values > cutoff * values.max(initial=0.0)][:, -most:])


class Sweep:
    """ADI steps on the residuals of a basis, with linear solves to `tolerance`. Collective."""

    def __init__(
        self,
        basis: Basis,
        residuals: Residuals,
        poles: Poles,
        tolerance: float,
        drop: float,
        room: int,
    ) -> None:
        """A long sweep adds no more vectors than there is `room` for."""
        self._basis, self._states, self._poles, self._drop = basis, residuals.states, poles, drop
        width = max(sum(load.rhs.shape[1] for load in residuals.loads), 1)
        steps = math.ceil(max(_MIN_GROWTH * basis.size / width, _MIN_STEPS))
        complex_poles = basis.comm.bcast(poles.may_be_complex)
        self._steps: list[Iterator[_Step]] = []
        for load in residuals.loads:
            terms = load.terms(basis, poles.horizon) if complex_poles else None
            first = poles.schedule(steps, terms)
            cycles = basis.comm.bcast([first, *poles.further_cycles(len(first), room // width)])
            self._steps.append(_adi(load, residuals.felt, self._needed(cycles), tolerance, drop))
        self._taken = [step for steps in self._steps for step in itertools.islice(steps, 1)]
        #: The size of the corrections at the first pole, which are the largest.
        self.leading = residuals.size([step.correction for step in self._taken])

    def _needed(self, cycles: list[list[complex]]) -> Iterator[complex]:
        """Yield the poles of the first cycle, and of as many more as its corrections call for."""
        for i, cycle in enumerate(cycles):
            if i and self.leading.solution <= _CYCLE_GAIN**i * self._drop:
                return
            yield from cycle

    def finish(self, split: Callable[[Array], list[Array]]) -> float:
        """Take the other steps and extend the basis. Returns the largest correction outside it."""
        steps = self._taken + list(itertools.chain(*self._steps))
        self._poles.avoid([step.pole for step in steps if step.wild])
        ordinary = np.hstack([self._states, *(s.correction for s in steps if not s.wild)])
        # An amplified correction goes in by itself, or the others would pass for its rounding.
        (slow, *stiff), drop = split(ordinary), self._negligible()
        parts = [slow, *(step.correction for step in steps if step.wild)]
        found = [self._basis.extend(block, drop, _MINOR) for block in parts]
        return max(found + [self._basis.extend(block, drop) for block in stiff])

    def _negligible(self) -> float:
        """Return the norm of a correction that does less than `drop` to P and to the gains.

        If that is below rounding, the most sensitive gain cannot be helped, and P alone decides.
        """
        norm, effect = self.leading
        return self._drop * norm / effect if self._drop * norm > EPS * effect else self._drop


def arnoldi(basis: Basis, dynamics: Dynamics, block: Array, poles: Sequence[complex]) -> Array:
    """Add (σM − A)⁻¹ M times the latest block, for each pole. Returns the last. Collective."""
    for pole in poles:
        size = basis.size
        if block.shape[1]:
            _, w = dynamics.solve(pole, dynamics.mass.times(block), ARNOLDI_TOLERANCE)
            basis.span(_real_span(w))
        block = basis.columns[:, size:][:, -block.shape[1] :].copy()
    return block


class _Step(NamedTuple):
    pole: complex
    correction: Array
    #: Whether the resolvent was huge.
    wild: bool


def _adi(
    load: Load,
    felt: Callable[[Array], Array],
    poles: Iterable[complex],
    tolerance: float,
    drop: float,
) -> Iterator[_Step]:
    """Yield the corrections w = (σM − A)⁻¹ r, r ← r − 2σ M w, for each pole. Collective.

    Directions in which the first correction is negligible are not followed further. A pole at
    which the resolvent is huge leaves r as it is.
    """
    dynamics, rhs = load.dynamics, load.rhs
    start = size = np.linalg.norm(dynamics.load_norms(rhs))
    wild, first = set(), True
    for pole in poles if start else ():
        if pole in wild:
            continue
        shift, w = dynamics.solve(pole, rhs, tolerance)
        left = rhs - dynamics.mass.times(_removed(shift, w))
        remaining = np.linalg.norm(dynamics.load_norms(left))
        if not remaining <= _MAX_AMPLIFICATION * size:
            wild.add(pole)
            yield _Step(pole, _real_span(w), True)
            continue
        if first and not np.iscomplexobj(w):
            values, vectors = blocks.singular_pairs(dynamics.comm, w, dynamics.mass.times(w))
            sizes = np.maximum(values, np.abs(felt(w) @ vectors).max(axis=0, initial=0.0))
            kept = vectors[:, sizes > min(drop, _MINOR * values[-1]) - GRAM_RANGE * values[-1]]
            w, left = blocks.mix(w, kept), blocks.mix(left, kept)
        yield _Step(pole, _real_span(w), False)
        rhs, size, first = left, remaining, False
        if size > _MAX_AMPLIFICATION * start:
            return


def _removed(pole: complex, w: Any) -> Array:
    """Return x with r − M x the residual after an ADI step, and its conjugate if it is complex."""
    if not pole.imag:
        return 2 * pole.real * w
    return 4 * pole.real * (w.real + pole.real / pole.imag * w.imag)


def _real_span(w: Any) -> Array:
    return np.hstack([w.real, w.imag]) if np.iscomplexobj(w) else w
