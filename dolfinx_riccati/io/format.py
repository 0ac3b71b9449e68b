"""The contents of a solution file, as docs/files.md describes them."""

import contextlib
import json
import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.io import archive, costs, identity, numbering, tables
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.model import tabulation
from dolfinx_riccati.model.border import Border, BorderedSpace
from dolfinx_riccati.model.duality import as_dual
from dolfinx_riccati.model.equation import Disturbances, RiccatiEquation
from dolfinx_riccati.model.known import Tabulated
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.sensing import Sensing
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Term
from dolfinx_riccati.model.worst_case import with_disturbances
from dolfinx_riccati.stepwise import march
from dolfinx_riccati.subspace import interface
from dolfinx_riccati.subspace.acceptance import Error
from dolfinx_riccati.subspace.interface import Factored, Result, Settings, Stored, Task
from dolfinx_riccati.subspace.projected import SubspaceSolution
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array

FORMAT, FILTER_FORMAT = "dolfinx_riccati solution", "dolfinx_riccati estimator"
WORST_FORMAT = "dolfinx_riccati worst-case solution"
#: The newest version of each format.
VERSIONS = {FORMAT: 2, FILTER_FORMAT: 3, WORST_FORMAT: 2}
_SCHEME = ("horizon", "method", "steps", "shift")
_HEADER = (
    *("format", "version", "engine", *_SCHEME, "rtol", "max_basis", "error_estimate"),
    *("coefficients", "varying", "whole_state"),
)
# These may be missing, which means false.
_SWITCHES = ("dense_steps", "extended_precision", "signed", "targeted", "folded")
# A core that is computed again must agree with the stored one to so many times rtol.
_SAME_CORE = 100.0
_OF_A_FILTER = {"B": "the sensors", "C": "the disturbances", "D": "the sensors"}
_PORTS = ("disturbances", "sensors", "drifts")
# Rows of a basis that its free unknowns do not reproduce to this belong to other constraints.
_SAME_CONSTRAINTS = 1e-8


def write(path: Path, result: Result, sensing: Sensing | None = None) -> None:
    """Store a solved problem, which with `sensing` is that of a filter. Collective."""
    task, evolution = result.task, result.evolution
    space, cost, scheme = task.plant.space, task.cost, task.scheme
    stored, ports = evolution.stored(), _ports(sensing, scheme.horizon)
    if (worst := task.equation.disturbances) and worst.loads is not None:
        ports["disturbances"] = worst.loads
    interpolation = _interpolation(task, list(ports.values()))
    version = 2 if sensing or worst or interpolation is not None else _lowest_version(task)
    version = 3 if sensing and (sensing.space or sensing.cross) else version
    header = {
        "format": FILTER_FORMAT if sensing else WORST_FORMAT if worst else FORMAT,
        "version": version,
        **stored.header,
        "horizon": scheme.horizon if math.isfinite(scheme.horizon) else None,
        "method": scheme.method,
        "steps": scheme.steps,
        "shift": scheme.shift,
        "rtol": task.settings.rtol,
        "max_basis": task.settings.max_basis,
        "error_estimate": result.error_estimate,
        "coefficients": int(space.layout[-1]),
        **costs.header(cost, version),
        **({"drift_units": space.drift_units.tolist()} if version > 2 else {}),
        **({"gamma": worst.gamma} if worst else {}),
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
            if version > 1 or name != "D":
                file.small(f"plant_{name}", value)
        if interpolation is not None:
            tables.write(file, interpolation)
        costs.write(file, orientation, task, interpolation, version)
        for name, term in ports.items():
            tables.write_term(name, term.map(orientation.store_loads), interpolation, file.rows)
        if sensing is not None and sensing.cross is not None:
            costs.write_signal(file, "cross_intensity", sensing.cross, scheme.horizon)


def _ports(sensing: Sensing | None, horizon: float) -> dict[str, Term[Array]]:
    """Return the loads and sensors that are not the system's own, on the adjoint's clock."""
    if sensing is None:
        return {}
    ports = zip(_PORTS, (sensing.loads, sensing.sensors, sensing.drifts), strict=True)
    return {name: X.reversed(horizon).map(sensing.border.padded) for name, X in ports if X}


def _read_port(file: archive.Reader, reader: costs.Reader, name: str) -> Term[Array] | None:
    return reader.term(name, reader.loads) if file.has(name) or file.has(f"{name}@0") else None


def _read_sensing(
    file: archive.Reader, reader: costs.Reader, plant: Plant, space: Space, horizon: float
) -> Sensing:
    cut = Border(space.comm, space.drift_units).cut
    ports = (_read_port(file, reader, name) for name in _PORTS)
    loads, sensors, drifts = (term and term.reversed(horizon).map(cut) for term in ports)
    cross = reader.signal("cross_intensity") if file.has("cross_intensity") else None
    bordered = space if isinstance(space, BorderedSpace) else None
    return Sensing(plant, loads, sensors, cross, bordered, drifts)


def _interpolation(task: Task, ports: list[Term[Array]]) -> EmpiricalInterpolation | None:
    """Return the task's interpolation, or one that also holds what else the file must keep."""
    crossing = task.interpolation is None and task.cost.running.N.varies
    if not crossing and not any(term.varies for term in ports):
        return task.interpolation
    tolerance, scheme = interface.INTERPOLATION_MARGIN * task.settings.rtol, task.scheme
    options = task.settings.options
    return tabulation.tabulate(task.plant, task.cost, tolerance, options, scheme, *ports)


def _lowest_version(task: Task) -> int:
    """Return 1 if that version can hold the problem, so that older releases open it too."""
    cost = task.cost
    tabulated = cost.running.drivers or isinstance(task.plant.f, Tabulated)
    return 2 if task.equation.crossed or cost.signed or cost.targeted or tabulated else 1


def is_folded(path: Path, comm: MPI.Intracomm) -> bool:
    """Tell whether a file holds the cost of many outputs as a weight on the state. Collective."""
    with contextlib.closing(archive.Reader(comm, path)) as file:
        return bool(_header(file, path)["folded"])


def read(path: Path, plant: Plant) -> tuple[Result, Sensing | None]:
    """Restore a solved problem for the plant that it was solved for. Collective."""
    space = plant.space
    with contextlib.closing(archive.Reader(space.comm, path)) as file:
        header = _header(file, path)
        if len(header["drift_units"]):
            space = BorderedSpace(space, header["drift_units"])
        rows = numbering.match(file, space) if header["coefficients"] == space.layout[-1] else None
        if rows is None and plant.with_penalties is not None:  # version 1 has them as unknowns
            return read(path, plant.with_penalties())
        if rows is None:
            raise ValueError(
                f"{path} belongs to another mesh, function space or constraint: its "
                f"{header['coefficients']} coefficients do not match these {space.layout[-1]}."
            )
        orientation = numbering.Orientation(space)
        horizon = math.inf if header["horizon"] is None else header["horizon"]
        reader, sensing = costs.Reader(file, space, rows, orientation), None
        if header["format"] == FILTER_FORMAT:
            sensing = _read_sensing(file, reader, plant, space, horizon)
            if sensing.space and sensing.drifting.inputs != sensing.border.count:
                raise ValueError(f"{path} belongs to another system: its inputs differ.")
            plant = sensing.noisy.adjoint(horizon)
        signature, worst = None, None
        if header["format"] == WORST_FORMAT:
            worst, m = (
                Disturbances(_read_port(file, reader, "disturbances"), header["gamma"]),
                plant.inputs,
            )
            plant = with_disturbances(plant, worst.loads, header["gamma"])
            signature = np.where(np.arange(plant.inputs) < m, 1.0, -1.0)
        scheme = Scheme(horizon, header["method"], header["steps"], header["shift"])
        settings = Settings(header["rtol"], max_basis=header["max_basis"])
        marched, factors = header["engine"] == "stepwise", {}
        for suffix in [f"_{j}" for j in range(scheme.steps + 1)] if marched else [""]:
            full = orientation.load_states(file.rows(f"basis{suffix}", rows.full))
            basis = Basis(space.M, full[space.free])
            factors[suffix] = Factored(basis, file.small(f"core{suffix}"))
        _require_same_plant(file, path, plant, basis, full, horizon, sensing is not None)
        cost = reader.cost(header, horizon, plant.inputs)
    cost = cost if sensing is None else as_dual(cost, plant)
    equation = RiccatiEquation(plant, cost, signature, worst)
    if marched or not interface.needs_interpolation(plant, cost, scheme):
        task = Task.of(equation, scheme, settings)
    else:
        task = Task.varying(equation, scheme, settings, reader.interpolation)
    restore = march.restore if marched else SubspaceSolution.restored
    error = header["error_estimate"]
    evolution = restore(task, Stored(header, factors), Error(error, 0.0))
    if task.interpolation is not None:
        _require_same_core(path, evolution.at(horizon), factors[""].core, settings.rtol)
    return Result(task, evolution, error), sensing


def _require_same_core(path: Path, found: Factored, stored: Array, rtol: float) -> None:
    """Refuse a plant that differs from the file's between the times of its fingerprint."""
    comm, scale = found.basis.comm, np.abs(stored).max()
    if largest(comm, found.core - stored) > _SAME_CORE * rtol * scale:
        raise ValueError(f"{path} belongs to another system: it varies with time in another way.")


def _header(file: archive.Reader, path: Path) -> dict[str, Any]:
    text = str(file.small("header"))
    with file.intact():
        header = json.loads(text)
        if not isinstance(header, dict) or header["format"] not in VERSIONS:
            raise ValueError("its header names another format")
        version, newest = header["version"], VERSIONS[header["format"]]
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Install a newer release of dolfinx_riccati."
        )
    with file.intact():
        switches = {name: bool(header.get(name)) for name in _SWITCHES}
        units = checks.array(header["drift_units"] if version > 2 else [], "drift_units").ravel()
        optional = {"stepping": header.get("stepping"), "drift_units": units}
        if header["format"] == WORST_FORMAT:
            optional["gamma"] = checks.positive(header["gamma"], "gamma")
        return {name: header[name] for name in _HEADER} | switches | optional


def _require_same_plant(
    file: archive.Reader,
    path: Path,
    plant: Plant,
    basis: Basis,
    full: Array,
    horizon: float,
    filtering: bool,
) -> None:
    stored = {
        name: file.small(f"plant_{name}")
        for name in identity.NAMES
        if name != "D" or file.has("plant_D")
    }
    different = identity.differences(plant, basis, horizon, stored)
    mismatch = plant.space.expand(basis.columns) - full
    if largest(basis.comm, mismatch) > _SAME_CONSTRAINTS * largest(basis.comm, full):
        different.append("constraints")
    if filtering:  # the plant is the adjoint
        different = list(dict.fromkeys(_OF_A_FILTER.get(name, name) for name in different))
    if different:
        raise ValueError(
            f"{path} belongs to another system, or another mesh or space: there is a difference "
            f"in {', '.join(different)}."
        )
