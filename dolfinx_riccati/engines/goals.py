"""What a basis must get right: all of P, or the action of P on a few states."""

from typing import Protocol

import numpy as np

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.cost import Cost
from dolfinx_riccati.dense.model import Model
from dolfinx_riccati.engines import growth
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.pencil import Pencil
from dolfinx_riccati.linalg.solvers import mass_solve
from dolfinx_riccati.plant import Plant

Samples = list[Array]
Residuals = tuple[Array, list[tuple[Pencil, Array]]]

# Residuals below this fraction of the largest wait for a later sweep, which keeps blocks narrow.
_CUTOFF = 1e-3


class Goal(Protocol):
    """The part of a solution that rtol refers to."""

    #: Load vectors whose states start the basis.
    seeds: Array
    #: The number of right-hand sides in a typical solve.
    width: int

    def change(self, basis: Basis, model: Model, samples: Samples, previous: Samples) -> float:
        """Return the relative change from the samples of a smaller basis."""

    def residuals(self, basis: Basis, model: Model, samples: Samples | None) -> Residuals:
        """Return states to add, and right-hand sides to sweep with their pencils. Collective.

        Both are scaled so that a correction of norm ε mends a relative error of about ε.
        """


def _norm(Y: Array) -> float:
    """A tight lower bound on the norm of a semidefinite matrix, from a few power steps."""
    if not Y.any():
        return 0.0
    x = Y[np.argmax(np.abs(np.diag(Y)))]
    for _ in range(3):
        x = Y @ (x / (np.abs(x).max() or 1.0))
    x = x / (np.abs(x).max() or 1.0)
    return float(np.linalg.norm(Y @ x) / (np.linalg.norm(x) or 1.0))


def _units(samples: Samples) -> Array:
    """Return d such that P, the feedforward and the constant all peak near 1 in d Y dᵀ."""
    quadratic = max(_norm(Y[:-1, :-1]) for Y in samples) or 1.0
    linear = max(np.linalg.norm(Y[-1, :-1]) for Y in samples)
    constant = max(*(Y[-1, -1] for Y in samples), linear * (linear / quadratic)) or 1.0
    return 1 / np.sqrt(np.r_[np.full(len(samples[0]) - 1, quadratic), constant])[:, None]


def _difference(Y: Array, smaller: Array) -> Array:
    """Subtract a core of a basis that is the start of Y's basis."""
    where = np.r_[: len(smaller) - 1, len(Y) - 1]
    result = Y.copy()
    result[np.ix_(where, where)] -= smaller
    return result


class WholeOperator:
    """P itself, for a cost of low rank. Its range is the Krylov space of M⁻¹Aᵀ on M⁻¹[Cᵀ, Gᵀ]."""

    def __init__(self, plant: Plant, cost: Cost, pencil: Pencil) -> None:
        self.seeds = np.hstack([plant.C.latest.block, cost.G.block])
        self.width = max(self.seeds.shape[1], 1)
        self._adjoint = pencil.transposed

    def change(self, basis: Basis, model: Model, samples: Samples, previous: Samples) -> float:
        """Return the largest change of P(s), relative to the largest ‖P(s)‖."""
        d = _units(samples)
        pairs = zip(samples, previous, strict=True)
        return max(float(np.linalg.norm(d * _difference(*pair) * d.T)) for pair in pairs)

    def residuals(self, basis: Basis, model: Model, samples: Samples | None) -> Residuals:
        """Return the residual of the adjoint equation, weighted with P(s) for all samples."""
        if samples:
            d = _units(samples)
            weights = [(d * Y * d.T)[:-1] for Y in samples]
        else:
            weights = [np.eye(model.size)]
        Z = growth.sketch(weights, self.width + self.width // 4 + 2)
        missed = growth.residual(basis, self._adjoint.A, model.A.T, Z)
        return missed[:, :0], [(self._adjoint, growth.dominant(self._adjoint, missed, self.width))]


class Gains:
    """P B and the feedforward, for a cost on the whole state.

    They are the adjoint states of the optimal paths from the columns of M⁻¹B, so the basis must
    hold those paths and their adjoints.
    """

    def __init__(self, plant: Plant, cost: Cost, pencil: Pencil) -> None:
        self._cost, self._pencil = cost, pencil
        linear = [weight.linear for weight in (cost.state, cost.final) if weight is not None]
        loads = [plant.B.latest, plant.f.latest, plant.C.latest.block, cost.G.block, *linear]
        self.seeds = np.hstack(loads)
        self.width = max(int(np.count_nonzero(blocks.column_norms(pencil.comm, self.seeds))), 1)

    def change(self, basis: Basis, model: Model, samples: Samples, previous: Samples) -> float:
        """Return the largest change of each input's gain, relative to its largest norm."""
        inputs, d = _normalised(model.B(0.0)), _units(samples)[:, 0]

        def peaks(cores: Samples) -> tuple[Array, Array]:
            values = np.array([Y[:, :-1] @ inputs for Y in cores])
            return np.linalg.norm(values[:, :-1], axis=1).max(0), np.abs(values[:, -1]).max(0)

        gain, forward = peaks(samples)
        changes = peaks([_difference(*pair) for pair in zip(samples, previous, strict=True)])
        gain = np.maximum(gain, 1e-6 / d[0] ** 2)
        # A feedforward that is small beside the feedback on a typical state need not be exact.
        forward = np.maximum(forward, 0.01 * gain * d[0] / d[-1])
        return float(np.max(np.r_[changes[0] / gain, changes[1] / forward], initial=0.0))

    def residuals(self, basis: Basis, model: Model, samples: Samples | None) -> Residuals:
        """Return the residuals of the state, adjoint and terminal equations along the paths."""
        k, cost, pencil, width = model.size, self._cost, self._pencil, 8 * self.width
        X, P, unit = basis.comm.bcast(self._states_and_adjoints(model, samples, width))
        forward = growth.residual(basis, pencil.A, model.A, X)
        adjoint = growth.residual(basis, pencil.transposed.A, model.A.T, P)
        if cost.state is not None:
            adjoint += growth.residual(basis, cost.state.Q, model.Q[:k, :k], X * unit)
        terminal = forward[:, :0]
        if cost.final is not None:
            load = blocks.times(cost.final.Q, basis.combine(X * unit))
            load -= blocks.times(basis.M, basis.combine(basis.inner(load)))
            terminal = mass_solve(basis.M, growth.dominant(pencil, load, width, _CUTOFF))
        groups = [(pencil, forward), (pencil.transposed, adjoint)]
        if pencil.symmetric:
            groups = [(pencil, np.hstack([forward, adjoint]))]
        return terminal, [(p, growth.dominant(p, block, width, _CUTOFF)) for p, block in groups]

    def _states_and_adjoints(
        self, model: Model, samples: Samples | None, width: int
    ) -> tuple[Array, Array, float]:
        """Return random states on the paths, their adjoints times `unit`, and that unit."""
        k = model.size
        if not samples:
            X = growth.sketch([np.eye(k)], width)
            return X, X, 1.0
        starts = _normalised(np.column_stack([model.B(0.0), model.f(0.0)]))
        reached = growth.paths(model, samples[-1], starts, self._cost.horizon)
        unit = 1 / float(max(np.linalg.norm(Y[:k, :k] @ starts) for Y in samples) or 1.0)
        d = _units(samples)[:, 0]
        pairs = [
            np.block(
                [[reached, np.zeros((k, 1))], [Y[:k, :k] @ reached * unit, Y[:k, k:] * d[0] * d[k]]]
            )
            for Y in samples[::-2]
        ]
        both = growth.sketch(pairs, width) / np.sqrt(len(pairs))
        return both[:k], both[k:], unit


class LeastCost:
    """The least cost from one state, for a cost on the whole state. It needs no adjoints."""

    def __init__(self, plant: Plant, cost: Cost, pencil: Pencil, moments: Array) -> None:
        self._horizon, self._pencil, self._moments = cost.horizon, pencil, moments
        self.seeds = np.hstack([moments, plant.B.latest, plant.f.latest])
        self.width = self.seeds.shape[1]

    def change(self, basis: Basis, model: Model, samples: Samples, previous: Samples) -> float:
        """Return the change of the cost, relative to the cost."""
        z = np.append(basis.inner(self._moments), 1.0)
        terms = np.abs(z) @ np.abs(samples[-1]) @ np.abs(z)
        change = abs(z @ _difference(samples[-1], previous[-1]) @ z)
        return float(change / (max(z @ samples[-1] @ z, 1e-4 * terms) or 1.0))

    def residuals(self, basis: Basis, model: Model, samples: Samples | None) -> Residuals:
        """Return the residual of the state equation along the paths."""
        reached, starts = np.eye(model.size), _normalised(basis.inner(self.seeds))
        if samples:
            reached = growth.paths(model, samples[-1], starts, self._horizon)
        X = basis.comm.bcast(growth.sketch([reached], self.width + 2))
        missed = growth.residual(basis, self._pencil.A, model.A, X)
        return missed[:, :0], [(self._pencil, growth.dominant(self._pencil, missed, self.width))]


def _normalised(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=0)
    return X[:, norms > 0] / norms[norms > 0]
