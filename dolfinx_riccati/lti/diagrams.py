"""Bode and Nyquist plots, drawn on Matplotlib's axes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_riccati.lti.margins import LoopMargins
from dolfinx_riccati.support.arrays import Array

Panel = Callable[[Any], None]
# A loop's Bode plot reaches this factor beyond the frequencies that are marked.
_BEYOND = 20.0
# A locus is left out where it is this fraction of that at the upper limit of the gain, or of one.
_FAINT = 1e-3
# A Nyquist plot shows at least and at most this distance from the origin.
_WINDOW = 1.6, 6.0
# A legend names the entries of a response if there are no more than so many.
_NAMED = 10


def bode(responses: Mapping[str, tuple[Array, Any]]) -> list[Panel]:
    """Return panels for the gain and the phase of each entry, from frequencies and responses."""

    def panel(axes: Any, title: str, part: Callable[[Any], Array]) -> None:
        for label, (frequencies, G) in responses.items():
            order = np.argsort(frequencies)[np.sum(frequencies <= 0) :]
            for i, j in np.ndindex(G.shape[1:]):
                name = label if G[0].size == 1 else f"{label}, u{j} to y{i}"
                name = name if G[0].size <= _NAMED else label * (i == j == 0)
                axes.semilogx(frequencies[order], part(G[order, i, j]), linewidth=1.2, label=name)
        _frame(axes, title)

    def gain(axes: Any) -> None:
        panel(axes, "Gain in dB", _decibels)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(fontsize="small")

    return [gain, lambda axes: panel(axes, "Phase in degrees", _degrees)]


def of_loop(label: str, margins: LoopMargins) -> list[Panel]:
    """Return the Bode plot and the Nyquist plot of a loop's loci, with its margins marked."""
    if not margins.stable:
        return [lambda axes: _unstable(label, axes)]
    frequencies, loci = margins.frequencies[1:], margins.loci[1:]
    least = _FAINT / (margins.gain[1] if math.isfinite(margins.gain[1]) else 1.0)
    loci = np.where((np.abs(loci) < least) | np.isinf(loci), np.nan, loci)
    marks = _marks(margins, loci)
    marked = [frequencies[i] for _, i, _ in marks.values()] + [margins.frequency]
    marked = [x for x in marked if 0 < x < math.inf] or [frequencies[len(frequencies) // 2]]
    shown = (frequencies * _BEYOND >= min(marked)) & (frequencies <= _BEYOND * max(marked))

    def panel(axes: Any, title: str, curves: Array, level: float) -> None:
        axes.axhline(level, color="0.6", linewidth=1)
        axes.semilogx(frequencies[shown], curves[shown], color="C0", linewidth=1.2)
        for k, (_, i, j) in enumerate(marks.values(), 1):
            axes.plot(frequencies[i], curves[i, j], "o", color=f"C{k}")
        _frame(axes, f"{label}: {title}")

    phases = np.column_stack([_degrees(-locus) - 180 for locus in loci.T])
    for _, i, j in list(marks.values())[::-1]:  # each locus passes its first mark near −180°
        phases[:, j] -= 360 * round((phases[i, j] + 180) / 360)
    return [
        lambda axes: panel(axes, "loop gain in dB", _decibels(loci), 0.0),
        lambda axes: panel(axes, "loop phase in degrees", phases, -180.0),
        lambda axes: _nyquist(label, margins, loci, marks, axes),
    ]


def _marks(margins: LoopMargins, loci: Any) -> dict[str, tuple[complex, int, int]]:
    """Return the point of each finite margin, with the row and the column of the locus there."""
    points: dict[str, list[complex]] = {}
    if math.isfinite(margins.phase):
        turn = complex(np.exp(1j * math.radians(margins.phase)))
        points[f"phase {margins.phase:.3g}°"] = [-turn, -turn.conjugate()]
    points |= {f"gain {x:.3g}": [-1 / x] for x in margins.gain if 0 < x < math.inf}
    found = {}
    for name, candidates in points.items():
        distances = np.nan_to_num(np.abs(loci[..., None] - candidates), nan=math.inf)
        i, j, k = map(int, np.unravel_index(np.argmin(distances), distances.shape))
        found[name] = candidates[k], i, j
    return found


def _nyquist(label: str, margins: LoopMargins, loci: Any, marks: Any, axes: Any) -> None:
    circle = np.exp(2j * math.pi * np.linspace(0, 1, 200))
    axes.plot(circle.real, circle.imag, color="0.6", linewidth=1)
    axes.plot(loci.real, loci.imag, color="C0", linewidth=1.2)
    axes.plot(loci.real, -loci.imag, color="C0", linewidth=0.8, linestyle="dotted")
    if margins.disk < 2:  # no locus enters the set of −1/f, for the factors f of the disk margin
        edge = -(2 - margins.disk * circle) / (2 + margins.disk * circle)
        axes.fill(edge.real, edge.imag, color="0.85", label=f"disk {margins.disk:.3g}")
    axes.plot(-1, 0, "k+")
    for k, (name, (point, _, _)) in enumerate(marks.items(), 1):
        axes.plot(point.real, point.imag, "o", color=f"C{k}", label=name)
    farthest = max((abs(point) for point, _, _ in marks.values()), default=1.0)
    reach = float(np.clip(1.2 * farthest, *_WINDOW))
    axes.set(title=f"{label}: Nyquist plot", xlabel="real part", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    if axes.get_legend_handles_labels()[1]:
        axes.legend(fontsize="small", loc="upper right")


def _unstable(label: str, axes: Any) -> None:
    axes.set(title=f"{label}: the loop is unstable, and has no margins")
    axes.set_axis_off()


def _frame(axes: Any, title: str) -> None:
    axes.set(title=title, xlabel="frequency")
    axes.grid(alpha=0.3)


def _decibels(values: Any) -> Array:
    return 20 * np.log10(np.where(values == 0, np.nan, np.abs(values)))


def _degrees(values: Any) -> Array:
    """Return the phase, without jumps of 360°."""
    known, phases = ~np.isnan(values), np.full(len(values), np.nan)
    phases[known] = np.degrees(np.unwrap(np.angle(values[known])))
    return phases
