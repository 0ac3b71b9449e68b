"""The shifted inverse Z = (σM − A)⁻¹M, with solves whose forward error is measured.

A small residual says little about a solve with a penalty, or with the stiffness of a slender
structure. Iterative refinement with residuals in extended precision both measures the error and
removes it (Higham, Accuracy and Stability of Numerical Algorithms, chapter 12).
"""

import functools
import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import on_root, total
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import EPS, Array, by_parts
from dolfinx_riccati.support.errors import ConvergenceError

# The residuals that are asked of a solve, in turn. Badly scaled solves stall above the first.
_TOLERANCES = 1e-13, 1e-11, 1e-9
# Solves are refined to this error, a tenth of what an invariant subspace may leak.
_ERROR = 1e-10
# Refinement that needs more steps than this gains less than a digit in each, and may not converge.
_MAX_REFINEMENTS = 10
# A pole at which the solves fail moves right by so many times its last step, so many times.
_RETREAT, _MAX_RETREATS = 10.0, 16
# So many columns of noise show the scale of each row within a factor of about two.
SAMPLES = 16
# Products with Z that bring out the shape of the modes near a pole, and the columns that they take.
_POWERS, _WIDTH = 60, 4
# The weights of a similarity span at most the square of this, so that their squares are floats.
_MAX_WEIGHT = 1e60


class Resolvent:
    """D Z D⁻¹ at one pole after another, for a diagonal D. Every method is collective."""

    def __init__(self, dynamics: Dynamics, weights: Array | None, *, check: bool = False) -> None:
        """Take the diagonal of D.

        For a `check`, each entry of A and M is changed by a random rounding error, and the solvers
        are left for the owner of the dynamics to free.
        """
        self.dynamics, self.weights, self._owner = dynamics, weights, not check
        self._errors = [_rounding_errors(X) for X in (dynamics.matrix, dynamics.M) if check]
        self.pole: complex = math.nan
        self._asked: complex = math.nan
        self._tolerance, self._refinements = _TOLERANCES[0], 0
        self._settled, self._failures = False, 0

    def destroy(self) -> None:
        """Free the rounding errors."""
        for matrix in self._errors:
            matrix.destroy()

    def move(self, pole: complex, step: float, state: Array) -> complex:
        """Go to a pole, or else right of it in growing steps until a state can be solved for."""
        if pole != self._asked:
            self._asked, self._settled, self._failures = pole, False, 0
        while not self._settled:
            retreats, tries = divmod(self._failures, len(_TOLERANCES))
            shift = pole + step * (_RETREAT**retreats - 1)
            if retreats == _MAX_RETREATS:
                raise ConvergenceError(
                    f"The solves with σM − A converge at no σ from {pole:.6g} to {shift:.6g}."
                )
            if self._owner:
                self.dynamics.destroy()
            self._tolerance = _TOLERANCES[tries]
            try:
                self._settled = self._calibrate(shift, self._plain(state))
            except SolverError:
                self.relax()
            else:
                self._failures += 0 if self._settled else len(_TOLERANCES) - tries
        return self.pole

    @property
    def has_retreated(self) -> bool:
        """Whether the solves have failed at the pole that was asked for."""
        return self.pole != self._asked

    def relax(self) -> None:
        """Note that a solve has failed. The next `move` takes a wider tolerance, or retreats."""
        self._settled, self._failures = False, self._failures + 1

    def __call__(self, state: Array, refinements: int = 0) -> Any:
        """Return D Z D⁻¹ · state, with at least so many steps of refinement."""
        state = self._plain(state)
        image = self._solve(self.dynamics.mass.times(state))
        for _ in range(max(refinements, self._refinements)):
            image = image + self._correction(state, image)
        return self._weighted(image)

    def norms(self, state: Any) -> Array:
        """Return the norm of each column in the product of M."""
        squares = (state.conj() * by_parts(self.dynamics.mass.times, state)).real
        return np.sqrt(np.abs(total(self.dynamics.comm, squares.sum(axis=0))))

    def _calibrate(self, pole: complex, state: Array) -> bool:
        """Find how many refinements the solves at a pole need, and tell whether any will do."""
        load, comm = self.dynamics.mass.times(state), self.dynamics.comm
        pole = pole if pole.imag else pole.real
        self.pole, image = self.dynamics.solve(pole, load, self._tolerance)
        previous = 1.0
        for self._refinements in range(_MAX_REFINEMENTS + 1):
            correction = self._correction(state, image)
            image = image + correction
            change, size = comm.bcast(self.norms(self._weighted(np.hstack([correction, image]))))
            if change <= _ERROR * size:
                return True
            if not change < previous * size:
                break
            previous = change / size
        return False

    def _correction(self, state: Array, image: Any) -> Any:
        """Solve for the residual M x − (σM − A) z of z = Z x."""
        dynamics, a, b, k = self.dynamics, self.pole.real, self.pole.imag, state.shape[1]
        parts = np.hstack([image.real, image.imag]) if b else image
        both = np.hstack([state, parts])
        rates, masses = dynamics.extended_times(parts), dynamics.mass.extended_times(both)
        if self._errors:
            rates = rates + blocks.times(self._errors[0], parts)
            masses = masses + blocks.times(self._errors[1], both)
        rest: DoubleDouble = rates - masses[:, k:] * a
        if not b:
            return self._solve((masses[:, :k] + rest).high)
        real = masses[:, :k] + rest[:, :k] + masses[:, 2 * k :] * b
        imag = rest[:, k:] - masses[:, k : 2 * k] * b
        return by_parts(self._solve, real.high + 1j * imag.high)

    def _solve(self, load: Array) -> Any:
        return self.dynamics.operator.solve(self.pole, load, self._tolerance)

    def _plain(self, state: Array) -> Array:
        return state if self.weights is None else state / self.weights

    def _weighted(self, state: Any) -> Any:
        return state if self.weights is None else state * self.weights


def _rounding_errors(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a matrix whose entries are about ε times those of another, with random signs."""
    rows, start = blocks.local_rows(matrix), matrix.getOwnershipRange()[0]
    rows.data *= EPS * np.random.default_rng([start, rows.nnz]).standard_normal(rows.nnz)
    return blocks.sparse(blocks.communicator(matrix), rows)


def balancing(dynamics: Dynamics, pole: float) -> Array:
    """Return the diagonal of a D that makes the eigenvalues near a pole well conditioned.

    With dᵢ² = |yᵢ|/|xᵢ| for a right eigenvector x and the left one y, D x and D⁻¹ y have entries
    of the same size, which minimises the condition number. Convection makes that ratio vary
    exponentially along the flow. Powers of Z and of its adjoint stand in for x and y, as in Chen
    and Demmel, Balancing sparse matrices for computing eigenvalues (2000). Collective.
    """
    with blocks.temporary(dynamics):
        right, left = (_envelope(side, pole) for side in (dynamics, dynamics.adjoint))
    return np.sqrt(left / right)


def _envelope(dynamics: Dynamics, pole: float) -> Array:
    """Return the size of each row of the dominant invariant subspace of Z, up to one."""
    comm, states = dynamics.comm, dynamics.rough_state(dynamics.noise(_WIDTH))
    for _ in range(_POWERS):
        states = dynamics.solve(pole, dynamics.mass.times(states), _TOLERANCES[-1])[1]
        # Mixing columns keeps the digits of small rows, which a Householder reflection would not.
        gram = blocks.inner(comm, states, dynamics.mass.times(states))
        squares, vectors = on_root(comm, functools.partial(np.linalg.eigh, gram))
        states = states @ (vectors / np.sqrt(np.maximum(squares, EPS * squares[-1])))
    sizes = np.linalg.norm(states, axis=1, keepdims=True)
    return np.maximum(sizes / np.max(comm.allgather(sizes.max(initial=0.0))), _MAX_WEIGHT**-2)
