"""Plants on which the speed of a solve is hard to keep."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from benchmarks.problems import Square

#: For each scalar flow: its diffusivity, its rate of growth and the control weight.
FLOWS = {
    "transport": (2e-3, 0.0, 1.0),
    "vortex": (1e-3, 0.0, 1.0),
    "amplifying flow": (1e-2, 15.0, 1.0),
    "cheap control": (0.1, 0.0, 1e-10),
}
#: For each membrane: the damping's multiples of M and of K, and that of M on the strip x < 0.2.
WAVES = {"waves": (0.05, 1e-3, 0.0), "waves with a local damper": (0.0, 1e-4, 2.0)}


def plant(name: str) -> dr.RiccatiProblem:
    """Return one of `FLOWS` or `WAVES` for an infinite horizon, with about 3,500 unknowns."""
    square = Square(60 if name in FLOWS else 44)
    u, v, x, bcs = square.u, square.v, square.x, square.bcs
    ports = (
        [square.bump((0.3, 0.4), 0.01, 100 / math.pi)],
        [square.bump((0.7, 0.55), 0.01, 1000 / math.pi)],
    )
    if name in WAVES:
        alpha, beta, strip = WAVES[name]
        damping = (
            ufl.conditional(x[0] < 0.2, alpha + strip, alpha) * u * v + beta * square.diffusion
        )
        stiffness = square.diffusion * ufl.dx
        system = dr.System.second_order(stiffness, *ports, damping=damping * ufl.dx, bcs=bcs)
        return dr.RiccatiProblem(system, math.inf)
    diffusivity, growth, weight = FLOWS[name]
    wind = ufl.as_vector([3 - 6 * x[1], 6 * x[0] - 3] if name == "vortex" else [1.0, 0.4])
    a = diffusivity * square.diffusion + (ufl.dot(wind, ufl.grad(u)) - growth * u) * v
    system = dr.System.from_forms(a * ufl.dx, *ports, bcs=bcs)
    return dr.RiccatiProblem(system, math.inf, control_weight=weight)


class Laser:
    """A spot of 0.4 mm that moves at 20 mm/s along a steel foil, and heats and measures there."""

    HORIZON, WEIGHT, ABSORBED = 0.4, 0.1, 0.4

    def __init__(self) -> None:
        foil = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.01, 0.002)], (60, 12))
        self.space = V = fem.functionspace(foil, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(foil)
        self.time = fem.Constant(foil, 0.0)
        offset, width = x - ufl.as_vector([0.001 + 0.02 * self.time, 0.001]), 4e-4
        height = ufl.exp(-ufl.inner(offset, offset) / width**2) / (math.pi * width**2)
        self.spot, self.mass = height * v * ufl.dx(degree=4), 2250 * u * v * ufl.dx
        self.a = (0.0125 * ufl.inner(ufl.grad(u), ufl.grad(v)) + 50 * u * v) * ufl.dx

    def problem(self) -> dr.RiccatiProblem:
        """Return the problem."""
        inputs = [self.ABSORBED * self.spot]
        system = dr.System.from_forms(self.a, inputs, [self.spot], self.mass, time=self.time)
        return dr.RiccatiProblem(system, self.HORIZON, control_weight=self.WEIGHT)


def cantilever(elements: int) -> tuple[Any, Any]:
    """Return K and M of an aluminium beam of 2 × 0.2 × 0.05 m in Hermite elements."""
    h = 2 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        own = slice(first, first + 4)
        K[own, own] += 69e9 * 0.2 * 0.05**3 / 12 / h**3 * units * bending
        M[own, own] += 27 * h / 420 * units * inertia
    return scipy.sparse.csr_array(K[2:, 2:]), scipy.sparse.csr_array(M[2:, 2:])
