"""One problem for each kind of solution. The files in data/version_* depend on them."""

import math

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_riccati as dr
from support import models
from support.dense import random_problem


def periodic_p2(comm):
    model = models.standard(models.square(comm, 3), ("Lagrange", 2), diffusion=0.2)
    model.constraints = lambda: dr.periodic(model.V)
    return model.problem(
        terminal=[models.load(model.V, 4)], reference=lambda t: [np.sin(3 * t)]
    ), {}


def walled(comm):
    model = models.standard(models.square(comm, 3), diffusion=0.2)
    model.bcs = [models.dirichlet(model.V, lambda x: np.isclose(x[0], 0), 2.0)]
    return model


def whole_state(comm):
    model = walled(comm)
    v, u = model.a.arguments()
    weight = models.profile(model.V, 5) ** 2 * u * v * ufl.dx
    return model.problem(state_weight=weight, terminal_weight=weight), {}


def infinite(comm):
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    model = models.standard(
        models.square(comm, 3), basix.ufl.mixed_element(parts), horizon=math.inf
    )
    model.outputs.append(models.load(model.V, 4))
    return model.problem(), {}


def discontinuous(comm):
    model = models.standard(models.square(comm, 2), ("DG", 1), diffusion=0.05)
    return model.problem(), {"method": "lie", "steps": 7, "shift": 1.0}


def varying_input(comm):
    model = walled(comm)
    t = fem.Constant(model.V.mesh, 0.0)
    model.inputs[0] = (1 + t) * model.inputs[0]
    weights = lambda t: 1.0 if t < 0.45 else np.diag([2.0, 3.0]), lambda t: t * t
    return dr.RiccatiProblem(model.system(time=t), 1.0, None, *weights), {
        "method": "strang",
        "steps": 5,
    }


def varying_plant(comm):
    fixed = random_problem(0, n=4, p=1, q=1)
    d = fixed.but(A=lambda t: fixed.A + t * fixed.A.T, R=lambda t: (1 + t) * fixed.R, r=np.ones(1))
    return d.problem(d.system(comm=comm)), {"method": "lie", "steps": 2}


def boundary_target(comm):
    model = walled(comm)
    (v, u), t = model.a.arguments(), fem.Constant(model.V.mesh, 0.0)
    model.bcs.append(models.dirichlet(model.V, lambda x: np.isclose(x[0], 1), t))
    model.inputs[0] = models.dirichlet(model.V, lambda x: np.isclose(x[1], 0), 1.5)
    weight, x = u * v * ufl.dx, ufl.SpatialCoordinate(model.V.mesh)
    target = ufl.sin(2 * t + x[0])
    return dr.RiccatiProblem(
        model.system(time=t), state_weight=weight, terminal_weight=weight, target=target
    ), {}


def crossed(comm):
    d = random_problem(1, n=4)
    d = d.but(D=np.ones((3, 2)), N=0.1 * d.C.T @ d.W[:, :2], r=np.ones(3))
    return d.problem(d.system(comm=comm)), {"method": "strang", "steps": 3, "engine": "stepwise"}


def varying_mass(comm):
    fixed = random_problem(2, n=4)
    d = fixed.but(A=lambda t: fixed.A + (t > 0.4) * fixed.A.T, M=lambda t: (1 + t) * fixed.M)
    return d.problem(d.system(comm=comm)), {}


def estimator(comm):
    system = walled(comm).system()
    return dr.KalmanProblem(system, 1.0, sensor_intensity=lambda t: 0.1 + t), {}


def drifting(comm):
    model = walled(comm)
    model.outputs.append(models.load(model.V, 4))
    more = {"drifts": [models.load(model.V, 5)], "cross_intensity": 0.3 * np.eye(2)}
    return dr.KalmanProblem(model.system(), **more), {}


CASES = {
    "periodic P2": periodic_p2,
    "whole state": whole_state,
    "infinite": infinite,
    "discontinuous": discontinuous,
    "varying input": varying_input,
    "varying plant": varying_plant,
    "boundary target": boundary_target,
    "crossed": crossed,
    "varying mass": varying_mass,
    "estimator": estimator,
    "drifting": drifting,
}


def observe(system, solution):
    """Return results that do not depend on the numbering."""
    if isinstance(solution, dr.Estimator):
        return {
            "eigenvalues": [solution.covariance(t).eigenvalues()[:2].tolist() for t in (0.3, 1)]
        }
    V = system.function_space
    x = np.arange(float(system.dofs)) if V is None else models.profile(V, 9)
    controller = solution.controller()
    found = {
        "cost": solution.cost(x),
        "controls": [controller(t, x).tolist() for t in (0.0, 0.45, 0.93)],
        "error_estimate": solution.error_estimate,
    }
    if not solution._inner.task.cost.whole_state:
        found["eigenvalues"] = [solution.at(s).eigenvalues()[:2].tolist() for s in (0.3, 1.0)]
    return found
