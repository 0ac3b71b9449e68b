"""Plants as sparse matrices, with transfer functions and loops from SciPy's direct solves."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg

import dolfinx_riccati as dr


class Matrices(NamedTuple):
    A: object
    M: object
    B: np.ndarray
    C: np.ndarray
    D: object = 0.0

    @classmethod
    def of(cls, d):
        """Take a `Dense` problem."""
        return cls(sp.csc_array(d.A), sp.csc_array(d.M), d.B, d.C, 0.0 if d.D is None else d.D)

    def system(self):
        return dr.System.from_matrices(self.A, self.B, self.C, self.M, feedthrough=self.D)

    def response(self, frequencies):
        def at(frequency):
            shifted = sp.csc_array(1j * frequency * self.M - self.A)
            solve = scipy.sparse.linalg.splu(shifted).solve
            x = solve(self.B + 0j)
            return self.C @ (x + solve(self.B - shifted @ x)) + self.D

        return np.array([at(frequency) for frequency in frequencies])

    def dense(self):
        """Return A, B, C and D without the mass."""
        A, B = (la.solve(self.M.toarray(), X) for X in (self.A.toarray(), self.B))
        return A, B, self.C, np.zeros((len(self.C), B.shape[1])) + self.D


def line(n, diffusion=1.0, speed=0.0, reaction=0.0, inputs=(0.2,), outputs=(0.7,)):
    """Linear elements on (0, 1) with cold ends, and Gaussians as ports."""
    h, x = 1 / (n + 1), np.arange(1, n + 1) / (n + 1)

    def band(*entries):
        return sp.csc_array(sp.diags_array(entries, offsets=[-1, 0, 1], shape=(n, n)))

    M = band(1.0, 4.0, 1.0) * h / 6
    A = band(1.0, -2.0, 1.0) * diffusion / h + band(0.5, 0.0, -0.5) * speed + reaction * M
    B, C = (10 * M @ np.exp(-300 * (x[:, None] - np.array(at)) ** 2) for at in (inputs, outputs))
    return Matrices(A, M, B, C.T)


def beside(plant, A):
    """Add states that no input or output touches."""
    A, M = (sp.csc_array(sp.block_diag(X)) for X in ([plant.A, A], [plant.M, np.eye(len(A))]))
    rows = (0, A.shape[0] - len(plant.B))
    return Matrices(A, M, np.pad(plant.B, (rows, (0, 0))), np.pad(plant.C, ((0, 0), rows)), plant.D)


def string(n, damping, inputs=(0.23,), outputs=(0.61,)):
    """A taut string in its energy product. `damping` is a function of K and M."""
    K, M, B, C, _ = line(n, inputs=inputs, outputs=outputs)
    K, zero = -K, sp.csc_array((n, n))
    A, mass = sp.block_array([[zero, K], [-K, -damping(K, M)]]), sp.block_diag([K, M])
    return Matrices(sp.csc_array(A), sp.csc_array(mass), np.r_[0 * B, B], np.c_[C, 0 * C])


def response(small, frequencies):
    """Return that of a reduced model or controller in continuous time."""
    one = np.eye(small.order)
    return np.array(
        [small.C @ la.solve(1j * w * one - small.A, small.B) + small.D for w in frequencies]
    )


def closed(plant, K, gain=1.0, delay=0.0):
    """Return the eigenvalues of a loop, as log(μ)/dt if it is sampled.

    A delay in continuous time is a cascade of Padé approximations of order 2. A sampled loop takes
    whole samples and a fraction exactly.
    """
    A, B, C, D = plant
    B, D, (n, m) = gain * B, gain * D, B.shape

    def after(a, b, c, d):
        joined = np.block([[A, B @ c], [np.zeros((len(a), len(A))), a]])
        return joined, np.vstack([B @ d, b]), np.hstack([C, D @ c]), D @ d

    def flow(time):
        return np.hsplit(la.expm(time * np.pad(np.hstack([A, B]), ((0, m), (0, 0))))[:n], [n])

    if K.dt:
        whole, rest = divmod(delay, K.dt)
        (A, both), late = flow(K.dt), flow(K.dt - rest)[1]
        B = both
        if rest:
            A, B = (
                np.pad(np.hstack([A, both - late]), ((0, m), (0, 0))),
                np.vstack([late, np.eye(m)]),
            )
            C, D = np.hstack([C, D]), 0 * D
        for _ in range(round(whole) + K.delay):
            A, B, C, D = after(np.zeros((m, m)), np.eye(m), np.eye(m), np.zeros((m, m)))
    for _ in range(4 * bool(delay and not K.dt)):
        pade = np.array([[0, 1], [-12, -6]]) * 4 / delay, [[0], [4 / delay]], [[0, -12]], [[1]]
        A, B, C, D = after(*(np.kron(np.eye(m), X) for X in pade))
    u = la.solve(np.eye(m) - K.D @ D, np.hstack([K.D @ C, K.C]))
    y = np.pad(C, ((0, 0), (0, K.order))) + D @ u
    values = la.eigvals(la.block_diag(A, K.A).reshape(u.shape[1], -1) + np.vstack([B @ u, K.B @ y]))
    return np.log(values + 1e-300 + 0j) / K.dt if K.dt else values


def assert_margins(margins, plant, K):
    """The dense loop must be stable 1 % inside each limit, and unstable 1 % outside."""

    def stable(**change):
        return closed(plant, K, **change).real.max() < 0

    assert margins.stable and stable()
    low, high = margins.gain
    assert stable(gain=max(1.01 * low, 1e-3)) and stable(gain=min(0.99 * high, 1e3))
    assert low == 0 or not stable(gain=0.99 * low)
    assert high == math.inf or not stable(gain=1.01 * high)
    assert math.isfinite(margins.phase) == math.isfinite(margins.delay)
    if math.isfinite(margins.phase):
        turns = np.exp(1j * math.radians(margins.phase) * np.array([0.99, 1.01]))
        assert stable(gain=turns[0]) and not stable(gain=turns[1])
        assert stable(delay=0.99 * margins.delay) and not stable(delay=1.01 * margins.delay)
