"""The doubling algorithm, with restarts that limit the rounding errors of an unstable plant.

Rounding errors grow with ‖Φ‖², so doubling stops where Φ gets large. The last map is then
repeated a few times, so that Y grows and its feedback acts, and doubling starts again about the
new Y, where Φ is that of the closed loop. Each restart allows more growth, and much more once Y
has settled, because the transient growth of a plant that is far from normal never goes away.
"""

import math
from collections.abc import Iterator

import numpy as np

from dolfinx_riccati.dense.extended import DoubleDouble, Matrix, rounded
from dolfinx_riccati.dense.maps import Blowup, Equation, Map, growth
from dolfinx_riccati.dense.modes import bernoulli
from dolfinx_riccati.support.arrays import EPS

# The limits on ‖Φ‖. With the lower one in extended precision too, stress plant 421 is refused.
_MAX_GROWTH, _MAX_EXTENDED_GROWTH = 30.0, 1000.0
_REPEATS = 8
# The allowed growth rises by these factors at a restart, until its square would overflow. With
# _RELAXATION alone, the benchmark's space station takes a fifth longer or more.
_RELAXATION, _SETTLED_RELAXATION, _HIGHEST_GROWTH = 2.0, 100.0, 1e60
_MAX_RESTARTS = 500
#: This covers time scales that lie a factor of 2²⁰⁰, or 1e60, apart.
MAX_DOUBLINGS = 200
#: The limit is reached once ‖Φ‖ is below this. The start then enters Y with the factor ‖Φ‖².
CONVERGED = 1e-12


def _relaxed(slack: float, Y: Matrix, change: Matrix) -> float:
    """Return the factor on the allowed growth after a restart that has made this change to Y."""
    settled = np.linalg.norm(rounded(change)) < np.linalg.norm(rounded(Y))
    return min(slack * (_SETTLED_RELAXATION if settled else _RELAXATION), _HIGHEST_GROWTH)


def powers(step: Map, states: int, slack: float) -> Iterator[Map]:
    """Yield the powers 1, 2, 4, … of a map, for as long as ‖Φ‖ stays within the limit."""
    allowed = slack * (_MAX_EXTENDED_GROWTH if isinstance(step.E, DoubleDouble) else _MAX_GROWTH)
    while True:
        yield step
        step = step.then(step)
        if not step.is_linear and growth(step, states) > allowed:
            return


class Powers:
    """A map with its powers 2, 4, 8, …, which apply it up to `count` times in few operations."""

    def __init__(self, step: Map, count: int, states: int, slack: float = 1.0) -> None:
        levels = zip(range(count.bit_length()), powers(step, states, slack), strict=False)
        self.maps, self._states = [power for _, power in levels], states

    def advance(self, Y: Matrix, count: int, factor: Matrix | None = None) -> Matrix:
        """Apply the map `count` times to Y. A factor Z, with Z Zᵀ = Y, saves work."""
        Y, left = self.advance_by_repeats(Y, count, factor)
        slack = 1.0
        for _ in range(_MAX_RESTARTS):
            if not left:
                return Y
            closed = Powers(self.maps[-1].about(Y), left, self._states, slack)
            change, left = closed.advance_by_repeats(0.0 * Y, left, None)
            slack = _relaxed(slack, Y, change)
            Y, left = Y + change, left << (len(closed.maps) - 1)
        raise Blowup("The Riccati flow keeps growing over the whole horizon (error inf).")

    def advance_by_repeats(
        self, Y: Matrix, count: int, factor: Matrix | None
    ) -> tuple[Matrix, int]:
        """Apply the last power a few times at most. Returns Y and how many of those remain."""
        top = len(self.maps) - 1
        repeats = min(count >> top, _REPEATS)
        lower = [self.maps[level] for level in reversed(range(top)) if count >> level & 1]
        for step in [self.maps[top]] * repeats + lower:
            Y, factor = step(Y) if factor is None else step.of_factor(factor), None
        return Y, (count >> top) - repeats


class Flow:
    """The exact flow of an equation over any span up to `length`, in steps of at most `finest`."""

    def __init__(self, equation: Equation, length: float, finest: float = math.inf) -> None:
        step = min(equation.longest_step(), finest, length)
        depth = math.ceil(math.log2(length / step))
        self._equation, self._step = equation, math.ldexp(length, -depth)
        self._powers = Powers(equation.short_map(self._step), 2**depth, equation.states)

    @property
    def maps(self) -> list[Map]:
        """The flow over spans that double. For a linear equation the last is `length`."""
        return self._powers.maps

    @property
    def longest_span(self) -> float:
        """The span of the last map."""
        return math.ldexp(self._step, len(self.maps) - 1)

    def advance(self, Y: Matrix, span: float, factor: Matrix | None = None) -> Matrix:
        """Return the solution a time `span` after Y."""
        count, rest = whole_steps(span, self._step)
        if count:
            Y = self._powers.advance(Y, count, factor)
        return self._equation.short_map(rest)(Y) if rest else Y


def limit(equation: Equation) -> Matrix:
    """Return the stabilising solution of the algebraic equation, as the end of a flow.

    The flow ends when Φ has vanished, which shows that the closed loop is stable. From 0 it leaves
    a growing mode as it is if the cost does not see it. So where modes still grow after a restart,
    Y gains the solution of the Bernoulli equation, which mirrors them in the imaginary axis.
    """
    try:
        return _settled(equation, mirror_from=1)
    except Blowup:
        if bernoulli(equation) is None:
            raise
    # Rounding may have made Q negative on such a mode, and then the first restart overflows.
    return _settled(equation, mirror_from=0)


def _settled(equation: Equation, mirror_from: int) -> Matrix:
    Y, centred, slack = 0.0 * equation.Q, equation, 1.0
    for restarts in range(_MAX_RESTARTS if math.isfinite(equation.longest_step()) else 0):
        flows = powers(centred.cayley_map(), equation.states, slack)
        for level, flow in enumerate(flows):
            if growth(flow, equation.states) < CONVERGED:
                return Y + flow.H
            if level == MAX_DOUBLINGS:
                raise Blowup("The Riccati flow does not settle (error inf).")
        change: Matrix | None = bernoulli(centred) if restarts >= mirror_from else None
        if change is None:
            change = flow.H
            for _ in range(_REPEATS):
                change = flow(change)
        Y, slack = Y + change, _relaxed(slack, Y, change)
        centred = equation.about(Y)
    raise Blowup("The Riccati flow does not settle (error inf).")


def whole_steps(span: float, step: float) -> tuple[int, float]:
    """Split a span into whole steps and a rest, which is zero if it is only rounding."""
    count = round(span / step)
    if abs(span - count * step) <= 8 * EPS * span:
        return count, 0.0
    count = math.floor(span / step)
    return count, span - count * step
