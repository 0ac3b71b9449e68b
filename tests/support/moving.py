"""Hard plants that change with time, and whose solutions follow from those of constant ones.

A constant plant of z is run on another clock, which jumps from half speed to double speed, and is
seen in the states x = exp(θ(t) d) z. The matrices of different times then do not commute.
"""

import dataclasses
import math

import numpy as np

from support import hard

#: θ and its derivative, as functions of t/T.
MOTIONS = {
    "slow": (lambda a: math.sin(3 * a), lambda a: 3 * math.cos(3 * a)),
    "fast": (lambda a: 0.2 * math.sin(40 * a), lambda a: 8 * math.cos(40 * a)),
    "kinked": (lambda a: min(a, 0.3), lambda a: 1.0 * (a < 0.3)),
    "clock alone": (lambda a: 0.0, lambda a: 0.0),
}


@dataclasses.dataclass
class Moving(hard.Case):
    motion: str = "slow"

    def __str__(self):
        return f"{self.motion}: {super().__str__()}"

    def _stretch(self, t, size):
        return np.exp(MOTIONS[self.motion][0](t / self.benign.T) * np.cos(np.arange(size)))

    def moment(self, s):
        T = self.benign.T
        s = s / 2 if s <= 2 * T / 3 else T - 2 * (T - s)
        return s, self._stretch(T - s, len(self.scale))

    def written(self):
        d, Z = super().written()
        T, n = d.T, len(d.A)

        def speed(t):
            return 0.5 if t < 2 * T / 3 else 2.0

        def S(t):
            return self._stretch(t, n)[:, None]

        def drift(t):
            return MOTIONS[self.motion][1](t / T) / T * d.M * np.cos(np.arange(n))

        moved = d.but(
            C=lambda t: d.C / S(t).T,
            G=d.G / S(T).T,
            R=lambda t: speed(t) * d.R,
            W=lambda t: speed(t) * d.W,
            Q=None if d.Q is None else lambda t: speed(t) * d.Q / (S(t) * S(t).T),
            N=None if d.N is None else lambda t: speed(t) * d.N / S(t),
            target=None if d.target is None else lambda t: S(t)[:, 0] * d.target,
        )
        if self.form.startswith("index"):
            return moved.but(M=lambda t: d.M / speed(t)), Z
        left = S if np.count_nonzero(d.M) == n else lambda t: 1 / S(t)
        return moved.but(
            M=d.M if left is S or self.motion == "clock alone" else lambda t: d.M / (S(t) * S(t).T),
            A=lambda t: left(t) * (drift(t) + speed(t) * d.A) / S(t).T,
            B=lambda t: speed(t) * left(t) * d.B,
        ), Z


def case(seed):
    """Return a hard case with a finite horizon, the exact method and a motion."""
    made, random = hard.case(seed), np.random.default_rng(seed)
    while math.isinf(made.benign.T) or made.form == "penalty rows":
        made = hard.case(seed := seed + 180 * 1000)
    options = {"rtol": max(made.options["rtol"], 1e-10)}
    options |= {name: made.options[name] for name in made.options.keys() & {"max_basis"}}
    # Rounding the entries of these plants would change their slow modes, or their constraints.
    exactly = made.kind in ("spread", "penalty") or made.form.startswith("index")
    motion = "clock alone" if exactly else str(random.choice(list(MOTIONS)[:3]))
    return Moving(**vars(made) | {"options": options, "motion": motion})
