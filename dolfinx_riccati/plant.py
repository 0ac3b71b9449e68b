"""The plant as the engines see it, with constraints already eliminated."""

import itertools
from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.space import Rows, Space
from dolfinx_riccati.terms import Term


@dataclass(frozen=True)
class Plant:
    """M x̂' = A x̂ + B u + f, with the outputs y = C(x̂). The mass M is that of the space."""

    space: Space
    A: Term[PETSc.Mat]
    B: Term[Array]
    C: Term[Rows]
    f: Term[Array]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.B.latest.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.C.latest.block.shape[1]

    def varying(self) -> list[str]:
        """Return the names of the terms that depend on time."""
        varies = self.A.varies, self.B.varies, self.C.varies, self.f.varies
        return list(itertools.compress(("A", "B", "C", "the source"), varies))
