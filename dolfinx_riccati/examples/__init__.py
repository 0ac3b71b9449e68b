"""The periodic heat problem, its figure and its convergence study."""

from dolfinx_riccati.examples.convergence import convergence_study
from dolfinx_riccati.examples.heat import periodic_heat
from dolfinx_riccati.examples.report import plot_heat

__all__ = ["convergence_study", "periodic_heat", "plot_heat"]
