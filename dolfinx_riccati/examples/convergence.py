"""The convergence study of Hansen, Stillfjord and Åberg (arXiv:2604.25411, section 4)."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.examples import figures
from dolfinx_riccati.examples.heat import periodic_heat
from dolfinx_riccati.linalg.parallel import long_run, on_root, private, together
from dolfinx_riccati.operator import common_coordinates
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.stepwise.lowrank import spectral_norm
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.support.paths import prepare_folder
from dolfinx_riccati.support.progress import Observer, Progress

#: The largest eigenvalues of P(1) for the operator equation itself, solved in a Fourier basis.
CONTINUUM = (0.40239378987, 0.0024998275349, 2.3759669e-05)


@dataclass(frozen=True)
class Study:
    """The result of `convergence_study`, the same on every rank."""

    method: str
    #: err(τ, h) for each (nx, steps).
    errors: dict[tuple[int, int], float]
    #: For each nx, how far the three largest eigenvalues of the exact flow are from the continuum.
    eigenvalue_errors: dict[int, Array]

    def __repr__(self) -> str:
        nx, steps = max(self.errors)
        return f"<Study of {self.method} up to nx {nx} and {steps} steps>"

    def orders(self) -> dict[str, dict[int, float]]:
        """Return observed orders, each under the finer of the two nx or step counts it compares.

        "coupled" is in h with τ = h², "time" in τ on the finest mesh, "space" in h with the most
        steps, and "eigenvalues" in h against the continuum. The reference itself is left out.
        """
        finest, most = max(self.errors)
        errors = {key: error for key, error in self.errors.items() if key != (finest, most)}
        series = {
            "coupled": {nx: error for (nx, steps), error in errors.items() if steps == nx**2},
            "time": {steps: error for (nx, steps), error in errors.items() if nx == finest},
            "space": {nx: error for (nx, steps), error in errors.items() if steps == most},
            "eigenvalues": {nx: float(e.max()) for nx, e in self.eigenvalue_errors.items()},
        }
        return {
            name: {n: float(np.log2(e[n // 2] / e[n])) for n in sorted(e) if n // 2 in e}
            for name, e in series.items()
        }

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write errors.csv and the paper's three figures. Call it on one rank."""
        prepare_folder(folder := Path(folder))
        with (folder / "errors.csv").open("w", newline="") as file:
            rows = [(nx, steps, error) for (nx, steps), error in sorted(self.errors.items())]
            csv.writer(file).writerows([("nx", "steps", "error"), *rows])
        figures.convergence(self.errors, 1 if self.method == "lie" else 2, folder)


def convergence_study(
    max_nx: int = 128,
    max_steps: int = 8192,
    method: str = "lie",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    progress: Observer = None,
) -> Study:
    """Solve the periodic heat problem for nx = 4, 8, … and 2, 4, … steps. Collective.

    The error is the largest distance, over all time steps, to the solution with `max_nx` and
    `max_steps`, relative to that solution's largest norm at the same times.
    """
    checks.choice(method, "method", ("lie", "strang"))
    meshes, counts = _doublings(4, max_nx, "max_nx"), _doublings(2, max_steps, "max_steps")
    errors: dict[tuple[int, int], float] = {}
    eigenvalue_errors, shared = {}, private(comm)
    with long_run(shared), Progress(shared, progress, "Convergence", together) as report:
        for nx in reversed(meshes):
            problem = periodic_heat(nx, comm)
            eigenvalues = np.r_[problem.solve(rtol=1e-10).at(1.0).eigenvalues(), np.zeros(3)]
            eigenvalue_errors[nx] = np.abs(eigenvalues[:3] - CONTINUUM)
            for steps in reversed(counts):
                solution = problem.solve(method, steps)
                if not errors:
                    reference = _Reference(solution)
                errors[nx, steps] = reference.error(solution, steps)
                report(len(errors) / (len(meshes) * len(counts)))
    return Study(method, dict(sorted(errors.items())), dict(sorted(eigenvalue_errors.items())))


def _doublings(first: int, last: int, name: str) -> list[int]:
    if checks.count(last, name) < first or last & (last - 1):
        raise ValueError(f"{name} must be a power of two from {first} on, not {last}.")
    return [2**j for j in range(first.bit_length() - 1, int(last).bit_length())]


def _cores(solution: Solution) -> Array:
    """Return the core of P after each step."""
    evolution = inner(solution).evolution
    assert isinstance(evolution, SubspaceSolution)
    return evolution.projected.grid()[:, :-1, :-1]


class _Reference:
    """Measures distances at all time steps, with one change of basis for each solution."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._cores = solution, _cores(solution)
        self._norms = np.linalg.eigvalsh(self._cores)[:, -1]

    def error(self, solution: Solution, steps: int) -> float:
        if solution is self._solution:
            return 0.0
        pair = inner(self._solution), inner(solution)
        U, V = common_coordinates(*((s.space, s.evolution.at(0.0).basis) for s in pair))

        def worst() -> float:
            stride, found = len(self._cores) // steps, 0.0
            shared = slice(stride - 1, None, stride)
            for Y, Z in zip(self._cores[shared], _cores(solution), strict=True):
                difference = U @ Y @ U.T - V @ Z @ V.T
                if np.linalg.norm(difference) > found:  # a cheap upper bound rules out most steps
                    found = max(found, spectral_norm(difference))
            return found / float(self._norms[shared].max())

        return on_root(inner(solution).space.comm, worst)
