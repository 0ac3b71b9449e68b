"""The rightmost eigenvalues of a plant: find some, show that none lies beyond, confirm them."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dolfinx_riccati.eigen import confirmation
from dolfinx_riccati.eigen.confirmation import ACCURACY, Comparison, Rates, from_the_right
from dolfinx_riccati.eigen.deflation import Deflation
from dolfinx_riccati.eigen.exclusion import Probe, Region, Values, cleared
from dolfinx_riccati.eigen.resolvent import Resolvent, balancing
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.structure import Structure
from dolfinx_riccati.support.arrays import EPS, Array, Mask
from dolfinx_riccati.support.errors import ConvergenceError

# Up to this size a dense solve takes about a second.
_DENSE = 500
# The number of random perturbations of the transposed matrix that must confirm a dense result. One
# is too few: two results with errors of a few times the accuracy often agree by chance.
_ROUNDINGS = 4
# Real parts that differ by this fraction of the accuracy are equal.
_TIE = 0.01
# The radius is an estimate, which a feedback of low rank can exceed √n times. Distance is cheap.
_BEYOND = 100.0
# The first pole, as a fraction of the rate of most rows: low, but clear of a zero eigenvalue.
_FIRST_POLE = 1e-6
# A pole stands off its target by a part of the distance that holds so many neighbours.
_NEIGHBOURS, _STAND_OFF = 6, 0.27
# A real pole serves points this many times as far out, and gains nothing this close to another.
_REAL_RANGE, _REAL_SPACING = 8.0, 4.0
# The search ends after so many poles or modes more than were asked for, or idle poles in a row.
_MAX_POLES, _MAX_MODES, _MAX_IDLE = 100, 400, 6


def rightmost(dynamics: Dynamics, count: int) -> Values:
    """Return `count` eigenvalues, or all if there are fewer, from right to left. Collective."""
    count = min(count, dynamics.size)
    if not (rates := Rates(dynamics)).fastest:
        return np.zeros(count, complex)
    rates.require_digits()
    # Shifted inverses can still resolve slow modes that the rounding of stiff ones hides here.
    if dynamics.size <= _DENSE and (values := _dense(dynamics, count, rates)) is not None:
        return values
    structure = dynamics.structured().proportional
    if structure and (values := _by_modes(structure.structure, dynamics, count)) is not None:
        return values
    search = _Search(dynamics, count, rates, None)
    try:
        return search.run()
    except ConvergenceError:
        if dynamics.symmetric or (pole := search.pole_beside_all()) is None:
            raise
    del search
    return _Search(dynamics, count, rates, balancing(dynamics, pole)).run()


def _by_modes(structure: Structure, dynamics: Dynamics, count: int) -> Values | None:
    """Return roots of λ² + (α + β ω²) λ + ω² for the least ω², or None if they may be wrong.

    Right of −1/β, a mode's rightmost root moves to the left as ω grows, if α β < 1.
    """
    assert structure.rayleigh is not None
    (alpha, beta), how = structure.rayleigh, (dynamics.pencil.options, dynamics.width)
    if alpha * beta >= 1:
        return None
    A = blocks.combination(-1.0, structure.K, 0.0, structure.K)
    undamped = Dynamics(Pencil(A, structure.M, *how), structure.M)
    with blocks.temporary(A), blocks.temporary(undamped):
        try:
            squares = -rightmost(undamped, count).real
        except ConvergenceError:  # its message would name a −ω², and no eigenvalue of the plant
            return None
    if squares.min() <= 0:
        return None
    half = (alpha + beta * squares) / 2
    root = np.sqrt((half**2 - squares).astype(complex))
    left = -half - root
    values: Values = np.r_[left, np.where(root.imag, left.conj(), squares / left)]
    chosen = from_the_right(values)[:count]
    values, squares, root = values[chosen], np.tile(squares, 2)[chosen], np.tile(root, 2)[chosen]
    # Near critical damping, a root has a larger relative error than its ω².
    sensitive = squares * np.abs(1 + beta * values) > 2 * np.abs(values * root)
    return None if sensitive.any() or beta * values[-1].real < -1 else values


def _dense(dynamics: Dynamics, count: int, rates: Rates) -> Values | None:
    """Return eigenvalues of VᵀAV, if those of VᵀAᵀV with several roundings confirm them."""
    V = dynamics.complete_basis()
    # The QR algorithm keeps small eigenvalues best if the stiffest unknowns come first.
    T = V.inner(dynamics.extended_times(V.columns).high)[::-1, ::-1]
    adjoint = V.inner(dynamics.transpose_times(V.columns))[::-1, ::-1]
    symmetric = dynamics.symmetric

    def solve() -> Values | None:
        found = np.linalg.eigvalsh(T) if symmetric else np.linalg.eigvals(T)
        values: Values = found.astype(complex)
        for seed in range(_ROUNDINGS):
            rounding = 1 + EPS * np.random.default_rng(seed).standard_normal(T.shape)
            others: Values = np.linalg.eigvals(adjoint * rounding).astype(complex)
            if _agreement(values, others, count):
                continue
            null, other_null = (confirmation.zeros(x, rates.slowest) for x in (values, others))
            if null.sum() == other_null.sum():
                values[null], others[other_null] = 0.0, 0.0
            if not _agreement(values, others, count):
                return None
        return values[from_the_right(values)[:count]]

    return on_root(dynamics.comm, solve)


def _agreement(first: Values, second: Values, count: int) -> bool:
    """Tell whether each of two whole spectra holds the rightmost values of the other."""
    return all(
        Comparison.of(x, confirmation.candidates(x, count), y, confirmation.ROUNDING).agree.all()
        for x, y in ((first, second), (second, first))
    )


class _Search:
    """Probes and deflates at one pole after another. Values and probes are those of rank 0."""

    def __init__(self, dynamics: Dynamics, count: int, rates: Rates, weights: Array | None) -> None:
        """Take the rates of the rows, and the weights of a diagonal similarity."""
        self._dynamics, self._count, self._rates, self._weights = dynamics, count, rates, weights
        self._modes = Deflation(Resolvent(dynamics, weights), rates, seed=0)
        self._probes: list[Probe] = []
        radius = _BEYOND * math.sqrt(dynamics.size) * rates.fastest
        self._region = Region(radius, real=dynamics.symmetric)

    def run(self) -> Values:
        """Return the rightmost eigenvalues."""
        self._find()
        self._dynamics.destroy()
        weights = None if self._weights is None else 1 / self._weights
        with blocks.temporary(Resolvent(self._dynamics.adjoint, weights, check=True)) as resolvent:
            values = self._confirmed(Deflation(resolvent, self._rates, seed=1))
        return values[from_the_right(values)[: self._count]]

    def pole_beside_all(self) -> float | None:
        """Return a real pole a little right of the modes that the first probe has seen."""
        if not self._probes:
            return None
        near = self._probes[0].estimates()[:_NEIGHBOURS]
        pole = near.real.max() + _STAND_OFF * np.abs(near - near[0]).max()
        return self._dynamics.comm.bcast(pole)

    def _find(self) -> None:
        """Deflate until no other eigenvalue can lie right of the last one wanted."""
        dynamics, modes, probes, idle = self._dynamics, self._modes, self._probes, 0
        first = _FIRST_POLE * self._rates.typical
        probes.append(modes.probe(first, first))
        for _ in range(_MAX_POLES + self._count):
            if (step := on_root(dynamics.comm, self._next)) is None:
                return
            target, pole, survey = step
            enough, stand_off = on_root(dynamics.comm, self._enough), abs(pole - target)
            if enough:
                probes.append(modes.probe(pole, stand_off))
                if survey or dynamics.comm.bcast(self._settles(probes[-1], target)):
                    idle = 0
                    continue
            idle = 0 if modes.extend(pole, stand_off) else idle + 1
            if len(modes.values) == dynamics.size:
                return
            if idle > _MAX_IDLE or len(modes.values) > _MAX_MODES + self._count:
                break
            if not (enough and idle):
                probes.append(modes.probe(pole, stand_off))
        reason = (
            f"The eigensolver converged to none at the last {idle} shifts there."
            if idle > _MAX_IDLE
            else f"The search has reached its limit, after {len(probes)} probes."
        )
        raise ConvergenceError(
            f"The rightmost eigenvalues were not established: after {len(modes.values)} were "
            f"found, another may still lie near {target:.6g}. {reason} Try a smaller count."
        )

    @property
    def _rate(self) -> float:
        """The rate of the rows of the slowest mode."""
        return float(self._modes.rates[np.argmin(np.abs(self._modes.values))])

    @property
    def _null(self) -> Mask:
        """Which of the values rounding could explain."""
        return confirmation.zeros(self._modes.values, self._rate)

    def _enough(self) -> bool:
        """Tell whether there are as many values as wanted, and one to compare small ones with."""
        values = self._modes.values
        return len(values) >= self._count and not (self._null.all() and values.any())

    def _border(self) -> float:
        """Return the real part right of which a further eigenvalue would change the answer."""
        values, null = self._modes.values, self._null
        last = from_the_right(values)[self._count - 1]
        if null[last]:  # further zeros may lie as far out as these, and would change nothing
            return float(np.abs(values[null]).max() + confirmation.ROUNDING * self._rate)
        return float(values[last].real + _TIE * confirmation.real_tolerances(values)[last])

    def _settles(self, probe: Probe, target: complex) -> bool:
        """Tell whether a probe clears its target, and sees nothing that must be deflated."""
        seen = np.any(probe.converged.real > self._border())
        return bool(cleared([probe], np.array([target]))[0] and not seen)

    def _next(self) -> tuple[complex, complex, bool] | None:
        """Return a point to settle, a pole for it, and whether that only surveys from afar."""
        if not self._enough():
            target = complex(self._probes[-1].estimates()[0])
            return target, self._pole_near(target), False
        border = self._border()
        if (point := self._region.exposed(self._probes, border)) is None:
            return None
        # If many lie right of the border, it will move past them, so the farthest come first.
        if np.sum((latest := self._probes[-1]).converged.real > border) > self._count:
            farthest = complex(max(latest.estimates(), key=lambda value: value.real))
            if not cleared(self._probes, np.array([farthest]))[0]:
                return farthest, self._pole_near(farthest), False
        # Real poles are far cheaper than complex ones, so each scale gets one of them first.
        distance = abs(point - border) / _REAL_RANGE
        used = np.array([abs(p.pole - border) for p in self._probes if not p.pole.imag])
        near = (used > distance / _REAL_SPACING) & (used < distance * _REAL_SPACING)
        if distance > _REAL_SPACING * used.min() and not near.any():
            return point, border + distance, True
        return point, self._pole_near(point), False

    def _pole_near(self, target: complex) -> complex:
        spacing = _spacing(self._probes, target)
        offset = max(_STAND_OFF * spacing, ACCURACY * abs(target)) or EPS * self._rates.slowest
        real = self._dynamics.symmetric or abs(target.imag) < offset
        return complex(target.real + offset, 0.0 if real else target.imag)

    def _confirmed(self, adjoint: Deflation) -> Values:
        """Return the values, once the adjoint has those that matter too.

        Far from normal, or beside a penalty, a residual proves little. The adjoint takes other
        poles, other random vectors and other roundings of the entries, so it has other errors.
        """
        comm, values = self._dynamics.comm, self._modes.values
        attempts = np.zeros(len(values), int)
        while True:
            values, comparison = on_root(comm, lambda: self._compare(adjoint.values))
            if comparison.agree.all():
                return values
            value = comparison.values[~comparison.agree][0]
            tried = attempts[index := np.argmax(values == value)]
            if tried == _MAX_IDLE:
                raise comparison.refusal()
            attempts[index] += 1
            pole = on_root(comm, functools.partial(self._pole_near, value))
            offset = (pole.real - value.real) * _STAND_OFF ** (tried + 0.5)
            adjoint.extend(complex(value.real + offset, value.imag if tried else pole.imag), offset)

    def _compare(self, others: Values) -> tuple[Values, Comparison]:
        """Compare with the adjoint's values. Zeros on which they do not agree become exact."""
        values = self._modes.values
        null, other_null = confirmation.shared_zeros(values, others, self._rate)
        if not Comparison.of(values, np.flatnonzero(null), others).agree.all():
            values, others = np.where(null, 0.0, values), np.where(other_null, 0.0, others)
        return values, Comparison.of(values, confirmation.candidates(values, self._count), others)


def _spacing(probes: Sequence[Probe], target: complex) -> float:
    """Return the least radius about a point within which a probe has seen a few eigenvalues."""
    return min(float(np.sort(np.abs(p.estimates() - target))[:_NEIGHBOURS][-1]) for p in probes)
