"""Build the empirical interpolation of the data that vary, from a small sketch at each time.

A matrix is seen through its products with some states, and blocks and products through random sums
of their rows. The states come from the resolvent, so they show the slow modes beside the stiff
ones, and each unknown in its own unit. Everything is sketched twice. Every function is collective.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dolfinx_riccati.dense import fitting
from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.dense.piecewise import Piecewise
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import on_root, total
from dolfinx_riccati.linalg.products import LinearMap
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import EPS, Array

T = TypeVar("T")

# The rows of a column are summed into so many numbers.
_BUCKETS = 256
# The data are probed at _PROBED_ROWS / n equally spaced times, clipped to these limits.
_PROBED_ROWS, _PROBES = 400_000, (48, 512)
MAX_EVALUATIONS = 50_000
# A splitting has a few more probes than steps, and another engine to turn to if it runs out.
_BESIDE_THE_STEPS, _FOR_A_SPLITTING, _FOR_A_STEP = 8, 2000, 20
# Rounding is measured at these fractions of the horizon, by second differences over this fraction.
# The result is taken so many times, but no more than this fraction of the data counts as rounding.
_SOMETIME, _INSTANT, _NOISE_MARGIN, _MOST_NOISE = (0.372, 0.109, 0.861), 1e-11, 20.0, 1e-10
# Two evaluations at the same time must agree to this.
_REPEATABLE = 1e-6
# An entry that stays below this fraction of its column's largest may be all rounding.
_NEGLIGIBLE = 1e-14
# The states come from solves to this tolerance, at this multiple of 1/T.
_STATE_TOLERANCE, _POLE = 1e-6, 4.0
# The values at up to so many times are kept, which takes about the memory of a basis. Each time of
# a singular or varying mass may hold a factorisation.
_MAX_KEPT, _MAX_KEPT_IMPLICIT = 32, 8


class _Part(NamedTuple):
    """The two sketches of one datum, of shape (2, …), and what bounds their errors."""

    sketch: Callable[[float], Array]
    #: Takes the tolerance and each entry's change, size and noise to its allowed error.
    allowed: Callable[[float, Array, Array, Array], Array]


def tabulate(
    plant: Plant,
    cost: Cost,
    tolerance: float,
    options: SolverOptions,
    scheme: Scheme,
    *more: Term[Array],
    report: Callable[[float], None] = lambda _: None,
) -> EmpiricalInterpolation:
    """Interpolate a plant, a cost's fields and `more` blocks on all coefficients."""
    horizon, comm = cost.horizon, plant.space.comm
    parts = _parts(plant, cost, options, more)
    if not parts:
        no_weights = np.zeros((1, fitting.DEGREE + 1, 0))
        return EmpiricalInterpolation(np.array([0.0, horizon]), [0.0], no_weights)

    def sketch(t: float) -> Array:
        report(0.0)
        return comm.bcast(np.hstack([part.sketch(t).reshape(2, -1) for part in parts]))

    near = [[sketch(horizon * (at + i * _INSTANT)) for i in range(3)] for at in _SOMETIME]
    again = sketch(horizon * _SOMETIME[0])
    noise = np.abs(np.diff(near, 2, axis=1)).max(axis=(0, 1))
    drivers = [name for name, _ in plant.drivers + cost.running.drivers]
    names = plant.varying() + cost.varying() + drivers
    name = " or ".join(dict.fromkeys(names))
    if np.abs(again - near[0][0]).max() > _REPEATABLE * np.abs(near).max():
        raise fitting.Rough(f"{name} gives other values for the same t. It must depend on t alone.")
    fitter = fitting.Fitter(sketch, horizon, name, *_effort(scheme, plant.space))
    shapes = [part.sketch(0.0).shape for part in parts]
    cuts = np.cumsum([np.prod(shape[1:], dtype=int) for shape in shapes])[:-1]
    figures = np.array([np.ptp(fitter.values, axis=0), np.abs(fitter.values).max(axis=0), noise])
    allowed = np.hstack(
        [
            part.allowed(tolerance, *own.reshape(3, *shape)).reshape(2, -1)
            for part, shape, own in zip(parts, shapes, np.split(figures, cuts, axis=2), strict=True)
        ]
    )
    allowed += np.finfo(float).tiny / EPS

    def allowance(coefficients: Array) -> Array:
        """A pulse may be far larger than all that the probes have seen."""
        return np.maximum(allowed, fitting.ROUNDING * np.abs(coefficients).max(axis=0))

    fitted = fitter.fit(allowance)
    relative = fitted.coefficients / allowance(np.abs(fitted.coefficients).max(axis=0))
    return on_root(comm, lambda: EmpiricalInterpolation.of(Piecewise(fitted.breaks, relative)))


def _effort(scheme: Scheme, space: Space) -> tuple[Array, int]:
    """Return the times to probe, and the most evaluations. A splitting sees its steps' middles."""
    if scheme.method == "exact":
        T, count = scheme.horizon, int(np.clip(_PROBED_ROWS // space.M.getSize()[0], *_PROBES))
        marks = space.landmarks(T)  # and their mirror images, for the clock of a filter
        return np.unique(np.r_[fitting.equal_times(T, count), marks, T - marks]), MAX_EVALUATIONS
    middles = [scheme.midpoint(index, scheme.tau) for index in range(scheme.steps)]
    probes = np.union1d(middles, fitting.equal_times(scheme.horizon, _BESIDE_THE_STEPS))
    return probes, _FOR_A_SPLITTING + _FOR_A_STEP * scheme.steps


def _parts(plant: Plant, cost: Cost, options: SolverOptions, more: tuple[Any, ...]) -> list[_Part]:
    running, sums, parts = cost.running, _Sums(plant.space.M), []
    if plant.A.varies or running.weight_varies:
        t = _SOMETIME[0] * cost.horizon
        with blocks.temporary(plant.A(t).with_solvers(options, 1)) as dynamics:
            states = _states(dynamics, cost.horizon)
            rates = dynamics.mass.times(np.abs(states[:, :2])) / cost.horizon
    if plant.A.varies:
        parts.append(_matrix(plant.A, states, np.abs(rates), sums, cost.horizon))
    if running.weight_varies:
        parts.append(_matrix(running.weight, states, None, sums, cost.horizon))
    fields = plant.B, plant.C, plant.f, running.N, running.linear
    parts += [_block(term, sums) for term in fields if term.varies]
    parts += [_block(term, _Sums(plant.space.full_mass)) for term in more if term.varies]
    numbers = plant.D, plant.offset, running.S, running.input_linear, running.constant
    return parts + [_numbers(term) for term in numbers if term.varies]


class _Sums:
    """Two ways to add up the rows of a block in a few buckets, with random weights."""

    def __init__(self, like: Any) -> None:
        self.comm, rows = blocks.communicator(like), np.arange(*like.getOwnershipRange())
        self._count, self._weights = min(like.getSize()[0], _BUCKETS), blocks.noise(like, 2).T
        self._weights += np.copysign(1.0, self._weights)
        self._buckets = rows % self._count

    def __call__(self, first: Array, second: Array, power: int = 1) -> Array:
        """Return the sums of each of two blocks, with the shape (2, columns, buckets)."""
        found = [
            [np.bincount(self._buckets, (weights * x) ** power, self._count) for x in block.T]
            for weights, block in zip(self._weights, (first, second), strict=True)
        ]
        return total(self.comm, np.reshape(found, (2, first.shape[1], self._count)))


def _states(dynamics: Dynamics, horizon: float) -> Array:
    """Return two smooth states, and the same with random signs."""
    load = dynamics.noise(2)
    for _ in range(2):
        smooth = dynamics.solve(_POLE / horizon, load, _STATE_TOLERANCE)[1]
        smooth /= dynamics.state_norms(smooth)
        load = dynamics.mass.times(smooth)
    return np.hstack([smooth, smooth * np.sign(dynamics.noise(4)[:, 2:])])


def _matrix(
    at: Callable[[float], Any], states: Array, rates: Array | None, sums: _Sums, horizon: float
) -> _Part:
    """Errors on the smooth states count against `rates` if given, and others against the change."""
    products: list[LinearMap] = [at(share * horizon) for share in _SOMETIME]
    sizes = np.abs(np.hstack([X.times(states) for X in products])).max(axis=1, keepdims=True)
    sizes = sizes if rates is None else sizes + rates.sum(axis=1, keepdims=True)
    units = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    units[sizes == 0] = 1 / (blocks.column_norms(sums.comm, sizes)[0] or 1.0)
    ordinary = np.sqrt(sums(units * sizes, units * sizes, power=2))
    slow = None if rates is None else np.sqrt(sums(units * rates[:, :1], units * rates[:, 1:], 2))

    def sketch(t: float) -> Array:
        found = units * at(t).times(states)
        return sums(found[:, ::2], found[:, 1::2])

    def allowed(tolerance: float, change: Array, size: Array, noise: Array) -> Array:
        terms = ordinary + size.max(axis=(0, 1))
        change = change if slow is None else np.concatenate([slow, change[:, 1:]], axis=1)
        rounding = np.minimum(_NOISE_MARGIN * noise.max(axis=(0, 1)), _MOST_NOISE * terms)
        return tolerance * change + fitting.ROUNDING * terms + rounding

    return _Part(sketch, allowed)


def _block(term: Term[Any], sums: _Sums) -> _Part:
    def allowed(tolerance: float, change: Array, size: Array, noise: Array) -> Array:
        peak = size.max(axis=(0, 2), keepdims=True)
        rounding = np.minimum(_NOISE_MARGIN * noise.max(axis=0), _MOST_NOISE * peak)
        found = tolerance * change + fitting.ROUNDING * size.max(axis=0) + rounding
        return np.where(size > _NEGLIGIBLE * peak, found, 10 * _NEGLIGIBLE * peak)

    def sketch(t: float) -> Array:
        block = rounded(term(t))
        return sums(block, block)

    return _Part(sketch, allowed)


def _numbers(term: Term[Any]) -> _Part:
    """These are inner products, which may have cancelled to nothing but rounding."""

    def allowed(tolerance: float, change: Array, size: Array, noise: Array) -> Array:
        return tolerance * change + fitting.ROUNDING * size + _NOISE_MARGIN * noise.max(initial=0.0)

    return _Part(lambda t: np.array([rounded(term(t)).ravel()] * 2), allowed)


def kept(plant: Plant, cost: Cost, interpolation: EmpiricalInterpolation) -> tuple[Plant, Cost]:
    """Return the problem with its data cached at the interpolation nodes, if these are few."""
    times = set(interpolation.times)
    if len(times) > (_MAX_KEPT_IMPLICIT if plant.implicit else _MAX_KEPT):
        return plant, cost

    def keeping(term: Term[T]) -> Term[T]:
        if not term.varies:
            return term
        memory = functools.cache(term)
        return Term(lambda t: memory(t) if t in times else term(t), varies=True)

    def each(owner: Any, *names: str) -> dict[str, Any]:
        return {name: getattr(owner, name) and keeping(getattr(owner, name)) for name in names}

    terms = each(cost.running, "Q", "N", "S", "linear", "input_linear", "constant", "E")
    running, terms = replace(cost.running, **terms), each(plant, "A", "B", "C", "D", "f", "offset")
    return replace(plant, **terms), replace(cost, running=running)
