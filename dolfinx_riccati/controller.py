"""The optimal feedback law."""

from dolfinx_riccati.fem.kinds import Gains, State
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.loop.controllers import StateFeedback
from dolfinx_riccati.support.arrays import Array


class Controller:
    """u(t) = −K(t) x + feedforward(t), in the plant's time t. Made by `Solution.controller`.

    With limits, u is clipped.
    """

    def __init__(self, feedback: StateFeedback) -> None:
        self._inner = feedback

    def __repr__(self) -> str:
        inputs, horizon = self._inner.inputs, self._inner.cost.horizon
        return f"<Controller for {inputs} inputs over the horizon {horizon:g}>"

    @property
    def limits(self) -> Array | None:
        """The rows `low` and `high`, or None."""
        return None if self._inner.limits is None else self._inner.limits.copy()

    @one_thread()
    def __call__(self, t: float, x: State) -> Array:
        """Return the control for the state x at the plant's time t, on every rank. Collective."""
        return self._inner(t, x)

    @one_thread()
    def gain(self, t: float) -> Gains:
        """Return K at the plant's time t. Collective.

        For a system from matrices it is an (inputs, n) array on every rank. For one from forms
        it is a list of functions kᵢ, with (K x)ᵢ = m(kᵢ, x) for the inner product m of the mass.
        """
        basis, law = self._inner.at(t)
        return self._inner.space.gains(basis.combine(law[:-1]))

    @one_thread()
    def feedforward(self, t: float) -> Array:
        """Return the part of u(t) due to references, sources and wall values. Collective."""
        return 0.0 - self._inner.at(t)[1][-1]
