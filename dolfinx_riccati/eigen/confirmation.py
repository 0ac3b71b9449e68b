"""How well an eigenvalue must be known, and whether two computations agree that well."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dolfinx_riccati.eigen.exclusion import Values
from dolfinx_riccati.eigen.resolvent import SAMPLES
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.octaves import Octaves
from dolfinx_riccati.linalg.parallel import largest, total
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.dynamics import OUTLIER, Dynamics
from dolfinx_riccati.support.arrays import EPS, Array, Indices, Mask
from dolfinx_riccati.support.errors import ConvergenceError

#: The plant and its adjoint must agree on each eigenvalue to this fraction of its modulus.
ACCURACY = 1e-6
# The real part of a fast oscillation decides its place and its sign, so it needs digits of its own.
_REAL_ACCURACY = 0.01
#: What assembly and elimination leave of a sum that should vanish, as a fraction of its terms.
ROUNDING = 100 * EPS
# Zeros lie this far below all other values.
_GAP = 1e-3
# The rigid motions of two solids. More values at the level of rounding are rather slow modes that
# are lost in the rounding of a penalty in every row.
_MAX_ZEROS = 24


def from_the_right(values: Values) -> Indices:
    """Sort from right to left, with each value of the upper half plane before its conjugate."""
    return np.lexsort((-values.imag, np.abs(values.imag), -values.real))


def real_tolerances(values: Values) -> Array:
    """Return the error that each real part may have.

    For a mode far faster than the median, it is a fraction of the real part, not of the modulus.
    """
    moduli = np.abs(values)
    typical = np.median(moduli[moduli > 0]) if moduli.any() else 0.0
    fast = np.maximum(ACCURACY * typical, _REAL_ACCURACY * np.abs(values.real))
    return np.minimum(ACCURACY * moduli, fast)


def candidates(values: Values, count: int) -> Indices:
    """Return the `count` rightmost, and the faster ones whose error could put them among those."""
    order = from_the_right(values)
    last, rest = values[order[count - 1]], order[count:]
    upper = values[rest].real + ACCURACY * (np.abs(values[rest]) - abs(last))
    return np.r_[order[:count], rest[upper > last.real + ACCURACY * np.abs(values[order]).min()]]


def zeros(values: Values, rate: float) -> Mask:
    """Mark the least values, if rounding errors in entries of the size `rate` explain them.

    Those move the mean of a multiple eigenvalue by about ε · rate. They move its members by up to
    √ε · rate if it is defective, as that of a rigid motion is.
    """
    for group in _groups(values, rate):
        if abs(values[group].mean()) <= ROUNDING * rate:
            return group
    return np.zeros(len(values), bool)


def shared_zeros(values: Values, others: Values, rate: float) -> tuple[Mask, Mask]:
    """Mark the zeros among some values, and among the same from entries with other roundings.

    A zero that is nearly defective moves by more than ε · rate, as that of a rigid motion with
    a little damping does. It shows by the two values, which differ by about their own size.
    """
    null, other_null = zeros(values, rate), zeros(others, rate)
    if null.any() and null.sum() <= other_null.sum():
        return null, other_null
    for group in _groups(values, rate):
        for other in _groups(others, rate):
            mine, theirs = values[group], others[other]
            if len(mine) != len(theirs) or group.all():
                continue
            spread = np.abs(Comparison.of(mine, np.arange(len(mine)), theirs).errors).max()
            if np.abs(mine).max() * EPS <= ROUNDING * spread:
                return group, other
    return np.zeros(len(values), bool), np.zeros(len(others), bool)


def _groups(values: Values, rate: float) -> list[Mask]:
    """Return the sets of values that lie below a gap and below √ε · rate, the largest first."""
    moduli = np.abs(values)
    ordered = np.r_[np.sort(moduli), math.inf]
    least = ordered[:-1][:_MAX_ZEROS]
    edges = least[least <= _GAP * ordered[1 : len(least) + 1]]
    return [moduli <= edge for edge in edges[edges <= math.sqrt(ROUNDING) * rate][::-1]]


def resolved(pole: complex, values: Values, known: Values, rate: float) -> bool:
    """Tell whether λ = σ − 1/θ has kept the digits that some new values need.

    A zero has none to keep. It may be found from as far away as the `rate` of its rows.
    """
    moduli = np.abs(values)
    distances = np.minimum(np.abs(pole - values), np.abs(pole - values.conj()))
    errors = ROUNDING * distances
    enough = errors <= real_tolerances(np.r_[values, known])[: len(values)]
    null = zeros(values, rate) & (distances <= rate)
    return bool(np.all(enough | null | (distances <= 2 * ACCURACY * moduli)))


class Comparison(NamedTuple):
    """Some eigenvalues, how far each is from its own partner among others, and which agree."""

    values: Values
    errors: Values
    agree: Mask

    @classmethod
    def of(cls, values: Values, wanted: Indices, others: Values, floor: float = 0) -> "Comparison":
        """Match the `wanted` values. No real part is trusted below `floor` times the modulus."""
        some, errors = values[wanted], np.full(len(wanted), complex(math.inf))
        # The root makes one large distance cheaper than a chain of small ones.
        costs = np.sqrt(np.abs(some[:, None] - others))
        rows, columns = scipy.optimize.linear_sum_assignment(costs)
        errors[rows] = some[rows] - others[columns]
        real = np.abs(errors.real) + floor * np.abs(some) <= real_tolerances(values)[wanted]
        return cls(some, errors, real & (np.abs(errors) <= ACCURACY * np.abs(some)))

    def refusal(self) -> ConvergenceError:
        """Return the error for the first value that lacks a partner."""
        value, error = self.values[~self.agree][0], abs(self.errors[~self.agree][0])
        found = f"differs by {error:.1e}" if error < math.inf else "was not found"
        return ConvergenceError(
            f"The eigenvalue near {value:.6g} could not be confirmed: that of the transposed "
            f"plant, with its entries changed by one rounding error, {found}. Try a smaller "
            "count, or constraints in the place of any penalties."
        )


class Rates:
    """The norms of the rows of M^-½ A M^-½, with the diagonal of M. Every method is collective."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, comm = dynamics, dynamics.comm
        loads = dynamics.times(dynamics.rough_state(dynamics.noise(SAMPLES)))
        self._rows = np.sqrt(np.mean(dynamics.scaled(loads) ** 2, axis=1))
        own = self._rows[self._rows > 0]
        #: The largest. The random signs of `Dynamics.radius` can cancel in the rows of a tie.
        self.fastest = max(largest(comm, own), dynamics.radius)
        #: The least that is not zero, and the median of those within a factor of two.
        self.slowest = float(min(comm.allgather(own.min(initial=self.fastest))))
        self.typical = max(Octaves(comm, own).median, self.slowest)

    def of(self, states: Array) -> Array:
        """Return the mean rate of the rows in which each state lies. Slow modes avoid penalties."""
        shares = (states / self._dynamics.scaled(np.ones_like(states))) ** 2
        weighted, whole = total(self._dynamics.comm, [self._rows @ shares, shares.sum(axis=0)])
        return np.clip(weighted / whole, self.slowest, OUTLIER * self.typical)

    def require_digits(self) -> None:
        """Refuse a plant whose penalties have left no digit of the entries that they were added to.

        A penalty on the difference of two unknowns is singular. Above 1/ε times their other
        entries, nearly every rounding fixes both, so two computations agree on a wrong value. One
        solve with a random load shows this, as the condition number of the equilibrated matrix.
        """
        dynamics = self._dynamics
        if self.fastest * ROUNDING < self.typical:
            return
        masses, entries = blocks.diagonal(dynamics.M), blocks.diagonal(dynamics.matrix)
        root = np.sqrt(self.typical * masses + np.abs(entries))
        try:
            load = root * dynamics.scaled(dynamics.noise(1))
            state = dynamics.solve(self.typical, load, ACCURACY)[1]
            condition = largest(dynamics.comm, root * state)
        except SolverError:
            condition = math.inf
        if not condition * ROUNDING <= 1:
            raise ConvergenceError(
                "Rounding decides the eigenvalues: some rows are "
                f"{self.fastest / self.typical:.0e} times as stiff as most, and σM − A with "
                f"scaled rows and columns has a condition number of {condition:.0e} at "
                f"σ = {self.typical:.0e}. If those rows hold penalties, use smaller ones, or "
                "constraints."
            )
