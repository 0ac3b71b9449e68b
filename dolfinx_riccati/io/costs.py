"""The cost in a solution file, as docs/files.md describes it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_riccati.dense.extended import DoubleDouble, Matrix, to_extended
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.dense.piecewise import Piecewise
from dolfinx_riccati.io import archive, tables
from dolfinx_riccati.io.numbering import Numbering, Orientation
from dolfinx_riccati.linalg import blocks, partition
from dolfinx_riccati.linalg.parallel import together
from dolfinx_riccati.model import known
from dolfinx_riccati.model.cost import Cost, RunningCost
from dolfinx_riccati.model.space import Quadratic, Rows, Space
from dolfinx_riccati.model.terms import Driver, Signal, Term, constant
from dolfinx_riccati.subspace.interface import KNOWN_MARGIN, Task
from dolfinx_riccati.support.arrays import Array

_SIGNALS = ("control_weight", "output_weight", "reference")


def _weights(cost: Cost) -> dict[str, Term[PETSc.Mat]]:
    final = cost.final and constant(cost.final.Q)
    both = {"state_weight": cost.running.Q, "terminal_weight": final}
    return {name: Q for name, Q in both.items() if Q is not None}


def header(cost: Cost, version: int) -> dict[str, Any]:
    """Return the cost's entries of the header."""
    signals = zip(_SIGNALS, (cost.R, cost.W, cost.r), strict=True)
    varying = [name for name, signal in signals if signal.varies]
    entries: dict[str, Any] = {"varying": varying, "whole_state": [*_weights(cost)]}
    entries |= {"folded": True} if cost.folded else {}
    return entries | ({"signed": cost.signed, "targeted": cost.targeted} if version > 1 else {})


def write(
    file: archive.Writer,
    orientation: Orientation,
    task: Task,
    interpolation: EmpiricalInterpolation | None,
    version: int,
) -> None:
    """Add the members of the cost. Collective."""
    cost, running, T = task.cost, task.cost.running, task.cost.horizon

    def functionals(name: str, block: Array) -> None:
        file.rows(name, orientation.store_functionals(block))

    def numbers(name: str, column: Array) -> None:
        file.small(name, column.item() if name.endswith("_constant") else column)

    def weight(name: str, Q: PETSc.Mat) -> None:
        entries, start = orientation.store_weight(Q).tocoo(), Q.getOwnershipRange()[0]
        file.rows(name, np.column_stack([entries.row + start, entries.col, entries.data]))

    def column(name: str, term: Term[Matrix]) -> None:
        store = functionals if name.endswith("_linear") else numbers

        def both_parts(name: str, value: Matrix) -> None:
            store(name, to_extended(value).high)
            if version > 1:
                store(f"{name}_low", to_extended(value).low)

        if not isinstance(term, known.Tabulated):
            return tables.write_term(name, term, interpolation, both_parts)
        both_parts(name, term.base)
        _write_pieces(file, f"{name}_change", term.pieces)
        if term.modes is not None:
            functionals(f"{name}_modes", term.modes)

    functionals("terminal", cost.G.block)
    file.small("terminal_offset", cost.G.offset)
    for name, signal in zip(_SIGNALS, (cost.R, cost.W, cost.r), strict=True):
        write_signal(file, name, signal, T)
    for name, Q in _weights(cost).items():
        tables.write_term(name, Q, interpolation, weight)
    if cost.final is not None:
        column("terminal_weight_linear", constant(cost.final.linear))
        column("terminal_weight_constant", constant(cost.final.constant))
    if running.drivers and interpolation is None:
        tolerance = KNOWN_MARGIN * task.settings.rtol
        running = running.tabulated(known.breaks(running.space, running.drivers, T, tolerance))
    if version > 1 or running.Q is not None:
        column("state_weight_linear", running.linear)
        column("state_weight_constant", running.constant)
    if version > 1:
        tables.write_term("cross_weight", running.N, interpolation, functionals)
        tables.write_term("input_weight", running.S, interpolation, file.small)
        column("push", running.input_linear)


def write_signal(file: archive.Writer, name: str, signal: Signal, horizon: float) -> None:
    """Add a small array, or the polynomials of one that varies. Collective."""
    if signal.varies:
        _write_pieces(file, name, signal.pieces(horizon, 0.0))
    else:
        file.small(name, signal(0.0))


def _write_pieces(file: archive.Writer, name: str, pieces: Piecewise) -> None:
    file.small(name, pieces.coefficients)
    file.small(f"{name}_breaks", pieces.breaks)


class Reader:
    """Reads the members of the cost into a plant's numbering. Every method is collective."""

    def __init__(
        self, file: archive.Reader, space: Space, rows: Numbering, orientation: Orientation
    ) -> None:
        self._file, self._space, self._rows, self._orientation = file, space, rows, orientation
        #: The times at which the file has the data that vary.
        self.interpolation = tables.read(file)

    def cost(self, header: dict[str, Any], horizon: float, inputs: int) -> Cost:
        """Return the cost."""
        file, (R, W, r) = self._file, (self.signal(x, x in header["varying"]) for x in _SIGNALS)
        G, final = Rows(self._functionals("terminal"), file.small("terminal_offset")), None
        if "terminal_weight" in header["whole_state"]:
            columns = (self._column(f"terminal_weight_{part}") for part in ("linear", "constant"))
            final = Quadratic(self._weight("terminal_weight"), *(term.latest for term in columns))
        running = self._running("state_weight" in header["whole_state"], header["version"], inputs)
        switches = (header[name] for name in ("signed", "targeted", "folded"))
        return Cost(horizon, R, W, r, G, running, final, *switches)

    def signal(self, name: str, varies: bool = False) -> Signal:
        """Return a small array. It varies if it has breaks, which it must have if it `varies`."""
        varies = varies or self._file.has(f"{name}_breaks")
        value = self._pieces(name) if varies else self._file.small(name)
        return Signal.given(self._space.comm, value, name)

    def term(self, name: str, load: Callable[[str], Any]) -> Term[Any]:
        """Return a member that may vary, given the way to load one value."""
        return tables.read_term(self._file, name, self.interpolation, load)

    def loads(self, name: str) -> Array:
        """Return a block of loads on all coefficients."""
        return self._orientation.load_loads(self._file.rows(name, self._rows.full))

    def _running(self, weighted: bool, version: int, inputs: int) -> RunningCost:
        running = RunningCost.zero(self._space, inputs)
        if weighted:
            running = replace(running, Q=self.term("state_weight", self._weight))
        if weighted or version > 1:
            linear, level = (self._column(f"state_weight_{x}") for x in ("linear", "constant"))
            drivers = (Driver("target", level),) * level.varies
            running = replace(running, linear=linear, constant=level, drivers=drivers)
        if version > 1:
            N = self.term("cross_weight", self._functionals)
            S = self.term("input_weight", self._file.small)
            running = replace(running, N=N, S=S, input_linear=self._column("push"))
        return running

    def _functionals(self, name: str) -> Array:
        return self._orientation.load_functionals(self._file.rows(name, self._rows.free))

    def _pieces(self, name: str) -> Piecewise:
        return Piecewise(self._file.small(f"{name}_breaks"), self._file.small(name))

    def _column(self, name: str) -> Term[Matrix]:
        file, of_mesh_size = self._file, name.endswith("_linear")
        read = self._functionals if of_mesh_size else lambda x: file.small(x).reshape(-1, 1)

        def value(name: str) -> Matrix:
            low = f"{name}_low"
            return DoubleDouble(read(name), read(low)) if file.has(low) else read(name)

        if not file.has(f"{name}_change"):
            return self.term(name, value)
        modes = self._functionals(f"{name}_modes") if of_mesh_size else None
        return known.Tabulated(value(name), modes, self._pieces(f"{name}_change"))

    def _weight(self, name: str) -> PETSc.Mat:
        """Read the rows that this rank's position has in the file, and permute them into place."""
        file, space = self._file, self._space
        (start, end), n = space.M.getOwnershipRange(), space.M.getSize()[0]
        with together(space.comm), file.intact():
            chunks = (chunk for _, chunk in file.chunks(name))
            parts = [part[(start <= part[:, 0]) & (part[:, 0] < end)] for part in chunks]
            i, j, values = np.concatenate(parts).T
            where = i.astype(int) - start, j.astype(int)
            stored = scipy.sparse.csr_array((values, where), (end - start, n))
        ones = np.ones(end - start), self._rows.free, np.arange(end - start + 1)
        order = self._orientation.free.T @ scipy.sparse.csr_array(ones, stored.shape)
        Q, P = (blocks.sparse(space.comm, X) for X in (stored, order))
        with blocks.temporary(partition.transposed(P), Q, P) as (inverse, *_):
            return blocks.detached(Q.ptap(inverse))
