"""Refuse an infinite horizon when no optimal feedback can make the plant stable."""

import math

import numpy as np
import scipy.linalg

from dolfinx_riccati.arrays import EPS, Array, square_root
from dolfinx_riccati.cost import Cost, weight_scale
from dolfinx_riccati.engines.interface import Settings
from dolfinx_riccati.engines.poles import Poles
from dolfinx_riccati.engines.projection import ProjectedMatrix
from dolfinx_riccati.errors import ConvergenceError
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.plant import Plant

# A mode that the inputs or the cost touch less than this would give P a range beyond 1e14.
_HIDDEN = 1e-7
_MIN_SEARCH, _LONG_SEARCH = 16, 60


def unstable_adjoint_modes(plant: Plant, cost: Cost, pencil: Pencil, settings: Settings) -> Array:
    """Return the invariant subspace of M⁻¹Aᵀ for the modes that do not decay. Collective.

    Raises ConvergenceError if such a mode fails the Hautus test for the inputs or the cost.
    """
    modes, dynamics = _unstable_modes(pencil, 1, settings)
    if not len(dynamics):
        return modes.columns
    # A block of this width finds every copy of an eigenvalue, or more than the inputs can hold.
    modes, dynamics = adjoint, adjoint_dynamics = _unstable_modes(
        pencil, plant.inputs + 1, settings
    )
    if not pencil.symmetric:
        adjoint, adjoint_dynamics = _unstable_modes(pencil.transposed, plant.inputs + 1, settings)
    reach = _overlap(pencil, adjoint, plant.B.latest)
    if (rate := _hidden_rate(adjoint_dynamics, reach)) is not None:
        raise ConvergenceError(
            f"The plant cannot be stabilised: no input reaches a mode with growth rate {rate:.3g}. "
            "Try more actuators, other places for them, or a finite horizon."
        )
    sight = _overlap(pencil, modes, plant.C.latest.block @ square_root(cost.W(0.0)))
    if cost.state is not None and (scale := weight_scale(cost.state.Q, pencil.M)):
        weight = ProjectedMatrix(cost.state.Q, modes, True)() / scale
        sight = np.vstack([sight, square_root(weight - 100 * EPS * np.eye(len(weight))).T])
    if (rate := _hidden_rate(dynamics, sight)) is not None:
        raise ConvergenceError(
            f"A mode with growth rate {rate:.3g} is invisible to the cost (not detectable), so the "
            "feedback would leave it unstable. Try another output, or a state_weight."
        )
    return adjoint.columns


def _unstable_modes(pencil: Pencil, width: int, settings: Settings) -> tuple[Basis, Array]:
    """Return X and T with A X = M X T, by block rational Arnoldi from random vectors."""
    margin = 100 * EPS * pencil.radius
    poles, previous = Poles(pencil, math.inf, settings.poles), math.nan
    with Basis(pencil.M) as basis:
        projected = ProjectedMatrix(pencil.A, basis, pencil.symmetric)
        basis.span(blocks.noise(pencil.M, width) / pencil.root_mass)
        block = basis.columns.copy()
        while basis.size <= settings.max_basis:
            old = basis.size
            for pole in poles() * math.ceil(max(6, 0.2 * old / width) / len(poles())):
                size = basis.size
                if block.shape[1]:
                    basis.span(pencil.solve(pole, blocks.times(pencil.M, block), 1e-12)[1])
                block = basis.columns[:, size:].copy()
            A = projected()
            poles.adapt(A)
            T, U, count = pencil.comm.bcast(scipy.linalg.schur(A, sort=lambda x, _: x >= -margin))
            leading = np.diag(T)[count:].max(initial=-math.inf)
            # The slowest stable mode shows that the search has come far enough. In a flow it
            # never settles, but an unstable mode would stand out from the others long before.
            settled = abs(leading - previous) <= 0.01 * abs(leading) and old >= _MIN_SEARCH
            converged = np.linalg.norm(U[old:, :count]) < 0.01 * _HIDDEN + margin / abs(leading)
            if not block.shape[1] or (converged and (settled or old >= _LONG_SEARCH * width)):
                return Basis(pencil.M, basis.combine(U[:, :count])), T[:count, :count]
            previous = leading
    raise ConvergenceError(
        f"The unstable modes were not found within max_basis = {settings.max_basis} vectors. "
        "Try a larger max_basis or a finite horizon."
    )


def _overlap(pencil: Pencil, modes: Basis, functionals: Array) -> Array:
    """Return the values of the functionals on the modes, each functional scaled to norm one."""
    norms = blocks.column_norms(pencil.comm, functionals / pencil.root_mass)
    return modes.inner(functionals).T / np.where(norms > 0, norms, 1.0)[:, None]


def _hidden_rate(T: Array, observed: Array) -> float | None:
    """Return the growth rate of an eigenvector of T that `observed` misses, if there is one."""
    for value in np.linalg.eigvals(T):
        # Eigenvalues this close count as one, whatever rounding has done to them.
        distance = (T - value * np.eye(len(T))) / (np.linalg.norm(T, 2) or 1.0)
        if np.linalg.svd(np.vstack([distance, observed]), compute_uv=False)[-1] < _HIDDEN:
            return max(float(value.real), 0.0)
    return None
