"""The gain, phase, delay and disk margins of a stable closed loop."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_riccati.lti import loci
from dolfinx_riccati.lti.resolvent import Resolvent, logarithmic, resonances
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.support.arrays import Array

# The first frequencies: so many in a decade, and at these multiples of |Re λ| from each resonance.
_PER_DECADE, _OFFSETS = 6, (-2.0, -0.7, 0.0, 0.7, 2.0)
# They reach this factor beyond the slowest and the fastest pole of the closed loop.
_BEYOND = 10 * loci.GAIN_RANGE
# For the delay alone, their number stops growing at this factor.
_GROWTH = 10


class LoopMargins(NamedTuple):
    """The figures of the public `Margins`, and the loci that they were read from."""

    stable: bool
    gain: tuple[float, float] = (math.nan, math.nan)
    phase: float = math.nan
    delay: float = math.nan
    disk: float = math.nan
    frequency: float = math.nan
    frequencies: Array = np.zeros(0)
    loci: Any = np.zeros((0, 1), complex)


def margins_of(closed: StateSpace, resolvent: Resolvent) -> LoopMargins:
    """Take a `closed_loop` and the resolvent of its A. The delay is phase / frequency."""
    m, dt = len(closed.D), closed.dt
    sensitivity, first = _sensitivity(closed, resolvent)
    traced = loci.Loci.traced(sensitivity, first)
    last = -closed.D[:, :m] if dt is None else traced.T[-1].real
    frequencies, angles = traced.crossovers()
    phase, delay = np.degrees(np.abs(angles).min(initial=math.inf)), _delay(frequencies, angles)
    if dt is None and np.any(np.linalg.eigvals(last).real >= 0.5):
        delay = 0.0  # |ℓ| ≥ 1 at infinite frequency
    gain = traced.gain_limits(np.array([traced.T[0].real, last]))
    disk = traced.disk_margin(sensitivity, last, math.inf if dt is None else math.pi / dt)
    return LoopMargins(True, gain, float(phase), delay, *disk, traced.frequencies, traced.values)


def delay_by_phase(closed: StateSpace) -> float:
    """Return phase / frequency alone, from fewer frequencies."""
    sensitivity, first = _sensitivity(closed, Resolvent(closed.A))
    return _delay(*loci.Loci.traced(sensitivity, first, _GROWTH * len(first)).crossovers())


def _delay(frequencies: Array, angles: Array) -> float:
    return float(np.min(angles % (2 * math.pi) / frequencies, initial=math.inf))


def _sensitivity(closed: StateSpace, resolvent: Resolvent) -> tuple[loci.Sensitivity, Array]:
    """Return T as a function, and the first frequencies for it."""
    m, poles = len(closed.D), closed.rates(resolvent.values)
    inputs, moduli = closed.part(slice(m), slice(m)), np.abs(poles)
    top = _BEYOND * moduli.max() if closed.dt is None else math.pi / closed.dt
    first = np.r_[0.0, logarithmic(min(moduli.min(), top) / _BEYOND, top, _PER_DECADE)]
    first = np.union1d(first, np.clip(resonances(poles, _OFFSETS), 0.0, top))
    return lambda frequencies: -inputs.response(frequencies, resolvent), first
