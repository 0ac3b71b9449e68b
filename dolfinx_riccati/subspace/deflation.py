"""An invariant subspace of a plant that grows by SLEPc's EPS, and probes of what lies outside."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import on_root, total
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace.exclusion import Probe, Values
from dolfinx_riccati.support import compat
from dolfinx_riccati.support.arrays import Array, by_parts
from dolfinx_riccati.support.errors import ConvergenceError

T = TypeVar("T")

# Errors in the subspace perturb all that is found later, so solves and EPS go close to rounding.
_TOLERANCE = 1e-13
# Badly scaled solves can stall above that. The checks on what is found stay as they are.
_SOLVE_TOLERANCES = _TOLERANCE, 1e-11, 1e-9
# Vectors that the shifted inverse moves out of their span by more than this are not kept.
_INVARIANT = 1e-9
# In unlike units, this fraction of the largest image is rounding. But no error may be so large a
# part of an eigenvalue as to split a pair.
_BALANCED, _SPLIT = 1e-12, 1e-5
# One run of EPS. It is short, because a new pole gains more than further restarts.
_WANTED, _VECTORS, _RESTARTS = 10, 40, 6
# With this many steps a real pole clears about two decades beside a diffusive spectrum.
_PROBE_STEPS = 50
# What remains of an Arnoldi vector below this fraction is rounding.
_BREAKDOWN = 1e-14
# So many columns of noise show the scale of each row within a factor of about two.
_SAMPLES = 16


class _Shell:
    """A function of blocks as a PETSc matrix."""

    def __init__(self, action: Callable[[Array], Array]) -> None:
        self._action = action
        self.failure: Exception | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        if self.failure is None:
            try:
                y.array[:] = self._action(x.array_r[:, None])[:, 0]
            except Exception as error:  # PETSc would turn it into an error code
                self.failure = error


class Deflation:
    """States X with A X = M X T. Every method is collective.

    Z is (σM − A)⁻¹M followed by the projection off X. It has the eigenvalues 1/(σ − λ) for the λ
    that T lacks, further copies of a repeated one included.
    """

    def __init__(self, dynamics: Dynamics, seed: int, *, owner: bool) -> None:
        """Start empty. An `owner` of the dynamics frees the solver of each pole it leaves."""
        self._owner = owner
        self._dynamics, self._comm, self._X = dynamics, dynamics.comm, dynamics.basis()
        self._random = np.random.default_rng([seed, self._comm.rank])
        self._pole: complex | None = None
        self._tolerance = _TOLERANCE
        # In these units the Euclidean product of EPS is close to that of M.
        spread = np.sqrt(np.mean(dynamics.noise(_SAMPLES) ** 2, axis=1, keepdims=True))
        self._units = np.where(spread > 0, spread, 1.0)
        #: The eigenvalues of T.
        self.values: Values = np.zeros(0, complex)
        self._vectors: Values = np.zeros((0, 0), complex)

    def probe(self, pole: complex) -> Probe:
        """Take Arnoldi steps with Z from a new random state."""
        return self._retried(self._probe, pole)

    def extend(self, pole: complex) -> int:
        """Add the modes near a pole that EPS finds, and return their number."""
        return self._retried(self._extend, pole)

    def _retried(self, work: Callable[[complex], T], pole: complex) -> T:
        for tolerance in _SOLVE_TOLERANCES:
            self._tolerance = tolerance
            with contextlib.suppress(SolverError):
                return work(pole)
            self._pole = None
        raise ConvergenceError(f"The solves at the shift {pole:.6g} are too ill-conditioned.")

    def _probe(self, pole: complex) -> Probe:
        start = self._random_state()
        pole, mass = self._shift(pole, start), self._dynamics.mass.times
        steps = min(_PROBE_STEPS, self._dynamics.size - self._X.size)
        kind = complex if pole.imag else float
        V = np.zeros((len(start), steps + 1), kind, order="F")
        H = np.zeros((steps + 1, steps), kind)
        V[:, :1] = start / self._norms(start)
        for j in range(steps):
            z = by_parts(lambda x: self._inverse(pole, x), V[:, j : j + 1])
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
        return on_root(self._comm, lambda: Probe.from_arnoldi(pole, H, self._dynamics.size))

    def _extend(self, pole: complex) -> int:
        dynamics, old, start = self._dynamics, self._X.size, self._random_state()
        if old == dynamics.size:
            return 0
        pole = self._shift(pole, start)

        def action(state: Array) -> Array:
            # Im Z is real, and large on the modes near σ and on their conjugates.
            image = self._inverse(pole, state)
            return image.imag if pole.imag else image.real

        # A first solve keeps the stiffest rows out of the vectors.
        start = action(start)
        # Balancing helps unknowns in unlike units, but magnifies rows that hold only rounding.
        for balance in False, True:
            with dynamics.basis(self._X.columns) as trial:
                for column in self._schur_vectors(action, start, balance).T:
                    trial.span(column[:, None])
            new = dynamics.basis(trial.columns[:, old:])
            if not new.size:
                break
            if added := self._invariant_part(pole, new, _BALANCED * balance):
                self._adopt(trial.columns[:, : old + added])
                return added
        return 0

    def _adopt(self, columns: Array) -> None:
        self._X = self._dynamics.basis(columns)
        small = self._X.inner(self._dynamics.times(columns, precise=True))
        eig: Any = np.linalg.eigh if self._dynamics.symmetric else np.linalg.eig
        values, self._vectors = on_root(self._comm, lambda: tuple(eig(small)))
        self.values = values.astype(complex)

    def residuals(self, chosen: Any) -> Array:
        """Return ‖M⁻¹A x − λ x‖ for some of the values and their unit eigenvectors."""
        dynamics, x = self._dynamics, self._X.columns @ self._vectors[:, chosen]
        image = by_parts(lambda part: dynamics.mass_solve(dynamics.times(part)), x)
        return self._norms(image - x * self.values[chosen])

    def _schur_vectors(
        self, action: Callable[[Array], Array], start: Array, balance: bool
    ) -> Array:
        """Return the converged Schur vectors for the largest eigenvalues of a real operator."""
        layout, units, room = self._X.M, self._units, self._dynamics.size - self._X.size
        shell = _Shell(lambda y: units * action(y / units))
        operator = PETSc.Mat().createPython(layout.getSizes(), shell, layout.getComm())
        eps, first = SLEPc.EPS().create(layout.getComm()), layout.createVecRight()
        vectors: list[PETSc.Vec] = []
        with blocks.temporary(eps, operator, first):
            operator.setUp()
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
            try:
                eps.solve()
                vectors = eps.getInvariantSubspace() if eps.getConverged() else []
            except (PETSc.Error, SystemError) as error:
                if not compat.is_petsc_error(error):
                    raise
            columns = np.empty((len(units), len(vectors)), order="F")
            for j, vector in enumerate(vectors):
                with blocks.temporary(vector):
                    columns[:, j] = vector.array_r
        if shell.failure is not None:
            raise shell.failure
        return columns / units

    def _invariant_part(self, pole: complex, new: Basis, rounding: float) -> int:
        """Return the largest number of leading columns whose span Z maps into itself."""
        image = self._inverse(pole, new.columns)
        H = by_parts(new.coordinates, image)
        lost = self._norms(image - new.columns @ H)

        def is_invariant(k: int) -> bool:
            # Far from normal, ‖H‖ is no measure, and a tiny entry may hold a pair together.
            part, whole = np.linalg.eigvals(H[:k, :k]), np.linalg.eigvals(H)
            moved = np.abs(part[:, None] - whole).min(axis=1).max()
            leak = np.hypot(lost[:k], np.linalg.norm(H[k:, :k], axis=0)).max()
            least = np.abs(part).min()
            allowed = np.clip(rounding * np.abs(H).max(), _INVARIANT * least, _SPLIT * least)
            return bool(leak <= allowed and moved <= _SPLIT * least)

        return on_root(self._comm, lambda: next(filter(is_invariant, range(new.size, 0, -1)), 0))

    def _shift(self, pole: complex, state: Array) -> complex:
        """Return the pole at which the plant can solve."""
        if self._owner and pole != self._pole:
            self._dynamics.destroy()
        load = self._dynamics.mass.times(state)
        shift = self._dynamics.solve(pole if pole.imag else pole.real, load, self._tolerance)[0]
        self._pole = shift
        return shift

    def _inverse(self, pole: complex, state: Array) -> Any:
        load = self._dynamics.mass.times(self._outside(state))
        shift, image = self._dynamics.solve(pole, load, self._tolerance)
        if shift != pole:
            raise SolverError("a pole that was in use had to be moved")
        return by_parts(self._outside, image)

    def _outside(self, state: Array) -> Array:
        return state - self._X.combine(self._X.coordinates(state)) if self._X.size else state

    def _random_state(self) -> Array:
        load = self._units * self._random.standard_normal(self._units.shape)
        return self._outside(self._dynamics.mass_solve(load))

    def _norms(self, state: Any) -> Array:
        squares = (state.conj() * by_parts(self._dynamics.mass.times, state)).real
        return np.sqrt(np.abs(total(self._comm, squares.sum(axis=0))))

    def _sum(self, block: Any) -> Any:
        return by_parts(lambda part: total(self._comm, part), block)
