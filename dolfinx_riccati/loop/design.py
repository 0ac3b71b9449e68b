"""From a stationary compensator to a controller of few states, through a projection of the plant.

The projection goes from (u, e) to (y, K x), where the innovation e has the loads M L. With
drifts its state is the deviation x − X d from the steady state that the compensator aims at.
It starts from the bases of the two solves. Every function and method is collective.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.loop import analysis
from dolfinx_riccati.loop.targets import Aim
from dolfinx_riccati.lti import sampled
from dolfinx_riccati.lti.coprime import Integrators, Observer, is_stable
from dolfinx_riccati.lti.gramians import Balancing
from dolfinx_riccati.lti.law import SmallLaw
from dolfinx_riccati.lti.orders import Candidates
from dolfinx_riccati.lti.resolvent import spectral_radii
from dolfinx_riccati.lti.statespace import StateSpace
from dolfinx_riccati.model.border import Border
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
    #: The rows of the drifts in the filter's states, their gain L_d, and the aim for each.
    border: Border
    drift_gain: Array
    aim: Aim

    @property
    def ports(self) -> Ports:
        """Those from (u, e) to (y, K x)."""
        B, C, D = Ports.of(self.sensed)
        correction = blocks.times(self.sensed.space.M, self.L - self.aim.X @ self.drift_gain)
        direct = np.pad(D, ((0, D.shape[1]), (0, len(D))))
        return Ports(np.hstack([B, correction]), np.hstack([C, self.K]), direct)

    @property
    def known(self) -> tuple[Array, ...]:
        """The bases of the filter and of the regulator."""
        regulator, filter = (result.evolution.at(math.inf).basis.columns for result in self.results)
        if not self.border.count:
            return filter, regulator
        with self.sensed.A(0.0).basis() as basis:
            basis.span(np.hstack([self.border.cut(filter), self.aim.X]))
        return basis.columns, regulator


class Request(NamedTuple):
    """The checked arguments of `Compensator.reduce`."""

    order: int | None
    rtol: float
    dt: float | None
    delay: int


class Design(NamedTuple):
    """A controller about zero, its characteristic values, and its loop with the plant."""

    law: SmallLaw
    #: The functionals that give its state for one of the plant.
    encoder: Array
    values: Array
    loop: analysis.Analysis


class Designer:
    """A compensator on a projection that resolves its coprime factors."""

    def __init__(self, parts: Parts, projection: Projection, rtol: float) -> None:
        self._parts, self._projection, self._comm = parts, projection, projection.comm
        tasks = (result.task for result in parts.results)
        #: The whole weight on u, and the whole intensity of the readings' noise.
        self._R, self._N = (task.cost.input_weight(0.0, task.plant.D(0.0)) for task in tasks)
        self._drifts = Integrators(parts.drift_gain, parts.aim.U, parts.aim.Y)
        self._wanted = min(_MODEL_SLACK * rtol, math.sqrt(rtol) / _MODEL_SLACK)
        tolerance = min(_SHARE * self._wanted, _LARGEST)
        estimate, worst = projection.refine(lambda found: self._judge(found, tolerance))
        self._error, m, p = worst * tolerance, len(self._R), len(self._N)
        system = estimate.model.system
        self._plant, self._K = system.part(slice(p), slice(m)), system.C[p:]
        gains = self._K, system.B[:, m:], np.zeros((m, p))
        observer = Observer.of(self._plant, *gains, self._R, self._N)
        self._observer = observer._replace(drifts=self._drifts)
        #: The basis of these matrices. That of the projection may grow later.
        self._basis = Basis(projection.basis.M, projection.basis.columns)

    def whole_controller(self) -> StateSpace:
        """Return the compensator on the projection, without the states that do not matter."""
        self._require_resolved(self._error)

        def truncated() -> StateSpace:
            candidates = Candidates(self._observer, self._observer.balancing())
            return candidates.plain(candidates.most).controller()

        return on_root(self._comm, truncated)

    def reduced(self, request: Request, limited: bool) -> Design:
        """Return the first controller that meets the request, and holds the plant.

        If it is `limited`, its own state must also be stable while the inputs are at their limits.
        """
        (order, _, dt, delay), q = request, self._parts.border.count
        observers, values = self._candidates(request)
        best, winds_up = (0, complex(math.inf)), False
        while (observer := on_root(self._comm, lambda: next(observers, None))) is not None:
            law = observer.law()._replace(delay=delay)
            if limited and not self._comm.bcast(is_stable(law.saturated, dt)):
                winds_up = True
                continue
            joined = self._parts.sensed, self._projection, law.system.delayed(delay)
            loop = analysis.with_rightmost(*joined)
            if loop.margins.stable:
                states = self._basis.combine(np.pad(observer.encoder, ((0, q), (0, 0))).T)
                encoder = blocks.times(self._basis.M, states)
                return Design(law, encoder, np.r_[np.full(q, math.inf), values], loop)
            best = min(best, (law.system.order, loop.rightmost), key=lambda pair: pair[1].real)
        cause = (
            "The controller's own state would grow while its inputs are at their limits"
            if winds_up and math.isinf(best[1].real)
            else f"The {'sampled ' * bool(dt)}loop of the full plant with the controller of order "
            f"{best[0]} is unstable: it has the eigenvalue {best[1]:.4g}"
        )
        advice = "leaving the order out" if order else "both solves with a smaller rtol"
        raise ConvergenceError(f"{cause}. Try {advice}.")

    def _candidates(self, request: Request) -> tuple[Iterator[Observer], Array]:
        """Return the truncations to try, and the characteristic values."""
        (order, rtol, dt, delay), q = request, self._parts.border.count
        if order is None:
            self._require_resolved(self._error)
        elif order < q:
            raise ValueError(f"order = {order} is less than the {q} integrators of the drifts.")
        candidates = self._continuous() if dt is None else self._sampled(dt, delay)
        if not candidates.most + q:
            raise ValueError(_NO_FEEDBACK)
        if order is not None and order > (most := candidates.most + q):
            raise ValueError(f"order = {order} is more than the {most} states that are resolved.")
        if not candidates.most:  # the integrators are all of it
            return iter([candidates.plain(0)]), candidates.values
        return candidates.of_order(order - q) if order else candidates.within(
            rtol
        ), candidates.values

    def _require_resolved(self, error: float) -> None:
        if error > self._wanted:
            raise ConvergenceError(
                f"On a basis of {self._projection.basis.size} vectors, the model may miss the "
                f"compensator by {error:.0e}, which is more than {self._wanted:.0e}. For reduce, "
                "try a larger rtol, or an order."
            )

    def _judge(self, estimate: Estimate, tolerance: float) -> Excess:
        """Weigh the four blocks of the error as they enter the controller's coprime factors.

        These are U = −S G_Ke and V = I + G_ye + G_yu U, with S = (I + G_Ku)⁻¹. V counts
        relative to the filter's return difference, to which drifts add (Y − G_yu U_d) L_d / s.
        """
        G, E, m, p = estimate.response, estimate.model.errors, len(self._R), len(self._N)
        S = np.linalg.inv(np.eye(m) + G[:, p:, :m])
        frequencies, (L, U_d, Y) = estimate.model.frequencies, self._drifts
        s = 1j * np.maximum(frequencies, frequencies[frequencies > 0].min())[:, None, None]
        difference = np.eye(p) + G[:, :p, m:] + (Y - G[:, :p, :m] @ U_d) @ L / s
        U, filtered = np.abs(S @ G[:, p:, m:]), np.abs(np.linalg.inv(difference))
        units = np.outer(np.sqrt(np.diag(self._R)), np.sqrt(np.diag(self._N)))
        with np.errstate(invalid="ignore"):
            peak = (units * U).max() or 1.0
            of_U = (units * (np.abs(S) @ E[:, p:, m:])).max(axis=(1, 2)) / peak
            of_V = spectral_radii(filtered @ (E[:, :p, m:] + E[:, :p, :m] @ U))
            errors = np.fmax(of_U, np.maximum(of_V, spectral_radii(np.abs(S) @ E[:, p:, :m])))
        return Excess(frequencies, errors / tolerance)

    def _continuous(self) -> Candidates:
        """Balance P and the covariance if that keeps the whole compensator, or else its factors."""
        results, basis, observer = self._parts.results, self._basis, self._observer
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
        task, border, aim = self._parts.results[1].task, self._parts.border, self._parts.aim
        basis, V = Basis(task.plant.space.M, border.padded(self._basis.columns)), task.cost.W(0.0)
        F, weight = basis.inner(task.plant.C(0.0)), task.cost.running.weight(0.0)
        load = F @ V @ F.T + (0.0 if weight is None else projected(weight, basis))
        noises = load, self._N, basis.inner(task.equation.inputs(0.0).N)
        last = slice(len(V) - border.count, None)
        drifts = sampled.Drifts(self._basis.coordinates(aim.X), aim.U, aim.Y, V[last, last])
        problem = sampled.Problem(
            self._plant, self._K, self._R, *noises, drifts, np.eye(basis.size)
        )

        def designed() -> Candidates:
            if not (compressed := problem.compressed()).plant.order + border.count:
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
