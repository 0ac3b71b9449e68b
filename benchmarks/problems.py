"""The problems that the benchmarks solve."""

import math
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.io
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr


def heat(nx: int, dim: int = 2, outputs: int = 0, whole_state: bool = False) -> dr.RiccatiProblem:
    """Return the periodic heat problem, or a variant of it.

    With `outputs`, the half-domain integral gives way to Gaussian sensors of width 0.07 at
    seeded places. With `whole_state`, the running cost is the squared L² norm of the state.
    """
    if dim == 2 and not outputs and not whole_state:
        return dr.examples.periodic_heat(nx)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[nx] * dim)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    angle, dx = 2 * ufl.pi * x, ufl.dx(degree=8 if dim == 2 else 3)
    depth = ufl.sin(angle[2]) if dim == 3 else 0.0
    sensors = [] if whole_state else [ufl.conditional(x[0] > 0.5, 1.0, 0.0) * v * dx]
    if outputs:
        centres = [fem.Constant(domain, c) for c in np.random.default_rng(0).random((outputs, dim))]
        sensors = [30 * ufl.exp(-100 * ufl.inner(x - c, x - c)) * v * dx for c in centres]
    system = dr.System.from_forms(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        [ufl.exp(ufl.sin(angle[0]) + ufl.cos(angle[1]) + depth) * v * dx],
        sensors,
        constraints=dr.periodic(V),
    )
    terminal = [ufl.exp(ufl.cos(angle[0]) * ufl.sin(angle[1]) + depth) * v * dx]
    weight = u * v * ufl.dx if whole_state else None
    return dr.RiccatiProblem(system, 1.0, terminal, state_weight=weight)


def rail_matrices(path: str) -> dict[str, Any]:
    """Return E, A, B and C of a steel profile model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        data = scipy.io.loadmat(Path(path))
    return {name: data[name] for name in "EABC"}


def rail(path: str, infinite: bool = False) -> dr.RiccatiProblem:
    """Return the cooling of a steel profile over 4500 seconds with G = C/10, or for ever."""
    E, A, B, C = rail_matrices(path).values()
    system = dr.System.from_matrices(A, B, C, mass=E)
    return (
        dr.RiccatiProblem(system, math.inf)
        if infinite
        else dr.RiccatiProblem(system, 4500.0, C / 10)
    )
