"""Other solvers on the same matrices, in serial."""

import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse.linalg

Matrices = dict[str, Any]


class Splitting(NamedTuple):
    """The solver's own time, the eigenvalues of P(T), and K at the grid points from t = 0 on."""

    seconds: float
    eigenvalues: Any
    gains: Any


class Radi(NamedTuple):
    """The solver's own time, the eigenvalues of P, and the relative residual that it reports."""

    seconds: float
    eigenvalues: Any
    residual: float


class Rksm(NamedTuple):
    """The solver's own time, the size of its basis, and K at the grid points from t = 0 on."""

    seconds: float
    basis: int
    gains: Any


class Bdf(NamedTuple):
    """The solver's own time, and the factor Z of P(T) = Z Zᵀ."""

    seconds: float
    factor: Any


def _octave(script: str, data: Matrices) -> Matrices:
    """Run a script that lies beside this file, and turns problem.mat into result.mat."""
    with tempfile.TemporaryDirectory() as work:
        scipy.io.savemat(Path(work, "problem.mat"), data)
        subprocess.run(
            ["octave", "--no-gui", "--quiet", Path(__file__).with_name(script)],
            cwd=work,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        return scipy.io.loadmat(Path(work, "result.mat"), spmatrix=False)


def mmess_splitting(folder: str, matrices: Matrices, T: float, order: int, steps: int) -> Splitting:
    """Run `mess_splitting_dre` from the user's copy of M-M.E.S.S. in Octave."""
    scheme = {"T": T, "order": float(order), "steps": float(steps), "mmess": folder}
    out = _octave("mmess_splitting.m", matrices | scheme)
    return Splitting(out["seconds"].item(), out["values"].ravel(), np.moveaxis(out["K"], -1, 0))


def mmess_radi(folder: str, matrices: Matrices, tolerance: float, history: int) -> Radi:
    """Run `mess_lrradi` on a flow, with shifts from the last `history` columns of its factor."""
    A, E, B, C = (matrices[name] for name in "AEBC")
    velocity = E.diagonal() != 0
    order = np.argsort(~velocity, kind="stable")
    flow = {"A": A[order][:, order], "E": E[order][:, order], "B": B[velocity], "C": C[:, velocity]}
    options = {"tolerance": tolerance, "history": float(history), "mmess": folder}
    out = _octave("mmess_radi.m", flow | options)
    return Radi(out["seconds"].item(), out["values"].ravel(), out["residual"].item())


def mmess_lrri(
    folder: str, matrices: Matrices, tolerance: float, shifts: str, history: int
) -> Radi:
    """Run `mess_lrri` with RADI, for the disturbances' loads F."""
    options = {"tolerance": tolerance, "shifts": shifts, "history": float(history), "mmess": folder}
    out = _octave("mmess_lrri.m", matrices | options)
    return Radi(out["seconds"].item(), out["values"].ravel(), out["residual"].item())


def mmess_bdf(folder: str, matrices: Matrices, T: float, **settings: float | str) -> Bdf:
    """Run `mess_bdf_dre` on a varying plant, given as by `TurningWind.matrices`.

    The settings are `order` and `steps`, the `halvings` of the first step, Newton's `tolerance`,
    and the method and number of ADI's shifts, `shifts` and `shift_count`.
    """
    out = _octave("mmess_bdf.m", matrices | _doubles(settings) | {"T": T, "mmess": folder})
    return Bdf(out["seconds"].item(), out["Z"])


def rksm(folder: str, matrices: Matrices, T: float, steps: int, **settings: float) -> Rksm:
    """Run the user's copy of RKSM for a symmetric A, with `steps` implicit Euler steps at the end.

    Its basis grows until the backward error meets `tolerance`, which it checks on a grid of
    `coarse_steps` steps. `narrow` leaves G out of the first block, for a G in the span of C.
    The ends of the spectrum, which RKSM asks for, are not on its clock.
    """
    A, E = matrices["A"], matrices["E"]
    ends = [
        scipy.sparse.linalg.eigsh(-A, 1, E, sigma=sigma, tol=0.1, return_eigenvectors=False).item()
        for sigma in (0.0, None)
    ]
    given = {"T": T, "steps": float(steps), "rates": ends, "rksm": folder}
    out = _octave("rksm.m", matrices | _doubles(settings) | given)
    return Rksm(out["seconds"].item(), int(out["basis"].item()), np.moveaxis(out["K"], -1, 0))


def _doubles(settings: Mapping[str, float | str]) -> Matrices:
    """Return the settings with floats for numbers, since Octave rounds what an integer touches."""
    return {key: x if isinstance(x, str) else float(x) for key, x in settings.items()}


def scipy_care(matrices: Matrices) -> Any:
    """Return P from SciPy's dense solver. A mass E = Rᵀ R is first removed, by the state R x."""
    A, B, C = (matrices[name] for name in "ABC")
    A, identity = A.toarray() if scipy.sparse.issparse(A) else A, np.eye(B.shape[1])
    if "E" not in matrices:
        return la.solve_continuous_are(A, B, C.T @ C, identity)
    V = la.inv(la.cholesky(matrices["E"].toarray()))
    return V @ scipy_care({"A": V.T @ A @ V, "B": V.T @ B, "C": C @ V}) @ V.T


def dense_gains(matrices: Matrices, T: float, steps: int) -> Any:
    """Return K at the first `steps` grid points for a symmetric A, from dense closed forms."""
    A, E, B, C, G = (matrices[name] for name in "AEBCG")
    rates, V = la.eigh(A.toarray(), E.toarray())
    B, C, G = V.T @ B, C @ V, G @ V
    X = np.zeros((len(rates),) * 2)
    for _ in range(30):  # Newton's method; the plant is stable
        closed, last = np.diag(rates) - B @ (B.T @ X), X
        X = la.solve_continuous_lyapunov(closed.T, -C.T @ C - (X @ B) @ (B.T @ X))
        if la.norm(X - last) < 1e-7 * la.norm(X):  # which leaves an error of about its square
            break
    closed = np.diag(rates) - B @ (B.T @ X)
    gramian = la.solve_continuous_lyapunov(closed, -B @ B.T)
    step, D, gains = la.expm(closed * T / steps), G.T @ G - X, []
    reach = gramian - step @ gramian @ step.T
    for _ in range(steps):
        D = step.T @ la.solve(np.eye(len(D)) + D @ reach, D) @ step
        gains.append(B.T @ (X + D) @ (E @ V).T)
    return np.array(gains[::-1])


def radi(tolerance: float, A: Any, E: Any, B: Any, C: Any, **options: Any) -> Any:
    """Return the factor Z of P = Z Zᵀ from pyMOR's RADI iteration, with its solver's options."""
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    A, E = NumpyMatrixOperator(A), NumpyMatrixOperator(E)
    equation = RiccatiEquation(A, E, A.source.from_numpy(B), A.source.from_numpy(C.T), trans=True)
    return equation.solve_lr(RADIRiccatiSolver(radi_tol=tolerance, **options)).to_numpy()


def balanced_truncation(order: int, tolerance: float, A: Any, E: Any, B: Any, C: Any) -> list[Any]:
    """Return A, B and C from pyMOR's balanced truncation, whose ADI iterations have a tolerance."""
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.solvers.matrix_equations import adi

    set_log_levels({"pymor": "ERROR"})
    set_defaults({f"{adi.__name__}.ADILyapunovSolver.adi_tol": tolerance})
    small = BTReductor(LTIModel.from_matrices(A, B, C, E=E)).reduce(order, projection="sr")
    return list(small.to_matrices()[:3])


def residual(Z: Any, A: Any, E: Any, B: Any, C: Any) -> float:
    """Return the spectral norm of the algebraic residual of Z Zᵀ, relative to that of CᵀC."""
    R = np.linalg.qr(np.hstack([A.T @ Z, E.T @ Z, C.T]), mode="r")
    moved, weighted, outputs = np.split(R, [Z.shape[1], 2 * Z.shape[1]], axis=1)
    gain = weighted @ (Z.T @ B)
    small = moved @ weighted.T + weighted @ moved.T + outputs @ outputs.T - gain @ gain.T
    return float(np.linalg.norm(small, 2) / np.linalg.norm(C, 2) ** 2)


def distance(Z: Any, Y: Any, E: Any) -> float:
    """Return the norm of x ↦ (Z Zᵀ − Y Yᵀ) E x in the product E, relative to that of Y Yᵀ E."""
    Q, R = np.linalg.qr(np.hstack([Z, Y]))
    first, second = np.split(la.cholesky(Q.T @ (E @ Q)) @ R, [Z.shape[1]], axis=1)
    return float(la.norm(first @ first.T - second @ second.T, 2) / la.norm(second, 2) ** 2)


def dense_distance(P: Any, exact: Any, E: Any) -> float:
    """Return the norm of x ↦ (P − exact) E x in the product E, relative to that of exact · E."""
    R = la.cholesky(scipy.sparse.csr_array(E).toarray())
    return float(la.norm(R @ (P - exact) @ R.T, 2) / la.norm(R @ exact @ R.T, 2))
