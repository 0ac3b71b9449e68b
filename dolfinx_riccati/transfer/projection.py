"""A Galerkin projection that grows until its transfer function is exact enough.

docs/small_models.md has the rules. Every method is collective.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import on_root, phase
from dolfinx_riccati.lti.model import Model
from dolfinx_riccati.lti.resolvent import (
    Resolvent,
    graded_schur,
    logarithmic,
    resonances,
    spectral_radii,
    stacked_product,
)
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import stiff
from dolfinx_riccati.subspace.growth import ARNOLDI_TOLERANCE
from dolfinx_riccati.subspace.interface import MAX_BASIS
from dolfinx_riccati.subspace.projection import projected
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.transfer import errors
from dolfinx_riccati.transfer.bases import Bases
from dolfinx_riccati.transfer.poles import Ladder, zeros
from dolfinx_riccati.transfer.ports import Ports

#: Up to this many states, the model is the whole space.
ALWAYS_WHOLE = 200
#: A basis needs room for so many steps with all ports.
LEAST_STEPS = 8
# A sweep adds this fraction of the basis, and at least so many vectors.
_GROWTH, _LEAST_SWEEP = 0.4, 20
# A model's frequencies reach this factor beyond its poles, with so many in a decade.
_BEYOND, _PER_DECADE = 10.0, 4
# They stay this fraction of its frequency away from a pole on the axis.
_CLEARANCE = 1e-3
# The small gain theorem asks for an error below 1. It is an estimate, so it must be below this.
_SAME_COUNT = 0.1
# The search for the modes that do not decay leaves their rates with an error of this fraction of
# the rate of most rows.
_MODE_ROUNDING = 10 * EPS
# So many columns are multiplied at a time, which bounds the work arrays.
_COLUMNS = 64


class Estimate(NamedTuple):
    """A model, and its response at the model's frequencies."""

    model: Model
    resolvent: Resolvent
    response: Any
    #: The coordinates of the inputs' states and of the outputs' adjoint states.
    states: tuple[Any, Any]


class Excess(NamedTuple):
    """The ratio of the error to the tolerance, at some frequencies."""

    frequencies: Array
    ratios: Array

    @property
    def worst(self) -> float:
        """The largest ratio."""
        return float(self.ratios.max(initial=0.0))


class Projection:
    """The plant (VᵀAV, VᵀB, CᵀV, D) on a basis V."""

    def __init__(
        self,
        dynamics: Dynamics,
        ports: Ports,
        known: tuple[Array, ...] = (),
        stabilised: int = 0,
    ) -> None:
        """Start from `known` orthonormal bases of A and of Aᵀ, or else from the ports."""
        self.dynamics, self.ports, self.comm = dynamics, ports, dynamics.comm
        #: If not zero, the plant is stable with so many last outputs fed back, negated, to as many
        #: first inputs. Else `modes` may span those that do not decay. With either, the model's
        #: other growing poles are mirrored.
        self.stabilised = stabilised
        self.modes: Array | None = None
        self._A = self._rounding = np.zeros((0, 0))
        self._magnitudes = partition.magnitudes(dynamics.matrix)
        self.basis, self.whole = dynamics.basis(), False
        gap = stiff.gap(dynamics)
        self._ordinary_rate = min(dynamics.bulk, math.inf if gap is None else 2.0 ** (gap[0] + 1))
        self._latest: Estimate | None = None
        least = max(sum(X.shape[1] for X in known), LEAST_STEPS * sum(ports.D.shape))
        if dynamics.size <= ALWAYS_WHOLE or self._prefers_whole(least):
            self.take_whole_space()
            return
        self._bases, self.ladder = Bases(dynamics), Ladder(dynamics)
        self.basis, pole = self._bases.basis, self.ladder.poles[0]
        self._sides = (
            errors.Residuals(dynamics, ports.B),
            errors.Residuals(dynamics.adjoint, ports.C),
        )
        self._bases.begin(known)
        if not self.basis.size:
            first = [x.dynamics.solve(pole, x.loads, ARNOLDI_TOLERANCE)[1] for x in self._sides]
            self._bases.advance(first, pole, _LEAST_SWEEP)
        if not self.basis.size:  # the ports are zero
            self.hold(dynamics.solve(pole, dynamics.noise(1), ARNOLDI_TOLERANCE)[1])

    @property
    def latest(self) -> Estimate:
        """The `estimate` across the spectrum."""
        self._latest = self._latest or self.estimate()
        return self._latest

    @property
    def whole_space(self) -> tuple[Basis, Array] | None:
        """The basis V and VᵀAV, if V spans all states."""
        return (self.basis, self._A) if self.whole else None

    def hold(self, states: Array) -> None:
        """Add states of A."""
        self._latest = None
        if not self.whole:
            self._bases.hold(states)

    def hold_modes(self, modes: Array) -> None:
        """Add the orthonormal states that span all modes that do not decay."""
        self.modes = modes
        if modes.shape[1] or np.any(self.latest.resolvent.values.real > 0):
            self.hold(modes)

    def refine(self, judge: Callable[[Estimate], Excess]) -> tuple[Estimate, float]:
        """Grow until the judge's ratios are below 1, if possible. Returns the largest one too."""
        while True:
            estimate = self.latest
            if self.whole:
                return estimate, 0.0
            count = self._count_excess(estimate)
            excess = on_root(self.comm, lambda: judge(estimate))  # noqa: B023
            excess = Excess(*map(np.concatenate, zip(excess, count, strict=True)))
            if excess.worst <= 1:
                return estimate, excess.worst
            if self._prefers_whole(self.basis.size) or not self.grow(estimate, excess):
                if self.dynamics.size <= MAX_BASIS:
                    self.take_whole_space()
                elif count.worst <= 1:
                    return estimate, excess.worst
                else:
                    raise ConvergenceError(
                        f"A basis of {self.basis.size} vectors has not resolved the loop of the "
                        f"state feedback: it may be wrong by {count.worst * _SAME_COUNT:.0e}."
                    )

    def _count_excess(self, estimate: Estimate) -> Excess:
        """Judge the loop of the stabilising gain K, whose return difference is I + G_K.

        If K stabilises the model too and that is nearly right, both have as many unstable poles.
        """
        if not (m := self.stabilised):
            return Excess(np.zeros(0), np.zeros(0))
        S = np.linalg.inv(np.eye(m) + estimate.response[:, -m:, :m])
        with np.errstate(invalid="ignore"):
            radii = spectral_radii(np.abs(S) @ estimate.model.errors[:, -m:, :m])
        return self.comm.bcast(Excess(estimate.model.frequencies, radii / _SAME_COUNT))

    @phase("Project")
    def estimate(self, frequencies: Array | None = None) -> Estimate:
        """Return the model with its errors at these frequencies, or else across its spectrum."""
        system = self._system()
        resolvent = on_root(self.comm, lambda: Resolvent(system.A))
        if frequencies is None:
            frequencies = np.zeros(0) if self.whole else self.frequencies(resolvent.values)
        points = 1j * frequencies
        X, Z = resolvent.solve(points, system.B), resolvent.solve(points, system.C.T, True)
        with np.errstate(all="ignore"):
            residuals = system.B + stacked_product(system.A, X) - points[:, None, None] * X
            response = system.C @ X + Z.swapaxes(1, 2) @ residuals + system.D
            found = np.zeros(response.shape)
            if not self.whole:
                found = self._errors(system, resolvent.values, frequencies, X, Z)
        if (change := self._mirroring(system, resolvent.values)) is not None:
            system = system._replace(A=system.A + change)
            resolvent, before = on_root(self.comm, lambda: Resolvent(system.A)), response
            response = system.response(frequencies, resolvent)
            found += np.abs(response - before)
        rounding = self._rounding
        if not self.whole and self.modes is not None and self.modes.shape[1]:
            rounding = rounding + _MODE_ROUNDING * self._ordinary_rate * np.eye(system.order)
        model = Model(system, rounding, frequencies, found)
        return Estimate(model, resolvent, response, (X, Z))

    def frequencies(self, ritz: Any) -> Array:
        """Return frequencies across the spectrum, with those of the resonances."""
        null = zeros(ritz, self.dynamics.bulk)
        moduli = np.abs(ritz[~null]) if not null.all() else np.array([self.dynamics.bulk or 1.0])
        top = _BEYOND * max(moduli.max(), self.dynamics.radius)
        poles = ritz[~null]
        poles = poles + 1j * _CLEARANCE * poles.imag * (np.abs(poles.real) < EPS**0.5 * poles.imag)
        grid = np.union1d(logarithmic(moduli.min() / _BEYOND, top, _PER_DECADE), resonances(poles))
        return self.comm.bcast(grid if null.any() else np.r_[0.0, grid])

    def grow(self, estimate: Estimate, excess: Excess) -> bool:
        """Extend the basis next to the frequencies with a ratio above 1. Tell whether it grew."""
        size, (frequencies, ratios) = self.basis.size, (X[excess.ratios > 1] for X in excess)
        if size >= MAX_BASIS:
            return False
        system, vectors = estimate.model.system, max(_GROWTH * size, _LEAST_SWEEP)
        self.ladder.cover(frequencies, estimate.resolvent.values, size)
        poles, self._latest = self.ladder.serving(frequencies), None
        for pole in (chosen := np.unique(poles).tolist()):
            point = 1j * frequencies[poles == pole][np.argmax(ratios[poles == pole])]
            point += _CLEARANCE * abs(point) + EPS**0.5 * pole  # it may lie on a Ritz value
            first = [
                self._next(
                    side, pole, point, estimate.resolvent.solve([point], loads, bool(side))[0]
                )
                for side, loads in enumerate((system.B, system.C.T))
            ]
            self._bases.advance(first, pole, vectors / len(chosen))
        return self.basis.size > size

    def _next(self, side: int, pole: float, point: complex, x: Any) -> Array:
        """Return (σM − A)⁻¹ (loads + (σ − s) M x). Its part outside a side's basis corrects x."""
        own, residuals = self._bases.sides[side], self._sides[side]
        x = self.comm.bcast(np.nan_to_num((pole - point) * x, posinf=0.0, neginf=0.0))
        states = blocks.mix(self.basis.columns[:, : len(x)], np.hstack([x.real, x.imag]))
        if own is not self.basis:
            states = own.combine(own.coordinates(states))
        loads = self.dynamics.mass.times(states) + np.pad(
            residuals.loads, ((0, 0), (0, x.shape[1]))
        )
        return residuals.dynamics.solve(pole, loads, ARNOLDI_TOLERANCE)[1]

    def _prefers_whole(self, size: int) -> bool:
        return self.dynamics.size <= min(2 * size, MAX_BASIS)

    def take_whole_space(self) -> None:
        """Replace the basis by one of all states."""
        self.basis, self.whole = self.dynamics.complete_basis(), True
        self._A = self.basis.inner(self.dynamics.extended_times(self.basis.columns).high)
        self._rounding, self._latest = np.zeros((0, 0)), None

    def _system(self) -> StateSpace:
        basis, (B, C, D) = self.basis, self.ports
        self._A = projected(self.dynamics, basis, self._A)
        self._rounding = _rounding(self._magnitudes, basis, self._rounding)
        return StateSpace(self._A, basis.inner(B), basis.inner(C).T, D)

    def _errors(self, system: StateSpace, ritz: Any, frequencies: Array, X: Any, Z: Any) -> Array:
        finite = np.isfinite(X).all(axis=(1, 2)) & np.isfinite(Z).all(axis=(1, 2))
        found = np.full((len(frequencies), *system.D.shape), math.inf)
        finite = self.comm.bcast(finite)
        frequencies, X, Z = frequencies[finite], X[finite], Z[finite]
        points, poles = 1j * frequencies, self.ladder.serving(frequencies)
        inputs, outputs = (
            side.sizes(self.basis, points, states, poles)
            for side, states in zip(self._sides, (X, Z), strict=True)
        )
        norms = errors.resolvent_norms(frequencies, ritz, self.dynamics.symmetric)
        for states, loads in (X, system.B), (Z, system.C.T):  # far from normal, these are larger
            gains = np.linalg.norm(states, axis=1) / np.linalg.norm(loads, axis=0)
            norms = np.maximum(norms, np.nan_to_num(gains).max(axis=1, initial=0.0))
        found[finite] = errors.bound(outputs, inputs, np.abs(poles - points), norms)
        return np.where(np.isnan(found), math.inf, found)

    def _mirroring(self, system: StateSpace, ritz: Any) -> Array | None:
        """Return the change of A that mirrors the growing poles that the plant does not have."""
        A, Q = system.A, np.eye(system.order)
        if self.whole or not (self.stabilised or self.modes is not None):
            return None
        if m := self.stabilised:
            A = A - system.B[:, :m] @ system.C[-m:]
        elif np.any(ritz.real > 0) and self.modes is not None:
            lasting = (ritz.real > -(EPS**0.5) * np.abs(ritz)) | zeros(ritz, self._ordinary_rate)
            if lasting.sum() <= self.modes.shape[1]:
                return None
            known = self.basis.coordinates(self.modes)
            Q = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
        else:
            return None
        return on_root(self.comm, lambda: _mirror(A, Q))


def _mirror(A: Array, Q: Array) -> Array | None:
    """Return the change of A that negates each Re λ > 0 of QᵀAQ, if there is one."""
    T, U = graded_schur(Q.T @ A @ Q)
    if not np.any(T.diagonal() > 0):
        return None
    return -2 * (Q @ U * np.maximum(T.diagonal(), 0.0)) @ (Q @ U).T


def _rounding(magnitudes: PETSc.Mat, basis: Basis, known: Array) -> Array:
    """Return ε |V|ᵀ |A| |V|, given its part for the first columns. New rows copy new columns."""
    old, found, V = len(known), np.pad(known, (0, basis.size - len(known))), np.abs(basis.columns)
    for start in range(old, basis.size, _COLUMNS):
        some = slice(start, start + _COLUMNS)
        found[:, some] = EPS * blocks.inner(basis.comm, V, blocks.times(magnitudes, V[:, some]))
    found[old:, :old] = found[:old, old:].T
    return found
