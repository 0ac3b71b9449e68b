"""Choose between direct and iterative solvers from the properties of a matrix."""

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.options import Recipe
from dolfinx_riccati.linalg.parallel import total

# Sizes: PETSc's own factorisation beats MUMPS; any factorisation is cheap; none is.
_TINY, _SMALL, _LARGE = 2_500, 10_000, 200_000
# Factorisation work from which multigrid wins on one rank with two right-hand sides, and from
# which nested dissection saves more than it costs.
_MULTIGRID_FROM, _DISSECTION_FROM = 130.0, 1000.0
# It also does with so many entries in a row, as elastic solids have. It saves the beam a third.
_SOLID_ROWS = 50

# PETSc's own factorisation is slower than MUMPS's, but solves for one vector in half the time. For
# hundreds of those it wins up to this work.
_NATIVE_UP_TO = 100.0

# A factorisation costs at least so many solves, or so many times the root of its work.
_LEAST_SOLVES, _SOLVES_PER_WORK = 10.0, 2.0

#: For so many right-hand sides a matrix is factorised, whatever its size.
COUNTLESS = 10**6

JACOBI_CG: Recipe = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2000}
_SSOR_CG: Recipe = {"ksp_type": "cg", "pc_type": "sor", "ksp_max_it": 150}
_CHOLMOD: Recipe = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
}
_MULTIGRID: Recipe = {
    "pc_type": "gamg",
    "ksp_max_it": 300,
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_SCHWARZ: Recipe = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "pc_type": "asm",
    "sub_pc_type": "lu",
}
# Static pivoting (Li and Demmel, 1998): a tiny pivot is replaced by about √ε, and iterative
# refinement removes the error that this makes.
_STATIC_PIVOTS: dict[str, Recipe] = {
    "superlu_dist": {"mat_superlu_dist_replacetinypivot": True},
    "petsc": {
        "pc_factor_shift_type": "inblocks",
        "pc_factor_zeropivot": 5e-9,
        "pc_factor_shift_amount": 1e-8,
    },
}
_STATIC_SCHWARZ: Recipe = {
    **_SCHWARZ,
    "ksp_pc_side": "right",
    "pc_asm_overlap": 2,  # multipliers are coupled only through the unknowns that they constrain
    **{f"sub_{name}": value for name, value in _STATIC_PIVOTS["petsc"].items()},
}
_REDUNDANT: Recipe = {
    "ksp_type": "preonly",
    "pc_type": "redundant",
    "redundant_pc_factor_mat_solver_type": "petsc",
}


def has_package(name: str) -> bool:
    """Tell whether PETSc was built with an external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def _has_cholmod(matrix: PETSc.Mat) -> bool:
    """Tell whether CHOLMOD can serve. It is serial, and PETSc is quicker for a tiny matrix."""
    serial = matrix.getComm().size == 1
    return serial and matrix.getSize()[0] > _TINY and has_package("suitesparse")


def direct(matrix: PETSc.Mat, symmetric: bool, work: float = 0.0) -> list[Recipe]:
    """Return the factorisations that this PETSc offers for a matrix, best first."""
    kind = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    n, serial = matrix.getSize()[0], matrix.getComm().size == 1
    recipes: list[Recipe] = []
    if has_package("mumps"):
        analyses: list[Recipe] = [{}]  # on one rank, with the ordering that MUMPS picks
        solid = n > _SMALL and _entries(matrix) > _SOLID_ROWS * n
        if work < _DISSECTION_FROM and not solid and (serial or n < _LARGE):
            analyses = [{"mat_mumps_icntl_7": 6}]  # approximate minimum degree
        elif not serial:
            # A parallel analysis does not gather the graph. It fails at once if MUMPS was built
            # without PT-Scotch and ParMETIS, which PETSc's own list of packages does not show.
            analyses.insert(0, {"mat_mumps_icntl_28": 2})
        for analysis in analyses:
            mumps = {**kind, "pc_factor_mat_solver_type": "mumps", **analysis}
            recipes += [mumps, {**mumps, "mat_mumps_icntl_14": 200}]  # then with room for pivoting
    elif has_package("superlu_dist"):
        recipes += [{**kind, "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}]
    if serial:
        native = {**kind, "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
        recipes.insert(0 if n <= _TINY else len(recipes), native)
    return recipes


def _with_static_pivots(recipes: list[Recipe]) -> list[Recipe]:
    """Return a second try for each factorisation, if this PETSc has none that pivots as it goes."""
    if has_package("mumps"):
        return []
    return [
        {**r, "pc_type": "lu", **_STATIC_PIVOTS[r["pc_factor_mat_solver_type"]]} for r in recipes
    ]


def has_inertia(recipe: Recipe) -> bool:
    """Tell whether a recipe is a factorisation that counts its negative pivots."""
    return recipe["pc_type"] == "cholesky" and recipe is not _CHOLMOD


def has_static_pivots(recipe: Recipe) -> bool:
    """Tell whether a recipe replaces tiny pivots."""
    return any(name.endswith(("zeropivot", "replacetinypivot")) for name in recipe)


class Recipes:
    """The solvers to try in turn for σM − A. A user who names a method gets it and no other."""

    def __init__(
        self,
        A: PETSc.Mat,
        symmetric: bool,
        width: int,
        chosen: Recipe,
        saddle: bool = False,
        one_by_one: bool = False,
    ) -> None:
        """Choose for blocks of `width` right-hand sides, given the user's options. Collective.

        A `saddle` point is indefinite: it needs pivoting, and multigrid does not suit it.
        """
        self.symmetric, work = symmetric, _factorisation_work(A)
        #: About the number of solves that take as long as a factorisation.
        self.solves_per_factorisation = max(_LEAST_SOLVES, _SOLVES_PER_WORK * work**0.5)
        krylov = {"ksp_type": "cg" if symmetric and not saddle else "gmres"}
        factorisations, multigrid = direct(A, symmetric, work), {**krylov, **_MULTIGRID}
        if symmetric and not saddle and not chosen and _has_cholmod(A):
            factorisations.insert(0, _CHOLMOD)  # it fails on an indefinite matrix
        if one_by_one and not saddle and work < _NATIVE_UP_TO:
            factorisations.sort(key=lambda recipe: recipe["pc_factor_mat_solver_type"] != "petsc")
        if saddle:
            factorisations.sort(key=lambda recipe: recipe["pc_factor_mat_solver_type"] == "petsc")
            roomy = [r for r in factorisations if "mat_mumps_icntl_14" in r]
            factorisations += [{**r, "mat_mumps_icntl_14": 2000} for r in roomy]
        factorisations += _with_static_pivots(factorisations)
        if any(name.startswith("mat_mumps") for name in chosen):
            factorisations = [
                r for r in factorisations if r["pc_factor_mat_solver_type"] == "mumps"
            ]
        if "mat_mumps_icntl_7" in chosen:  # a parallel analysis would ignore this ordering
            factorisations = [r for r in factorisations if "mat_mumps_icntl_28" not in r]
        self._general: list[Recipe]
        #: Whether `at` depends on the pole.
        self.relaxation = False
        if chosen.get("pc_type", "lu") not in ("lu", "cholesky"):
            self._general = [multigrid if chosen["pc_type"] == "gamg" else krylov]
        elif "pc_factor_mat_solver_type" in chosen:
            cholesky = symmetric and chosen["pc_factor_mat_solver_type"] == "mumps"
            self._general = [{"ksp_type": "preonly", "pc_type": "cholesky" if cholesky else "lu"}]
        elif "pc_type" in chosen or any(name.startswith(("pc_factor", "mat_")) for name in chosen):
            self._general = factorisations or [{"ksp_type": "preonly", "pc_type": "lu"}]
        elif any(name.startswith(("pc_gamg", "mg_")) for name in chosen):
            self._general = [multigrid]
        elif saddle:
            # GMRES fails on a nearly singular matrix. Every rank can factorise a small one whole.
            whole = [_REDUNDANT] if A.getSize()[0] <= _SMALL else []
            self._general = factorisations or [_STATIC_SCHWARZ, *whole]
        else:
            # Multigrid gains from every rank, and a factorisation from every right-hand side.
            limit = _MULTIGRID_FROM * max(width / 2, 1) / min(A.getComm().size, 8)
            first: list[Recipe] = [multigrid] if work > limit or not factorisations else []
            self._general = first + (factorisations or [_SCHWARZ, _STATIC_SCHWARZ])
            costly = work > limit or A.getSize()[0] > _LARGE * width
            self.relaxation = symmetric and not chosen and costly

    @property
    def factorise(self) -> bool:
        """Whether the first choice is a factorisation."""
        return self._general[0]["ksp_type"] == "preonly"

    def at(self, height: float) -> list[Recipe]:
        """Return the solvers for a pole that is `height` times the top of the spectrum.

        Near the top, σM − A is so well conditioned that relaxation is all it needs.
        """
        return [_SSOR_CG] * (self.relaxation and height > 0.01) + self._general


def _factorisation_work(A: PETSc.Mat) -> float:
    """Estimate (separator size)³ / (number of entries), the work of a factorisation. Collective.

    The dimension of the mesh shows in how fast repeated products spread from one unknown.
    """
    n, comm = A.getSize()[0], blocks.communicator(A)
    if n <= _SMALL:
        return 0.0
    x, reached = 1.0 * (np.arange(*A.getOwnershipRange()) == n // 3)[:, None], [1.0]
    weights = blocks.noise(A)  # against cancellation
    while len(reached) <= 16 and reached[-1] < n / 8:
        x = np.maximum(x, blocks.times(A, x * weights) != 0)
        reached.append(float(total(comm, x.sum())))
    half = (len(reached) - 1) // 2
    dimension = np.clip(round(np.log2(reached[2 * half] / reached[half]) + 0.2), 1, 3)
    return float(n ** (3 - 3 / dimension) / max(_entries(A), n))


def _entries(A: PETSc.Mat) -> float:
    return float(A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
