"""What an engine is told, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from dolfinx_riccati.arrays import Array
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.options import SolverOptions

MAX_BASIS = 1500


@dataclass(frozen=True)
class Settings:
    """The accuracy wanted and the means allowed."""

    rtol: float
    options: SolverOptions = field(default_factory=SolverOptions)
    poles: tuple[float, ...] | None = None
    max_basis: int = MAX_BASIS
    #: Told the fraction of the work that is done. Collective.
    report: Callable[[float], None] = lambda _: None


class Factored(NamedTuple):
    """A matrix whose first k rows are coordinates in a basis; the last row is the constant's.

    As a core Y it stands for the cost-to-go zᵀ Y z with z = (Vᵀ M x̂, 1).
    """

    basis: Basis
    core: Array


class Evolution(Protocol):
    """A solved Riccati equation."""

    error_estimate: float

    def at(self, s: float) -> Factored:
        """Return the core at the time to go s."""

    def feedback(self, t: float) -> Factored:
        """Return F with u = −R⁻¹ Fᵀ z at the plant's time t."""
