"""The result of a solve."""

import contextlib
import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_riccati.controller import Controller
from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem.kinds import Limits, State
from dolfinx_riccati.io import format as storage
from dolfinx_riccati.io import small
from dolfinx_riccati.linalg.parallel import long_run, one_thread, together
from dolfinx_riccati.loop.compensators import KalmanFilter
from dolfinx_riccati.loop.controllers import StateFeedback, checked_limits
from dolfinx_riccati.operator import Operator, resolved
from dolfinx_riccati.reduced import ReducedController, restored_controller
from dolfinx_riccati.reduced_model import ReducedModel, restored_model
from dolfinx_riccati.subspace import whole
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.subspace.least_cost import least_costs
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.system import System


class Solution:
    """The Riccati operator over the horizon. Made by `RiccatiProblem.solve` and `load`."""

    def __init__(self, result: Result) -> None:
        self._inner, self._space = result, result.space

    def __repr__(self) -> str:
        scheme = self._inner.task.scheme
        method = scheme.method + f" with {scheme.steps} steps" * (scheme.method != "exact")
        estimate = f"error estimate {self.error_estimate:.1e}"
        return f"<Solution over the horizon {self.horizon:g}, {method}, {estimate}>"

    @property
    def horizon(self) -> float:
        """The length T of the horizon."""
        return self._inner.task.cost.horizon

    @property
    def error_estimate(self) -> float:
        """The estimated largest error over the horizon, relative to the largest ‖P(s)‖.

        It covers each input's gain too, relative to that gain's largest norm, unless the solve
        has warned of it. For a splitting it leaves out the scheme's own error. For a cost on the
        whole state it is that of the gains alone.
        """
        return self._inner.error_estimate

    @one_thread()
    def at(self, s: float) -> Operator:
        """Return P at the time to go s = T − t. Collective.

        Between the grid points of a splitting it takes a partial step. With an infinite horizon
        every s gives the same operator.
        """
        s = checks.time(s, self.horizon, "s")
        task = self._inner.task
        if task.cost.whole_state and not task.cost.folded:
            raise ValueError(
                "With state_weight or terminal_weight, P has full rank, so it has no low-rank "
                "factors, and only its action on the inputs was computed. Use controller() and "
                "cost(x0) instead."
            )
        result = self._in_the_whole_space if task.cost.folded else self._inner
        return resolved(self._space, result.evolution.at(s), task.settings.rtol)

    @functools.cached_property
    def _in_the_whole_space(self) -> Result:
        """All of P for as many outputs as states, of which `solve` has computed only the gains."""
        task = self._inner.task
        if (n := self._space.unknowns) > task.settings.max_basis:
            raise ValueError(
                f"With about as many outputs as states, P has full rank, and only its action on "
                f"the inputs was computed. Use controller() and cost(x0), or max_basis={n}."
            )
        with long_run(self._space.comm):
            return replace(self._inner, evolution=whole.solve(task))

    @property
    def basis_size(self) -> int:
        """The number of basis vectors at the horizon, which sets the time and memory needed."""
        return self._inner.evolution.at(self.horizon).basis.size

    def cost(self, x0: State | Sequence[State]) -> float | Array:
        """Return the least cost from the state x0 at t = 0, or an array for a list. Collective.

        With `gamma` it is the worst case of J − γ² ∫ |w|² dt.
        It includes references, targets, sources and Dirichlet values, and is infinite if they
        keep adding cost over an infinite horizon. For a cost on the whole state the basis grows
        further, once for all the states. A large offset of a state, such as 293 K, takes a solve.
        """
        several = self._space.states(x0, "x0")
        moments = self._space.moments(self._space.column(x0, "x0") if several is None else several)
        with long_run(self._space.comm):
            costs = least_costs(self._inner, moments)
        return float(costs[0]) if several is None else costs

    def controller(self, *, limits: Limits | None = None) -> Controller:
        """Return the optimal feedback law, which runs on the plant's time.

        With `limits` = (low, high) its control is clipped, and the call is collective. Each side is
        one value, one for each input, or None. Limits can lose an unstable plant.
        """
        bounds = checked_limits(self._space.comm, limits, self._inner.task.equation.controls)
        return Controller(StateFeedback(self._inner, bounds))

    @one_thread()
    def worst_disturbance(self, t: float, x: State) -> Array:
        """Return the w that does most harm to the state x at the plant's time t. Collective.

        It needs a problem with `gamma`, and can be the `disturbance` of `simulate`.
        """
        if self._inner.task.equation.signature is None:
            raise ValueError("worst_disturbance needs a problem with disturbances and gamma.")
        return self._worst(t, x)

    @functools.cached_property
    def _worst(self) -> StateFeedback:
        return StateFeedback(self._inner, of_disturbances=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution to one file that `load` opens on any number of ranks. Collective.

        An existing file is replaced only once the new one is complete.
        """
        with long_run(self._space.comm):
            storage.write(Path(path), self._inner)

    def export(
        self, path: str | os.PathLike[str], times: Sequence[float] | Array, eigenfunctions: int = 0
    ) -> None:
        """Write the gains K(t) and leading eigenfunctions of P(T − t) for ParaView. Collective.

        `path` ends in .pvd or .bp, and `times` are the plant's. The fields are `gain_0`, … and
        `eigenfunction_0`, …; an eigenfunction beyond the rank of P is written as zero.
        """
        with together(self._space.comm):
            given = checks.array(times, "times").ravel()
            times = [checks.time(t, self.horizon, "t") for t in given]
            wanted = checks.number(eigenfunctions, "eigenfunctions")
            count = checks.count(eigenfunctions, "eigenfunctions") if wanted else 0
        if count:
            self.at(0.0)  # a P of full rank is refused before the file is opened
        names = [f"gain_{i}" for i in range(self._inner.task.equation.controls)]
        names += [f"eigenfunction_{i}" for i in range(count)]
        controller = self.controller()
        with contextlib.closing(self._space.writer(Path(path), names)) as writer:
            for t in times:
                fields = list(controller.gain(t))
                fields += self.at(self.horizon - t).eigenfunctions()[:count] if count else []
                values = np.zeros((self._space.owned, len(names)))
                for i, field in enumerate(fields):
                    values[:, i] = self._space.values(field, names[i])
                writer.write(t, values)


def load(
    path: str | os.PathLike[str], system: System | None = None
) -> Solution | Estimator | ReducedController | ReducedModel:
    """Open what a `save` has written, on any number of ranks. Collective if a system is given.

    A solution or an estimator needs the system that it was solved for. A reduced controller or
    model needs none. A damaged file, a newer format, or a solution for another mesh, space or plant
    raises ValueError.
    """
    if not isinstance(system, System | None):
        raise TypeError(f"system must be a System, not {type(system).__name__}.")
    with contextlib.nullcontext() if system is None else together(system.comm):
        found = _load_small(Path(path)) if small.is_small(Path(path)) else None
    if found is not None:
        return found
    if system is None:
        raise ValueError(
            f"{path} is not a whole file of a reduced controller or model. A solution or an "
            "estimator needs its system: load(path, system)."
        )
    with long_run(system.comm):
        plants = inner(system)
        folded = plants.has_many_outputs and storage.is_folded(Path(path), system.comm)
        result, sensing = storage.read(Path(path), plants.bare if folded else plants.plant)
    return Solution(result) if sensing is None else Estimator(KalmanFilter(result, sensing))


def _load_small(path: Path) -> ReducedController | ReducedModel:
    kind, version, arrays = small.read(path)
    with small.intact(path):
        return (
            restored_model(arrays) if kind == small.MODEL else restored_controller(arrays, version)
        )
