"""Distributed linear algebra on PETSc and SLEPc. Nothing here knows a mesh."""
