"""The optimal feedback law."""

import numpy as np

from dolfinx_riccati.fem.kinds import Gains, State
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.loop.feedback import Stage
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.subspace.interface import Evolution
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


class Controller:
    """u(t) = −K(t) x + feedforward(t), in the plant's time t. Made by `Solution.controller`."""

    def __init__(self, space: Space, cost: Cost, evolution: Evolution) -> None:
        self._space, self._cost, self._evolution = space, cost, evolution
        self._law: tuple[float, Basis, Array] | None = None
        self._loads: tuple[Array, Array] | None = None
        self._dual: tuple[Basis, Array] | None = None

    def __repr__(self) -> str:
        inputs, horizon = len(self._cost.R.local(0.0)), self._cost.horizon
        return f"<Controller for {inputs} inputs over the horizon {horizon:g}>"

    @one_thread()
    def __call__(self, t: float, x: State) -> Array:
        """Return the control for the state x at the plant's time t, on every rank. Collective."""
        basis, law = self._at(t)
        if self._dual is None or self._dual[0] is not basis:
            self._dual = basis, self._space.dual(basis.columns)
        return -np.append(self._space.pair(self._dual[1], x, "x"), 1.0) @ law

    @one_thread()
    def gain(self, t: float) -> Gains:
        """Return K at the plant's time t. Collective.

        For a system from matrices it is an (inputs, n) array on every rank. For one from forms
        it is a list of functions kᵢ, with (K x)ᵢ = m(kᵢ, x) for the inner product m of the mass.
        """
        basis, law = self._at(t)
        return self._space.gains(basis.combine(law[:-1]))

    @one_thread()
    def feedforward(self, t: float) -> Array:
        """Return the part of u(t) due to references, sources and wall values. Collective."""
        return 0.0 - self._at(t)[1][-1]

    def _gain_loads(self, plant: Plant, t: float) -> Array:
        """Return V with u = −Vᵀ x̂ + a constant, for a plant's free unknowns x̂. Collective."""
        own, space = self._space, plant.space
        if not own.fits(space) or len(self._cost.R.local(0.0)) != plant.inputs:
            raise ValueError(
                "The controller does not fit the system: it was made for other states, inputs "
                "or ranks."
            )
        basis, law = self._at(t)
        gains = basis.combine(law[:-1])
        if space is own:
            return blocks.times(basis.M, gains)
        # On another system the gain may see the lifts of boundary inputs, and so u itself.
        dual = own.dual(gains)
        loop = np.eye(plant.inputs) + blocks.inner(space.comm, space.input_lifts, dual)
        return space.reduce(dual) @ np.linalg.inv(loop)

    def _stage_solver(self, space: Space) -> Stage | None:
        """Return the direct solver of implicit stages, if a simulation is on this very space."""
        return self._solve_stage if space is self._space else None

    def _solve_stage(self, t: float, x: Array, Z: Array) -> Array:
        """Return the u that is the control for the free unknowns x + Z u."""
        gain_times, forward = self._on_unknowns(t, np.hstack([x, Z]))
        return np.linalg.solve(np.eye(Z.shape[1]) + gain_times[:, 1:], forward - gain_times[:, 0])

    def _on_unknowns(self, t: float, block: Array) -> tuple[Array, Array]:
        """Return K · block, and the feedforward. Collective."""
        basis, law = self._at(t)
        if self._loads is None or self._loads[0] is not law:
            self._loads = law, blocks.times(basis.M, basis.combine(law[:-1]))
        return blocks.inner(basis.comm, self._loads[1], block), 0.0 - law[-1]

    def _at(self, t: float) -> tuple[Basis, Array]:
        t = checks.time(t, self._cost.horizon, "t")
        if np.isinf(self._cost.horizon):
            t = 0.0
        if self._law is None or self._law[0] != t:
            self._law = t, *self._evolution.feedback(t, self._cost.horizon - t)
        return self._law[1:]
