"""Reference solutions of hard plants, which do not share their difficulty.

A small plant is solved with 640 bits by Arb. A large one is solved in double precision, but in
coordinates in which it is benign, and twice, so that the reference's own error is known.
"""

import math

import flint
import numpy as np
import scipy.linalg as la

flint.ctx.prec = 640
#: The plant's clock rounds a time to go below this fraction of the horizon too coarsely.
INSTANT = 1e-4


class Double:
    """Arithmetic in NumPy. `step` is the norm of the Hamiltonian times the shortest step."""

    terms, growth = 14, 8.0

    def __init__(self, step):
        self.step = step

    matrix = values = staticmethod(np.asarray)
    solve = staticmethod(np.linalg.solve)

    @staticmethod
    def product(*factors):
        return np.linalg.multi_dot(factors)

    @staticmethod
    def blocks(rows):
        return np.block(rows)

    @staticmethod
    def part(X, rows, columns):
        return X[rows, columns]


class Arb:
    """The same with 640 bits. Only midpoints are kept, as the balls would swell needlessly."""

    terms, growth, step = 24, 1e40, 2.0**-12

    @staticmethod
    def matrix(X):
        return flint.arb_mat(*X.shape, X.ravel().tolist())

    @staticmethod
    def values(X):
        return np.array([float(x) for x in X.entries()]).reshape(X.nrows(), X.ncols())

    @staticmethod
    def solve(X, rhs):
        return X.solve(rhs, algorithm="approx")

    @staticmethod
    def product(first, *others):
        for factor in others:
            first = (first * factor).mid()
        return first

    @staticmethod
    def blocks(rows):
        return flint.arb_mat(
            np.block([[np.array(X.tolist()) for X in row] for row in rows]).tolist()
        )

    @staticmethod
    def part(X, rows, columns):
        return flint.arb_mat(np.array(X.tolist())[rows, columns].tolist())


class Reference:
    """X = M P M of a `Dense` problem with constant data, from maps X ↦ H + Φᵀ (I + X Γ)⁻¹ X Φ."""

    def __init__(self, dense, arithmetic):
        self.do = do = arithmetic
        M, B, C, G, R, W = (do.matrix(getattr(dense, name)) for name in "MBCGRW")
        self.n = n = len(dense.M)
        self.one, self.zero = do.matrix(np.eye(n)), do.matrix(np.zeros((n, n)))
        Q, QT = (self.zero if X is None else do.matrix(X) for X in (dense.Q, dense.QT))
        self.A, B = do.solve(M, do.matrix(dense.A)), do.solve(M, B)
        N = do.matrix(np.zeros(dense.B.shape) if dense.N is None else dense.N)
        if dense.D is not None:
            D = do.matrix(dense.D)
            R, N = R + do.product(D.transpose(), W, D), N + do.product(C.transpose(), W, D)
        self.law, self.direct = do.solve(R, B.transpose()), do.solve(R, N.transpose())
        self.A, self.S = self.A - do.product(B, self.direct), do.product(B, self.law)
        self.Q = do.product(C.transpose(), W, C) + Q - do.product(N, self.direct)
        self.start = do.product(G.transpose(), G) + QT if len(dense.G) else QT

    def _norm(self, X):
        return np.abs(self.do.values(X)).sum(axis=0).max()

    def _rate(self, S):
        return (
            self._norm(self.A)
            + self._norm(self.A.transpose())
            + math.sqrt(self._norm(S) * self._norm(self.Q))
        )

    def _short(self, h, S):
        """Return (Φ − I, Γ, H) from the Taylor series of the Hamiltonian flow."""
        do, top, bottom = self.do, slice(self.n), slice(self.n, None)
        Z = do.blocks([[-self.A, S], [self.Q, self.A.transpose()]]) * h
        term = change = Z
        for j in range(2, do.terms):
            term = do.product(term, Z) / j
            change = change + term
        corner = do.part(change, top, top)
        E = -do.solve(self.one + corner, corner)
        Gamma = do.solve(self.one + corner, do.part(change, top, bottom))
        return E, Gamma, do.product(do.part(change, bottom, top), self.one + E)

    def _twice(self, step):
        do, (E, Gamma, H) = self.do, step
        Phi, damped = self.one + E, do.solve(self.one + do.product(Gamma, H), Gamma)
        F = E - do.product(damped, H, Phi)
        return (
            E + F + do.product(E, F),
            Gamma + do.product(Phi, damped, Phi.transpose()),
            H + do.product(Phi.transpose(), H, self.one + F),
        )

    def _apply(self, step, X):
        do, (E, Gamma, H) = self.do, step
        damped = do.solve(self.one + do.product(X, Gamma), X)
        X = H + do.product((self.one + E).transpose(), damped, self.one + E)
        return (X + X.transpose()) / 2

    def flow(self, span, linear=False):
        """Return the exact flow over a span as a function, with or without the quadratic term."""
        S = self.zero if linear else self.S
        halvings = max(math.ceil(math.log2(span * self._rate(S) / self.do.step)), 0)
        step = self._short(math.ldexp(span, -halvings), S)
        while halvings and (linear or self._norm(step[0]) < self.do.growth):
            step, halvings = self._twice(step), halvings - 1

        def advance(X):
            for _ in range(2**halvings):
                X = self._apply(step, X)
            return X

        return advance

    def stationary(self):
        """Follow the flow from zero until it has settled."""
        step, X = self._short(self.do.step / self._rate(self.S), self.S), self.zero
        while self._norm(step[0]) < self.do.growth:
            if self._norm(self.one + step[0]) < (1e-60 if self.do is Arb else 1e-13):
                return step[2]
            step = self._twice(step)
        for _ in range(8):
            last = X
            for _ in range(100):
                X = self._apply(step, X)
            if self._norm(X - last) <= (1e-40 if self.do is Arb else 1e-12) * self._norm(X):
                return X
        for _ in range(12):  # only a slow tail is left, which suits Newton's method
            residual = self.A.T @ X + X @ self.A + self.Q - X @ self.S @ X
            X = X - la.solve_continuous_lyapunov((self.A - self.S @ X).T, residual)
            X = (X + X.T) / 2
        return X

    def splitting(self, method, tau):
        """Return one step of Lie or Strang as a function."""
        linear = self.flow(tau if method == "lie" else tau / 2, linear=True)

        def step(X):
            X = X if method == "lie" else linear(X)
            return linear(self._apply((self.zero, self.S * tau, self.zero), X))

        return step

    def follow(self, horizon, method, steps):
        """Return times to go, each with X and the gain there, in double precision."""
        found = {0.0: self.start}
        if math.isinf(horizon):
            found = {horizon: self.stationary()}
        else:
            steps = steps or 24
            tau, X = horizon / steps, self.start
            make = self.flow if method == "exact" else lambda h: self.splitting(method, h)
            step = make(tau)
            found[tau / 37] = make(tau / 37)(X)
            # A terminal cost on very stiff rows gives the gain its peak in the first instants.
            first = 0.1 / self._rate(self.zero)
            while self.do is Arb and self._norm(X) and first < INSTANT * horizon:
                found[first], first = make(first)(X), 10 * first
            for i in range(1, steps + 1):
                X = found[horizon * (i / steps)] = step(X)
        do = self.do
        gains = {s: do.product(self.law, X) + self.direct for s, X in found.items()}
        return {s: (do.values(X), do.values(gains[s])) for s, X in found.items()}
