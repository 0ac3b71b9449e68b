"""The inputs and outputs of a transfer function, and the plant that has one."""

from contextlib import AbstractContextManager
from typing import NamedTuple, Self

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.support.arrays import Array

# Each pole serves about so many solves for each input and output.
_STEPS = 10


class Ports(NamedTuple):
    """G(s) = Cᵀ (sM − A)⁻¹ B + D, where B and C are blocks of loads."""

    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, plant: Plant) -> Self:
        """Return those of a plant. Collective."""
        return cls(plant.B(0.0), plant.C(0.0), plant.D(0.0))

    def dynamics(self, plant: Plant) -> AbstractContextManager[Dynamics]:
        """Return a context with the plant's operator, and solvers that suit these. Collective."""
        A = plant.A(0.0).with_solvers(SolverOptions(), _STEPS * sum(self.D.shape))
        return blocks.temporary(A.structured())


def require_constant(plant: Plant, call: str) -> None:
    """Refuse a plant whose matrices depend on time. Its source and wall values may."""
    if varying := plant.varying():
        raise ValueError(
            f"{call} needs a constant plant, but this one varies with time, in "
            f"{' and '.join(varying)}. Make a system with the values at one time."
        )


def require_ports(plant: Plant, call: str) -> None:
    """Refuse such a plant, and one without a transfer function."""
    require_constant(plant, call)
    if not (plant.inputs and plant.outputs):
        raise ValueError(
            f"{call} needs inputs and outputs, and the system has {plant.inputs} and "
            f"{plant.outputs}."
        )
