"""Choose between direct and iterative solvers from the properties of a matrix."""

import numpy as np
import scipy.sparse.csgraph
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import Recipe
from dolfinx_riccati.linalg.parallel import largest

# Up to this size a factorisation is always cheap, and PETSc's own beats MUMPS on one rank.
SMALL = 10_000
# Multigrid wins once a factorisation costs about this many products with the matrix.
_MULTIGRID_FROM = 300.0
_FACTORISATIONS = ("lu", "cholesky")

JACOBI_CG: Recipe = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2000}


def direct(matrix: PETSc.Mat, symmetric: bool) -> list[Recipe]:
    """Return the factorisations that this PETSc offers for a matrix, best first."""
    kind = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    recipes: list[Recipe] = []
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Minimum degree is quick to compute; on wide meshes dissection saves more than it costs.
        ordering = {} if _factorisation_work(matrix) > _MULTIGRID_FROM else {"mat_mumps_icntl_7": 6}
        mumps = {**kind, "pc_factor_mat_solver_type": "mumps", **ordering}
        recipes += [mumps, {**mumps, "mat_mumps_icntl_14": 200}]
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        recipes += [{**kind, "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}]
    if matrix.getComm().size == 1:
        native = {**kind, "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
        recipes.insert(0 if matrix.getSize()[0] <= SMALL else len(recipes), native)
    return recipes


def iterative(symmetric: bool) -> list[Recipe]:
    """Return Krylov methods: with algebraic multigrid, then with domain decomposition."""
    krylov = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 300}
    schwarz = {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "lu", "ksp_gmres_restart": 100}
    return [{**krylov, "pc_type": "gamg"}, schwarz]


def choose(matrix: PETSc.Mat, symmetric: bool, width: int, chosen: Recipe) -> list[Recipe]:
    """Return the solvers to try in turn, for blocks of `width` right-hand sides. Collective.

    A user who names a method in `chosen` gets that method and no other.
    """
    factorisations, krylov = direct(matrix, symmetric), iterative(symmetric)
    if "pc_type" in chosen and chosen["pc_type"] not in _FACTORISATIONS:
        return [{"ksp_type": krylov[0]["ksp_type"]}]
    if "pc_factor_mat_solver_type" in chosen:
        kind = "cholesky" if symmetric and chosen["pc_factor_mat_solver_type"] == "mumps" else "lu"
        return [{"ksp_type": "preonly", "pc_type": kind}]
    if any(name.startswith("mat_mumps") for name in chosen):
        factorisations = [r for r in factorisations if r["pc_factor_mat_solver_type"] == "mumps"]
    if "pc_type" in chosen or any(name.startswith(("pc_factor", "mat_")) for name in chosen):
        return factorisations or [{"ksp_type": "preonly", "pc_type": "lu"}]
    if any(name.startswith(("pc_gamg", "mg_")) for name in chosen):
        return krylov[:1]
    if _factorisation_work(matrix) > _MULTIGRID_FROM * max(width, 2) / 2:
        return krylov[:1] + (factorisations or krylov[1:])
    return factorisations or krylov


def _factorisation_work(matrix: PETSc.Mat) -> float:
    """Estimate (separator size)³ / (number of entries), the work of a factorisation. Collective.

    A breadth-first search of the rank's own rows gives the mean width of its level sets, as a
    power of their number: 1/2 on a surface and 2/3 in a volume.
    """
    n, comm = matrix.getSize()[0], blocks.communicator(matrix)
    if n <= SMALL:
        return 0.0
    graph, power = blocks.local_rows(matrix.getDiagonalBlock()), 0.0
    if graph.shape[0] > 100:
        graph.data[:] = 1.0
        order, parents = scipy.sparse.csgraph.breadth_first_order(graph, 0)
        node, levels = order[-1], 1
        while node != 0:
            node, levels = parents[node], levels + 1
        power = np.log(len(order) / levels) / np.log(max(len(order), 2))
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return float(n ** (3 * largest(comm, power)) / entries)
