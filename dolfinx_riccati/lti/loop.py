"""The loop of a small model with a controller: its stability, its margins and its uncertainty."""

import functools
import math
from typing import Any

import numpy as np

from dolfinx_riccati.lti.delays import sampled_delay_margin
from dolfinx_riccati.lti.loci import MAX_FREQUENCIES
from dolfinx_riccati.lti.margins import LoopMargins, margins_of
from dolfinx_riccati.lti.model import Model, unmoved
from dolfinx_riccati.lti.resolvent import Resolvent, resonances, sharpened, spectral_radii
from dolfinx_riccati.lti.statespace import StateSpace, closed_loop
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

# Rounding leaves an eigenvalue with an error of up to this fraction of its modulus.
_ROUNDING = 100 * EPS
# The diagonal is raised by so many times its rounding, which moves a pole at zero to the right.
_RAISE = 10.0
# The entries of the closed loop change by about this fraction.
_NOISE = 2 * EPS
# A loop is stable if other rounding errors leave this share of its slowest rate of decay.
_LEAST_SHARE = 0.5
# Rounding spreads a multiple eigenvalue to the right too, so a rate of growth must keep this share.
_GROWTH_SHARE = 0.9
# A pole that is zero but for rounding passes that test once in about seven draws, so it gets these.
_DRAWS = 8
# Two computations of a figure must agree to this. Where T differs by more than the second number,
# the margins are computed twice.
_AGREEMENT, _SENSITIVE = 2e-3, 1e-7
# Lower limits of the gain need not agree more closely than two of this size.
_LEAST_GAIN = 1e-2
# The uncertainty of a limit of the gain is taken at this fraction of the way to it. Where there is
# no limit, it is taken at this factor.
_NEAR_LIMIT, _FAR_GAIN = 0.9, 1e4
# It counts with these weights. The first makes it the limit's relative error. With the second, the
# most that a result may have is the small gain theorem's 1.
_LIMIT_WEIGHT, _FAR_WEIGHT = 1 - _NEAR_LIMIT, 0.01


class Loop:
    """u = K y on the leading inputs and outputs of a model. A sampled K holds its outputs."""

    def __init__(self, model: Model, controller: StateSpace) -> None:
        m, p = controller.D.shape
        self._model, self._controller = model.part(slice(p), slice(m)), controller
        self._closed = self._joined(self._model.system)
        self._resolvent = Resolvent(self._closed.A)
        self._poles = _poles(self._closed, self._resolvent.values)

    def _joined(self, plant: StateSpace) -> StateSpace:
        dt = self._controller.dt
        return closed_loop(plant if dt is None else plant.held(dt), self._controller)

    @functools.cached_property
    def _perturbed(self) -> StateSpace:
        return self._with_other_rounding(0)

    def _with_other_rounding(self, seed: int) -> StateSpace:
        """Return the closed loop with other rounding errors, in the model and in its entries."""
        (plant, rounding, *_), random = self._model, np.random.default_rng(seed)
        change = rounding * (random.standard_normal(rounding.shape) + _RAISE * np.eye(plant.order))
        loop = self._joined(plant._replace(A=plant.A + change))
        return loop._replace(A=loop.A * (1 + _NOISE * random.standard_normal(loop.A.shape)))

    @functools.cached_property
    def _abscissae(self) -> list[float]:
        """The largest real part, and the same with other rounding errors."""
        first, loops = self._abscissa(self._poles), [self._perturbed]
        if abs(first) <= self._neutral:
            loops += map(self._with_other_rounding, range(1, _DRAWS))
        others = (_poles(loop, np.linalg.eigvals(loop.A.T).astype(complex)) for loop in loops)
        return [first, *map(self._abscissa, others)]

    def _abscissa(self, poles: Any) -> float:
        """Return the largest Re λ, or with a sample time (|μ| − 1) / dt, with its rounding."""
        if (dt := self._controller.dt) is None:
            return float(np.max(poles.real + _ROUNDING * np.abs(poles)))
        return float((np.expm1(dt * poles.real.max()) + _ROUNDING) / dt)

    @property
    def _neutral(self) -> float:
        """Rounding can move a double pole at zero this far."""
        fastest = 1 / self._controller.dt if self._controller.dt else math.inf
        return math.sqrt(_ROUNDING) * min(float(np.median(np.abs(self._poles))), fastest)

    @property
    def rightmost(self) -> complex:
        """The rightmost eigenvalue, in the upper half plane. With a sample time it is log(μ)/dt."""
        spurious = unmoved(self._poles, self._model.spurious, self._controller.dt)
        value = max(self._poles[~spurious | spurious.all()], key=lambda pole: pole.real)
        return complex(value.real, abs(value.imag) * (abs(value.imag) > _ROUNDING * abs(value)))

    @property
    def reliable_rightmost(self) -> complex:
        """The same, or NaN if rounding decides its real part."""
        low, high = min(self._abscissae), max(self._abscissae)
        if dt := self._controller.dt:
            low, high = (math.log1p(max(x * dt - _ROUNDING, EPS - 1)) for x in (low, high))
        agree = _agree(low, high)
        return self.rightmost if agree else complex(math.nan, math.nan)

    @property
    def decays(self) -> bool:
        """Whether every pole decays, as they have been computed."""
        return self._abscissa(self._poles) < 0

    @property
    def stable(self) -> bool:
        """Whether every pole decays, also with other rounding errors.

        Raises:
            ConvergenceError: Rounding decides, and not for a pole that is next to the axis.
        """
        low, high = min(self._abscissae), max(self._abscissae)
        if high < _LEAST_SHARE * low < 0:
            return True
        on_axis = 0 < low <= self._neutral or max(-low, high) <= self._neutral
        if on_axis or low > _GROWTH_SHARE * high > 0:
            return False
        raise ConvergenceError(
            "Rounding decides whether the loop is stable: the largest real part of its eigenvalues "
            f"is {low:.2g} with some rounding errors, and {high:.2g} with others."
        )

    @functools.cached_property
    def _margins(self) -> LoopMargins:
        return margins_of(self._closed, self._resolvent)

    def margins(self) -> LoopMargins:
        """Return the margins. A figure that rounding decides is NaN."""
        if not self.stable:
            return LoopMargins(False)
        found = self._margins
        if len(found.frequencies) > MAX_FREQUENCIES or self._is_sensitive(found.frequency):
            found = _common(found, margins_of(self._perturbed, Resolvent(self._perturbed.A)))
        if self._controller.dt is None or math.isnan(found.delay):
            return found
        delay = sampled_delay_margin(self._model.system, self._controller, found.delay)
        return found._replace(delay=delay)

    def _is_sensitive(self, frequency: float) -> bool:
        """Tell whether other rounding errors change T, at a frequency or at zero."""
        m = len(self._closed.D)
        frequencies = np.array([0.0, frequency] if frequency < math.inf else [0.0])
        A, B, C, D, _ = self._perturbed.part(slice(m), slice(m))
        shifted = self._closed.points(frequencies)[:, None, None] * np.eye(len(A)) - A
        T = self._closed.part(slice(m), slice(m)).response(frequencies, self._resolvent)
        change = spectral_radii(np.abs(C @ np.linalg.solve(shifted, B[None]) + D - T))
        return bool(np.any(change > _SENSITIVE * np.maximum(spectral_radii(np.abs(T)), 1.0)))

    def uncertainty(self, with_limits: bool = False) -> tuple[Array, Array]:
        """Return frequencies, and the spectral radius of |(I − K G)⁻¹ K| |ΔG| at each.

        ΔG is the model's error. Below 1 the plant's loop is as stable as the model's, by the small
        gain theorem, and I − K G has about this relative error. `with_limits` also takes the loop
        near the limits of its gain.
        """
        if not len(self._model.frequencies):
            return np.zeros(0), np.zeros(0)
        dt, m, damped = self._controller.dt, len(self._closed.D), self._poles
        damped = damped[np.abs(damped.real) > math.sqrt(_ROUNDING) * np.abs(damped)]
        frequencies = np.union1d(self._model.frequencies, resonances(damped))
        if dt is not None:
            frequencies = np.union1d(frequencies, math.pi / dt)
        if np.abs(self._poles).min() <= self._neutral:
            frequencies = frequencies[frequencies > 0]  # a pole may lie at zero
        below = frequencies <= (math.inf if dt is None else math.pi / dt)
        minus_T, Q = np.split(self._closed.response(frequencies[below], self._resolvent), [m], 2)
        weights = np.abs(Q)
        if with_limits and self.decays:
            low, high = self._margins.gain
            gains = [1 + _NEAR_LIMIT * (limit - 1) for limit in (low, high) if 0 < limit < math.inf]
            for gain in gains + [_FAR_GAIN] * math.isinf(high):
                changed = gain * np.linalg.solve(np.eye(m) + (1 - gain) * minus_T, Q)
                share = _FAR_WEIGHT if gain == _FAR_GAIN else _LIMIT_WEIGHT
                weights = np.maximum(weights, share * np.abs(changed))
        if dt is not None:  # a held input has the spectrum (1 − 1/z) / (s dt), at all aliases of z
            hold = 2 * np.sin(frequencies[below] * dt / 2)[:, None, None]
            aliased = (hold * weights).max(axis=0) / (frequencies[~below] * dt)[:, None, None]
            weights = np.r_[weights, aliased]
        return frequencies, spectral_radii(weights @ self._model.errors_at(frequencies))


def _poles(system: StateSpace, values: Any) -> Any:
    """Return the poles in continuous time, from the computed eigenvalues of A."""
    return sharpened(system.A, values) if system.dt is None else system.rates(values)


def _agree(first: float, second: float, floor: float = 0.0) -> bool:
    return math.isclose(first, second, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT * floor)


def _common(margins: LoopMargins, other: LoopMargins) -> LoopMargins:
    """Return the margins with NaN for each figure on which the others do not agree."""

    def kept(first: float, second: float, floor: float = 0.0) -> float:
        return first if _agree(first, second, floor) else math.nan

    gain = kept(margins.gain[0], other.gain[0], _LEAST_GAIN), kept(margins.gain[1], other.gain[1])
    phase, delay, disk = map(kept, margins[2:5], other[2:5])
    return margins._replace(gain=gain, phase=phase, delay=delay, disk=disk)
