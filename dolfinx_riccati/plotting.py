"""One figure of runs, gains, spectra, fields and curves."""

import functools
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_riccati.fem.kinds import Function, Gains
from dolfinx_riccati.fem.pictures import Picture, picture
from dolfinx_riccati.linalg.parallel import on_root, private
from dolfinx_riccati.simulation import Run
from dolfinx_riccati.support.paths import prepare_folder

Curves = Mapping[str, tuple[ArrayLike, ArrayLike]]
Panel = Callable[[Any], None]
# A field that is this many times as wide as high gets a row of its own.
_WIDE = 2.5
# Positive curves that span more than this factor get a logarithmic axis.
_LOGARITHMIC = 1e3
# Inches: the width of a figure, and the heights of a row of panels and of a wide field.
_WIDTH, _ROW, _STRIP = 10.0, 3.3, 2.0


def plot(
    path: str | os.PathLike[str],
    *,
    runs: Mapping[str, Run] | None = None,
    gains: Gains | None = None,
    spectra: Mapping[str, ArrayLike] | None = None,
    fields: Mapping[str, Function] | None = None,
    curves: Mapping[str, Curves] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> None:
    """Draw a figure with a panel for each thing given. Collective; rank 0 gathers the fields.

    Args:
        path: The image file. Its folder is made if need be.
        runs: Runs by their labels. One panel has their outputs, and one their controls.
        gains: What `Controller.gain` or `Estimator.gain` returns.
        spectra: Arrays of eigenvalues by their labels.
        fields: Functions by their titles. A vector is shown by its length, and a solid by a slice.
        curves: For each title, pairs (x, y) by their labels. A title such as "Tip in mm | time"
            also names the horizontal axis.
        comm: The ranks that call it.
    """
    comm, path = private(comm), Path(path)
    shown, lines = dict(fields or {}), dict(curves or {})
    if isinstance(gains, np.ndarray):
        rows = gains.T if len(gains) > gains.shape[-1] else gains
        lines["Gains | unknown"] = {"": (np.arange(rows.shape[-1]), rows.T)}
    elif gains is not None:
        shown |= {f"Gain {i}": k[0] if isinstance(k, tuple) else k for i, k in enumerate(gains)}
    for title, name in ("Outputs | time", "outputs"), ("Controls | time", "controls"):
        if found := {k: (run.times, getattr(run, name)) for k, run in (runs or {}).items()}:
            lines[title] = {k: pair for k, pair in found.items() if np.any(pair[1])}
    if not (shown or lines or spectra):
        raise ValueError("plot needs runs, gains, spectra, fields or curves to draw.")
    pictures = {title: picture(comm, function) for title, function in shown.items()}
    on_root(comm, lambda: _draw(path, pictures, lines, spectra or {}))


def _draw(path: Path, pictures: Any, lines: Mapping[str, Curves], spectra: Any) -> None:
    from matplotlib.figure import Figure  # slow to import, and only some runs draw

    rows: list[list[Panel]] = []
    small: list[Panel] = []
    for title, shape in pictures.items():
        width, height = np.ptp(shape.points.reshape(-1, 3), axis=0)[:2]
        panel: Panel = functools.partial(_field, title, shape)
        if 0 < _WIDE * height < width:
            rows.append([panel])
        else:
            small.append(panel)
    heights = [_STRIP] * len(rows)
    small += [functools.partial(_curves, *item) for item in lines.items() if item[1]]
    small += [functools.partial(_spectra, spectra)] * bool(spectra)
    count = math.ceil(len(small) / 3)
    rows += [small[len(small) * i // count : len(small) * (i + 1) // count] for i in range(count)]
    heights += [_ROW] * count
    figure = Figure(figsize=(_WIDTH, sum(heights) or _ROW), dpi=90, layout="constrained")
    grid = figure.add_gridspec(len(rows) or 1, height_ratios=heights or None)
    for i, row in enumerate(rows):
        cells = grid[i].subgridspec(1, len(row))
        for j, panel in enumerate(row):
            panel(figure.add_subplot(cells[j]))
    prepare_folder(path.parent)
    figure.savefig(path)


def _field(title: str, shape: Picture, axes: Any) -> None:
    """A field that changes sign gets colours centred on zero, which leave out its extremes."""
    (x, y, _), values = np.moveaxis(shape.points, -1, 0), shape.values
    axes.set(title=title)
    if values.shape[1] == 2:
        order = np.argsort(x.ravel(), kind="stable")
        axes.plot(x.ravel()[order], values.ravel()[order])
        return
    limit, (low, high) = np.quantile(np.abs(values), 0.9), np.quantile(values, [0.05, 0.95])
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if low < 0 < high else {}
    if values.shape[1] == 1:
        image = axes.scatter(x, y, s=3e4 / len(x), c=values, marker="s", **colours)
    else:
        triangles = np.arange(x.size).reshape(-1, 3)
        flat = x.ravel(), y.ravel(), triangles, values.ravel()
        image = axes.tripcolor(*flat, shading="gouraud", **colours)
    axes.set(aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    axes.figure.colorbar(image, ax=axes, shrink=0.8, pad=0.01)


def _curves(title: str, curves: Curves, axes: Any) -> None:
    """The columns of one label share a colour, unless it is the only one."""
    for i, (label, (x, y)) in enumerate(curves.items()):
        colour = {"color": f"C{i}"} if len(curves) > 1 else {}
        axes.plot(x, y, linewidth=1.2, **colour)[0].set_label(label)
    values = np.concatenate([np.ravel(y) for _, y in curves.values()])
    heading, _, horizontal = title.partition(" | ")
    logarithmic = 0 < _LOGARITHMIC * values.min() < values.max()
    axes.set(title=heading, xlabel=horizontal, yscale="log" if logarithmic else "linear")
    if len(curves) > 1:
        axes.legend()


def _spectra(spectra: Mapping[str, ArrayLike], axes: Any) -> None:
    axes.axvline(0.0, color="0.7", linewidth=1)
    for i, (label, values) in enumerate(spectra.items()):
        values = np.asarray(values)
        axes.plot(values.real, values.imag, "xo+s"[i % 4], fillstyle="none", label=label)
    axes.set(title="Rightmost eigenvalues", xlabel="real part")
    axes.legend()
