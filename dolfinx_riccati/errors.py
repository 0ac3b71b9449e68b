"""The exception of a solve that cannot keep its promise."""

from dolfinx_riccati.support.errors import ConvergenceError

__all__ = ["ConvergenceError"]
