"""The result of refining a mesh."""

import dataclasses
import math

import numpy as np

from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem.kinds import Mesh, MeshTags
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.support.arrays import Array, Indices
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.system import System


@dataclasses.dataclass(frozen=True, eq=False)
class MeshStudy:
    """Made by `refine`. It prints as a table of the unknowns, the error and the order in h."""

    #: The solution on the last mesh, with its system, that mesh and its tags.
    solution: Solution | Estimator
    system: System
    mesh: Mesh
    tags: tuple[MeshTags, ...]
    #: For ever finer meshes, the unknowns and the estimated relative error of the gains.
    dofs: Indices
    errors: Array
    #: Why the mesh has been refined uniformly, if it has.
    _uniform: str = ""

    @property
    def error_estimate(self) -> float:
        """The estimated error of the solution's gains in L², relative to those of the PDE."""
        return float(self.errors[-1])

    def __repr__(self) -> str:
        return (
            f"<MeshStudy with {self.dofs[-1]} unknowns, error estimate {self.error_estimate:.1e}>"
        )

    def __str__(self) -> str:
        with np.errstate(all="ignore"):
            slopes = -np.diff(np.log(self.errors)) / np.diff(np.log(self.dofs))
        orders = ["", *(f"{x:.1f}" * math.isfinite(x) for x in self.mesh.topology.dim * slopes)]
        rows = zip(self.dofs, self.errors, orders, strict=True)
        lines = [f"{n:10}{error:10.1e}{order:>7}".rstrip() for n, error, order in rows]
        note = [f"Refined uniformly, since {self._uniform}."] * bool(self._uniform)
        return "\n".join([f"{'unknowns':>10}{'error':>10}{'order':>7}", *lines, *note])


class Unfinished(ConvergenceError):
    """A refinement has ended above its tolerance. It keeps the `study` so far."""

    def __init__(self, message: str, study: MeshStudy) -> None:
        super().__init__(message)
        self.study, self.solution, self.error_estimate = study, study.solution, study.error_estimate
