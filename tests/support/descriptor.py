"""Dense plants with singular masses: made from regular ones, and reduced to them again."""

import numpy as np
import scipy.linalg as la


def _embedded(random, d, A, M, B, C, Z):
    """Give a larger plant the cost of `d`, units for its new unknowns, and a random order."""
    more, units = len(A) - len(d.M), np.ones((2, len(A)))
    free = ~M.any(axis=0)
    units[:, free] = 2.0 ** random.integers(-20, 20, (2, free.sum()))
    A, B, C = units[0][:, None] * A * units[1], units[0][:, None] * B, C * units[1]
    order = random.permutation(len(A))
    square = np.ix_(order, order)
    Q, QT = (None if X is None else np.pad(X, (0, more))[square] for X in (d.Q, d.QT))
    larger = d.but(A=A[square], M=M[square], B=B[order], C=C[:, order], Q=Q, QT=QT)
    return larger.but(
        G=np.pad(d.G, ((0, 0), (0, more)))[:, order],
        N=None if d.N is None else np.pad(d.N, ((0, more), (0, 0)))[order],
        target=None if d.target is None else (Z @ d.target)[order],
    ), Z[order]


def index_1(random, d):
    """Return exactly the same problem with some rates and the outputs as unknowns, and Z.

    Z takes a state of `d` to one of the new plant.
    """
    n, p = len(d.M), len(d.C)
    moved = np.arange(n) % 2 == random.integers(2)
    kept, k = ~moved[:, None], moved.sum() + p
    A = np.block(
        [
            [d.A * kept, np.eye(n)[:, moved], np.zeros((n, p))],
            [np.vstack([d.A[moved], d.C]), -np.eye(k)],
        ]
    )
    B = np.vstack([d.B * kept, d.B[moved], np.zeros((p, d.B.shape[1]))])
    return _embedded(random, d, A, np.pad(d.M, (0, k)), B, np.eye(n + k)[-p:], np.eye(n + k, n))


def index_2(random, d):
    """The same for a diagonal mass, half of which goes to copies that constraints hold in place."""
    n, chosen = len(d.M), np.eye(len(d.M))[:, np.arange(len(d.M)) % 3 == random.integers(3)]
    half, k = chosen.T @ d.M @ chosen / 2, chosen.shape[1]
    G = np.vstack([chosen, -np.eye(k)])
    if random.random() < 0.5:  # one constraint too many, as in an enclosed flow
        G = np.column_stack([G, G.sum(axis=1)])
    r = G.shape[1]
    A = np.block([[np.pad(d.A, (0, k)), G], [G.T, np.zeros((r, r))]])
    M = la.block_diag(d.M - chosen @ half @ chosen.T, half, np.zeros((r, r)))
    B, C = np.pad(d.B, ((0, k + r), (0, 0))), np.pad(d.C, ((0, 0), (0, k + r)))
    return _embedded(random, d, A, M, B, C, np.vstack([np.eye(n), chosen.T, np.zeros((r, n))]))


def on_states(d, Z, lift, tests=None):
    """Return the problem for x = Z x̂ + lift u, tested with the columns of Z unless given."""
    Y, m = Z if tests is None else tests, lift.shape[1]
    N = np.zeros(lift.shape) if d.N is None else d.N
    moved = N if d.Q is None else N + d.Q @ lift
    Q, QT = (None if X is None else Z.T @ X @ Z for X in (d.Q, d.QT))
    return d.but(
        A=Y.T @ d.A @ Z,
        M=Y.T @ d.M @ Z,
        B=Y.T @ (d.B + d.A @ lift),
        C=d.C @ Z,
        D=d.C @ lift + (np.zeros((len(d.C), m)) if d.D is None else d.D),
        G=d.G @ Z,
        Q=Q,
        QT=QT,
        N=Z.T @ moved,
        R=d.R + lift.T @ moved + N.T @ lift,
    )


def without_rows(d, rows, values):
    """Return the problem in which some unknowns are `values` · u, and the map S to its states."""
    Z, lift = np.delete(np.eye(len(d.M)), rows, axis=1), np.eye(len(d.M))[:, rows] @ values
    S = la.solve(Z.T @ d.M @ Z, Z.T @ d.M)
    return on_states(d, Z, lift - Z @ S @ lift), S


def regular(d):
    """Reduce a plant of index up to 2 by singular value decompositions.

    Returns the problem on the null space of the constraints, the map S to its states, and Z and
    the lift with which x = Z x̂ + lift u solves all equations while u stands still.
    """
    x, n, m = d.M.any(axis=0), len(d.M), d.B.shape[1]
    Ex, Ea, M = np.eye(n)[:, x], np.eye(n)[:, ~x], d.M[np.ix_(x, x)]
    U, values, Vt = la.svd(Ea.T @ d.A @ Ea)
    k = np.sum(values > 1e-12 * values.max())
    static = -Ea @ Vt[:k].T / values[:k] @ U[:, :k].T @ Ea.T
    p, rows = Ea @ Vt[k:].T, U[:, k:].T @ Ea.T
    floor = 1e-11 * np.abs(d.A).max()
    G, H = (X * (np.abs(X) > floor) for X in (Ex.T @ d.A @ p, rows @ d.A @ Ex))
    push = la.solve(M, G)
    inverse = np.linalg.pinv(H @ push, 1e-12)
    Z = la.null_space(H, 1e-10) if len(H) else np.eye(x.sum())
    both, loads = (
        Ex @ np.hstack([Z, -push @ inverse @ rows @ d.B]),
        np.pad(d.B, ((0, 0), (Z.shape[1], 0))),
    )
    both += static @ (d.A @ both + loads)
    both -= p @ inverse @ H @ la.solve(M, Ex.T @ (d.A @ both + loads))
    S = la.solve(Z.T @ M @ Z, Z.T @ M @ Ex.T)
    return on_states(d, both[:, :-m], both[:, -m:], Ex @ Z), S, both[:, :-m], both[:, -m:]
