"""The differences between DOLFINx 0.9 with PETSc 3.22 and DOLFINx 0.11 with PETSc 3.25."""

import ctypes
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc


def cell_nodes(mesh: Any) -> NDArray[np.int32]:
    """Return the rows of `mesh.geometry.x` that each local cell uses."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def interpolation_points(V: Any) -> NDArray[np.float64]:
    """Return the points in the reference cell at which a space's element interpolates."""
    points = V.element.interpolation_points
    return points() if callable(points) else points


def are_entity_maps(value: Any, mesh_module: Any) -> bool:
    """Tell whether `fem.form` takes a value as `entity_maps`, given the module `dolfinx.mesh`."""
    if not hasattr(mesh_module, "EntityMap"):
        return isinstance(value, Mapping)
    return isinstance(value, list | tuple) and all(
        isinstance(item, mesh_module.EntityMap) for item in value
    )


def cell_partitioner(mesh_module: Any, ghost_mode: Any) -> Any:
    """Return the default partitioner, given the module `dolfinx.mesh`."""
    try:
        return mesh_module.create_cell_partitioner(ghost_mode, 2)  # cells at a facet, from 0.11 on
    except TypeError:
        return mesh_module.create_cell_partitioner(ghost_mode)


def are_tags_of(tags: Any, mesh: Any) -> bool:
    """Tell whether tags belong to a mesh. They name its topology with or without a wrapper."""
    dim = mesh.topology.dim
    return tags.topology.dim == dim and tags.topology.index_map(dim) is mesh.topology.index_map(dim)


def is_arity_error(error: BaseException) -> bool:
    """Tell whether UFL's arity check has failed; in 2024.2 its message itself can fail."""
    return traceback.extract_tb(error.__traceback__)[-1].filename.endswith("check_arities.py")


def is_petsc_error(error: BaseException) -> bool:
    """Tell whether PETSc or SLEPc has failed; slepc4py 3.25 wraps that in a SystemError."""
    return any(isinstance(e, PETSc.Error) for e in (error, error.__cause__, error.__context__))


def option_used(name: str) -> bool:
    """Tell whether PETSc has read an option of its global database."""
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int(0)  # older petsc4py does not wrap the C function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def solves_transposed_blocks() -> bool:
    """Tell whether `KSP.matSolveTranspose` works with LU factors. In PETSc 3.22 it does not."""
    return bool(PETSc.Sys.getVersion() >= (3, 25))
