"""Time series of fields for ParaView."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx.io
import numpy as np
from dolfinx import fem

from dolfinx_riccati.linalg.parallel import on_root
from dolfinx_riccati.support import compat
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.paths import prepare_folder

# DOLFINx's writers pad these shapes to ParaView's 1, 3 or 9 components. They would misplace
# the entries of a 2 × 2 tensor.
_SHAPES = (), (2,), (3,), (3, 3)


class FieldWriter:
    """Streams functions on V to a .pvd or .bp file. Collective.

    ParaView wants one Lagrange element in a file. Any other element, and the parts of a mixed
    space, named `name_0`, `name_1`, and so on, are therefore interpolated into discontinuous
    elements of their highest degree. A field that is no scalar, vector or tensor of ParaView's
    is written entry by entry, and numbered likewise.
    """

    def __init__(self, comm: MPI.Intracomm, V: fem.FunctionSpace, path: Path, names: list[str]):
        suffixes = (".pvd", ".bp") if hasattr(dolfinx.io, "VTXWriter") else (".pvd",)
        if path.suffix not in suffixes:
            raise ValueError(
                f"The name of a ParaView file must end in {' or '.join(suffixes)}: {path}"
            )
        if any(element.is_quadrature for element in _elements(V.ufl_element())):
            raise ValueError("A quadrature element has no values between its points to write.")
        on_root(comm, lambda: prepare_folder(path.parent))
        self._functions = [fem.Function(V, name=name) for name in names]
        self._parts: list[tuple[Any, fem.Function]] = []
        if not _is_writable(V.ufl_element()):
            degree = max(map(_degree, _elements(V.ufl_element())))
            for function in self._functions:
                self._split(function, function.name, degree)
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
            return
        shape = function.ufl_shape
        whole = shape in _SHAPES
        W = fem.functionspace(V.mesh, ("DG", degree, shape) if shape and whole else ("DG", degree))
        if whole and not V.ufl_element().is_symmetric:
            self._parts.append((function, fem.Function(W, name=name)))
            return
        for at in [()] if whole else np.ndindex(shape):
            entry = function[at] if at else function
            source = fem.Expression(entry, compat.interpolation_points(W), comm=V.mesh.comm)
            self._parts.append((source, fem.Function(W, name="_".join([name, *map(str, at)]))))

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


def _elements(element: Any) -> list[Any]:
    """Return the elements of the fields of a mixed element, or the element itself."""
    if not element.is_mixed:
        return [element]
    return [field for part in element.sub_elements for field in _elements(part)]


def _degree(element: Any) -> int:
    """Return the degree to interpolate to. A macro element has two pieces along each edge."""
    pieces = 1 if element.polyset_type == basix.PolysetType.standard else 2
    return max(pieces * element.embedded_superdegree, 1)


def _is_writable(element: Any) -> bool:
    """Tell whether the coefficients are values at the nodes of VTK's Lagrange cells."""
    if element.is_mixed or element.is_symmetric or element.reference_value_shape not in _SHAPES:
        return False
    variants = basix.LagrangeVariant.equispaced, basix.LagrangeVariant.gll_warped
    lagrange = element.element_family == basix.ElementFamily.P and element.degree > 0
    return lagrange and element.lagrange_variant in variants
