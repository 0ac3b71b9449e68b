"""Steel rods as second-order systems, and their dense solutions in modal coordinates."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import dolfinx_riccati as dr
from support.dense import Dense


def modal(K, M, D, B, Cq, Cv, R, T):
    """Return the gain at t = 0 and the matrix of the least cost, from modes of unit energy."""
    squares, modes = la.eigh(K, M)
    omega, n = np.sqrt(np.maximum(squares, squares[1])), len(K)
    squares[squares < 1e-9 * squares[1]] = 0.0
    unit, to_modes = omega[0], modes.T @ M  # time is measured in units of 1/ω₁
    A = np.block([[0 * K, np.diag(omega)], [-np.diag(squares / omega), -modes.T @ D @ modes]])
    b = np.vstack([0 * B, modes.T @ B]) / np.sqrt(R * unit)
    C = la.block_diag(Cq @ modes / omega, Cv @ modes) / np.sqrt(unit)
    even = np.sqrt(la.norm(C) / la.norm(b))
    weights = np.eye(B.shape[1]), np.eye(len(C))
    dense = Dense(A / unit, b * even, C / even, np.eye(2 * n), np.zeros((1, 2 * n)), *weights)
    P = even**2 * dense.closed_form()(T * unit)
    Z = la.block_diag(omega[:, None] * to_modes, to_modes)
    return np.sqrt(unit / R) * b.T @ P @ Z, Z.T @ P @ Z


def steel_rod(n, damping, free):
    """Linear elements for a rod of 2 m and 1 cm², pushed and observed at its ends."""
    h, up = 2.0 / n, np.eye(n, k=1)
    ends = np.diag([float(free), *np.zeros(n - 2), 1.0])
    K = 2.1e7 / h * (2 * np.eye(n) - ends - up - up.T)
    M = 0.785 * h / 6 * (4 * np.eye(n) - 2 * ends + up + up.T)
    D = {"none": 0 * K, "Rayleigh": 30 * M + 1e-5 * K, "gyroscopic": 1e-5 * K + 80 * (up - up.T)}
    return K, M, D[damping], np.eye(n)[:, [0, -1]], 1e4 * np.eye(n)[[-1]], np.eye(n)[[0]]


def from_matrices(K, M, D, B, Cq, Cv, **more):
    return dr.System.second_order(sp.csr_array(K), B, Cq, Cv, M, D if D.any() else None, **more)
