"""Dense solutions that share no code, and no method, with the library."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

import dolfinx_riccati as dr


def at(value, t):
    return value(t) if callable(value) else value


@dataclass(frozen=True)
class Dense:
    """A problem as dense matrices or functions of the plant's time."""

    A: object
    B: object
    C: object
    M: np.ndarray
    G: np.ndarray
    R: object
    W: object
    T: float = 1.0
    Q: object = None
    QT: object = None
    r: object = None
    f: object = None
    D: object = None
    N: object = None
    target: object = None

    def but(self, **changes):
        return replace(self, **changes)

    def system(self, **options):
        return dr.System.from_matrices(
            self.A, self.B, self.C, mass=self.M, source=self.f, feedthrough=self.D, **options
        )

    def problem(self, system=None):
        terminal = self.G if np.isfinite(self.T) else None
        weights = self.R, self.W, self.Q, self.QT
        more = {"cross_weight": self.N, "target": self.target}
        return dr.RiccatiProblem(
            system or self.system(), self.T, terminal, *weights, self.r, **more
        )

    def norm(self, P):
        """The norm of x ↦ P M x in the inner product of M."""
        L = la.cholesky(self.product)
        return la.norm(L @ P @ L.T, 2)

    def gain(self, t, P):
        R, N = self.input_terms(t)
        pushed = la.solve(at(self.M, t), at(self.B, t))
        return la.solve(R, pushed.T @ self.product @ P @ self.product + N.T)

    def feedforward(self, t, q):
        return -la.solve(
            self.input_terms(t)[0], la.solve(at(self.M, t), at(self.B, t)).T @ q + self._push(t)
        )

    def input_terms(self, t):
        """Return R and N of the whole cost's terms uᵀ R u + 2 xᵀ N u."""
        D, W = self._feedthrough(t), at(self.W, t)
        N = at(self.C, t).T @ W @ D + (0 if self.N is None else at(self.N, t))
        return at(self.R, t) + D.T @ W @ D, N

    def without_cross_terms(self):
        """Return the problem with the same P, for u + R⁻¹ Nᵀ x as the input."""
        (R, N), n = self.input_terms(0.0), len(self.M)
        Q = self._running(0.0) - N @ la.solve(R, N.T)
        A, C = self.A - self.B @ la.solve(R, N.T), np.zeros((len(self.C), n))
        return self.but(A=A, C=C, Q=Q, R=R, D=None, N=None)

    def _feedthrough(self, t):
        shape = len(at(self.C, t)), at(self.B, t).shape[1]
        return np.zeros(shape) if self.D is None else at(self.D, t)

    def _push(self, t):
        return 0.0 if self.r is None else -self._feedthrough(t).T @ at(self.W, t) @ at(self.r, t)

    def _about_target(self, weight, t):
        """Return the linear and the constant part of a weight on x − target."""
        if weight is None or self.target is None:
            return np.zeros(len(self.product)), 0.0
        target = at(self.target, t)
        return -weight @ target, target @ weight @ target

    def _running(self, t):
        C = at(self.C, t)
        return C.T @ at(self.W, t) @ C + (0 if self.Q is None else at(self.Q, t))

    def _terminal(self):
        return self.G.T @ self.G + (0 if self.QT is None else self.QT)

    @property
    def product(self):
        """The inner product: the symmetric part of the mass at t = 0."""
        return (at(self.M, 0.0) + at(self.M, 0.0).T) / 2

    def integrate(self, breaks=(), rtol=1e-13):
        """Return s ↦ (P, q, c), with the least cost xᵀ M P M x + 2 qᵀ x + c, by Runge–Kutta.

        It starts anew at each of the plant's times in `breaks`.
        """
        n, constant = len(self.product), None if callable(self.M) else la.inv(self.M)

        def slope(s, y, first, last):
            t, X, q = min(max(self.T - s, first), last), y[: n * n].reshape(n, n), y[n * n : -1]
            inverse = la.inv(self.M(t)) if constant is None else constant
            A, B, C, W = (
                inverse @ at(self.A, t),
                inverse @ at(self.B, t),
                at(self.C, t),
                at(self.W, t),
            )
            r = np.zeros(len(C)) if self.r is None else at(self.r, t)
            f = np.zeros(n) if self.f is None else inverse @ at(self.f, t)
            (R, N), (linear, level) = self.input_terms(t), self._about_target(at(self.Q, t), t)
            gain, push = X @ B + N, B.T @ q + self._push(t)
            dX = A.T @ X + X @ A + self._running(t) - gain @ la.solve(R, gain.T)
            dq = A.T @ q + X @ f - C.T @ W @ r + linear - gain @ la.solve(R, push)
            return np.r_[dX.ravel(), dq, r @ W @ r + level + 2 * q @ f - push @ la.solve(R, push)]

        start = np.r_[self._terminal().ravel(), *self._about_target(self.QT, self.T)]
        edges, paths, inverse = (
            [self.T, *sorted(breaks, reverse=True), 0.0],
            [],
            la.inv(self.product),
        )
        for last, first in itertools.pairwise(edges):
            inside = first + 1e-15 * self.T, last - 1e-15 * self.T
            how = {"rtol": rtol, "atol": 1e-4 * rtol, "dense_output": True, "args": inside}
            paths.append(solve_ivp(slope, (self.T - last, self.T - first), start, "DOP853", **how))
            start = paths[-1].y[:, -1]

        def value(s):
            y = paths[sum(self.T - s < t for t in breaks)].sol(s)
            return inverse @ y[: n * n].reshape(n, n) @ inverse, y[n * n : -1], y[-1]

        return value

    def least_cost(self, x):
        P, q, c = self.integrate()(self.T)
        return x @ self.product @ P @ self.product @ x + 2 * q @ x + c

    def closed_form(self):
        """Return s ↦ P(s) from the algebraic solution, which stays accurate for stiff plants."""
        L = la.inv(la.cholesky(self.M, lower=True))
        A, Q, X0 = (L @ X @ L.T for X in (self.A, self._running(0), self._terminal()))
        b = L @ self.B @ la.inv(la.cholesky(self.R))
        X = la.solve_continuous_are(A, b, (Q + Q.T) / 2, np.eye(b.shape[1]))
        for _ in range(2):
            residual = A.T @ X + X @ A + Q - X @ b @ b.T @ X
            X = X - la.solve_continuous_lyapunov(A.T - X @ b @ b.T, residual)
        closed = A - b @ b.T @ X
        gramian = la.solve_continuous_lyapunov(closed, -b @ b.T)

        def value(s):
            if np.isinf(s):
                return L.T @ X @ L
            E, D = la.expm(s * closed), X0 - X
            reach = gramian - E @ gramian @ E.T
            return L.T @ (X + E.T @ la.solve(np.eye(len(A)) + D @ reach, D) @ E) @ L

        return value

    def splitting(self, method, steps, s=None, shift=0.0):
        """Return P(s) of the scheme as the paper's appendix writes it, with Kronecker products."""
        n, inverse, tau = len(self.M), la.inv(self.M), self.T / steps
        A, B = inverse @ self.A - shift * np.eye(n), inverse @ self.B
        S, X, now = B @ la.solve(self.R, B.T), self._terminal(), 0.0
        generator = np.zeros((n * n + 1, n * n + 1))
        generator[:-1, :-1] = np.kron(A.T, np.eye(n)) + np.kron(np.eye(n), A.T)
        generator[:-1, -1], generator[-1, -1] = self._running(0).ravel(), -2 * shift

        def linear(X, start, h):
            y = la.expm(h * generator) @ np.r_[X.ravel(), np.exp(-2 * shift * start)]
            return y[:-1].reshape(n, n)

        def nonlinear(X, start, h):
            span = np.exp(2 * shift * start) * np.expm1(2 * shift * h) / (2 * shift) if shift else h
            return la.solve(np.eye(n) + span * X @ S, X)

        end = self.T if s is None else s
        while (h := min(tau, end - now)) > 1e-12:
            if method == "lie":
                X = linear(nonlinear(X, now, h), now, h)
            else:
                X = linear(nonlinear(linear(X, now, h / 2), now, h), now + h / 2, h / 2)
            now += h
        return np.exp(2 * shift * end) * inverse @ X @ inverse


def definite(random, n):
    X = random.standard_normal((n, n))
    return X @ X.T / n + 0.5 * np.eye(n)


def random_problem(seed, n=8, m=2, p=3, q=2):
    """A is not symmetric, M is not the identity, and the weights are full."""
    random = np.random.default_rng(seed)
    A = random.standard_normal((n, n)) / np.sqrt(n) - np.diag(np.linspace(0, 3, n))
    B, C, G = (random.standard_normal(shape) / np.sqrt(n) for shape in ((n, m), (p, n), (q, n)))
    return Dense(A, B, C, definite(random, n), G, definite(random, m), definite(random, p))


def rod(n=60, diffusion=1.0, speed=0.0, reaction=0.0, m=2):
    """Linear elements on (0, 1) with cold ends; the output and terminal row are discontinuous."""
    h, x = 1 / (n + 1), np.arange(1, n + 1) / (n + 1)
    up, one = np.eye(n, k=1), np.eye(n)
    M = h / 6 * (4 * one + up + up.T)
    A = diffusion / h * (up + up.T - 2 * one) - speed / 2 * (up - up.T) + reaction * M
    B = 10 * M @ np.exp(-100 * (x[:, None] - np.linspace(0.2, 0.65, m)) ** 2)
    C, G = 5 * (M @ (abs(x - 0.7) < 0.15))[None], 0.3 * (M @ (x < 0.4))[None]
    return Dense(A, B, C, M, G, np.eye(m), np.eye(1))
