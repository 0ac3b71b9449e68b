"""Worst cases of dense problems: their least γ and their solutions, and seeded hard ones.

An infinite horizon is judged by the invariant subspace of the Hamiltonian. A finite one is followed
in short steps, each of which is tested for a pole.
"""

import math
import re
import warnings
from dataclasses import dataclass, field

import flint
import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

import dolfinx_riccati as dr
from support import exact, hard
from support.dense import at
from support.hard import Report

#: The least γ must be right to this.
SLACK = 1e-3
FACTORS = (0.3, 0.9, 0.99, 1.01, 1.1, 10.0)


def problem(d, F, gamma=None, system=None):
    terminal = d.G if math.isfinite(d.T) else None
    more = {"cross_weight": d.N, "target": d.target, "disturbances": F, "gamma": gamma}
    return dr.RiccatiProblem(system or d.system(), d.T, terminal, d.R, d.W, d.Q, d.QT, d.r, **more)


def joined(d, F, gamma, direct=None):
    """Return the dense problem with the inputs (u, w)."""
    q, D = at(F, 0.0).shape[1], np.zeros((len(d.C), at(d.B, 0.0).shape[1])) if d.D is None else d.D
    D = np.hstack([D, np.zeros((len(D), q)) if direct is None else direct])
    N = None if d.N is None else np.pad(d.N, ((0, 0), (0, q)))

    def B(t):
        return np.hstack([at(d.B, t), at(F, t)])

    def R(t):
        return la.block_diag(at(d.R, t), -(gamma**2) * np.eye(q))

    varies = any(map(callable, (d.B, d.R, F)))
    return d.but(B=B if varies else B(0.0), R=R if varies else R(0.0), D=D, N=N)


def _terms(d, t=0.0):
    """Return A, S and Q of the equation for X = M P M."""
    (R, N), inverse = d.input_terms(t), la.inv(d.M)
    units = np.abs(np.diag(R)) ** -0.5
    R, N, B, C = R * np.outer(units, units), N * units, inverse @ at(d.B, t) * units, at(d.C, t)
    Q = C.T @ at(d.W, t) @ C + (0 if d.Q is None else d.Q) - N @ la.solve(R, N.T)
    return inverse @ at(d.A, t) - B @ la.solve(R, N.T), B @ la.solve(R, B.T), Q


def stationary(d):
    """Return the stabilising, semidefinite X of a joined problem, or None."""
    (A, S, Q), n = _terms(d), len(d.M)
    unit = math.sqrt(la.norm(Q) / la.norm(S))
    try:
        T, U, count = la.schur(np.block([[A, -S * unit], [-Q / unit, -A.T]]), sort="lhp")
    except la.LinAlgError:  # rounding moves an eigenvalue across the imaginary axis
        return None
    values = la.eigvals(T)
    if count != n or np.any(np.abs(values.real) < 1e-7 * np.abs(values)):
        return None
    X = unit * np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    for _ in range(2):
        X = X - la.solve_continuous_lyapunov((A - S @ X).T, A.T @ X + X @ A + Q - X @ S @ X)
        X = (X + X.T) / 2
    values = la.eigvalsh(X)
    return X if values[0] > -1e-9 * values[-1] else None


def escapes(d):
    """Tell whether a Runge–Kutta solve of a joined problem blows up within its horizon."""
    n, start = len(d.M), d.G.T @ d.G + (0 if d.QT is None else d.QT)

    def slope(s, y):
        (A, S, Q), X = _terms(d, d.T - s), y.reshape(n, n)
        return (A.T @ X + X @ A + Q - X @ S @ X).ravel()

    def large(_, y):
        return np.abs(y).max() - 1e8 * (1 + np.abs(start).max())

    large.terminal = True
    found = solve_ivp(slope, (0, d.T), start.ravel(), "DOP853", rtol=1e-8, atol=1e-10, events=large)
    return found.status != 0


def exists(d, F, gamma, direct=None):
    whole = joined(d, F, gamma, direct)
    if direct is not None and la.eigvalsh(direct.T @ d.W @ direct)[-1] >= gamma**2:
        return False
    return not escapes(whole) if math.isfinite(d.T) else stationary(whole) is not None


def least(d, F, direct=None, low=1e-6, high=1e6):
    while high > low * (1 + 1e-5):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if exists(d, F, middle, direct) else (middle, high)
    return high


def _is_semidefinite(X):
    """Tell it from the pivots of X + 1e-60 · diag(X) + a tiny multiple of I."""
    rows = np.array(X.tolist())
    tiny = max(abs(x) for x in rows.flat).mid() * 1e-90
    for i in range(len(rows)):
        rows[i, i] = rows[i, i] * (1 + flint.arb(1e-60)) + tiny
    for i in range(len(rows)):
        if not rows[i, i].mid() >= 0:
            return False
        if rows[i, i].mid() > 0:
            rows = np.vectorize(flint.arb.mid)(
                rows - np.outer(rows[:, i] / rows[i, i].mid(), rows[i])
            )
    return True


class Exact(exact.Reference):
    """The solution of a joined problem in 640 bits."""

    def __init__(self, d):
        super().__init__(d, exact.Arb)
        self.d, self.T = d, d.T

    def value(self, per_octave):
        """Return X at the horizon, or None if there is none."""
        return self._marched(per_octave) if math.isfinite(self.T) else self._from_eigenvectors()

    def polished(self):
        """Return the stationary X from doubles, after Newton steps with exact residuals."""
        if (X := stationary(self.d)) is None:
            return None
        X, values = flint.arb_mat(X.tolist()), exact.Arb.values
        for _ in range(2):
            residual = self.A.transpose() * X + X * self.A + self.Q - X * self.S * X
            step = la.solve_continuous_lyapunov(values(self.A - self.S * X).T, values(residual))
            X = (X - flint.arb_mat(((step + step.T) / 2).tolist())).mid()
        return values(X)

    def _from_eigenvectors(self):
        H = self.do.blocks([[self.A, -self.S], [-self.Q, -self.A.transpose()]])
        values, vectors = flint.acb_mat(H).eig(right=True, algorithm="approx")
        stable = [i for i, x in enumerate(values) if x.real.mid() < -1e-25 * abs(x).mid()]
        if len(stable) != self.n:
            return None
        U, V = (
            flint.acb_mat(X.T.tolist()) for X in np.vsplit(np.array(vectors.tolist())[:, stable], 2)
        )
        X = U.solve(V, algorithm="approx").real.mid()
        return X if _is_semidefinite(X := (X + X.transpose()) / 2) else None

    def _marched(self, per_octave):
        """Take so many steps while the time doubles. Too few can miss a narrow pole."""
        depth = max(math.ceil(math.log2(self.T * self._rate(self.S) / self.do.step)), 6) + 12
        step, X = self._short(math.ldexp(self.T, -depth) / per_octave, self.S), self.start
        for octave in range(depth + 1):
            for _ in range(per_octave):
                if not (self.one + self.do.product(X, step[1])).det().mid() > 0:
                    return None
                X = self._apply(step, X).mid()
            if not _is_semidefinite(X):
                return None
            step = tuple(part.mid() for part in self._twice(step)) if octave else step
        return X


@dataclass
class Case:
    seed: int
    kind: str
    size: str
    form: str = "worst case"
    options: dict = field(default_factory=lambda: {"rtol": 1e-7})


def case(seed):
    """Every fifth is large, unless its rates are too far apart for a reference in 53 bits."""
    turn, kind = divmod(seed, len(hard.KINDS))
    large = turn % 5 == 4 and hard.KINDS[kind] is not hard.spread
    return Case(seed, f"worst {hard.KINDS[kind].__name__}", "large" if large else "small")


def _plant(case, random):
    """Return a problem, its disturbances, and the units in which the solver gets its states."""
    make, large = hard.KINDS[case.seed % len(hard.KINDS)], case.size == "large"
    d = make(
        random, n := 2 * int(random.integers(40, 60) if large else random.integers(2, 6)), large
    )
    F = d.M @ random.standard_normal((n, random.integers(1, 3))) * 10 ** random.uniform(-3, 3)
    F = d.B[:, :1] if random.random() < 0.3 else F
    if make is hard.penalty:  # the penalties stay equations of their own
        F[[0, -1]], d.B[[0, -1]] = 0.0, 0.0
        F[n // 2], d.B[n // 3] = F[n // 2] + 1, d.B[n // 3] + 1
    if large or random.random() < 0.6:
        d = d.but(T=math.inf)
    elif random.random() < 0.5 and make is not hard.penalty:
        d = d.but(G=random.standard_normal((1, n)) * 10 ** random.uniform(-1, 1) * math.sqrt(d.T))
    spread = 20 * (make is hard.units)
    return d, F, 2.0 ** np.round(random.uniform(-spread, spread, n))


def trial(case, _, comm, **changes):
    """Judge the least γ, and a solve on either side of it."""
    with flint.ctx.workprec(640), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            complaint = _judged(case, comm, case.options | changes)
        except dr.ConvergenceError as error:
            return Report("refused", message=str(error))
    return Report("wrong", message=complaint) if complaint else Report("right")


def _judged(case, comm, options):
    d, F, scale = _plant(case, random := np.random.default_rng([case.seed, 3]))
    given = d.but(
        A=d.A * scale / scale[:, None], B=d.B / scale[:, None], C=d.C * scale, G=d.G * scale
    )
    system = given.system(comm=comm)

    def value(gamma, per_octave=32):
        if case.size == "large" and "penalty" in case.kind:
            return _fixed(d, F, gamma)
        if case.size == "large":
            return Exact(joined(d, F, gamma)).polished()
        X = Exact(joined(d, F, gamma)).value(per_octave)
        return None if X is None else exact.Arb.values(X)

    found = problem(given, F / scale[:, None], system=system).least_gamma()
    below = all(value(found * (1 - SLACK), steps) is not None for steps in (32, 512, 8192))
    if below or value(found * (1 + SLACK)) is None:
        return f"The least γ is not {found:.6g}."
    for factor in random.choice(FACTORS[:3]), random.choice(FACTORS[3:]):
        try:
            solution = problem(given, F / scale[:, None], factor * found, system).solve(**options)
        except ValueError as error:
            low, high = map(float, re.search(r"between (\S+) and (\S+)\. ", str(error)).groups())
            if factor > 1 or not low * (1 - SLACK) <= found <= high * (1 + SLACK):
                return f"At {factor} times {found:.6g}: {error}"
            continue
        except dr.ConvergenceError as error:
            if factor < 1:
                return f"A γ below the least is blamed on something else: {error}"
            raise
        if factor < 1:
            return f"There is an answer at {factor} times the least γ."
        if system.dofs == len(scale):
            P, root = solution.at(d.T).to_dense(), la.inv(la.cholesky(d.M)) * scale[:, None]
            expected = root.T @ value(factor * found) @ root
            gap = la.norm(la.cholesky(d.M) @ P @ la.cholesky(d.M).T - expected, 2) / la.norm(
                expected, 2
            )
            if gap > 10 * options["rtol"]:
                return f"At {factor} times the least γ, P is wrong by {gap:.0e}."
    return ""


def _fixed(d, F, gamma):
    """Solve a rod whose penalties hold its ends at zero."""
    inner = slice(1, -1)
    d = d.but(A=d.A[inner, inner], M=d.M[inner, inner], B=d.B[inner], C=d.C[:, inner])
    X = stationary(joined(d, F[inner], gamma))
    return None if X is None else np.pad(X, 1)
