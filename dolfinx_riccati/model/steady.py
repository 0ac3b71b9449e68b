"""The steady state that a cost asks for. Everything is collective.

Among the steady states it is nearest to the reference in the weight W of the outputs, then nearest
to the target in the weight on the state, and then has the least uᵀ R u.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_riccati.dense.extended import rounded
from dolfinx_riccati.dense.steady import Objective
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.products import Products
from dolfinx_riccati.model.cost import Cost, weight_scale
from dolfinx_riccati.model.equilibria import Equilibria, States, under_source
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array, symmetric

#: A remainder below this fraction of the reference counts as none.
HELD = 1e-9


def steady_input(plant: Plant, cost: Cost) -> Term[Array]:
    """Return the input of that steady state, as a column, and warn if it misses the reference."""
    drivers = [name for name, _ in plant.drivers + cost.running.drivers]
    weights = [name for name in cost.varying() if name not in (cost.R.name, cost.W.name)]
    if varying := dict.fromkeys(plant.varying() + drivers + weights):
        raise ValueError(
            f'control_target="steady" needs a plant that has steady states, but there is a '
            f"function of time for {' and '.join(varying)}. Pass the input itself instead."
        )
    equilibria, start = under_source(plant)
    D = np.pad(plant.D(0.0), ((0, 0), (0, len(start.U) - plant.inputs)))
    search = Search(equilibria, plant, D, cost, start, [cost.W], absolute=True)
    offset, varies = rounded(plant.offset(0.0)), cost.r.varies or bool(cost.varying())
    for t in checks.some_times(cost.horizon, varies):
        r, W = cost.r(t)[:, None], cost.W(t)
        missed = equilibria.misses(search.states(t, r - offset), plant, D, r - offset)
        missed[np.abs(missed) <= HELD * np.abs(r)] = 0.0
        if largest(plant.space.comm, np.abs(W @ missed) > HELD * np.abs(W) @ np.abs(missed)):
            warnings.warn(
                f"No input holds the reference{f' at t = {t:g}' * varies}. The nearest steady "
                f"outputs are used, and miss it by the remainder {checks.listed(missed[:, 0])}.",
                stacklevel=7,
            )
            break
    return Term(lambda t: search.inputs(t, cost.r(t)[:, None] - offset), varies)


class Search:
    """Looks among `start` + the free equilibria, whose outputs are Cᵀ X + D U."""

    def __init__(
        self,
        equilibria: Equilibria,
        plant: Plant,
        D: Array,
        cost: Cost,
        start: States,
        weights: Sequence[Callable[[float], Array]],
        absolute: bool = False,
    ) -> None:
        """Take the weights of the outputs, of which each counts only where those before do not.

        Unless the states are `absolute` they are changes, which the cost's target does not enter.
        """
        self._equilibria, self._start, self._m = equilibria, start, plant.inputs
        self._R, self._weights = cost.R, weights
        self._readings = equilibria.on_readings(
            plant, D, weights[0](0.0), -start.readings(plant, D)
        )
        self._on_state = _on_state(equilibria.free, start, cost, absolute)

    def states(self, t: float, wanted: Array | float = 0.0) -> States:
        """Return the steady states for these outputs, with the weights of the plant's time t."""
        return self._start.plus(self._equilibria.free.combined(self._found(t, wanted)))

    def inputs(self, t: float, wanted: Array) -> Array:
        """Return their inputs."""
        return (self._start.U + self._equilibria.free.U @ self._found(t, wanted))[: self._m]

    def _found(self, t: float, wanted: Array | float) -> Array:
        readings = self._readings._replace(wanted=wanted + self._readings.wanted)
        objectives = [readings._replace(weight=weight(t)) for weight in self._weights]
        inputs = self._equilibria.on_inputs(self._R(t), -self._start.U[: self._m])
        return self._equilibria.coefficients([*objectives, *self._on_state, inputs])


def _on_state(free: States, start: States, cost: Cost, absolute: bool) -> list[Objective]:
    """Return the weight on the state, with what it adds through the lifts of boundary inputs."""
    running, comm, m = cost.running, cost.R.comm, free.X.shape[1]
    if running.Q is None:
        return []
    Q, N, S = running.Q(0.0), running.N(0.0) * (not cost.signed), running.S(0.0) * (not cost.signed)
    X, U = np.hstack([free.X, start.X]), np.hstack([free.U, start.U])[:m]
    of_states, of_inputs = blocks.times(Q, X) + N @ U, blocks.inner(comm, N, X) + S @ U
    if absolute:
        of_states[:, m:] += rounded(running.linear(0.0))
        of_inputs[:, m:] += rounded(running.input_linear(0.0))
    H, linear = np.hsplit(blocks.inner(comm, free.X, of_states) + U[:, :m].T @ of_inputs, [m])
    size = max(weight_scale(Products(Q), running.space.M), np.abs(H).max(initial=0.0))
    return [comm.bcast(Objective.of_quadratic(symmetric(H), linear, size))]
