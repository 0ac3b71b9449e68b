"""The plant as the engines see it, with constraints already eliminated."""

import itertools
from dataclasses import dataclass, replace

from petsc4py import PETSc

from dolfinx_riccati.dense.wide import Matrix
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.space import Rows, Space
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Plant:
    """M x̂' = A x̂ + B u + f, with the outputs y = C(x̂). The mass M is that of the space."""

    space: Space
    A: Term[PETSc.Mat]
    B: Term[Array]
    C: Term[Rows]
    #: In extended precision where it holds A times a state, whose stiff part is huge.
    f: Term[Matrix]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.B.latest.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.C.latest.block.shape[1]

    def dynamics(
        self, t: float = 0.0, options: SolverOptions | None = None, width: int = 1
    ) -> Dynamics:
        """Return the operations of the plant, frozen at its time t. Collective.

        If A varies, they are valid until it is next evaluated.
        """
        return Dynamics(self.A(t), self.space.M, options, width)

    def about(self, state: Array) -> "Plant":
        """Return the plant of the deviation from a state. Collective."""
        C = Term(lambda t: self.C(t).about(self.space.comm, state), self.C.varies)
        f = Term(
            lambda t: self.dynamics(t).wide_times(state) + self.f(t),
            self.A.varies or self.f.varies,
        )
        return replace(self, C=C, f=f)

    def varying(self) -> list[str]:
        """Return the names of the terms that depend on time."""
        varies = self.A.varies, self.B.varies, self.C.varies, self.f.varies
        return list(itertools.compress(("A", "B", "C", "the source"), varies))
