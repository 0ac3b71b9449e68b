"""The two clocks: the plant's time t, and the time to go s = T − t."""

import math


def backwards(horizon: float, time: float) -> float:
    """Return a time on the other clock, never below zero. An infinite horizon has only t = 0."""
    return max(horizon - time, 0.0) if math.isfinite(horizon) else 0.0
