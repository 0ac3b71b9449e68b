"""Seeded loops around the hard plants, which may be stable or not, with their exact eigenvalues.

A small plant gets its reduced controller, also with another gain, a sample time or a delay.
Its loop is judged in 300 bits. A plant with thousands of unknowns gets a dense LQG controller for
the blocks that its outputs see, so that the other blocks keep their eigenvalues, stable or not.
"""

import math
import warnings
from dataclasses import dataclass, field, replace

import flint
import numpy as np
import scipy.linalg as la

import dolfinx_riccati as dr
from support import hard, separable
from support.hard import Report

#: Limits of the gain and of the phase must be right to this, and so must the rightmost real part.
SLACK = 0.01
#: Every so many-th seed is a large plant.
LARGE_EVERY = 9


@dataclass
class Case:
    kind: str
    seed: int
    size: str
    form: str = "loop"
    options: dict = field(default_factory=lambda: {"rtol": math.nan})


def case(seed):
    turn, rest = divmod(seed, LARGE_EVERY)
    if rest:
        return Case(f"loop, {hard.KINDS[(seed - turn) % 9].__name__}", seed, "loop")
    return Case(f"loop, large {separable.KINDS[turn % 3].__name__}", seed, "loop")


def exact_abscissa(d, K, gain=1.0, delay=0):
    """Return the largest real part, or log |μ| / dt, of a `Dense` plant's loop."""
    (p, n), m, r = d.C.shape, d.B.shape[1], K.order
    D = np.zeros((p, m)) if d.D is None else d.D
    before, flint.ctx.prec = flint.ctx.prec, 300

    def wide(X):
        return flint.acb_mat(*X.shape, [flint.acb(complex(x)) for x in X.ravel()])

    def rows(first, count, size):
        return wide(np.eye(count, size, first))

    try:
        # The loop's state is (x, z, the inputs on their way), and `step` maps (x, u) to x'.
        size, step = n + r + delay * m, wide(d.M).solve(wide(np.hstack([d.A, d.B]))).mid()
        if K.dt:
            step = rows(0, n, n + m) * (rows(0, n, n + m).transpose() * step * K.dt).exp().mid()
        x, z, c = rows(0, n, size), rows(n, r, size), flint.acb(complex(gain))
        y = wide(d.C) * x + (wide(D) * rows(n + r, m, size) * c if delay else wide(0 * d.C) * x)
        u = wide(K.C) * z + wide(K.D) * y
        if not delay:
            u = (wide(np.eye(m)) - wide(K.D) * wide(D) * c).solve(u).mid()
            y += wide(D) * u * c
        applied = (rows(n + r, m, size) if delay else u) * c
        both = rows(0, n, n + m).transpose() * x + rows(n, m, n + m).transpose() * applied
        loop = x.transpose() * step * both + z.transpose() * (wide(K.A) * z + wide(K.B) * y)
        if delay:
            later = (delay - 1) * m
            loop += rows(n + r, later, size).transpose() * rows(n + r + m, later, size)
            loop += rows(size - m, m, size).transpose() * u
        values = loop.mid().eig(algorithm="approx")
        if K.dt:
            return float(max(abs(value).mid() for value in values).log()) / K.dt
        return max(float(value.real) for value in values)
    finally:
        flint.ctx.prec = before


def judged(margins, abscissa, value=None):
    """Return a complaint, or "", given the exact abscissa for each factor on the inputs."""
    exact = abscissa(1.0)
    if margins.stable != (exact < 0):
        return f"The loop is called {'un' * (not margins.stable)}stable, and has {exact:.3g}."
    if value is not None and abs(value.real - exact) > SLACK * abs(exact):
        return f"The rightmost real part is {value.real:.4g}, for {exact:.4g}."
    if not margins.stable:
        return ""
    (low, high), turn = margins.gain, 1j * math.radians(min(margins.phase, 180.0))
    inside = [max(min(low * (1 + SLACK), 1.0), 1e-3), max(min(high * (1 - SLACK), 1e3), 1.0)]
    outside = [low * (1 - SLACK)] * (low > 1e-3) + [high * (1 + SLACK)] * (high < math.inf)
    inside += [np.exp(turn * (1 - SLACK))]
    outside += [np.exp(turn * (1 + SLACK))] * (margins.phase < 170)
    inside = [factor for factor in inside if not np.isnan(factor)]  # NaN claims nothing
    for factors, stable in (inside, True), (outside, False):
        for factor in factors:
            if (abscissa(factor) < 0) != stable:
                return f"{margins}, but the factor {factor:.4g} gives {abscissa(factor):.3g}."
    return ""


def _with_fixed_ends(d):
    """Return the limit of a rod with penalties, in which an end value follows its input at once."""
    ends, inner = [0, -1], slice(1, -1)
    values = -d.B[ends] / np.diag(d.A)[ends, None]
    jump = la.solve(d.M[inner, inner], d.M[inner, ends] @ values)
    A, C = d.A[inner, inner], d.C[:, inner]
    B, D = d.B[inner] + d.A[inner, ends] @ values - A @ jump, d.C[:, ends] @ values - C @ jump
    return d.but(M=d.M[inner, inner], A=A, B=B, C=C, D=D)


def _small(case, random, comm):
    make = next(kind for kind in hard.KINDS if case.kind.endswith(kind.__name__))
    d = make(random, n := 2 * int(random.integers(2, 6)), False)
    if make is hard.units:
        scale = 2.0 ** np.round(random.uniform(-20, 20, n))
        d = d.but(A=d.A * scale / scale[:, None], B=d.B / scale[:, None], C=d.C * scale)
    system = (d := d.but(T=math.inf)).system(comm=comm)
    noise = 10 ** random.uniform(-2, 2) * d.R[0, 0]
    try:
        estimator = dr.KalmanProblem(system, sensor_intensity=noise).solve(rtol=1e-6)
        compensator = dr.lqg(d.problem(system).solve(rtol=1e-6), estimator)
    except dr.ConvergenceError:
        return
    if system.dofs < n:  # the penalties are read as Dirichlet conditions
        d = _with_fixed_ends(d)
    small = compensator.reduce(rtol=10 ** random.uniform(-4, -1))
    yield small.margins, lambda c: exact_abscissa(d, small, c), small.rightmost_eigenvalue
    factor = 10 ** random.uniform(-1, 1)
    other = replace(small, C=factor * small.C)
    yield dr.margins(system, other), lambda c: exact_abscissa(d, other, c), None
    dt = min(
        small.margins.delay or d.T, 1 / abs(small.rightmost_eigenvalue)
    ) * 10 ** random.uniform(-1, 0.7)
    if not math.isfinite(dt):
        return
    held = small.sampled(dt)
    if held.margins is not None:
        yield held.margins, lambda c: exact_abscissa(d, held, c), held.rightmost_eigenvalue
    delay = int(random.integers(3))
    new = compensator.reduce(sample_time=dt / 3, delay=delay)
    yield new.margins, lambda c: exact_abscissa(d, new, c, delay), new.rightmost_eigenvalue


def _large(case, random, comm):
    make = next(kind for kind in separable.KINDS if case.kind.endswith(kind.__name__))
    plant = make(random, float(random.choice([0.0, 0.0, 1e16])))
    growing = [j for j, values in enumerate(plant.values) if values.real.max() > 0]
    seen = list(dict.fromkeys([*plant.seen, *growing[: len(growing) - (random.random() < 0.4)]]))
    X = np.hstack([plant.block(j) for j in seen])
    X = X @ la.inv(la.cholesky(X.T @ (plant.M @ X)))
    A, B = X.T @ (plant.A @ X), X.T @ plant.B
    if make is separable.structure:  # its outputs are displacements
        c = random.standard_normal((2, len(A))) * (np.arange(len(A)) % 2 == 0)
    else:
        c = np.cos(np.outer(random.uniform(0, 0.2, 2), np.arange(len(X)))) @ (plant.M @ X)
        c[:, -2:] += 0.1 * la.norm(c) * random.standard_normal((2, 2))
    A, B, c = comm.bcast((A, B, c))
    system = plant.system(c @ (plant.M @ X).T, comm)
    rest = max(values.real.max() for j, values in enumerate(plant.values) if j not in seen)
    effort = 10 ** random.uniform(0, 2)
    units = [la.norm(Z) * plant.time / effort**0.5 for Z in (B, c)]
    b, s = B / units[0] * plant.time**0.5, c / units[1] * plant.time**0.5
    try:
        K = b.T @ la.solve_continuous_are(A, b, s.T @ s, np.eye(2))
        L = la.solve_continuous_are(A.T, s.T, b @ b.T, np.eye(2)) @ s.T
    except la.LinAlgError:
        return
    arrays = (
        A - b @ K - L @ s,
        L / units[1] * plant.time,
        -K / units[0] * 10 ** random.uniform(-0.3, 0.3),
    )
    controller = dr.ReducedController.from_arrays(*comm.bcast(arrays), 0)

    def abscissa(K, gain, delay=0):
        if K.dt is None:
            loop = np.block([[A, gain * B @ K.C], [K.B @ c, K.A]])
            return max(la.eigvals(loop).real.max(), rest)
        flow = la.expm(K.dt * np.pad(np.hstack([A, B]), ((0, 2), (0, 0))))[: len(A)]
        Phi, Gamma = flow[:, : len(A)], gain * flow[:, len(A) :]
        loop = np.block([[Phi + Gamma @ K.D @ c, Gamma @ K.C], [K.B @ c, K.A]])
        return max(np.log(np.abs(la.eigvals(loop)).max()) / K.dt, rest)

    if random.random() < 0.4:
        controller = controller.sampled(plant.time * 10 ** random.uniform(-3, -1))
    yield dr.margins(system, controller), lambda gain: abscissa(controller, gain), None
    if rest < 0:
        R, N = (unit**2 / plant.time for unit in units)
        solution = dr.RiccatiProblem(system, math.inf, None, R, 1 / N).solve()
        filtering = dr.KalmanProblem(system, disturbance_intensity=1 / R, sensor_intensity=N)
        small = dr.lqg(solution, filtering.solve()).reduce()
        yield small.margins, lambda gain: abscissa(small, gain), small.rightmost_eigenvalue


def trial(case, _, comm, **changes):
    """Judge each loop of a case. The size in the report is the number of loops."""
    random, count = np.random.default_rng([case.seed, 2]), 0
    loops = (_large if "large" in case.kind else _small)(case, random, comm)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            for count, loop in enumerate(loops, 1):
                if complaint := comm.bcast(judged(*loop)):
                    return Report("wrong", message=f"Loop {count}: {complaint}")
        except dr.ConvergenceError as error:
            return Report("refused", message=f"Loop {count + 1}: {error}")
    return Report("right" if count else "unchecked", basis_size=count)
