"""Weak forms whose mass is singular or not symmetric."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import dolfinx_riccati as dr
from support import models


def mixed(domain, *parts):
    """A space with a Lagrange element for each (degree, is a vector)."""
    cell, dim = domain.basix_cell(), domain.geometry.dim
    elements = [basix.ufl.element("P", cell, k, shape=(dim,) * vector) for k, vector in parts]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def inlet(x):
    return np.isclose(x[0], 0)


def all_but_outlet(x):
    return inlet(x) | np.isclose(x[1], 0) | np.isclose(x[1], 1)


def flow(domain, degree=2, wind=0.0, viscosity=0.1, density=1.0, stabilised=0.0, ends="open"):
    """Oseen flow. The second output reads a difference of pressures."""
    W = mixed(domain, (degree, True), (1, False))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    speed = np.array([wind, 0.3 * wind, 0.0][: domain.geometry.dim])
    mu, rho, delta, b = (fem.Constant(domain, x) for x in (viscosity, density, stabilised, speed))
    a = mu * inner(grad(u), grad(v)) + rho * inner(dot(grad(u), b), v) - p * div(v) + q * div(u)
    forces = [inner(ufl.split(models.profile(W, seed))[0], v) * dx for seed in (1, 2, 3)]
    tilt = (ufl.SpatialCoordinate(domain)[0] - 0.5) * q * dx
    a = (a + delta * inner(grad(p), grad(q))) * dx
    model = models.Model(W, a, forces[:2], [forces[2], tilt], rho * inner(u, v) * dx)
    walls = {
        "open": [all_but_outlet],
        "enclosed": [],
        "periodic": [lambda x: np.isclose(x[1] % 1, 0)],
    }
    model.bcs = [models.dirichlet(W.sub(0), *walls[ends])]
    if ends == "periodic":
        model.constraints, model.identify = lambda: dr.periodic(W, 0), models.wrap(0)
    return model


def blowing(domain, ends="open", balanced=True):
    """A flow that is also steered through the normal velocity at its left side."""
    model = flow(domain, wind=1.0, ends=ends)
    velocities = model.V.sub(0).collapse()[0]
    jet, shift = fem.Function(velocities), 0.5 * balanced
    jet.interpolate(lambda x: np.stack([x[1] * (1 - x[1]) * (x[1] - shift), 0 * x[0]]))
    facets = mesh.locate_entities_boundary(domain, 1, inlet)
    dofs = fem.locate_dofs_topological((model.V.sub(0), velocities), 1, facets)
    model.inputs[0], model.outputs = fem.dirichletbc(jet, dofs, model.V.sub(0)), model.outputs[:1]
    return model


def water(domain):
    """The same in SI units, with pressures that dwarf the velocities."""
    return flow(domain, wind=1e-3, viscosity=1e-1, density=1e3, ends="enclosed")


def boussinesq(domain):
    """A box that is heated from below, beyond the onset of convection."""
    W = mixed(domain, (2, True), (1, False), (1, False))
    (u, p, T), (v, q, S) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = 0.05 * (inner(grad(u), grad(v)) + inner(grad(T), grad(S))) - p * div(v) - q * div(u)
    a, heat = (a - 6 * (T * v[1] + u[1] * S)) * dx, ufl.split(models.profile(W, 1))[2] * S * dx
    bcs = [models.dirichlet(W.sub(0)), models.dirichlet(W.sub(2))]
    sensor = inner(ufl.split(models.profile(W, 2))[0], v) * dx
    return models.Model(W, a, [heat], [sensor], (inner(u, v) + T * S) * dx, bcs)


def cahn_hilliard(domain):
    """Spinodal decomposition. Inputs and outputs act on the potential as well."""
    W = mixed(domain, (1, False), (1, False))
    (c, mu), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (0.1 * inner(grad(mu), grad(v)) + (mu + c) * q - 0.04 * inner(grad(c), grad(q))) * dx
    loads = [models.load(W, seed) for seed in range(4)]
    return models.Model(W, a, loads[:2], loads[2:], c * v * dx)


def eddy_currents(domain):
    """Copper beside air, in SI units, with coils and a probe in both."""
    model = models.standard(domain, diffusion=1 / 1.257e-6, velocity=0.0)
    (v, u), x = model.a.arguments(), ufl.SpatialCoordinate(domain)
    model.mass = ufl.conditional(x[0] < 0.5, 5.8e7, 0.0) * u * v * dx
    model.bcs, model.control_weight = [models.dirichlet(model.V)], 1e-16
    return model


def supg(domain):
    """Convection with streamline upwinding, steered at its inlet."""
    model = models.standard(domain, diffusion=0.01, velocity=1.0)
    (v, u), b = model.a.arguments(), ufl.as_vector([1.0, 0.5])
    model.a += 0.05 * dot(b, grad(u)) * dot(b, grad(v)) * dx
    model.mass = u * (v + 0.05 * dot(b, grad(v))) * dx
    model.inputs[0] = models.dirichlet(model.V, inlet, models.profile(model.V, 7))
    return model
