"""From a stationary compensator to a controller of few states, through a projection of the plant.

The projection goes from (u, e) to (y, K x), where the innovation e has the loads M L.
It starts from the bases of the two solves. Every function and method is collective.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.loop import analysis
from dolfinx_riccati.lti import sampled
from dolfinx_riccati.lti.coprime import Observer
from dolfinx_riccati.lti.gramians import Balancing
from dolfinx_riccati.lti.orders import Candidates
from dolfinx_riccati.lti.resolvent import spectral_radii
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.subspace.interface import Result
from dolfinx_riccati.subspace.projection import projected
from dolfinx_riccati.support.arrays import Array, square_root
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.transfer.ports import Ports
from dolfinx_riccati.transfer.projection import Estimate, Excess, Projection

# A model may miss the compensator by min(this · rtol, √rtol / this).
_MODEL_SLACK = 10.0
# The projection aims at this share of that, and at no more than this.
_SHARE, _LARGEST = 0.01, 1e-5
_NO_FEEDBACK = "There is nothing to reduce: the readings do not change the control."


class Parts(NamedTuple):
    """A compensator: the plant up to its sensors, the gain Kᵀ as loads, and L as states."""

    sensed: Plant
    K: Array
    L: Array
    #: The solves of the regulator and of the filter.
    results: tuple[Result, Result]
    #: Whether the filter's disturbances and sensors are the plant's inputs and outputs.
    own_ports: bool

    @property
    def C_closed(self) -> Array:
        """C − D K, as loads."""
        return self.sensed.C(0.0) - self.K @ self.sensed.D(0.0).T

    @property
    def ports(self) -> Ports:
        """Those from (u, e) to (y, K x)."""
        (B, C, D), correction = Ports.of(self.sensed), blocks.times(self.sensed.space.M, self.L)
        direct = np.pad(D, ((0, D.shape[1]), (0, len(D))))
        return Ports(np.hstack([B, correction]), np.hstack([C, self.K]), direct)

    @property
    def known(self) -> tuple[Array, ...]:
        """The bases of the filter and of the regulator."""
        return tuple(result.evolution.at(math.inf).basis.columns for result in self.results[::-1])


class Request(NamedTuple):
    """The checked arguments of `Compensator.reduce`."""

    order: int | None
    rtol: float
    dt: float | None
    delay: int


class Design(NamedTuple):
    """A controller without its delay, its characteristic values, and its loop with the plant."""

    controller: StateSpace
    values: Array
    loop: analysis.Analysis


class Designer:
    """A compensator on a projection that resolves its coprime factors."""

    def __init__(self, parts: Parts, projection: Projection, rtol: float) -> None:
        self._parts, self._projection, self._comm = parts, projection, projection.comm
        tasks = (result.task for result in parts.results)
        #: The whole weight on u, and the whole intensity of the readings' noise.
        self._R, self._N = (task.cost.input_weight(0.0, task.plant.D(0.0)) for task in tasks)
        self._wanted = min(_MODEL_SLACK * rtol, math.sqrt(rtol) / _MODEL_SLACK)
        tolerance = min(_SHARE * self._wanted, _LARGEST)
        estimate, worst = projection.refine(lambda found: self._judge(found, tolerance))
        self._error, m, p = worst * tolerance, len(self._R), len(self._N)
        system = estimate.model.system
        self._plant, self._K = system.part(slice(p), slice(m)), system.C[p:]
        direct = np.zeros((m, p))
        self._observer = Observer.of(
            self._plant, self._K, system.B[:, m:], direct, self._R, self._N
        )

    def whole_controller(self) -> StateSpace:
        """Return the compensator on the projection, without the states that do not matter."""
        self._require_resolved(self._error)

        def truncated() -> StateSpace:
            candidates = Candidates(self._observer, self._observer.balancing())
            return candidates.plain(candidates.most)

        return on_root(self._comm, truncated)

    def reduced(self, request: Request) -> Design:
        """Return the first controller that meets the request, and holds the plant."""
        order, rtol, dt, delay = request
        if order is None:
            self._require_resolved(self._error)
        candidates = self._continuous() if dt is None else self._sampled(dt, delay)
        if not candidates.most:
            raise ValueError(_NO_FEEDBACK)
        if order is not None and order > candidates.most:
            raise ValueError(
                f"order = {order} is more than the {candidates.most} states that are resolved."
            )
        controllers: Iterator[StateSpace]
        controllers = candidates.of_order(order) if order else candidates.within(rtol)
        best: tuple[int, complex] = 0, complex(math.inf)
        while (controller := on_root(self._comm, lambda: next(controllers, None))) is not None:
            joined = self._parts.sensed, self._projection, controller.delayed(delay)
            loop = analysis.with_rightmost(*joined)
            if loop.margins.stable:
                return Design(controller, candidates.values, loop)
            best = min(best, (controller.order, loop.rightmost), key=lambda pair: pair[1].real)
        raise ConvergenceError(
            f"The {'sampled ' * bool(dt)}loop of the full plant with the controller of order "
            f"{best[0]} is unstable: it has the eigenvalue {best[1]:.4g}. Try "
            + ("leaving the order out." if order else "both solves with a smaller rtol.")
        )

    def _require_resolved(self, error: float) -> None:
        if error > self._wanted:
            raise ConvergenceError(
                f"On a basis of {self._projection.basis.size} vectors, the model may miss the "
                f"compensator by {error:.0e}, which is more than {self._wanted:.0e}. For reduce, "
                "try a larger rtol, or an order."
            )

    def _judge(self, estimate: Estimate, tolerance: float) -> Excess:
        """Weigh the four blocks of the error as they enter the controller's coprime factors.

        These are U = −S G_Ke and V = I + G_ye + G_yu U, with S = (I + G_Ku)⁻¹.
        """
        G, E, m, p = estimate.response, estimate.model.errors, len(self._R), len(self._N)
        S = np.linalg.inv(np.eye(m) + G[:, p:, :m])
        U, filtered = np.abs(S @ G[:, p:, m:]), np.abs(np.linalg.inv(np.eye(p) + G[:, :p, m:]))
        units = np.outer(np.sqrt(np.diag(self._R)), np.sqrt(np.diag(self._N)))
        with np.errstate(invalid="ignore"):
            peak = (units * U).max() or 1.0
            of_U = (units * (np.abs(S) @ E[:, p:, m:])).max(axis=(1, 2)) / peak
            of_V = spectral_radii(filtered @ (E[:, :p, m:] + E[:, :p, :m] @ U))
            errors = np.fmax(of_U, np.maximum(of_V, spectral_radii(np.abs(S) @ E[:, p:, :m])))
        return Excess(estimate.model.frequencies, errors / tolerance)

    def _continuous(self) -> Candidates:
        """Balance P and the covariance if that keeps the whole compensator, or else its factors."""
        results, basis, observer = self._parts.results, self._projection.basis, self._observer
        roots = []
        if self._parts.own_ports and not any(result.task.cost.whole_state for result in results):
            for own, core in (result.evolution.at(math.inf) for result in results):
                roots.append((basis.coordinates(own.columns), core[:-1, :-1]))

        def chosen() -> Candidates:
            if roots:
                found = Candidates(observer, Balancing.of(*(V @ square_root(Y) for V, Y in roots)))
                if not found.most or observer.distance(found.balanced) <= self._wanted:
                    return found
            return Candidates(observer, observer.balancing())

        return on_root(self._comm, chosen)

    def _sampled(self, dt: float, delay: int) -> Candidates:
        """Design anew for the sample time, with the filter's own noises."""
        basis, task = self._projection.basis, self._parts.results[1].task
        F, weight = basis.inner(task.plant.C(0.0)), task.cost.running.weight(0.0)
        load = F @ task.cost.W(0.0) @ F.T + (0.0 if weight is None else projected(weight, basis))
        cross = basis.inner(task.equation.inputs(0.0).N)
        problem = sampled.Problem(self._plant, self._K, self._R, load, self._N, cross)

        def designed() -> Candidates:
            if not (compressed := problem.compressed()).plant.order:
                raise ValueError(_NO_FEEDBACK)
            try:
                observer = compressed.observer(dt, delay)
            except OverflowError as error:
                raise ConvergenceError(f"The plant's state {error}.") from None
            return Candidates(observer, observer.balancing())

        return on_root(self._comm, designed)


@contextlib.contextmanager
def designer(parts: Parts, rtol: float) -> Iterator[Designer]:
    """Yield a `Designer` for this tolerance, and leave its solvers with the plant."""
    ports = parts.ports
    with ports.dynamics(parts.sensed) as dynamics:
        yield Designer(parts, Projection(dynamics, ports, parts.known, parts.K.shape[1]), rtol)
        dynamics.pencil.keep()
