"""What a basis must get right: all of P, or the action of P on a few states."""

from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_riccati.arrays import Array, norm_estimate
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
# Where P has shrunk by more than this factor, it is worth resolving for its own sake.
_SHRUNK = 100.0


class Iterate(NamedTuple):
    """A projected solution. `samples` is empty if it has overflowed."""

    basis: Basis
    model: Model
    samples: Samples
    #: Whether the plant is so stiff that products with A need extra precision.
    precise: bool
    peaks: Array


class Goal(Protocol):
    """The part of a solution that rtol refers to."""

    #: Load vectors whose states start the basis.
    seeds: Array

    def change(self, iterate: Iterate, differences: Samples, strict: bool) -> float:
        """Return the size of changes to the samples, relative to the goal.

        The `strict` measure is one that is desirable but not promised.
        """

    def residuals(self, iterate: Iterate, strict: bool) -> Residuals:
        """Return states to add, and right-hand sides to sweep with their pencils. Collective.

        Both are scaled so that a correction of norm ε mends a relative error of about ε.
        """


def peaks(samples: Samples) -> Array:
    """Return the largest sizes of P, the feedforward and the constant from each sample on."""
    sizes, size = np.zeros((len(samples), 3)), 0.0
    for row, Y in zip(sizes, reversed(samples), strict=True):
        if np.linalg.norm(Y[:-1, :-1]) > size:  # the Frobenius norm is a cheap upper bound
            size = max(size, norm_estimate(Y[:-1, :-1]))
        row[:] = size, np.linalg.norm(Y[-1, :-1]), Y[-1, -1]
    return np.maximum.accumulate(sizes)[::-1]


def _units(iterate: Iterate, strict: bool = False) -> list[Array]:
    """Return columns d such that P, the feedforward and the constant peak near 1 in d Y dᵀ.

    The peak is that over all samples. If `strict`, a heavy terminal cost does not set the unit
    for the times to go at which P has shrunk far below it.
    """
    top, units = iterate.peaks[0], []
    for quadratic, linear, constant in np.clip(
        _SHRUNK * iterate.peaks, top * (1e-20 if strict else 1), top
    ):
        quadratic = quadratic or 1.0
        constant = max(constant, linear * (linear / quadratic)) or 1.0
        units.append(np.r_[np.full(iterate.model.size, quadratic), constant][:, None] ** -0.5)
    return units


class WholeOperator:
    """P itself, for a cost of low rank. Its range is the Krylov space of M⁻¹Aᵀ on M⁻¹[Cᵀ, Gᵀ]."""

    def __init__(self, plant: Plant, cost: Cost, pencil: Pencil) -> None:
        self.seeds = np.hstack([plant.C.latest.block, cost.G.block])
        self._width = max(self.seeds.shape[1], 1)
        self._adjoint = pencil.transposed

    def change(self, iterate: Iterate, differences: Samples, strict: bool) -> float:
        """Return the largest change of P(s), relative to the largest ‖P(s)‖."""
        worst = 0.0
        for d, D in zip(_units(iterate, strict)[::-1], differences[::-1], strict=True):
            if np.linalg.norm(scaled := D * (d * d.T)) > worst:
                worst = max(worst, norm_estimate(scaled))
        return worst

    def residuals(self, iterate: Iterate, strict: bool) -> Residuals:
        """Return the residual of the adjoint equation, weighted with P(s) for all samples."""
        basis, model, samples, precise, _ = iterate
        weights = [np.eye(model.size)]
        if samples:
            weights = [
                Y[:-1] * (d[0] * d.T) for d, Y in zip(_units(iterate, strict), samples, strict=True)
            ]
        Z = growth.sketch(weights, self._width + self._width // 4 + 2)
        missed = growth.residual(basis, self._adjoint.A, model.A.T, Z, precise)
        if not precise:  # otherwise the largest part is stiff rounding error, which solves remove
            missed = growth.dominant(self._adjoint, missed, self._width)
        return missed[:, :0], [(self._adjoint, missed)]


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
        self._width = max(int(np.count_nonzero(blocks.column_norms(pencil.comm, self.seeds))), 1)

    def change(self, iterate: Iterate, differences: Samples, strict: bool) -> float:
        """Return the largest change of each input's gain, relative to its largest norm."""
        inputs, d = _normalised(iterate.model.B(0.0)), _units(iterate)[0][:, 0]

        def largest(cores: Samples) -> tuple[Array, Array]:
            values = np.array([Y[:, :-1] @ inputs for Y in cores])
            return np.linalg.norm(values[:, :-1], axis=1).max(0), np.abs(values[:, -1]).max(0)

        (gain, forward), changes = largest(iterate.samples), largest(differences)
        gain = np.maximum(gain, 1e-6 / d[0] ** 2)
        # A feedforward that is small beside the feedback on a typical state need not be exact.
        forward = np.maximum(forward, 0.01 * gain * d[0] / d[-1])
        return float(np.max(np.r_[changes[0] / gain, changes[1] / forward], initial=0.0))

    def residuals(self, iterate: Iterate, strict: bool) -> Residuals:
        """Return the residuals of the state, adjoint and terminal equations along the paths."""
        basis, model, _, precise, _ = iterate
        k, cost, pencil, width = model.size, self._cost, self._pencil, 8 * self._width
        X, P, unit = basis.comm.bcast(self._states_and_adjoints(iterate, width))
        forward = growth.residual(basis, pencil.A, model.A, X, precise)
        adjoint = growth.residual(basis, pencil.transposed.A, model.A.T, P, precise)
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
        if not precise:
            groups = [(p, growth.dominant(p, block, width, _CUTOFF)) for p, block in groups]
        return terminal, groups

    def _states_and_adjoints(self, iterate: Iterate, width: int) -> tuple[Array, Array, float]:
        """Return random states on the paths, their adjoints times `unit`, and that unit."""
        model, samples, k = iterate.model, iterate.samples, iterate.model.size
        if not samples:
            X = growth.sketch([np.eye(k)], width)
            return X, X, 1.0
        starts = _normalised(np.column_stack([model.B(0.0), model.f(0.0)]))
        reached = growth.paths(model, samples[-1], starts, self._cost.horizon)
        unit = 1 / float(max(np.linalg.norm(Y[:k, :k] @ starts) for Y in samples) or 1.0)
        d, states = _units(iterate)[0][:, 0], np.pad(reached, ((0, 0), (0, 1)))
        adjoints = (
            np.hstack([Y[:k, :k] @ reached * unit, Y[:k, k:] * d[0] * d[k]]) for Y in samples[::-2]
        )
        pairs = [np.vstack([states, adjoint]) for adjoint in adjoints]
        both = growth.sketch(pairs, width) / np.sqrt(len(pairs))
        return both[:k], both[k:], unit


class LeastCost:
    """The least cost from one state, for a cost on the whole state. It needs no adjoints."""

    def __init__(self, plant: Plant, cost: Cost, pencil: Pencil, moments: Array) -> None:
        self._horizon, self._pencil, self._moments = cost.horizon, pencil, moments
        self.seeds = np.hstack([moments, plant.B.latest, plant.f.latest])
        self._width = self.seeds.shape[1]

    def change(self, iterate: Iterate, differences: Samples, strict: bool) -> float:
        """Return the change of the cost, relative to the cost unless that has cancelled."""
        z, Y = np.append(iterate.basis.inner(self._moments), 1.0), iterate.samples[-1]
        size = max(z @ Y @ z, 1e-4 * np.abs(z) @ np.abs(Y) @ np.abs(z))
        return float(abs(z @ differences[-1] @ z) / (size or 1.0))

    def residuals(self, iterate: Iterate, strict: bool) -> Residuals:
        """Return the residual of the state equation along the paths."""
        basis, model, samples, precise, _ = iterate
        reached, starts = np.eye(model.size), _normalised(basis.inner(self.seeds))
        if samples:
            reached = growth.paths(model, samples[-1], starts, self._horizon)
        X = basis.comm.bcast(growth.sketch([reached], self._width + 2))
        missed = growth.residual(basis, self._pencil.A, model.A, X, precise)
        if not precise:
            missed = growth.dominant(self._pencil, missed, self._width)
        return missed[:, :0], [(self._pencil, missed)]


def _normalised(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=0)
    return X[:, norms > 0] / norms[norms > 0]
