"""The rightmost eigenvalues of a plant: find some, show that none lies beyond, confirm them."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.deflation import Deflation
from dolfinx_riccati.subspace.exclusion import Probe, Region, Values, cleared
from dolfinx_riccati.support.arrays import EPS, Array, Indices
from dolfinx_riccati.support.errors import ConvergenceError

# Up to this size all eigenvalues take less time than a search.
_DENSE = 500
# The plant and its adjoint must agree on each eigenvalue to this fraction of its modulus.
_ACCURACY = 1e-6
# Values this far below all others are zeros, which rounding splits by √ε if they are defective.
_ZERO = 1e-5
# Real parts that differ by this fraction of the accuracy are equal.
_TIE = 0.01
# A residual may be this fraction of the radius, which multiplies the error of a vector.
_BACKWARD = 1e-9
# The radius is an estimate, which a feedback of low rank can exceed √n times. Distance is cheap.
_BEYOND = 100.0
# The first pole, as a fraction of the bulk of the spectrum: low, but clear of a zero eigenvalue.
_FIRST_POLE = 1e-8
# A pole stands off its target by a part of the distance that holds so many neighbours.
_NEIGHBOURS, _STAND_OFF = 6, 0.27
# A real pole serves points this many times as far out, and gains nothing this close to another.
_REAL_REACH, _REAL_SPACING = 8.0, 4.0
# The search ends after so many poles or modes more than were asked for, or idle poles in a row.
_MAX_POLES, _MAX_MODES, _MAX_IDLE = 100, 400, 6


def rightmost(dynamics: Dynamics, count: int) -> Values:
    """Return `count` eigenvalues, or all if there are fewer, from right to left. Collective."""
    count = min(count, dynamics.size)
    if not dynamics.radius:
        return np.zeros(count, complex)
    if dynamics.size <= _DENSE:
        # Shifted inverses can still resolve slow modes that the rounding of stiff ones hides here.
        with contextlib.suppress(ConvergenceError):
            return _dense(dynamics, count)
    return _Search(dynamics, count).run()


def _dense(dynamics: Dynamics, count: int) -> Values:
    """Take the eigenvalues of VᵀAV, and confirm them by those of a rounded VᵀAᵀV."""
    V = dynamics.complete_basis()
    # The QR algorithm keeps small eigenvalues best if the stiffest unknowns come first.
    T = V.inner(dynamics.times(V.columns, precise=True))[::-1, ::-1]
    adjoint = V.inner(dynamics.transpose_times(V.columns))[::-1, ::-1]
    symmetric = dynamics.symmetric

    def solve() -> Values:
        found, vectors = np.linalg.eigh(T) if symmetric else np.linalg.eig(T)
        values: Values = found.astype(complex)
        chosen = from_the_right(values)[:count]
        residuals = np.linalg.norm(T @ vectors - vectors * values, axis=0)
        _require_small(values[chosen], residuals[chosen], float(np.abs(T).max()))
        rounding = 1 + EPS * np.random.default_rng(0).standard_normal(T.shape)
        others: Values = np.linalg.eigvals(adjoint * rounding).astype(complex)
        tolerances = _tolerances(values)[chosen]
        for value, tolerance in zip(values[chosen], tolerances, strict=True):
            if not _distance(value, others) <= tolerance:
                raise _too_sensitive(value, others)
        if (
            others[from_the_right(others)[count - 1]].real
            > values[chosen[-1]].real + tolerances.max()
        ):
            raise _too_sensitive(values[chosen[-1]], others)
        return values[chosen]

    return on_root(dynamics.comm, solve)


class _Search:
    """Probes and deflates at one pole after another. Values and probes are those of rank 0."""

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        self._dynamics, self._count, self._modes = (
            dynamics,
            count,
            Deflation(dynamics, seed=0, owner=True),
        )
        self._probes: list[Probe] = []
        radius = _BEYOND * math.sqrt(dynamics.size) * dynamics.radius
        self._region = Region(radius, real=dynamics.symmetric)

    def run(self) -> Values:
        """Return the rightmost eigenvalues."""
        self._find()
        values = self._modes.values
        chosen = from_the_right(values)[: self._count]
        residuals, radius = self._modes.residuals(chosen), self._dynamics.radius
        on_root(self._dynamics.comm, lambda: _require_small(values[chosen], residuals, radius))
        self._confirm(values[chosen], _tolerances(values)[chosen])
        return values[chosen]

    def _find(self) -> None:
        """Deflate until no other eigenvalue can lie right of the last one wanted."""
        dynamics, modes, probes, idle = self._dynamics, self._modes, self._probes, 0
        probes.append(modes.probe(_FIRST_POLE * dynamics.bulk))
        for _ in range(_MAX_POLES + self._count):
            if (step := on_root(dynamics.comm, self._next)) is None:
                return
            target, pole, survey = step
            enough = len(modes.values) >= self._count
            if enough:
                probes.append(modes.probe(pole))
                if survey or dynamics.comm.bcast(self._settles(probes[-1], target)):
                    idle = 0
                    continue
            idle = 0 if modes.extend(pole) else idle + 1
            if len(modes.values) == dynamics.size:
                return
            if idle > _MAX_IDLE or len(modes.values) > _MAX_MODES + self._count:
                break
            if not (enough and idle):
                probes.append(modes.probe(pole))
        raise ConvergenceError(
            f"The rightmost eigenvalues were not established: after {len(modes.values)} were "
            f"found, another may still lie near {target:.6g}. The plant has many with about the "
            "same real part, or is very far from normal. Try a smaller count or a coarser mesh."
        )

    def _border(self) -> float:
        """Return the real part right of which a further eigenvalue would change the answer."""
        values = self._modes.values
        last = from_the_right(values)[self._count - 1]
        return float(values[last].real + _TIE * _tolerances(values)[last])

    def _settles(self, probe: Probe, target: complex) -> bool:
        """Tell whether a probe clears its target, and sees nothing that must be deflated."""
        seen = np.any(probe.sightings.real > self._border())
        return bool(cleared([probe], np.array([target]))[0] and not seen)

    def _next(self) -> tuple[complex, complex, bool] | None:
        """Return a point to settle, a pole for it, and whether that only surveys from afar."""
        if len(self._modes.values) < self._count:
            target = complex(self._probes[-1].estimates()[0])
            return target, self._pole_near(target), False
        border = self._border()
        if (point := self._region.exposed(self._probes, border)) is None:
            return None
        # Real poles are far cheaper than complex ones, so each scale gets one of them first.
        reach = abs(point - border) / _REAL_REACH
        used = np.array([abs(p.pole - border) for p in self._probes if not p.pole.imag])
        if reach > _REAL_SPACING * used.min() and not np.any(
            (used > reach / _REAL_SPACING) & (used < reach * _REAL_SPACING)
        ):
            return point, border + reach, True
        return point, self._pole_near(point), False

    def _pole_near(self, target: complex) -> complex:
        spacing = _spacing(self._probes, target)
        offset = max(_STAND_OFF * spacing, _ACCURACY * abs(target)) or EPS * self._dynamics.bulk
        real = self._dynamics.symmetric or abs(target.imag) < offset
        return complex(target.real + offset, 0.0 if real else target.imag)

    def _confirm(self, values: Values, tolerances: Array) -> None:
        """Find each value again in the adjoint: far from normal, a residual proves little."""
        self._dynamics.destroy()
        comm = self._dynamics.comm
        poles = comm.bcast([self._pole_near(value) for value in values])
        adjoint = Deflation(self._dynamics.adjoint, seed=1, owner=False)
        for value, tolerance, pole in zip(values, tolerances, poles, strict=True):
            attempts = 0
            while comm.bcast(not _distance(value, adjoint.values) <= tolerance):
                if attempts == _MAX_IDLE:
                    raise _too_sensitive(value, adjoint.values)
                closer = value.real + (pole.real - value.real) * _STAND_OFF**attempts
                adjoint.extend(complex(closer, value.imag if attempts else pole.imag))
                attempts += 1


def _spacing(probes: Sequence[Probe], target: complex) -> float:
    """Return the least radius about a point within which a probe has seen a few eigenvalues."""
    return min(float(np.sort(np.abs(p.estimates() - target))[:_NEIGHBOURS][-1]) for p in probes)


def from_the_right(values: Values) -> Indices:
    """Sort from right to left, with each value of the upper half plane before its conjugate."""
    return np.lexsort((-values.imag, np.abs(values.imag), -values.real))


def _tolerances(values: Values) -> Array:
    """Return the error that each value may have."""
    moduli = np.sort(np.abs(values))
    beyond_gap = moduli[1:][moduli[:-1] < _ZERO * moduli[1:]]
    # Exact zeros and rounded ones may leave several gaps. The smallest values lie below the first.
    zero = _ZERO * beyond_gap[0] if len(beyond_gap) else 0.0
    return np.maximum(_ACCURACY * np.abs(values), zero * (np.abs(values) < zero))


def _distance(value: complex, others: Values) -> float:
    return float(np.min(np.abs(others - value), initial=math.inf))


def _require_small(values: Values, residuals: Array, radius: float) -> None:
    for value, residual in zip(values, residuals, strict=True):
        if not residual <= _ACCURACY * abs(value) + _BACKWARD * radius:
            raise ConvergenceError(f"The eigenvalue {value:.6g} has a residual of {residual:.1e}.")


def _too_sensitive(value: complex, others: Values) -> ConvergenceError:
    return ConvergenceError(
        f"The eigenvalue near {value:.6g} could not be confirmed: the nearest one found for the "
        f"adjoint is {_distance(value, others):.1e} away. The plant is probably so far from "
        "normal that rounding moves its eigenvalues. Try a smaller count, or other units."
    )
