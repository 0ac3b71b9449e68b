"""The periodic heat problem with its figure and convergence study, and the flow past a cylinder."""

from dolfinx_riccati.examples.convergence import convergence_study
from dolfinx_riccati.examples.cylinder import cylinder_flow
from dolfinx_riccati.examples.heat import periodic_heat
from dolfinx_riccati.examples.report import plot_heat

__all__ = ["convergence_study", "cylinder_flow", "periodic_heat", "plot_heat"]
