"""The contents of a solution file, as docs/files.md describes them."""

import contextlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_riccati.dense.piecewise import Piecewise
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.io import archive, identity, numbering
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest, together
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Quadratic, Rows, Space
from dolfinx_riccati.model.terms import Signal
from dolfinx_riccati.stepwise import march
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.interface import Factored, Result, Settings, Stored, Task
from dolfinx_riccati.subspace.projected import Projected
from dolfinx_riccati.support.arrays import Array

FORMAT, VERSION = "dolfinx_riccati solution", 1
_HEADER = (
    *("engine", "horizon", "method", "steps", "shift", "rtol", "max_basis", "error_estimate"),
    *("coefficients", "varying", "whole_state"),
)
# These may be missing, which means false.
_SWITCHES = ("dense_steps", "extended_precision")
_SIGNALS = ("control_weight", "output_weight", "reference")
_WEIGHTS = ("state_weight", "terminal_weight")


def write(path: Path, result: Result) -> None:
    """Store a solved problem. Collective."""
    task, evolution = result.task, result.evolution
    space, cost, scheme = task.plant.space, task.cost, task.scheme
    signals = dict(zip(_SIGNALS, (cost.R, cost.W, cost.r), strict=True))
    weights = dict(zip(_WEIGHTS, (cost.state, cost.final), strict=True))
    stored = evolution.stored()
    header = {
        "format": FORMAT,
        "version": VERSION,
        **stored.header,
        "horizon": scheme.horizon if math.isfinite(scheme.horizon) else None,
        "method": scheme.method,
        "steps": scheme.steps,
        "shift": scheme.shift,
        "rtol": task.settings.rtol,
        "max_basis": task.settings.max_basis,
        "error_estimate": result.error_estimate,
        "coefficients": int(space.layout[-1]),
        "varying": [name for name, signal in signals.items() if signal.varies],
        "whole_state": [name for name, weight in weights.items() if weight is not None],
    }
    labels, sides = numbering.labels(space), space.sides()
    orientation = numbering.Orientation(space)
    with archive.writing(space.comm, path) as file:
        file.small("header", json.dumps(header))
        file.rows("labels", labels)
        if sides is not None:
            file.rows("sides", sides)
        for suffix, (basis, core) in stored.factors.items():
            file.rows(f"basis{suffix}", orientation.store_states(space.expand(basis.columns)))
            file.small(f"core{suffix}", core)
        for name, value in identity.fingerprint(task.plant, basis, scheme.horizon).items():
            file.small(f"plant_{name}", value)
        file.rows("terminal", orientation.store_functionals(cost.G.block))
        file.small("terminal_offset", cost.G.offset)
        for name, signal in signals.items():
            _write_signal(file, name, signal, task)
        for name, weight in weights.items():
            if weight is not None:
                entries = orientation.store_weight(weight).tocoo()
                start = weight.Q.getOwnershipRange()[0]
                file.rows(name, np.column_stack([entries.row + start, entries.col, entries.data]))
                file.rows(f"{name}_linear", orientation.store_functionals(weight.linear))
                file.small(f"{name}_constant", weight.constant)


def _write_signal(file: archive.Writer, name: str, signal: Signal, task: Task) -> None:
    if not signal.varies:
        file.small(name, signal(0.0))
        return
    # In an exact solve only the reference can vary. It keeps the polynomials of the solve.
    pieces = task.schedule.reference or signal.pieces(task.cost.horizon, 0.0)
    file.small(name, pieces.coefficients)
    file.small(f"{name}_breaks", pieces.breaks)


def read(path: Path, plant: Plant) -> Result:
    """Restore a solved problem for the plant that it was solved for. Collective."""
    space = plant.space
    with contextlib.closing(archive.Reader(space.comm, path)) as file:
        header = _header(file, path)
        rows = numbering.match(file, space) if header["coefficients"] == space.layout[-1] else None
        if rows is None:
            raise ValueError(
                f"{path} belongs to another mesh, function space or constraint: its "
                f"{header['coefficients']} coefficients do not match these {space.layout[-1]}."
            )
        orientation = numbering.Orientation(space)
        horizon = math.inf if header["horizon"] is None else header["horizon"]
        scheme = Scheme(horizon, header["method"], header["steps"], header["shift"])
        settings = Settings(header["rtol"], max_basis=header["max_basis"])
        marched, factors = header["engine"] == "stepwise", {}
        for suffix in [f"_{j}" for j in range(scheme.steps + 1)] if marched else [""]:
            full = orientation.load_states(file.rows(f"basis{suffix}", rows.full))
            basis = Basis(space.M, full[space.free])
            factors[suffix] = Factored(basis, file.small(f"core{suffix}"))
        _require_same_plant(file, path, plant, basis, full, horizon)
        cost = _read_cost(file, header, horizon, space, rows, orientation)
    task, error = Task.of(plant, cost, scheme, settings), Error(header["error_estimate"], 0.0)
    restore = march.restore if marched else Projected.restored
    evolution = restore(task, Stored(header, factors), error)
    return Result(task, evolution, error.solution)


def _header(file: archive.Reader, path: Path) -> dict[str, Any]:
    text = str(file.small("header"))
    with file.intact():
        header = json.loads(text)
        if not isinstance(header, dict) or header["format"] != FORMAT:
            raise ValueError("its header names another format")
        version = header["version"]
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {VERSION}. "
            "Install a newer release of dolfinx_riccati."
        )
    with file.intact():
        switches = {name: bool(header.get(name)) for name in _SWITCHES}
        return {name: header[name] for name in _HEADER} | switches


def _require_same_plant(
    file: archive.Reader, path: Path, plant: Plant, basis: Basis, full: Array, horizon: float
) -> None:
    stored = {name: file.small(f"plant_{name}") for name in identity.NAMES}
    different = identity.differences(plant, basis, horizon, stored)
    mismatch = plant.space.expand(basis.columns) - full
    if largest(basis.comm, mismatch) > 1e-8 * largest(basis.comm, full):
        different.append("constraints")
    if different:
        raise ValueError(
            f"{path} belongs to another system, or another mesh or space: there is a difference "
            f"in {', '.join(different)}."
        )


def _read_cost(
    file: archive.Reader,
    header: dict[str, Any],
    horizon: float,
    space: Space,
    rows: numbering.Numbering,
    orientation: numbering.Orientation,
) -> Cost:
    def signal(name: str) -> Signal:
        value = file.small(name)
        if name in header["varying"]:
            value = Piecewise(file.small(f"{name}_breaks"), value)
        return Signal(space.comm, value, lambda x, _: x, name)

    R, W, r = map(signal, _SIGNALS)
    terminal = orientation.load_functionals(file.rows("terminal", rows.free))
    G = Rows(terminal, file.small("terminal_offset"))
    state, final = (
        _read_weight(file, name, space, rows, orientation)
        if name in header["whole_state"]
        else None
        for name in _WEIGHTS
    )
    return Cost(horizon, R, W, r, G, state, final)


def _read_weight(
    file: archive.Reader,
    name: str,
    space: Space,
    rows: numbering.Numbering,
    orientation: numbering.Orientation,
) -> Quadratic:
    """Read the rows that this rank's position has in the file, and permute them into place."""
    (start, end), n = space.M.getOwnershipRange(), space.M.getSize()[0]
    with together(space.comm), file.intact():
        parts = [part[(start <= part[:, 0]) & (part[:, 0] < end)] for _, part in file.chunks(name)]
        i, j, values = np.concatenate(parts).T
        stored = scipy.sparse.csr_array(
            (values, (i.astype(int) - start, j.astype(int))), (end - start, n)
        )
    order = orientation.free.T @ scipy.sparse.csr_array(
        (np.ones(end - start), rows.free, np.arange(end - start + 1)), stored.shape
    )
    with blocks.temporary(blocks.sparse(space.comm, stored), blocks.sparse(space.comm, order)) as (
        Q,
        P,
    ):
        permuted = blocks.detached(Q.ptap(P.transpose()))
    linear = orientation.load_functionals(file.rows(f"{name}_linear", rows.free))
    return Quadratic(permuted, linear, float(file.small(f"{name}_constant")))
