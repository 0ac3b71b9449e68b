"""The delay margin of a sampled loop.

A delay of whole samples turns the phase of the loop, as any delay does in continuous time. A
fraction of a sample also changes the sampled plant: a little if the plant is smooth between the
samples, and wholly if it has a feedthrough or resonates above the Nyquist frequency.
"""

import functools
import math

import numpy as np
import scipy.optimize

from dolfinx_riccati.lti.margins import delay_by_phase
from dolfinx_riccati.lti.resolvent import Resolvent, logarithmic, resonances, spectral_radii
from dolfinx_riccati.lti.statespace import StateSpace, closed_loop
from dolfinx_riccati.support.arrays import Array

# From so many samples on, the margin is phase / frequency. Below, the eigenvalues decide, to this.
_MANY_SAMPLES, _RTOL = 20, 1e-3
# These multiples of phase / frequency are tried.
_MULTIPLES = np.array([0.5, 0.9, 1.02, 1.1, 1.3, 1.6, 2.0, 3.0, 5.0])
# A frequency above half the Nyquist frequency matters if the loop's gain there exceeds this.
_ALIASED = 0.05
# So many fractions are tried in a sample, and in the period of the highest such frequency.
_FRACTIONS = 12
# A delay of this fraction of a sample stands for the least one.
_LEAST = 1e-7


def sampled_delay_margin(plant: StateSpace, controller: StateSpace, by_phase: float) -> float:
    """Take a plant in continuous time, and phase / frequency of its stable sampled loop."""
    dt = controller.dt
    assert dt is not None

    def loop(delay: float) -> StateSpace:
        return closed_loop(plant.held(dt, delay), controller)

    @functools.cache
    def growth(delay: float) -> float:
        return float(np.abs(np.linalg.eigvals(loop(delay).A)).max() - 1)

    estimates, probes = [by_phase], list(by_phase * _MULTIPLES)
    for fraction in _fractions(plant, controller):
        if growth(fraction) >= 0:
            probes.append(fraction)
            break
        rest = delay_by_phase(loop(fraction))
        estimates.append(fraction + rest)
        probes.append(fraction + dt * np.ceil(rest / dt))
    short = sorted(delay for delay in probes if delay < _MANY_SAMPLES * dt)
    if (high := next((delay for delay in short if growth(delay) >= 0), None)) is None:
        return min(estimates)
    while growth(low := max(high - dt / _FRACTIONS, high / 2)) >= 0:
        if (high := low) < _LEAST * dt:
            return 0.0
    return scipy.optimize.brentq(growth, low, high, xtol=_RTOL * low)


def _fractions(plant: StateSpace, controller: StateSpace) -> Array:
    """Return the delays below a sample that can change the loop by more than their phase."""
    dt = controller.dt
    assert dt is not None
    resolvent, least = Resolvent(plant.A), math.pi / (2 * dt)
    # The controller's largest gain, away from 0 and the Nyquist frequency, where poles may lie.
    below = logarithmic(least / math.e**4, least * 1.999, 8)
    gains = np.abs(controller.response(below)).max(axis=0)
    peaks = resonances(resolvent.values, (0.5,))
    frequencies = np.r_[logarithmic(least, 1e3 * least, 3), peaks[peaks > least]]
    held = 2 / np.maximum(frequencies * dt, 2.0)[:, None, None]
    with np.errstate(invalid="ignore"):
        dynamic = held * np.abs(plant.response(frequencies, resolvent) - plant.D)
        aliased = frequencies[spectral_radii(gains @ (dynamic + np.abs(plant.D))) > _ALIASED]
    if not len(aliased):
        return np.zeros(0)
    shares = np.arange(1, _FRACTIONS) / _FRACTIONS
    period = min(2 * math.pi / aliased.max(), dt)
    return np.unique(np.r_[_LEAST * dt, shares * dt, shares * period])
