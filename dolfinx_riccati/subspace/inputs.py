"""How the inputs enter the plant and its cost, in the full space."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.subspace.interface import Task
from dolfinx_riccati.support.arrays import Array


class Inputs(NamedTuple):
    """B, with the terms uᵀ R u + 2 (x̂ᵀ N + input_linearᵀ) u of the whole cost, at one time."""

    B: Array
    R: Array
    N: Array
    input_linear: Array

    @classmethod
    def at(cls, task: Task, t: float) -> "Inputs":
        """Return them at the plant's time t. Collective."""
        plant, cost, D = task.plant, task.cost, task.plant.D(t)
        N, input_linear = cost.running.N(t), rounded(cost.running.input_linear(t))
        if plant.has_feedthrough:
            WD = cost.W(t) @ D
            N, input_linear = N + plant.C(t) @ WD, input_linear + WD.T @ output_error(task, t)
        return cls(plant.B(t), cost.input_weight(t, D), N, input_linear)

    def weighted(self, block: Array) -> Array:
        """Return block · R⁻¹."""
        return np.linalg.solve(self.R, block.T).T


def output_error(task: Task, t: float) -> Array:
    """Return y − r for x̂ = 0 and u = 0, as a column. Collective."""
    return rounded(task.plant.offset(t) - task.cost.r(t)[:, None])


def input_share(task: Task, t: float) -> float:
    """Return an η with cost ≥ η uᵀ R u for all x, where R is the whole weight on u. Collective."""
    comm = task.plant.space.comm
    if not task.crossed or not largest(comm, (inputs := Inputs.at(task, t)).N):
        return 1.0
    if task.cost.signed:
        return task.cost.input_share
    return comm.bcast(max(float(scipy.linalg.eigvalsh(task.cost.R(t), inputs.R)[0]), 0.0))
