"""Galerkin projection of the Riccati equation, on one basis or on the whole space."""
