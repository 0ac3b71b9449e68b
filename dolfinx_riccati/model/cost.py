"""The cost functional of a control problem."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.linalg.solvers import definiteness
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Quadratic, Rows, Space
from dolfinx_riccati.model.terms import Signal
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


@dataclass(frozen=True)
class Cost:
    """J = ∫ (y − r)ᵀ W (y − r) + state(x̂) + uᵀ R u dt + |G(x̂(T))|² + final(x̂(T))."""

    horizon: float
    R: Signal
    W: Signal
    r: Signal
    G: Rows
    state: Quadratic | None
    final: Quadratic | None

    @property
    def whole_state(self) -> bool:
        """Whether a weight on the whole state gives P full rank."""
        return self.state is not None or self.final is not None

    def about(self, state: Array) -> "Cost":
        """Return the cost of the deviation from a state. Collective."""
        comm = self.R.comm
        running, final = (q and q.about(comm, state) for q in (self.state, self.final))
        return replace(self, G=self.G.about(comm, state), state=running, final=final)

    def varying(self) -> list[str]:
        """Return the names of the weights that depend on time."""
        return [signal.name for signal in (self.R, self.W) if signal.varies]


def signals(plant: Plant, R: Any, W: Any, r: Any) -> tuple[Signal, Signal, Signal]:
    """Check the control weight, the output weight and the reference. Collective."""
    comm, m, p = plant.space.comm, plant.inputs, plant.outputs

    def target(value: Any, name: str) -> Array:
        value = checks.array(value, name)
        return checks.vector(value if value.ndim else np.full(p, value), p, name)

    if r is not None and not p:
        raise ValueError("reference needs an output to track, and the system has none.")
    return (
        Signal(comm, R, lambda x, name: checks.weight(x, m, name, definite=True), "control_weight"),
        Signal(comm, W, lambda x, name: checks.weight(x, p, name, definite=False), "output_weight"),
        Signal(comm, 0.0 if r is None else r, target, "reference"),
    )


def make_cost(
    plant: Plant, horizon: Any, terminal: Any, R: Any, W: Any, r: Any, state: Any, final: Any
) -> Cost:
    """Check and assemble the arguments of `RiccatiProblem`. Collective."""
    space = plant.space
    with together(space.comm):
        horizon = checks.positive(horizon, "horizon", infinite=True)
    with space.at_time(horizon if math.isfinite(horizon) else 0.0):
        G = space.rows([] if terminal is None else terminal, "terminal")
        final = _quadratic(space, final, "terminal_weight")
    cost = Cost(
        horizon, *signals(plant, R, W, r), G, _quadratic(space, state, "state_weight"), final
    )
    if math.isinf(horizon):
        if G.offset.size or final is not None:
            raise ValueError("An infinite horizon has no end; leave out the terminal cost.")
        if varying := plant.varying() + cost.varying() + ["reference"] * cost.r.varies:
            raise ValueError(
                f"An infinite horizon needs constant data, but {' and '.join(varying)} is a "
                "function of time. Pass constant values, or use a finite horizon."
            )
    if cost.whole_state and plant.varying():
        raise ValueError(
            "state_weight and terminal_weight need a constant plant, but "
            f"{' and '.join(plant.varying())} depends on time. Use outputs and terminal instead."
        )
    return cost


def _quadratic(space: Space, value: Any, name: str) -> Quadratic | None:
    if value is None:
        return None
    matrix = space.matrix(value, name)
    if not blocks.is_symmetric(matrix):
        raise ValueError(f"{name} is not symmetric; it must be symmetric positive semidefinite.")
    weight = space.reduce_quadratic(matrix)
    if _is_indefinite(weight.Q, space.M):
        raise ValueError(f"{name} must be symmetric positive semidefinite.")
    return weight


def weight_scale(Q: PETSc.Mat, M: PETSc.Mat) -> float:
    """Estimate the norm of M⁻¹Q for a semidefinite Q. Collective."""
    return largest(blocks.communicator(M), blocks.diagonal(Q) / blocks.diagonal(M))


def _is_indefinite(Q: PETSc.Mat, M: PETSc.Mat) -> bool:
    """Look for a negative direction. The engine checks the directions that it uses again."""
    scale = weight_scale(Q, M)
    if not scale:
        return bool(Q.norm())
    with blocks.temporary(Q.copy()) as shifted:
        shifted.axpy(1e-9 * scale, M)
        return definiteness(shifted, 100) is False
