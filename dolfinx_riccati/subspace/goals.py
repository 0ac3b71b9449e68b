"""What a basis must get right: all of P, or the action of P on a few states."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.model import rounded_at
from dolfinx_riccati.dense.solution import Samples
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.subspace import growth, measures, paths
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.galerkin import Iterate
from dolfinx_riccati.subspace.growth import Residuals
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.subspace.residuals import ResidualSampler
from dolfinx_riccati.support.arrays import EPS, Array

# A weight of full rank gives the paths and their adjoints about so many residuals for each seed.
_PATHS_PER_SEED = 8
# Under a cost on the whole state, the error of a gain is relative to max(‖K‖, this · ‖P‖ ‖B R⁻¹‖).
_NEGLIGIBLE_GAIN = 1e-6
# That of a feedforward is relative to at least this fraction of the feedback on a typical state.
# Otherwise one that is zero by symmetry is refused for its rounding.
_NEGLIGIBLE_FEEDFORWARD = 0.01
#: A cost that lies this far below its terms is computed again, about its own state.
MAX_CANCELLATION = 100.0

#: Takes states in the coordinates of a basis to random ones for each of some times to go. In those,
#: each mode of the closed loop is weighed by how much a residual on it builds up in that time.
Weigh = Callable[[Array, Sequence[float]], list[Array]]


class Measure(Protocol):
    """The part of a solution that rtol refers to."""

    def distance(self, iterate: Iterate, other: Samples) -> Error:
        """Return the relative distance to other samples on the same basis."""


class Goal(Measure, Protocol):
    """A measure, and the way to a basis that meets it."""

    #: Load vectors whose states start the basis.
    seeds: Array

    def strict_distance(self, iterate: Iterate, other: Samples) -> float:
        """Return the secondary error: a distance in a stricter norm, for which none is promised."""
        return 0.0

    def residuals(self, iterate: Iterate, strict: bool, weigh: Weigh | None = None) -> Residuals:
        """Return the residuals in the full space, in the stricter norm if `strict`. Collective.

        They are scaled so that a correction of norm δ removes a relative error of about δ. They
        are taken on random states, which a constant plant may `weigh`.
        """


class OperatorAndGains:
    """The largest distance of P(s), relative to the largest ‖P(s)‖, and that of each gain."""

    def distance(self, iterate: Iterate, other: Samples) -> Error:
        """Return the relative distance to other samples on the same basis."""
        assert iterate.samples is not None
        of_P = measures.operator_distance(iterate.samples, other, iterate.units())
        return Error(of_P, measures.gain_distance(iterate.samples, other))


class CostFrom:
    """The distance of the least costs from some states, each relative to itself or to a floor."""

    def __init__(self, moments: Array, floor: float) -> None:
        self._moments, self._floor = moments, floor

    def distance(self, iterate: Iterate, other: Samples) -> Error:
        """Return the relative distance to other samples on the same basis. Collective."""
        assert iterate.samples is not None
        Z, Y = coordinates(iterate.basis, self._moments), iterate.samples.cores[-1]
        sizes = np.maximum(np.abs(forms(Z, Y)), forms(np.abs(Z), np.abs(Y)) / MAX_CANCELLATION)
        gaps, sizes = np.abs(forms(Z, Y - other.cores[-1])), np.maximum(sizes, self._floor)
        return Error(measures.ratio(gaps, np.where(sizes > 0, sizes, 1.0)), 0.0)


def coordinates(basis: Basis, moments: Array) -> Array:
    """Return the columns z = (Vᵀ M x̂, 1) of some states. Collective."""
    return np.pad(basis.inner(moments), ((0, 1), (0, 0)), constant_values=1.0)


def forms(Z: Array, Y: Array) -> Array:
    """Return zᵀ Y z for each column."""
    return np.sum(Z * (Y @ Z), axis=0)


class WholeOperator(OperatorAndGains, Goal):
    """P itself, for a cost of low rank. Its range is the Krylov space of M⁻¹Aᵀ on M⁻¹[C, G, N]."""

    def __init__(self, task: Task, dynamics: Dynamics) -> None:
        terms = [task.plant.C, task.cost.running.N]
        self._sampler = ResidualSampler(task, dynamics, terms, task.cost.G.block)
        self.seeds = self._sampler.seeds

    def strict_distance(self, iterate: Iterate, other: Samples) -> float:
        """Return the distance of P(s), relative to its peak from s on, and not to a large P(0)."""
        assert iterate.samples is not None
        return measures.operator_distance(iterate.samples, other, iterate.units(strict=True))

    def residuals(self, iterate: Iterate, strict: bool, weigh: Weigh | None = None) -> Residuals:
        """Return the residual of the adjoint equation, weighted with P(s) for all samples."""
        weights, (width, wider) = [np.eye(iterate.model.size)], self._sampler.widths(iterate)
        if iterate.samples is not None:
            pairs = zip(iterate.units(strict), iterate.samples.cores, strict=True)
            weights = [Y[:-1] * (d[0] * d.T) for d, Y in pairs]
            if weigh is not None:
                pairs = zip(weights, weigh(np.eye(iterate.model.size), iterate.spans), strict=True)
                weights = [np.hstack([Y[:, :-1] @ states, Y[:, -1:]]) for Y, states in pairs]
        if self._sampler.varies and iterate.samples is not None:
            Z = np.array([growth.sketch([Y], wider, i) for i, Y in enumerate(weights)])
        else:
            Z = growth.sketch(weights, wider)
        load = self._sampler.load(iterate, Z, adjoint=True)
        return Residuals(load.rhs[:, :0], [load], width, self._gain_functionals(iterate))

    def _gain_functionals(self, iterate: Iterate) -> Array | None:
        """Return B R⁻¹ ‖P‖ / ‖K‖ for each input. A basis need not hold B, so it may be large."""
        if iterate.samples is None or self._sampler.varies:
            return None
        B, sizes = self._sampler.task.plant.B.latest, measures.law_sizes(iterate.samples.laws)[0]
        weighted = B @ np.linalg.inv(iterate.model.input_weight(0.0))
        return weighted * (iterate.peaks[0, 0] / np.where(sizes > 0, sizes, np.inf))


class CostAtRest(CostFrom, WholeOperator):
    """The least cost from the origin, on a basis that holds P already."""

    def __init__(self, task: Task, dynamics: Dynamics, floor: float) -> None:
        CostFrom.__init__(self, 0 * dynamics.noise(1), floor)
        WholeOperator.__init__(self, task, dynamics)

    def strict_distance(self, iterate: Iterate, other: Samples) -> float:
        """Return zero: this goal has no secondary error."""
        return 0.0

    def residuals(self, iterate: Iterate, strict: bool, weigh: Weigh | None = None) -> Residuals:
        """Return the residuals for P. A feedforward that has cancelled would add only noise."""
        peaks = iterate.peaks + np.array([0.0, 0.0, self._floor / EPS])
        return super().residuals(iterate._replace(peaks=peaks), strict, weigh)


class Gains(Goal):
    """P B and the feedforward, for a cost on the whole state.

    They are the adjoint states of the optimal paths from the columns of M⁻¹B, so the basis must
    hold those paths and their adjoints.
    """

    def __init__(self, task: Task, dynamics: Dynamics) -> None:
        plant, cost, running = task.plant, task.cost, task.cost.running
        self._cost, self._dynamics = cost, dynamics
        self._starts = np.hstack([plant.B.latest, plant.f.span()])
        terms = [plant.B, plant.f, plant.C, running.N, running.linear]
        final = [rounded(cost.final.linear)] if cost.final else []
        self._sampler = ResidualSampler(task, dynamics, terms, cost.G.block, *final)
        self.seeds = self._sampler.seeds

    def distance(self, iterate: Iterate, other: Samples) -> Error:
        """Return the distance of gains and feedforward with floors on their sizes, and without."""
        assert iterate.samples is not None
        gain, forward = measures.law_sizes(iterate.samples.laws)
        gaps, d = measures.law_distances(iterate.samples, other), iterate.units()[0][:, 0]
        gain_scale = np.maximum(gain, _NEGLIGIBLE_GAIN * iterate.gain_bound())
        forward = np.maximum(forward, _NEGLIGIBLE_FEEDFORWARD * gain_scale * d[0] / d[-1])
        with_floors = measures.ratio(np.concatenate(gaps), np.r_[gain_scale, forward])
        return Error(with_floors, measures.ratio(gaps[0], gain))

    def residuals(self, iterate: Iterate, strict: bool, weigh: Weigh | None = None) -> Residuals:
        """Return the residuals of the state, adjoint and terminal equations along the paths."""
        basis, sampler, dynamics = iterate.basis, self._sampler, self._dynamics
        width, wider = sampler.widths(iterate, _PATHS_PER_SEED)
        if weighed := weigh and _weighed_paths(iterate, self._starts, weigh, wider):
            X, P, unit = weighed
        else:
            X, P, unit = basis.comm.bcast(self._states_and_adjoints(iterate, wider))
        adjoint = sampler.load(iterate, P, adjoint=True)
        if self._cost.running.Q is not None:
            adjoint = adjoint._replace(rhs=adjoint.rhs + sampler.weight_residual(iterate, X * unit))
        terminal = adjoint.rhs[:, :0]
        if (final := self._cost.final) is not None:
            ends = (X if X.ndim == 2 else X.sum(axis=0)) * unit
            load = growth.weight_residual(dynamics, basis, Products(final.Q), ends)
            terminal = dynamics.mass_solve(growth.dominant(dynamics, load, width))
        if weighed:  # the error of a gain is the response to this residual
            return Residuals(terminal, [adjoint], width)
        forward = sampler.load(iterate, X, adjoint=False)
        loads = [forward, adjoint]
        if dynamics.symmetric:
            loads = [forward._replace(rhs=np.hstack([forward.rhs, adjoint.rhs]))]
        return Residuals(terminal, loads, width)

    def _states_and_adjoints(self, iterate: Iterate, width: int) -> tuple[Array, Array, float]:
        """Return random states on the paths, their adjoints times `unit`, and that unit."""
        model, k = iterate.model, iterate.model.size
        if iterate.samples is None:
            X = growth.sketch([np.eye(k)], width)
            return X, X, 1.0
        samples, d = iterate.samples.cores, iterate.units()[0][:, 0]
        if self._sampler.varies:
            X = paths.varying(model, iterate.times, samples, np.zeros((k, 0)), width)
            inputs = [paths.normalised(rounded_at(model.B, t)) for t in iterate.times]
            adjoints_of_B = (Y[:k, :k] @ B for B, Y in zip(inputs, samples, strict=True))
            unit = 1 / float(max(map(np.linalg.norm, adjoints_of_B)) or 1.0)
            forward = [Y[:k, k:] * d[0] * d[k] for Y in samples]
            P = np.array([Y[:k, :k] @ x * unit for Y, x in zip(samples, X, strict=True)])
            P += [growth.sketch([q], width, i) for i, q in enumerate(forward)]
            return X / np.sqrt(len(X)), P / np.sqrt(len(X)), unit
        starts = paths.normalised(iterate.basis.inner(self._starts))
        reached = paths.constant(model, samples[-1], starts, self._cost.horizon, width)
        unit = 1 / float(max(np.linalg.norm(Y[:k, :k] @ starts) for Y in samples) or 1.0)
        states = np.pad(reached, ((0, 0), (0, 1)))
        adjoints = (
            np.hstack([Y[:k, :k] @ reached * unit, Y[:k, k:] * d[0] * d[k]]) for Y in samples[::-2]
        )
        pairs = [np.vstack([states, adjoint]) for adjoint in adjoints]
        both = growth.sketch(pairs, width) / np.sqrt(len(pairs))
        return both[:k], both[k:], unit


def _weighed_paths(
    iterate: Iterate, loads: Array, weigh: Weigh, width: int
) -> tuple[Array, Array, float] | None:
    """Return weighed states on the paths from M⁻¹ · loads, adjoints times `unit`, and that unit."""
    if iterate.samples is None:
        return None
    k, d, cores = iterate.model.size, iterate.units()[0][:, 0], iterate.samples.cores
    starts = paths.normalised(iterate.basis.inner(loads))
    unit = 1 / float(max(np.linalg.norm(Y[:k, :k] @ starts) for Y in cores) or 1.0)
    pairs = [
        np.block([[X, np.zeros((k, 1))], [Y[:k, :k] @ X * unit, Y[:k, k:] * d[0] * d[k]]])
        for Y, X in zip(cores, weigh(starts, iterate.spans), strict=True)
    ]
    both = iterate.basis.comm.bcast(growth.sketch(pairs, width) / np.sqrt(len(pairs)))
    return both[:k], both[k:], unit


class LeastCost(CostFrom, Goal):
    """The least costs from some states, for a cost on the whole state. It needs no adjoints."""

    def __init__(self, task: Task, dynamics: Dynamics, moments: Array, floor: float = 0.0) -> None:
        super().__init__(moments, floor)
        self._horizon = task.cost.horizon
        self._sampler = ResidualSampler(task, dynamics, [task.plant.B, task.plant.f], moments)
        self.seeds = self._sampler.seeds

    def residuals(self, iterate: Iterate, strict: bool, weigh: Weigh | None = None) -> Residuals:
        """Return the residual of the state equation along the paths."""
        basis, model, (width, wider) = iterate.basis, iterate.model, self._sampler.widths(iterate)
        if iterate.samples is None:
            X = growth.sketch([np.eye(model.size)], wider)
        elif weighed := weigh and _weighed_paths(iterate, self.seeds, weigh, wider):
            X = weighed[1]  # times Y, so that each mode counts as much as it does in the cost
        elif self._sampler.varies:
            first = paths.normalised(basis.inner(self._moments))
            X = paths.varying(model, iterate.times, iterate.samples.cores, first, wider)
        else:
            starts = paths.normalised(basis.inner(self.seeds))
            reached = paths.constant(model, iterate.samples.cores[-1], starts, self._horizon, wider)
            X = growth.sketch([reached], wider)
        load = self._sampler.load(iterate, basis.comm.bcast(X), adjoint=False)
        return Residuals(load.rhs[:, :0], [load], width)
