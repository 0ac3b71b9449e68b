"""Seeded plants of nine hard kinds, crossed with horizons, methods, engines, costs and rtol."""

import math
import re
import warnings
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.linalg as la

import dolfinx_riccati as dr
from support import descriptor, exact
from support.dense import Dense, definite, rod


def _plant(random, A, T, B=None, C=None, M=None, R=1.0):
    n = len(A)
    B = random.standard_normal((n, random.integers(1, 4))) if B is None else B
    C = random.standard_normal((random.integers(1, 4), n)) if C is None else C
    M = np.eye(n) if M is None else M
    return Dense(A, B, C, M, np.zeros((0, n)), R * np.eye(B.shape[1]), np.eye(len(C)), T)


def _decades(random, low, high, size=None):
    return 10.0 ** random.uniform(low, high, size)


def _mixed(random, d):
    """Half of the time, turn the states so that no structure is left to lean on."""
    if random.random() < 0.5:
        return d
    U = la.qr(random.standard_normal(d.A.shape))[0]
    return d.but(A=U.T @ d.A @ U, B=U.T @ d.B, C=d.C @ U)


def cascade(random, n, large):
    """A Jordan block or a chain of stages, driven at one end and seen at the other."""
    rates = random.choice([0.0, -1.0, -0.3, 0.1]) - random.choice([0, 1]) * random.random(n)
    gain = _decades(random, -0.3, 0.7)
    if large:
        rates, gain = -1 - random.choice([0, 0.1]) * random.random(n), _decades(random, 0, 6 / n)
    A, ends = np.diag(rates) + gain * np.eye(n, k=1), np.eye(n)
    B = ends[:, [-1, n // 2][: random.integers(1, 3)]]
    d = _plant(random, A, n / gain, B, ends[:1], R=_decades(random, -2, 2))
    return d if large else _mixed(random, d)


def flow(random, n, large):
    """Convection with a reaction that amplifies what is carried downstream by up to 1e12."""
    length, ends = math.log(_decades(random, 2, 12)), np.eye(n)
    if not large:  # upwind differences
        A = n * (np.eye(n, k=-1) * math.exp(length / n) - ends + 0.01 * np.eye(n, k=1))
        A -= max(la.eigvals(A).real.max() + 0.2 * n, 0.0) * ends
        return _plant(random, A, 1.0, ends[:, [random.integers(n // 2 + 1)]], ends[-1:])
    diffusion, x = 0.6 / n, np.linspace(0, 1, n)
    d = rod(n, diffusion, 1.0, length - diffusion * length**2)
    B, C = (d.M @ np.exp(-((n * (x - at) / 3) ** 2)) for at in (random.uniform(0.1, 0.6), 0.9))
    return _plant(random, d.A, 1.0, 10 * B[:, None], 10 * C[None], d.M)


def units(random, n, large):
    """A benign plant, whose states `_in_units` then spreads over up to twelve decades."""
    if large:
        d = rod(n, _decades(random, -1.7, 0), random.random(), random.uniform(0, 3))
        mass = d.M.sum(axis=1, keepdims=True)
        return _plant(random, d.A / mass, 1.0, d.B / mass, d.C)
    return _plant(random, random.standard_normal((n, n)) / np.sqrt(n) - 0.7 * np.eye(n), 3.0)


def spread(random, n, large):
    """Rates that span up to 1e14: as modes, as coupled stages, or as conductances in a row."""
    rates = np.sort(_decades(random, 0, random.uniform(6, 14), n)) * _decades(random, -6, 0)
    form, T = random.integers(2 if large else 4), 1 / rates[0]
    if form == 3:
        D = np.diff(np.eye(n), axis=0, prepend=0)
        return _plant(random, -D.T @ np.diag(random.permutation(rates)) @ D, T, R=T**2)
    A = -np.diag(rates)
    if form:
        A += rates[:, None] * random.standard_normal((n, n)) / (2 * np.sqrt(n) + 2)
    d = _plant(random, A, T)
    d = d.but(B=d.B * rates[:, None] ** random.choice([0.0, 0.5]), R=d.R * T)
    return _mixed(random, d) if form == 2 else d


def penalty(random, n, large):
    """A rod whose end values are imposed by a diagonal of 1e6 to 1e30."""
    d, weight = rod(n, 0.3, random.choice([0.0, 1.0])), _decades(random, 6, 30)
    d.A[[0, -1], [0, -1]] -= weight
    if random.random() < 0.5:  # the first input is the value at one end
        d.B[:, 0] = weight * np.eye(n)[0]
    M = np.diag(d.M.sum(axis=1)) if large else d.M
    return _plant(random, d.A, 1.0, d.B, d.C, M, _decades(random, -3, 0))


def _structure(random, stiffness, damping, T):
    n = len(stiffness)
    A = np.block([[0 * stiffness, np.eye(n)], [-stiffness, -damping]])
    B = np.pad(random.standard_normal((n, random.integers(1, 3))), ((n, 0), (0, 0)))
    C = np.pad(random.standard_normal((random.integers(1, 3), n)), ((0, 0), (0, n)))
    return _plant(random, A, T, B, C, R=_decades(random, -4, 1))


def _modes(random, omega, ratio):
    """Oscillators in energy coordinates, which inputs and outputs feel less the faster they are."""
    A = la.block_diag(*([[0, w], [-w, -2 * ratio * w]] for w in omega))
    d, fading = _plant(random, A, 10.0), np.repeat(omega, 2) ** -random.uniform(0.5, 2)
    return d.but(B=d.B * fading[:, None], C=d.C * fading)


def light_damping(random, n, large):
    """Oscillators with damping ratios from 1e-6 to 1e-2."""
    if large:
        return _modes(random, np.sort(_decades(random, 0, 2, n // 2)), _decades(random, -3, -2))
    omega = np.sort(_decades(random, 0, random.uniform(1, 4), n // 2))
    U, ratio = la.qr(random.standard_normal((n // 2,) * 2))[0], _decades(random, -6, -2)
    return _structure(random, U * omega**2 @ U.T, U * 2 * ratio * omega @ U.T, 10.0)


def rigid(random, n, large):
    """A chain of masses that nothing holds."""
    D = np.diff(np.eye(n // 2), axis=0)
    springs = np.ones(len(D)) if large else np.round(_decades(random, 0, 4, len(D)))
    stiffness = D.T * springs @ D
    d = _structure(random, stiffness, 2.0 ** -random.integers(0, 2 if large else 9) * stiffness, 10)
    return d.but(R=np.eye(len(d.R))) if large else d


def nearly_hidden(random, n, large):
    """An unstable mode that the inputs or the outputs touch by 1e-9 to 1e-3."""
    rate, touch = _decades(random, -0.5, 0.5), _decades(random, -9, -3)
    if large:
        d = rod(n - 1, 0.3, random.choice([0.0, 1.0]))
        mass = d.M.sum(axis=1, keepdims=True)
        B, C = np.vstack([d.B / mass, [1.0, 0.5]]), np.hstack([d.C * n, [[touch]]])
        return _plant(random, la.block_diag(d.A / mass, rate), 5 / rate, B, C)
    d = _plant(random, np.diag([rate, *-_decades(random, -1, 2, n - 1)]), 5 / rate)
    (d.B if random.random() < 0.5 else d.C.T)[0] *= touch
    return _mixed(random, d)


def cheap_control(random, n, large):
    """A control weight from 1e-14 to 1e-4."""
    if large:
        d = rod(n, _decades(random, -1, 0), random.random())
        return d.but(G=d.G[:0], R=d.R * _decades(random, -8, -4))
    A = random.standard_normal((n, n)) / np.sqrt(n) - np.diag(_decades(random, -1, 1, n))
    return _plant(random, A, 1.0, M=definite(random, n), R=_decades(random, -14, -6))


KINDS = (
    *(cascade, flow, units, spread, penalty),
    *(light_damping, rigid, nearly_hidden, cheap_control),
)


def _in_units(d, scale):
    """Return the problem for the states x / scale; powers of two leave it exactly the same."""
    Q, QT = (None if X is None else X * scale * scale[:, None] for X in (d.Q, d.QT))
    A, B = d.A * scale / scale[:, None], d.B / scale[:, None]
    N, target = (
        None if d.N is None else d.N * scale[:, None],
        None if d.target is None else d.target / scale,
    )
    return d.but(A=A, B=B, C=d.C * scale, G=d.G * scale, Q=Q, QT=QT, N=N, target=target)


def _with_further_terms(random, d):
    """Add a feedthrough or a cross term that may all but cancel the cost, and a target."""
    E = random.standard_normal((len(d.C), len(d.R))) * np.sqrt(d.R[0, 0]) * _decades(random, -2, 2)
    d = d.but(D=E) if random.random() < 0.5 else d.but(N=d.C.T @ E, R=d.R + E.T @ E)
    if d.Q is not None and math.isfinite(d.T):
        return d.but(target=random.standard_normal(len(d.M)))
    return d


def _with_constant_state(d):
    """Return the problem for (x, 1), which has no target."""
    offset = np.column_stack([np.eye(len(d.M)), -d.target])
    A, M = la.block_diag(d.A, 0.0), la.block_diag(d.M, 1.0)
    B, N = (None if X is None else np.pad(X, ((0, 1), (0, 0))) for X in (d.B, d.N))
    C, G = (np.pad(X, ((0, 0), (0, 1))) for X in (d.C, d.G))
    return d.but(A=A, M=M, B=B, N=N, C=C, G=G, Q=offset.T @ d.Q @ offset, target=None)


@dataclass
class Case:
    """A problem with the arguments of its solve. `benign` is the same one for scale · x."""

    kind: str
    #: "small", "large", or "basis" for a large plant that may not use the whole space.
    size: str
    benign: Dense
    scale: np.ndarray
    options: dict
    #: "regular", "index 1", "index 2", "skew mass" or "penalty rows".
    form: str = "regular"

    def written(self):
        """Return the problem as the solver gets it, and the map from the states of `dense`."""
        make = {"index 1": descriptor.index_1, "index 2": descriptor.index_2}.get(self.form)
        random = np.random.default_rng(len(self.scale))
        return make(random, self.dense) if make else (self.dense, np.eye(len(self.scale)))

    def moment(self, s):
        """Return the solver's time to go for that of a reference, and its units of the states."""
        return s, np.ones(len(self.scale))

    @property
    def dense(self):
        return _in_units(self.benign, self.scale)

    def __str__(self):
        cost = "whole state" if self.benign.Q is not None else "outputs"
        cost += "".join(
            f", {x}" for x in ("D", "N", "target") if getattr(self.benign, x) is not None
        )
        plant = f"{self.kind}, {self.form}, n {len(self.scale)}"
        return f"{plant}, T {self.benign.T:.3g}, {cost}, {self.options}"

    def references(self):
        """Return one exact reference, or two whose difference shows their error."""
        ways = [exact.Arb] if self.size == "small" else [exact.Double(0.4), exact.Double(0.1)]
        scheme = self.benign.T, self.options.get("method", "exact"), self.options.get("steps")
        d, scale = self.benign, self.scale
        if d.target is not None:
            d, scale = _with_constant_state(d), np.append(scale, 1.0)
        S = np.diag(scale)
        if self.form == "penalty rows":
            ends = [0, len(self.scale) - 1]
            d, S = descriptor.without_rows(d, ends, d.B[ends] / -d.A[ends, ends][:, None])
        return [
            {
                s: (S.T @ X @ S, (K @ S)[:, : len(self.scale)])
                for s, (X, K) in exact.Reference(d, way).follow(*scheme).items()
            }
            for way in ways
        ]


def case(seed):
    """Return a case. The kinds take turns, and every tenth round of them is large."""
    random, (turn, kind) = np.random.default_rng(seed), divmod(seed, len(KINDS))
    size = {4: "large", 14: "basis"}.get(turn % 20, "small")
    n = 2 * int(random.integers(2, 8) if size == "small" else random.integers(40, 65))
    d = KINDS[kind](random, n, size != "small")
    d = d.but(T=d.T * random.choice([0.1, 1.0, 1.0, 4.0, math.inf]))
    options = {"rtol": random.choice([1e-4, 1e-6, 1e-8, 1e-8, 1e-8, 1e-8, 1e-10]).item()}
    if size == "small" and random.random() < 0.05:
        options["rtol"] = 1e-12
    if size != "small":
        options["rtol"] = max(options["rtol"], 1e-8)
    if size == "basis":
        options["max_basis"] = n - 1
    if random.random() < 0.2:
        d = d.but(Q=d.M * la.norm(d.C) ** 2 / la.norm(d.M))
    if math.isfinite(d.T):
        if random.random() < 0.4:
            d = d.but(G=d.C[:1] * np.sqrt(d.T) * _decades(random, -1, 4 if size == "small" else 0))
        if random.random() < 0.4:
            options["method"] = random.choice(["lie", "strang"]).item()
            options["steps"] = int(random.integers(8, 40))
            if d.Q is None and random.random() < 0.4:
                options["engine"] = "stepwise"
    scale = np.ones(n)
    if KINDS[kind] is units:
        scale = 2.0 ** np.round(random.uniform(-1, 1, n) * random.uniform(7, 20))
    if random.random() < 0.25:
        d = _with_further_terms(random, d)
    if "method" in options and _split_growth(d) > 20 * options["steps"]:
        options = {name: options[name] for name in options.keys() & {"rtol", "max_basis"}}
    made = Case(KINDS[kind].__name__, size, d, scale, dict(sorted(options.items())))
    return _in_a_form(random, made)


def _split_growth(d):
    """Return T times the growth rate that a cross term gives the linear part of a splitting."""
    if d.D is None and d.N is None:
        return 0.0
    return la.eigvals(d.without_cross_terms().A, d.M).real.max() * d.T


def _in_a_form(random, made):
    """Write three in ten of the plants with a mass that is singular or not symmetric."""
    d = made.benign
    if made.kind == "penalty" and d.system(comm=MPI.COMM_SELF).dofs < len(d.M):
        return replace(made, form="penalty rows")
    if made.kind == "penalty" or "engine" in made.options or random.random() > 0.3:
        return made
    forms = ["index 1", *["index 2"] * 2 * int(np.count_nonzero(d.M) == len(d.M))]
    form = str(
        random.choice(forms + ["skew mass"] * (made.size == "small" and made.kind != "units"))
    )
    if form == "skew mass":
        skew = np.diag(random.uniform(-0.5, 0.5, len(d.M) - 1) * np.diag(d.M)[1:], 1)
        d = d.but(M=d.M + skew - skew.T)
    return replace(made, benign=d, form=form)


@dataclass
class Report:
    """How a solve went. It is "unchecked" if the reference is too inexact to confirm it."""

    verdict: str
    error: float = math.nan
    estimate: float = math.nan
    message: str = ""
    basis_size: int = 0


def _errors(dense, found, expected, times):
    """Return the relative errors of P and of the worst gain, in the norm of the mass."""
    root = la.inv(la.cholesky((dense.M + dense.M.T) / 2))
    norms = [
        [
            max(la.norm(root.T @ table[s][0][: len(root), : len(root)] @ root, 2) for s in over),
            np.max([la.norm(table[s][1] @ root, axis=1) for s in over], axis=0),
        ]
        for table, over in (
            (
                {s: [a - b for a, b in zip(found[s], expected[s], strict=True)] for s in times},
                times,
            ),
            (expected, expected),
        )
    ]
    return np.array([np.max(gap / size) for gap, size in zip(*norms, strict=True)])


def trial(case, references, comm, **changes):
    """Solve a case, and judge P, each gain and a least cost against the references."""
    d, options, (expected, *other) = case.dense, case.options | changes, references
    (given, Z), rtol, whole_state = case.written(), options["rtol"], d.Q is not None
    problem = given.problem(given.system(comm=comm))
    x0, end = np.cos(np.arange(len(d.M))), max(expected)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = problem.solve(**options)
            cost = solution.cost(Z @ x0) if whole_state else None
        except dr.ConvergenceError as error:
            return Report("refused", message=str(error))
    controller, found = solution.controller(), {}
    times = [s for s in expected if not 0 < s < exact.INSTANT * d.T]
    for s in times:
        (X, K), (own, units) = expected[s], case.moment(s)
        MZ = given.product @ Z * units
        # Between grid points, the stepwise engine's controller interpolates.
        if options.get("engine") != "stepwise" or not 0 < s < d.T / options["steps"] / 2:
            K = controller.gain(d.T - own if math.isfinite(s) else 0.0) @ Z * units
        found[s] = X if whole_state else MZ.T @ solution.at(own).to_dense() @ MZ, K
    errors = _errors(d, found, expected, times)
    if whole_state:
        X, x0 = expected[end][0], x0 if d.target is None else np.append(x0, 1.0)
        errors[0] = abs(cost - x0 @ X @ x0) / max(x0 @ X @ x0, 1e-6 * abs(x0) @ abs(X) @ abs(x0))
    doubt = _errors(d, other[0], expected, times) if other else np.zeros(2)
    errors, message = np.maximum(errors - 3 * doubt, 0), " ".join(str(w.message) for w in caught)
    allowed, estimates = np.full(2, rtol), np.full(2, solution.error_estimate)
    if whole_state:  # the estimate is that of the gains alone
        estimates[0] = rtol
    if warned := re.search(r"relative error of (\S+)( or more)? in an input's gain", message):
        allowed[1] = estimates[1] = math.inf if warned[2] else float(warned[1])
    verdict = "right" if np.all(errors <= 10 * allowed) else "wrong"
    if verdict == "right" and np.any(errors > np.maximum(10 * estimates, 1e-13)):
        verdict = "underestimated"
    if verdict == "right" and np.any(doubt > allowed):
        verdict = "unchecked"
    return Report(
        verdict, float(errors.max()), solution.error_estimate, message, solution.basis_size
    )
