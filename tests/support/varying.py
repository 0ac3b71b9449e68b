"""Plants that change with time, each with the times at which its data are not smooth."""

import numpy as np

from support.dense import definite, random_problem, rod


def cases(d, other):
    """Vary a plant in many ways. `other` is a matrix that does not commute with A."""
    n, random, T = len(d.A), np.random.default_rng(0), d.T
    knots = np.linspace(0, T, 13)
    heights, shape = random.uniform(-1, 1, 13), d.M @ np.cos(np.arange(n) / n * 5)
    scaling = 1 + 0.4 * np.sin(np.arange(n) / n * 4)

    def turning(t):
        return (1 + 0.5 * np.sin(3 * t)) * d.A + np.cos(2 * t) * other

    def heavier(t):
        return (1 + t * scaling)[:, None] * d.M * (1 + t * scaling)

    return {
        "turning": (d.but(A=turning), ()),
        "switch": (d.but(A=lambda t: d.A if t < 0.37 * T else 0.3 * d.A - other), (0.37 * T,)),
        "fast": (d.but(A=lambda t: d.A + np.sin(16 * np.pi * t / T) * other), ()),
        "table": (d.but(A=lambda t: d.A + np.interp(t, knots, heights) * other), knots[1:-1]),
        "pulse": (
            d.but(A=lambda t: d.A + 20 * (0.61 * T < t < 0.615 * T) * other),
            (0.61 * T, 0.615 * T),
        ),
        "mass": (d.but(M=heavier, r=np.ones(len(d.C))), ()),
        "weights": (d.but(R=lambda t: (1 + 9 * (t > T / 2)) * d.R, W=lambda t: t * d.W), (T / 2,)),
        "everything": (
            d.but(
                A=turning,
                B=lambda t: d.B * np.cos(t + np.arange(d.B.shape[1])),
                C=lambda t: d.C + t**2 * shape,
                D=lambda t: np.full((len(d.C), d.B.shape[1]), 0.3 * t),
                R=lambda t: (2 - t / T) * d.R,
                r=lambda t: np.full(len(d.C), np.sin(5 * t)),
                f=lambda t: abs(t - 0.3 * T) * shape,
            ),
            (0.3 * T,),
        ),
        "whole state": (
            d.but(
                A=turning,
                B=lambda t: (1 + t) * d.B,
                Q=lambda t: heavier(t),
                QT=d.M,
                N=lambda t: 0.02 * t * d.B,
                target=lambda t: t * scaling,
            ),
            (),
        ),
    }


def small(seed=0, n=6):
    return cases(
        random_problem(seed, n=n), definite(np.random.default_rng(seed), n) - np.eye(n, k=1)
    )


def rods(n=40):
    """A rod under a wind, and with a narrow front that needs many terms."""
    d, x = rod(n, 0.02), np.arange(1, n + 1) / (n + 1)

    def front(t):
        root = np.exp(-(((x - 0.1 - 0.8 * t) / 0.06) ** 2))
        return d.A + 15 * root[:, None] * d.M * root

    return cases(d, rod(n, 0.0, 0.5).A) | {"front": (d.but(A=front), ())}


def errors(d, exact, solution, x0, count=7):
    """Return the relative errors of P, of the gains and the feedforward, and of the least cost."""
    times = d.T * np.r_[0.0, 1e-3, np.random.default_rng(0).random(count), 0.999]
    controller, found = solution.controller(), {}
    values = [exact(d.T - t) for t in times]
    if d.Q is None and d.QT is None:
        gaps = [
            solution.at(d.T - t).to_dense() - P for t, (P, *_) in zip(times, values, strict=True)
        ]
        found["P"] = max(map(d.norm, gaps)) / max(d.norm(P) for P, *_ in values)
    root = np.linalg.inv(np.linalg.cholesky(d.product)).T
    gains = np.array([d.gain(t, P) for t, (P, *_) in zip(times, values, strict=True)])
    gaps = np.array([controller.gain(t) for t in times]) - gains
    gap, size = (np.linalg.norm(K @ root, axis=2).max(axis=0) for K in (gaps, gains))
    found["gain"] = np.max(gap / size)
    forward = np.array([d.feedforward(t, q) for t, (_, q, _) in zip(times, values, strict=True)])
    if forward.any():
        gaps = np.array([controller.feedforward(t) for t in times]) - forward
        found["feedforward"] = np.abs(gaps).max() / np.abs(forward).max()
    (P, q, c), moments = values[0], d.product @ x0
    reach = d.norm(P) * (x0 @ moments) + abs(c)
    found["cost"] = abs(solution.cost(x0) - (moments @ P @ moments + 2 * q @ x0 + c)) / reach
    return found
