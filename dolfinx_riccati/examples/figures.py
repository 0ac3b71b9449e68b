"""Figures, drawn from plain arrays on one rank."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riccati.support.arrays import Array


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure  # slow to import, and only some runs draw

    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def _eigenvalues(axes: Any, times: Array, eigenvalues: Sequence[Array]) -> None:
    table = np.full((len(times), 6), np.nan)
    for row, values in zip(table, eigenvalues, strict=True):
        row[: len(values)] = values[:6]
    axes.plot(times, table)
    axes.set(title="Eigenvalues of P(s)", xlabel="time to go s")
    if np.isfinite(table).any():
        axes.set_yscale("log")


def _images(figure: Any, fields: Mapping[str, Array]) -> None:
    """Draw a row of fields; one that changes sign gets colours centred on zero."""
    row = figure.subplots(1, len(fields), squeeze=False)[0]
    for axes, (title, values) in zip(row, fields.items(), strict=True):
        limit, signed = np.abs(values).max(), values.min() < 0 < values.max()
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
        image = axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), **colours)
        axes.set(title=title, xticks=[0, 1], yticks=[0, 1])
        figure.colorbar(image, ax=axes, shrink=0.8)


def heat(
    path: Path,
    fields: Mapping[str, Array],
    spectrum: tuple[Array, Sequence[Array]],
    controlled: Any,
    free: Any,
    snapshots: Mapping[float, Array],
) -> None:
    """Draw the operator's fields, the eigenvalues, two runs and the controlled states."""
    figure = _figure(12, 7.6)
    top, middle, bottom = figure.subfigures(3, 1)
    _images(top, fields)
    left, centre, right = middle.subplots(1, 3)
    _eigenvalues(left, *spectrum)
    centre.plot(free.times, free.outputs[:, 0], "--", label=f"uncontrolled, J = {free.cost:.3g}")
    centre.plot(
        controlled.times, controlled.outputs[:, 0], label=f"controlled, J = {controlled.cost:.3g}"
    )
    centre.set(title="Output y", xlabel="time t")
    centre.legend()
    right.plot(controlled.times, controlled.controls, "C1")
    right.set(title="Control u", xlabel="time t")
    _images(bottom, {f"Controlled state, t = {t:.3g}": x for t, x in snapshots.items()})
    figure.savefig(path)


def gains(path: Path, times: Array, K: Array, spectrum: tuple[Array, Sequence[Array]]) -> None:
    """Draw the size of each input's gain over time, and the eigenvalues."""
    figure = _figure(10, 4)
    left, right = figure.subplots(1, 2)
    left.plot(times, np.linalg.norm(K, axis=2), marker="o" if len(times) == 1 else None)
    left.set(title="Euclidean norm of each row of K(t)", xlabel="time t")
    _eigenvalues(right, *spectrum)
    figure.savefig(path)


def convergence(errors: Mapping[tuple[int, int], float], order: int, folder: Path) -> None:
    """Draw the error against h with τ = h², against τ for each h, and against h for each τ."""
    nx, steps, error = np.array(
        [(*key, e) for key, e in errors.items() if e > 0] or np.empty((0, 3))
    ).T
    plots = {
        "error_coupled": ("h", nx, 2, {"τ = h²": steps == nx**2}),
        "error_tau": ("τ", steps, order, {f"h = 1/{n:.0f}": nx == n for n in np.unique(nx)}),
        "error_h": ("h", nx, 2, {f"τ = 1/{n:.0f}": steps == n for n in np.unique(steps)}),
    }
    for name, (symbol, count, slope, curves) in plots.items():
        figure = _figure(7.5, 4.8)
        axes = figure.subplots()
        for i, (label, chosen) in enumerate(curves.items()):
            axes.loglog(1 / count[chosen], error[chosen], "os"[i // 10 % 2] + "-", label=label)
        if curves and chosen.any():  # the guide runs below the most accurate curve
            x = 1 / count[chosen]
            guide = 0.4 * error[chosen][-1] * (x / x[-1]) ** slope
            axes.loglog(x, guide, "k--", label=f"slope {slope}")
            axes.set_xscale("log", base=2)
            figure.legend(loc="outside right upper")
        axes.set(xlabel=symbol, ylabel="relative error, largest over time")
        axes.grid(alpha=0.3)
        figure.savefig(folder / f"{name}.png")
