"""An invariant subspace of a plant that grows by SLEPc's EPS, and probes of what lies outside."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import scipy.optimize
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfinx_riccati.eigen.confirmation import ACCURACY, Rates, resolved
from dolfinx_riccati.eigen.exclusion import Probe, Values
from dolfinx_riccati.eigen.resolvent import SAMPLES, Resolvent
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import on_root, total
from dolfinx_riccati.linalg.shell import Shell
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.support.arrays import Array, by_parts

T = TypeVar("T")

# Errors in the subspace perturb all that is found later, so EPS goes close to rounding.
_TOLERANCE = 1e-13
# Vectors that the shifted inverse moves out of their span by more than this are not kept.
_INVARIANT = 1e-9
# In unlike units, this fraction of the largest image is rounding. But no error may be so large a
# part of an eigenvalue as to split a pair.
_BALANCED, _SPLIT = 1e-12, 1e-5
# One run of EPS. It is short, because a new pole gains more than further restarts.
_WANTED, _VECTORS, _RESTARTS = 10, 40, 6
# With this many steps a real pole clears about two decades beside a diffusive spectrum.
_PROBE_STEPS = 50
# A pole closes in on a mode by six decades at a time, and penalties span up to thirty.
_APPROACHES = 6
# What remains of an Arnoldi vector below this fraction is rounding.
_BREAKDOWN = 1e-14


class Deflation:
    """States X with A X = M X T. Every method is collective.

    Z is (σM − A)⁻¹M followed by the projection off X. It has the eigenvalues 1/(σ − λ) for the λ
    that T lacks, further copies of a repeated one included. Those of T come from Z too: Xᵀ A X
    would multiply the errors of X by the largest rate of the plant.
    """

    def __init__(self, resolvent: Resolvent, rates: Rates, seed: int) -> None:
        """Start empty."""
        self._resolvent, self._rates, dynamics = resolvent, rates, resolvent.dynamics
        self._dynamics, self._comm, self._norms = dynamics, dynamics.comm, resolvent.norms
        self._random = np.random.default_rng([seed, self._comm.rank])
        self._X = self._basis(None)
        self._loads = self._X.columns  # M X
        # In these units the Euclidean product of EPS is close to that of M.
        spread = np.sqrt(np.mean(dynamics.noise(SAMPLES) ** 2, axis=1, keepdims=True))
        self._units = np.where(spread > 0, spread, 1.0)
        #: The eigenvalues of T, and the rate of the rows in which the Schur vector of each lies.
        self.rates: Array = np.zeros(0)
        self.values: Values = np.zeros(0, complex)

    def probe(self, pole: complex, step: float) -> Probe:
        """Take Arnoldi steps with Z from a new random state. A pole may retreat by such steps."""
        return self._retried(self._probe, pole, step)

    def extend(self, pole: complex, step: float) -> int:
        """Add the modes near a pole that EPS finds, and return their number."""
        if self._X.size == self._dynamics.size:
            return 0
        for _ in range(_APPROACHES):
            before = len(self.values)
            if (unresolved := self._retried(self._extend, pole, step)) is None:
                return len(self.values) - before
            step = ACCURACY * max(abs(unresolved), abs(pole - unresolved))
            frequency = abs(unresolved.imag)
            pole = complex(unresolved.real + step, frequency if frequency > step else 0.0)
        return 0

    def _retried(self, work: Callable[[complex, Array], T], pole: complex, step: float) -> T:
        while True:  # the resolvent gives up after a number of retreats
            start = self._random_state()
            try:
                return work(self._resolvent.move(pole, step, start), start)
            except SolverError:
                self._resolvent.relax()

    def _probe(self, pole: complex, start: Array) -> Probe:
        H = self._arnoldi(self._inverse, start, complex if pole.imag else float)[1]
        return on_root(self._comm, lambda: Probe.from_arnoldi(pole, H, self._dynamics.size))

    def _arnoldi(self, action: Callable[[Array], Any], start: Array, kind: type) -> tuple[Any, Any]:
        """Return V and H of the Arnoldi process in the product of M. H has one more row."""
        mass = self._dynamics.mass.times
        steps = min(_PROBE_STEPS, self._dynamics.size - self._X.size)
        V: Any = np.zeros((len(start), steps + 1), kind, order="F")
        H: Any = np.zeros((steps + 1, steps), kind)
        V[:, :1] = start / self._norms(start)
        for j in range(steps):
            z = by_parts(action, V[:, j : j + 1])
            for _ in range(2):
                overlap = self._sum((by_parts(mass, z).conj().T @ V[:, : j + 1]).conj().T)
                z = by_parts(self._outside, z - V[:, : j + 1] @ overlap)
                H[: j + 1, j] += overlap[:, 0]
            rest, rounding = self._norms(z)[0], _BREAKDOWN * np.linalg.norm(H[:, j])
            H[j + 1, j] = max(rest, rounding)
            if self._comm.bcast(rest <= rounding):
                H = H[: j + 2, : j + 1]
                break
            V[:, j + 1] = z[:, 0] / rest
        return V[:, : H.shape[1]], H

    def _extend(self, pole: complex, start: Array) -> complex | None:
        """Add the modes that the pole resolves. If it is too far from all, return the nearest."""
        old = self._X.size

        def action(state: Array) -> Array:
            # Im Z is real, and large on the modes near σ and on their conjugates.
            image = self._inverse(state)
            return image.imag if pole.imag else image.real

        # A first solve keeps the stiffest rows out of the vectors.
        start = action(start)
        for vectors, rounding in self._candidates(action, start):
            with self._basis(self._X.columns) as trial:
                for column in vectors.T:
                    trial.span(column[:, None])
            new = trial.columns[:, old : self._dynamics.size]
            if not new.shape[1]:
                continue
            new, weights = self._outside(new), self._resolvent.weights
            rates = self._rates.of(new if weights is None else new / weights)
            values, accurate = self._invariant_part(pole, new, rates, rounding)
            # After a retreat no nearer pole is to be had, and the confirmation judges the digits.
            if accurate or (len(values) and self._resolvent.has_retreated):
                self._adopt(new[:, : len(values)])
                self.values = np.r_[self.values, values]
                self.rates = np.r_[self.rates, rates[: len(values)]]
                break
            if len(values):
                return complex(values[np.argmin(np.abs(pole - values))])
        return None

    def _candidates(
        self, action: Callable[[Array], Array], start: Array
    ) -> Iterator[tuple[Array, float]]:
        """Yield Schur vectors by one method after another, and the rounding that each leaves."""
        if not (vectors := self._schur_vectors(action, start, False)).shape[1]:
            return
        yield vectors, 0.0
        # In the Euclidean product of EPS, a slender structure's velocities are below rounding.
        V, H = self._arnoldi(action, start, float)
        yield blocks.mix(V, on_root(self._comm, lambda: _converged(H))), 0.0
        # Balancing helps unknowns in unlike units, but magnifies rows that hold only rounding.
        yield self._schur_vectors(action, start, True), _BALANCED

    def _basis(self, columns: Array | None) -> Basis:
        """Return a basis. Weighted states do not meet the plant's constraints, but Z keeps them."""
        basis = self._dynamics.basis(columns)
        return basis if self._resolvent.weights is None else Basis(basis.M, columns)

    def _adopt(self, new: Array) -> None:
        columns = np.asfortranarray(np.hstack([self._X.columns, new]))
        loads = np.hstack([self._loads, self._dynamics.mass.extended_times(new).high])
        self._X = self._basis(columns)
        self._loads = self._dual(columns, loads)

    def _dual(self, states: Array, loads: Array) -> Array:
        """Return the combinations Y of the loads with Yᵀ · states = I.

        M x cancels where M holds a stiffness, so states are not orthonormal to the last digit.
        """
        gram = blocks.inner(self._comm, states, loads)
        return blocks.mix(loads, on_root(self._comm, lambda: np.linalg.inv(gram)))

    def _schur_vectors(
        self, action: Callable[[Array], Array], start: Array, balance: bool
    ) -> Array:
        """Return the converged Schur vectors for the largest eigenvalues of a real operator."""
        layout, units, room = self._X.M, self._units, self._dynamics.size - self._X.size

        def times(x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.setArray((units * action(x.array_r.copy()[:, None] / units))[:, 0])

        shell = Shell(times)
        operator = shell.matrix(layout)
        eps, first = SLEPc.EPS().create(layout.getComm()), layout.createVecRight()
        with blocks.temporary(eps, operator, first):
            first.array[:] = (units * start)[:, 0]
            first.normalize()
            eps.setOperators(operator)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(min(_WANTED, room), min(_VECTORS, layout.getSize()[0]))
            eps.setTolerances(_TOLERANCE, _RESTARTS)
            if balance:
                eps.setBalance(SLEPc.EPS.Balance.ONESIDE)
            eps.setInitialSpace([first])
            found = shell.run(eps.solve) and eps.getConverged()
            vectors = eps.getInvariantSubspace() if found else []
            columns = np.empty((len(units), len(vectors)), order="F")
            for j, vector in enumerate(vectors):
                with blocks.temporary(vector):
                    columns[:, j] = vector.array_r
        return columns / units

    def _invariant_part(
        self, pole: complex, new: Array, rates: Array, rounding: float
    ) -> tuple[Values, bool]:
        """Return the eigenvalues of the most leading columns whose span Z maps into itself.

        Also tell whether the pole resolves them. It does, unless it resolves no such span.
        """
        image = by_parts(self._outside, self._resolvent(new, refinements=1))
        dual = self._dual(new, self._dynamics.mass.extended_times(new).high)
        H = self._sum(dual.T @ image)
        lost = self._norms(image - new @ H)

        def is_invariant(k: int) -> bool:
            # Far from normal, ‖H‖ is no measure, and a tiny entry may hold a pair together.
            part, whole = np.linalg.eigvals(H[:k, :k]), np.linalg.eigvals(H)
            moved = np.abs(part[:, None] - whole).min(axis=1).max()
            leak = np.hypot(lost[:k], np.linalg.norm(H[k:, :k], axis=0)).max()
            # Of a conjugate pair, the member nearer to σ counts. Im Z has its size on both.
            least = max(np.abs(part).min(), np.abs(np.linalg.eigvals(H[:k, :k].imag)).min())
            allowed = np.clip(rounding * np.abs(H).max(), _INVARIANT * least, _SPLIT * least)
            return bool(leak <= allowed and moved <= _SPLIT * least)

        def choose() -> tuple[Values, bool]:
            values: Values = np.zeros(0, complex)
            for k in filter(is_invariant, range(len(H), 0, -1)):
                values = _eigenvalues(pole, H[:k, :k])
                values = values.real.astype(complex) if symmetric else values
                if resolved(pole, values, self.values, rates[:k].min()):
                    return values, True
            return values, False

        symmetric = self._dynamics.symmetric
        return on_root(self._comm, choose)

    def _inverse(self, state: Array) -> Any:
        return by_parts(self._outside, self._resolvent(self._outside(state)))

    def _outside(self, state: Array) -> Array:
        if not self._X.size:
            return state
        return state - self._X.combine(blocks.inner(self._comm, self._loads, state))

    def _random_state(self) -> Array:
        load = self._units * self._random.standard_normal(self._units.shape)
        return self._outside(self._dynamics.mass_solve(load))

    def _sum(self, block: Any) -> Any:
        return by_parts(lambda part: total(self._comm, part), block)


def _converged(H: Array) -> Array:
    """Return Schur vectors for the largest Ritz values, as far as they have converged."""
    ritz, vectors = np.linalg.eig(H[:-1])
    moduli = np.abs(ritz)
    unsettled = np.abs(H[-1, -1] * vectors[-1]) > _TOLERANCE * moduli
    least = (1 + _SPLIT) * moduli[unsettled].max(initial=0.0)
    try:
        _, Q, k = scipy.linalg.schur(H[:-1], sort=lambda x, y: np.hypot(x, y) > least)
    except scipy.linalg.LinAlgError:  # the values on the two sides cannot be told apart
        return np.zeros((len(ritz), 0))
    return Q[:, :k]


def _eigenvalues(pole: complex, H: Any) -> Values:
    """Return those of the real matrix T with H = (σ − T)⁻¹, in exactly conjugate pairs."""
    values: Values = pole - 1 / np.linalg.eigvals(H).astype(complex)
    if not pole.imag:
        return values
    # T tells which are pairs. H gives more digits of the member that is nearer to σ.
    rough = np.linalg.eigvals(pole.real * np.eye(len(H)) - np.linalg.inv(H).real)
    values = values[scipy.optimize.linear_sum_assignment(np.abs(rough[:, None] - values))[1]]
    near = values[rough.imag * pole.imag > 0]
    return np.r_[near, near.conj(), values[rough.imag == 0].real]
