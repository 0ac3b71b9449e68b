"""Truncation of an observer-based controller.

With the innovation e, and a change δ of the optimal control, the loop of the estimate z is

    z' = Ã z + L e + B δ,    u = −K z + E e + δ,    y = C̃ z + F e + D δ,

where Ã is stable. E = 0 and F = I, unless a sampled controller uses each reading at once. The maps
from e to u and to y are the coprime factors of the controller. It is truncated in the states that
balance two Gramians. Those of the Riccati equations give LQG balancing (Jonckheere and Silverman,
1983). Those of the factors serve where these have full rank, or miss a part of the controller.

Estimated drifts add the integrators d' = L_d e, with U d in u and Y d in y. They are kept whole.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_riccati.lti.gramians import Balancing, Gramians
from dolfinx_riccati.lti.law import SmallLaw
from dolfinx_riccati.lti.resolvent import Resolvent
from dolfinx_riccati.lti.statespace import StateSpace, closed_loop
from dolfinx_riccati.support.arrays import Array

# Two models of the factors are compared at so many frequencies.
_COMPARED = 12


class Integrators(NamedTuple):
    """L_d, U and Y. With a sample time, the next d is d + L_d e."""

    L: Array
    U: Array
    Y: Array


class Observer(NamedTuple):
    """The system above, from (e, δ) to (u, y)."""

    system: StateSpace
    #: The cost rises by the mean of δᵀ R δ, and e has the intensity or the covariance N.
    R: Array
    N: Array
    #: z for each state of the plant that it was made from.
    encoder: Array
    drifts: Integrators

    @classmethod
    def of(cls, plant: StateSpace, K: Array, L: Array, E: Array, R: Array, N: Array) -> "Observer":
        """Take z' = A z + B u + L e and y = C z + D u + e, with the optimal u = −K z + E e."""
        (p, m), (A, B, C, D, dt) = plant.D.shape, plant
        direct = np.block([[E, np.eye(m)], [np.eye(p) + D @ E, D]])
        loads, functionals = np.hstack([L + B @ E, B]), np.vstack([-K, C - D @ K])
        none = Integrators(np.zeros((0, p)), np.zeros((m, 0)), np.zeros((p, 0)))
        return cls(
            StateSpace(A - B @ K, loads, functionals, direct, dt), R, N, np.eye(len(A)), none
        )

    @property
    def factors(self) -> StateSpace:
        """The map from e to (u, y), with e and y measured in N⁻¹ and u in R."""
        p, root = len(self.N), np.linalg.cholesky(self.N)
        units = scipy.linalg.block_diag(np.linalg.cholesky(self.R).T, np.linalg.inv(root))
        A, B, C, D, dt = self.system.part(slice(None), slice(p))
        return StateSpace(A, B @ root, units @ C, units @ D @ root, dt)

    @property
    def whole(self) -> StateSpace:
        """The system with the integrators as its last states."""
        (A, B, C, D, dt), (L, U, Y) = self.system, self.drifts
        A = scipy.linalg.block_diag(A, bool(dt) * np.eye(len(L))).reshape([len(A) + len(L)] * 2)
        B = np.vstack([B, np.pad(L, ((0, 0), (0, len(U))))])
        return StateSpace(A, B, np.hstack([C, np.vstack([U, Y])]), D, dt)

    def controller(self) -> StateSpace:
        """Return the map from y to u."""
        m, (A, B, C, D, dt) = len(self.R), self.whole.part(slice(None), slice(len(self.N)))
        L, E = np.split(np.linalg.solve(D[m:].T, np.vstack([B, D[:m]]).T).T, [len(A)])
        return StateSpace(A - L @ C[m:], L, C[:m] - E @ C[m:], E, dt)

    def law(self) -> SmallLaw:
        """Return the controller about zero, with the way in which a change of u enters z."""
        (m, p), whole, controller = self.controller().D.shape, self.whole, self.controller()
        B, E, D = whole.B[:, p:], whole.D[:m, :p], whole.D[m:, p:]
        anti_windup = (B - controller.B @ D) @ (np.eye(m) + E @ D)
        return SmallLaw(controller, np.zeros(p), np.zeros(m), np.zeros(len(B)), anti_windup)

    def projected(self, left: Array, right: Array) -> "Observer":
        """Return the observer with the state leftᵀ z."""
        system = self.system.projected(left, right)
        return self._replace(system=system, encoder=left.T @ self.encoder)

    def leading(self, order: int) -> "Observer":
        """Return the observer with the first states alone."""
        return self.projected(*[np.eye(self.system.order, order)] * 2)

    def balancing(self) -> Balancing:
        """Balance the factors, with their parts in u and in y scaled to the same variance."""
        A, B, C, _, dt = self.factors
        controllability = (gramians := Gramians(A, dt)).controllability(B)
        parts = np.split(C, [len(self.R)])
        even = [X / (np.linalg.norm(X @ controllability) or 1.0) for X in parts]
        return Balancing.of(gramians.observability(np.vstack(even)), controllability)

    def distance(self, other: "Observer") -> float:
        """Return how far another's two factors miss these, each relative to its peak."""
        if not other.system.order:
            return math.inf
        resolvent = Resolvent((theirs := other.factors).A)
        rates = np.abs(theirs.rates(resolvent.values))
        if not rates.min():
            return math.inf
        frequencies = np.geomspace(rates.min(), rates.max(), _COMPARED)
        mine = self.factors.response(frequencies)
        sizes, gaps = (
            np.array([np.abs(part).max() for part in np.split(X, [len(self.R)], axis=1)])
            for X in (mine, mine - theirs.response(frequencies, resolvent))
        )
        return float(np.max(gaps / np.maximum(sizes, np.finfo(float).tiny)))

    def excess(self, controller: StateSpace) -> float:
        """Return the mean of δᵀ R δ over that of uᵀ R u under a controller, or ∞ if unstable."""
        A, B, C, D, dt = self._closed(controller)
        if not is_stable(A, dt):
            return math.inf
        root = np.linalg.cholesky(self.N)
        if dt is None:
            X = scipy.linalg.solve_continuous_lyapunov(A, -B @ self.N @ B.T)
        else:
            X = (Z := Gramians(A, dt).controllability(B @ root)) @ Z.T
        covariance, m = C @ X @ C.T + D @ self.N @ D.T, len(self.R)
        u, delta = (np.trace(self.R @ part) for part in (covariance[:m, :m], covariance[m:, m:]))
        return float(delta / (u or 1.0))

    def _parts(self, system: StateSpace) -> tuple[StateSpace, Array, Array, Array]:
        """Return the plant, K, L and E, as `of` takes them."""
        (A, B, C, D, dt), m, p = system, len(self.R), len(self.N)
        (L, B), K, E, direct = np.hsplit(B, [p]), -C[:m], D[:m, :p], D[m:, p:]
        return StateSpace(A + B @ K, B, C[m:] + direct @ K, direct, dt), K, L - B @ E, E

    def _closed(self, controller: StateSpace) -> StateSpace:
        """Return the loop of the estimate and a controller, from e to (u − U d, δ).

        In it the controller's last states stand for the excess of its own drifts over d.
        """
        (plant, K, L, E), m, r = self._parts(self.system), len(self.R), controller.order
        loop = closed_loop(plant, controller).part(slice(None), slice(m, None))
        loads, delta = loop.B + np.pad(L, ((0, r), (0, 0))), loop.C + np.pad(K, ((0, 0), (0, r)))
        loads[len(loads) - len(self.drifts.L) :] -= self.drifts.L
        C, D = np.vstack([loop.C, delta]), np.vstack([loop.D, loop.D - E])
        return StateSpace(loop.A, loads, C, D, plant.dt)

    def weighted(self) -> Iterator[Balancing]:
        """Yield balancings that keep what matters in the closed loop, if that is stable.

        The error of the factors enters the loop through the filter (Liu, Anderson and Ly, 1990).
        That gives the Gramians of Ã with L and of the filter with its sensors, or dually of Ã with
        K and of the filter with its inputs. The third pair is the controller's part of the Gramians
        of the whole loop, as in closed-loop balanced truncation.
        """
        ((A, B, C, D, dt), _, L, _), factors, m = self._parts(self.whole), self.factors, len(self.R)
        loop, n = closed_loop(self._parts(self.system)[0], self.controller()), self.system.order
        regulator, filter, whole = (Gramians(X, dt) for X in (factors.A, A - L @ C, loop.A))
        if not (regulator.stable and filter.stable and whole.stable):
            return
        R, N = np.linalg.cholesky(self.R), np.linalg.cholesky(self.N)
        seen = filter.observability(np.linalg.solve(N, C))[:n]
        reached = filter.controllability(np.linalg.solve(R, (B - L @ D).T).T)[:n]
        yield Balancing.of(seen, regulator.controllability(factors.B))
        yield Balancing.of(regulator.observability(factors.C[:m]), reached)
        both = whole.observability(R.T @ loop.C), whole.controllability(loop.B[:, m:] @ N)
        yield Balancing.of(*(X[n : 2 * n] for X in both))


def is_stable(A: Array, dt: float | None) -> bool:
    """Tell whether all eigenvalues lie left of the axis, or with `dt` inside the unit circle."""
    values = np.linalg.eigvals(A)
    return bool(np.all(values.real < 0 if dt is None else np.abs(values) < 1))
