"""A small system as its four matrices: sampling, delays and the closed loop."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_riccati.lti.resolvent import Resolvent, balancing, stacked_product
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import EPS, Array

# So many terms of the exponential series reach ε on a step with this ‖A‖ τ.
_TERMS, _FIRST_STEP = 10, 0.125


class StateSpace(NamedTuple):
    """x' = A x + B u and y = C x + D u. With `dt`, x' stands for x at the next sample."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None

    @classmethod
    def static(cls, D: Array) -> Self:
        """Return y = D u."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def points(self, frequencies: Array) -> Any:
        """Return s = iω, or z = exp(iω dt)."""
        return 1j * frequencies if self.dt is None else np.exp(1j * self.dt * frequencies)

    def rates(self, values: Any) -> Any:
        """Return eigenvalues of A as those of continuous time: λ, or log(μ) / dt."""
        if self.dt is None:
            return values
        moduli = np.maximum(np.abs(values), np.finfo(float).tiny)
        return (np.log(moduli) + 1j * np.angle(values)) / self.dt

    def response(self, frequencies: Array, resolvent: Resolvent | None = None) -> Any:
        """Return the transfer matrix at each frequency. The resolvent of A may be given."""
        resolvent = resolvent or Resolvent(self.A)
        return stacked_product(self.C, resolvent.solve(self.points(frequencies), self.B)) + self.D

    def part(self, outputs: slice, inputs: slice) -> Self:
        """Return the system between some of the inputs and outputs."""
        return self._replace(B=self.B[:, inputs], C=self.C[outputs], D=self.D[outputs, inputs])

    def scaled(self, outputs: Array, inputs: Array) -> Self:
        """Return diag(outputs) · G · diag(inputs)."""
        rows = outputs[:, None]
        return self._replace(B=self.B * inputs, C=rows * self.C, D=rows * self.D * inputs)

    def projected(self, left: Array, right: Array) -> Self:
        """Return the system of the state leftᵀ x, for x = right · z and leftᵀ right = I."""
        return self._replace(A=left.T @ self.A @ right, B=left.T @ self.B, C=self.C @ right)

    def held(self, dt: float, delay: float = 0.0) -> Self:
        """Return the exact sampled system, for inputs that are held and arrive a time `delay` late.

        Raises:
            OverflowError: The state overflows within dt.
        """
        samples, rest = divmod(delay, dt)
        if round(delay / dt) * dt == delay:  # the product of a whole number and dt is rounded
            samples, rest = round(delay / dt), 0.0
        Phi, Gamma = _flow(self.A, self.B, dt)
        sampled = self._replace(A=Phi, B=Gamma, dt=dt)
        if rest:  # the input of the sample before acts first, and is still there at the reading
            late, m = _flow(self.A, self.B, dt - rest)[1], self.B.shape[1]
            A = np.pad(np.hstack([Phi, Gamma - late]), ((0, m), (0, 0)))
            B, C = np.vstack([late, np.eye(m)]), np.hstack([self.C, self.D])
            sampled = sampled._replace(A=A, B=B, C=C, D=0 * self.D)
        return sampled.after(_delay(self.B.shape[1], round(samples), dt))

    def delayed(self, samples: int) -> "StateSpace":
        """Return the sampled system whose outputs come so many samples later."""
        return _delay(len(self.D), samples, self.dt).after(self)

    def after(self, first: "StateSpace") -> Self:
        """Return the series connection in which `first` gives the inputs. Its states come last."""
        below = np.pad(first.A, ((0, 0), (self.order, 0)))
        return self._replace(
            A=np.vstack([np.hstack([self.A, self.B @ first.C]), below]),
            B=np.vstack([self.B @ first.D, first.B]),
            C=np.hstack([self.C, self.D @ first.C]),
            D=self.D @ first.D,
        )


def _delay(channels: int, samples: int, dt: float | None) -> StateSpace:
    """Return a shift register. Its first states are the oldest inputs."""
    size = channels * samples
    whole = np.eye(size + channels)
    C, D = np.hsplit(whole[:channels], [size])
    return StateSpace(whole[channels:, :size], whole[channels:, size:], C, D, dt)


def _flow(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return exp(A dt), and its integral times B."""
    n, units = len(A), balancing(A)[:, None]
    sizes = np.abs(B / units).max(axis=0, initial=0.0) * dt + np.finfo(float).tiny
    generator = np.pad(np.hstack([A * units.T, B / sizes]) / units, ((0, len(sizes)), (0, 0)))
    with np.errstate(all="ignore"):
        *_, change = increments(generator, dt)
        flow = units * change[:n]
    if not np.isfinite(flow).all():
        raise OverflowError(f"overflows within dt = {dt:g}")
    return np.eye(n) + flow[:, :n] / units.T, flow[:, n:] * sizes


def first_step(A: Array, dt: float) -> tuple[float, int]:
    """Return a step τ with a small ‖A‖ τ, and the number of doublings that make it dt."""
    norm = np.abs(A).sum(axis=0).max(initial=0.0) * dt / _FIRST_STEP
    doublings = math.ceil(math.log2(norm)) if 1 < norm < math.inf else 0
    return math.ldexp(dt, -doublings), doublings


def increments(A: Array, dt: float) -> Iterator[Array]:
    """Yield E = exp(A τ) − I for the `first_step` τ, and for each doubling of it up to dt.

    Squaring exp(A τ) itself, as `expm` does, would lose the slow modes of a stiff A beside I.
    """
    tau, doublings = first_step(A, dt)
    E = X = tau * A
    for k in range(_TERMS, 1, -1):
        E = X + X @ E / k
    yield E
    for _ in range(doublings):
        yield (E := 2 * E + E @ E)


def closed_loop(plant: StateSpace, controller: StateSpace) -> StateSpace:
    """Return the loop u = K (y + n), y = G (u + d), from (d, n) to u. The plant's states are first.

    Its transfer matrix is (I − K G)⁻¹ [K G, K].
    """
    (p, m), n, r = plant.D.shape, plant.order, controller.order
    direct = controller.D @ plant.D
    if np.any(np.abs(1 - np.linalg.eigvals(direct)) <= math.sqrt(EPS)):
        raise ValueError(
            "The loop is not well posed: the product of the controller's D and the plant's "
            "feedthrough has the eigenvalue 1."
        )
    # The rows below act on (x, z, d, n).
    readings = np.hstack([plant.C, np.zeros((p, r)), plant.D, np.eye(p)])
    memory = np.pad(controller.C, ((0, 0), (n, m + p)))
    u = np.linalg.solve(np.eye(m) - direct, memory + controller.D @ readings)
    x = np.hstack([plant.A, np.zeros((n, r)), plant.B, np.zeros((n, p))]) + plant.B @ u
    z = np.pad(controller.A, ((0, 0), (n, m + p))) + controller.B @ (readings + plant.D @ u)
    (A, B), (C, D) = np.hsplit(np.vstack([x, z]), [n + r]), np.hsplit(u, [n + r])
    return StateSpace(A, B, C, D, plant.dt)


def checked(A: Any, B: Any, C: Any, D: Any, dt: Any = None) -> StateSpace:
    """Return a copy of a user's matrices. One input or output may be a vector, and D may be 0."""
    A, B, C, D = (
        checks.array(X, name).copy() for X, name in zip((A, B, C, D), "ABCD", strict=True)
    )
    dt = None if dt is None else checks.positive(dt, "dt")
    if not (A.size or B.size or C.size) and D.ndim <= 2:
        return StateSpace.static(np.atleast_2d(D))._replace(dt=dt)
    n = len(A := np.atleast_2d(A))
    if B.ndim < 2 and B.size and (n == 1 or B.size == n):
        B = B.reshape(n, -1)
    if C.ndim < 2 and C.size and (n == 1 or C.size == n):
        C = C.reshape(-1, n)
    if A.shape == (n, n) and B.ndim == C.ndim == 2 and len(B) == n == C.shape[1]:
        shape = len(C), B.shape[1]
        if not D.ndim and not D:
            D = np.zeros(shape)
        if D.shape == shape or (D.ndim < 2 and D.size == max(shape) and min(shape) == 1):
            return StateSpace(A, B, C, D.reshape(shape), dt)
    raise ValueError(
        f"A, B, C and D have the shapes {A.shape}, {B.shape}, {C.shape} and {D.shape}; they must "
        "be (n, n), (n, m), (p, n) and (p, m)."
    )
