"""Seeded white noise for a simulation. It is constant over each step, with the variance 1/τ."""

import math

import numpy as np
import scipy.special
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.loop.stepping import NoiseSample
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.support.arrays import Array, conditional
from dolfinx_riccati.support.clocks import backwards
from dolfinx_riccati.support.errors import ConvergenceError

# A square root is applied until a few more steps change it by less than any ensemble could tell.
_ROOT_TOLERANCE, _ROOT_STEPS, _MAX_ROOT_STEPS = 1e-5, 5, 500
# Points are told apart to so many parts of the largest coordinate. Mesh lines do not fall on the
# borders between the parts, which rounding could move them across.
_PARTS, _OFF_THE_GRID = 2.0**32, 0.318309886


class Noise:
    """The noises that a filter was designed for. Every method is collective."""

    def __init__(self, seed: int, sensing: Sensing, dual: Cost) -> None:
        """Take the filter's sensing on the simulated plant, and its cost."""
        self._random, self._sensing, self._dual = np.random.default_rng(seed), sensing, dual
        self._Q = dual.running.Q and dual.running.Q.map(sensing.border.leading)
        self._keys = None if self._Q is None else _keys(sensing.plant.space)
        self._drifts = np.zeros(sensing.border.count)

    def sample(self, start: float, tau: float, reading_time: float) -> NoiseSample:
        """Draw the noise of a step. A reading stands for a span of `reading_time`."""
        sensing, plant, dual, t = (
            self._sensing,
            self._sensing.disturbed,
            self._dual,
            start + tau / 2,
        )
        s, q = backwards(dual.horizon, t), plant.inputs
        (w, rates), G, N = np.split(self._draw(V := dual.W(s)), [q]), 0 * plant.D(t), dual.R(s)
        if sensing.cross is not None:
            G, N = conditional(V[:q, :q], sensing.cross(t), N)
        load, errors = plant.B(t) @ w[:, None], (plant.D(t) + G) @ w + self._draw(N)
        if self._Q is not None and self._keys is not None:
            salt = self._random.integers(2**63, dtype=np.uint64)
            spread = _root_times(self._Q(s), _normal(_mixed(self._keys ^ salt)))
            load = load + (spread if plant.E is None else plant.E(t).load(spread))
            if plant.load_readings is not None:
                errors = (
                    errors + blocks.inner(plant.space.comm, plant.load_readings(t), spread)[:, 0]
                )
        load, errors = load / math.sqrt(tau), errors / math.sqrt(reading_time)
        if len(rates):  # a random walk from zero
            d = self._drifts = self._drifts + math.sqrt(tau) * rates
            load, errors = (
                load + sensing.drifting.B(t) @ d[:, None],
                errors + sensing.drifting.D(t) @ d,
            )
        return NoiseSample(load, errors)

    def _draw(self, intensity: Array) -> Array:
        sizes = np.sqrt(np.maximum(np.diag(intensity), 0.0))
        units = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(intensity / units / units[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        return sizes * (root @ self._random.standard_normal(len(sizes)))


def _keys(space: Space) -> np.ndarray:
    """Return a number for each unknown, which is the same on any number of ranks."""
    sides, keys = space.sides(), np.zeros(space.owned, np.uint64)
    for column in (space.labels() if sides is None else np.hstack([space.labels(), sides])).T:
        parts = _PARTS * column / (largest(space.comm, column) or 1.0)
        keys = _mixed(keys ^ np.floor(parts + _OFF_THE_GRID).astype(np.int64).view(np.uint64))
    return keys[space.free]


def _mixed(x: np.ndarray) -> np.ndarray:
    """Scramble 64-bit integers, with the constants of Steele, Lea and Flood's SplitMix."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x


def _normal(bits: np.ndarray) -> Array:
    """Turn random integers into a column of standard normal numbers."""
    return scipy.special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)[:, None]


def _root_times(Q: PETSc.Mat, column: Array) -> Array:
    """Return D (D⁻¹ Q D⁻¹)^½ · column, for D² the diagonal of Q. Its covariance is Q.

    It takes Lanczos steps, since SLEPc's MFN fails where they end early, as for a diagonal Q.
    """
    comm, sizes = blocks.communicator(Q), np.sqrt(np.maximum(blocks.diagonal(Q), 0.0))
    inverse = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    norm = blocks.column_norms(comm, column)[0]
    V, alphas, betas, last = [0 * column, column / norm], [], [0.0], np.zeros(0)
    for k in range(1, _MAX_ROOT_STEPS):
        w = inverse * blocks.times(Q, inverse * V[-1]) - betas[-1] * V[-2]
        alphas.append(blocks.inner(comm, w, V[-1]).item())
        w -= alphas[-1] * V[-1]
        beta = blocks.column_norms(comm, w)[0]
        if (ended := beta < _ROOT_TOLERANCE**2) or k % _ROOT_STEPS == 0:
            values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[1:], -1))
            root = vectors @ (np.sqrt(np.maximum(values, 0.0)) * vectors[0])
            change = np.linalg.norm(root - np.pad(last, (0, k - len(last))))
            if comm.bcast(ended or change < _ROOT_TOLERANCE):
                return norm * sizes * (np.hstack(V[1:]) @ root[:, None])
            last = root
        V, betas = [*V, w / beta], [*betas, beta]
    raise ConvergenceError(
        "No load with the intensity state_noise could be drawn: its square root did not converge "
        f"in {_MAX_ROOT_STEPS} steps. Simulate with an intensity that is closer to a mass."
    )
