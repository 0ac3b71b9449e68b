"""The transfer function at one frequency, from a factorisation of iωM − A. All is collective."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.solvers import SolverError
from dolfinx_riccati.lti.resolvent import balancing
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.support.arrays import EPS, Array, by_parts
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.transfer.ports import Ports

# The tolerance of each solve. Refinement gives the other digits.
_TOLERANCE = 1e-8
# A frequency lies on a pole if the rounding of the entries can change the state by this fraction.
_ON_A_POLE = 0.02
# Refinement with residuals in extended precision takes up to so many steps.
_MAX_REFINEMENTS = 12


class Direct:
    """Solves at one frequency after another, with solvers of its own."""

    def __init__(self, dynamics: Dynamics, ports: Ports, whole: tuple[Basis, Array] | None) -> None:
        """With a basis of the `whole` space and A on it, the factorisations are dense."""
        self._whole = whole
        self._dynamics = dynamics.with_solvers(SolverOptions(), recipes.COUNTLESS)
        self._ports, self._comm = ports, dynamics.comm
        self._sizes = [partition.magnitudes(X) for X in (dynamics.matrix, dynamics.M)]

    def destroy(self) -> None:
        """Free the solvers and the matrices."""
        for item in self._dynamics, *self._sizes:
            item.destroy()

    def __call__(self, frequency: float, rtol: float) -> tuple[Any, Any]:
        """Return G(iω), to `rtol` as far as rounding allows, and the inputs' states.

        Raises:
            ValueError: The frequency lies on a pole.
        """
        B, _, D = self._ports
        try:
            solve = self._solver(frequency)
            x = solve(B)
            change = solve(self._rounding(frequency, x))
        except SolverError as error:
            if "MEMORY" in error.cause:
                raise
            cause = f"iωM − A is singular to working precision, since {error.cause}"
            raise _on_a_pole(frequency, cause) from None
        if not (share := self._largest_ratio(change, x)) < _ON_A_POLE:
            cause = f"the rounding of the matrices can change the state by {share:.0e} of itself"
            raise _on_a_pole(frequency, cause)
        for _ in range(_MAX_REFINEMENTS):
            x = x + (change := solve(self._residual(frequency, x)))
            response, moved = self._read(x) + D, np.abs(self._read(change))
            settled = self._comm.bcast(np.all(moved <= rtol * np.abs(response)))
            if settled or self._largest_ratio(change, x) <= EPS:
                return response, x
        raise ConvergenceError(
            f"The solve at the frequency {frequency:g} still changes by "
            f"{self._largest_ratio(change, x):.0e} of itself after {_MAX_REFINEMENTS} refinements."
        )

    def _solver(self, frequency: float) -> Callable[[Any], Any]:
        """Return the map from loads to (iωM − A)⁻¹ · loads."""
        if self._whole is None:
            sparse = functools.partial(self._dynamics.operator.solve, 1j * frequency)
            return lambda load: by_parts(lambda part: sparse(part, _TOLERANCE), load) + 0j
        basis, A = self._whole
        units = balancing(A)[:, None]
        shifted = 1j * frequency * np.eye(len(A)) - A * units.T / units
        factors, pivots, singular = scipy.linalg.lapack.zgetrf(shifted)
        if self._comm.bcast(singular):
            raise SolverError("a pivot is zero")

        def dense(load: Any) -> Any:
            coordinates = by_parts(basis.inner, load) / units
            found = units * scipy.linalg.lapack.zgetrs(factors, pivots, coordinates)[0]
            return by_parts(basis.combine, self._comm.bcast(found))

        return dense

    def _read(self, x: Any) -> Any:
        return by_parts(lambda part: blocks.inner(self._comm, self._ports.C, part), x)

    def _rounding(self, frequency: float, x: Any) -> Any:
        """Return a load as large as a rounding of all entries makes, along x and at random."""
        A, M = (blocks.times(X, np.abs(x)) for X in self._sizes)
        signs = np.exp(1j * np.angle(x)) + blocks.noise(self._dynamics.M, x.shape[1])
        return EPS * (A + frequency * M) * signs

    def _residual(self, frequency: float, x: Any) -> Any:
        """Return B − (iωM − A) x, rounded once."""
        parts, m = np.hstack([x.real, x.imag]), x.shape[1]
        rates, moments = (
            self._dynamics.extended_times(parts),
            self._dynamics.mass.extended_times(parts),
        )
        real = rates[:, :m] + moments[:, m:] * frequency + self._ports.B
        return real.high + 1j * (rates[:, m:] - moments[:, :m] * frequency).high

    def _largest_ratio(self, change: Any, x: Any) -> float:
        first, second = (self._dynamics.state_norms(np.abs(X)) for X in (change, x))
        ratios: Array = np.divide(first, second, out=np.zeros_like(first), where=second != 0)
        return float(ratios.max())


def _on_a_pole(frequency: float, cause: str) -> ValueError:
    return ValueError(
        f"The frequency {frequency:g} lies on a pole of the plant, to within rounding: {cause}."
    )
