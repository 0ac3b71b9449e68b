"""Time series of fields for ParaView."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx.io
import numpy as np
from dolfinx import fem

from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.paths import prepare_folder


class FieldWriter:
    """Streams functions on V to a .pvd or .bp file. Collective.

    ParaView wants one element in a file. The parts of a mixed space, named `name_0`, `name_1`,
    and so on, are therefore interpolated into discontinuous elements of their highest degree.
    So are Nédélec and Raviart–Thomas fields, which ParaView does not know.
    """

    def __init__(self, comm: MPI.Intracomm, V: fem.FunctionSpace, path: Path, names: list[str]):
        suffixes = (".pvd", ".bp") if hasattr(dolfinx.io, "VTXWriter") else (".pvd",)
        if path.suffix not in suffixes:
            raise ValueError(
                f"The name of a ParaView file must end in {' or '.join(suffixes)}: {path}"
            )
        on_root(comm, lambda: prepare_folder(path.parent))
        self._functions = [fem.Function(V, name=name) for name in names]
        self._parts: list[tuple[fem.Function, fem.Function]] = []
        element = V.ufl_element()
        degree = element.embedded_superdegree
        if element.is_mixed or degree == 0 or element.map_type != basix.MapType.identity:
            for function in self._functions:
                self._split(function, function.name, max(degree, 1))
        self._shown = [target for _, target in self._parts] or self._functions
        self._file: Any
        if path.suffix == ".bp":
            self._file = dolfinx.io.VTXWriter(V.mesh.comm, path, self._shown, engine="BP4")
        else:
            self._file = dolfinx.io.VTKFile(V.mesh.comm, path, "w")

    def _split(self, function: fem.Function, name: str, degree: int) -> None:
        V = function.function_space
        if V.ufl_element().is_mixed:
            for i in range(V.num_sub_spaces):
                self._split(function.sub(i), f"{name}_{i}", degree)
        else:
            element = ("DG", degree, function.ufl_shape) if function.ufl_shape else ("DG", degree)
            self._parts.append(
                (function, fem.Function(fem.functionspace(V.mesh, element), name=name))
            )

    def write(self, t: float, values: Array) -> None:
        """Add a time level, with one column of owned coefficients for each name."""
        for function, column in zip(self._functions, np.transpose(values), strict=True):
            function.x.array[: len(column)] = column
            function.x.scatter_forward()
        for part, target in self._parts:
            target.interpolate(part)
        if isinstance(self._file, dolfinx.io.VTKFile):
            self._file.write_function(self._shown, t)
        else:
            self._file.write(t)

    def close(self) -> None:
        """Finish the file."""
        self._file.close()
