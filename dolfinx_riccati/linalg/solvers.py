"""Linear solves through PETSc KSP whose residuals are checked."""

import contextlib
import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks, partition, recipes
from dolfinx_riccati.linalg.options import Recipe, SolverOptions
from dolfinx_riccati.linalg.parallel import largest, phase, together
from dolfinx_riccati.support import compat
from dolfinx_riccati.support.arrays import EPS, Array
from dolfinx_riccati.support.errors import ConvergenceError

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}
_FAILURES = {v: k for k, v in vars(PETSc.PC.FailedReason).items() if k.isupper()}
_MAX_REFINEMENTS = 40
#: A solve may leave a relative residual of up to this multiple of its tolerance.
RESIDUAL_SLACK = 30.0
# Static pivots let a singular matrix through, with a solution so large that rounding would excuse
# any residual. So with them the relative residual must also be below this.
_STATIC_RESIDUAL = 1e-3
# These take transposes, and blocks of any width. SuperLU_DIST keeps its first block's buffers.
_BLOCK_SOLVERS = ("mumps", "petsc")
# A factorisation by MUMPS or SuperLU_DIST holds up to five communicators, and MPICH has 2048.
# So only this many solvers stay set up on a group of ranks, and the others start anew when used.
MAX_SET_UP = 64
# The attribute of a communicator that lists them, from the least recently used one on.
_SET_UP = MPI.Comm.Create_keyval()
# Up to this size, factorising a mass matrix is quicker than iterating with it.
_TINY = 1000
# The solves with masses and weights do not listen to the options for σM − A.
_OWN_OPTIONS = SolverOptions(prefix="mass_riccati_")
_ROUGH = 1e-8
#: PETSc asks for these before it reports the inertia from MUMPS: no ScaLAPACK, and null pivots.
COUNTING = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
# So many steps of conjugate gradients are tried on a mass, which is singular beyond this condition.
_CG_STEPS, _SINGULAR = 400, 1e12
#: A dense PETSc matrix is kept well within 32-bit indices.
MAX_ENTRIES = 2**30


class SolverError(ConvergenceError):
    """A linear solve failed, for the given `cause`."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"A linear solve failed ({self.cause}). Try a direct solver, with petsc_options="
            '{"ksp_type": "preonly", "pc_type": "lu"}, or allow the iterative one more iterations.'
        )


class LinearSolver:
    """Solves with one matrix. It tries each recipe in turn until one works."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        choices: Sequence[Recipe],
        options: SolverOptions,
        pivots: Array | None = None,
    ) -> None:
        """Residuals are weighed by the size of each row's pivot, by default its diagonal."""
        self.matrix, self._choices, self._options = matrix, list(choices), options
        self._comm = blocks.communicator(matrix)
        self._ksp: PETSc.KSP | None = None
        self._chosen = options.chosen()  # PETSc's database may change before a later set-up
        self._own_tolerance = "ksp_rtol" not in self._chosen
        entries = np.abs(blocks.diagonal(matrix)) if pivots is None else pivots
        self._scale = np.sqrt(np.where(entries > 0, entries, largest(self._comm, entries) or 1.0))
        self._exact = self._static = False
        if not isinstance(queue := self._comm.Get_attr(_SET_UP), dict):
            self._comm.Set_attr(_SET_UP, queue := {})
        self._queue: dict[weakref.ref[LinearSolver], None] = queue

    def destroy(self) -> None:
        """Free the factorisation or preconditioner. Collective."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None
        self._queue.pop(weakref.ref(self), None)

    def drop(self) -> None:
        """Let go of the factorisation. PETSc frees it once all ranks have."""
        self._ksp = None

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve for a block of right-hand sides, to a relative `tolerance`. Collective."""
        if not rhs.shape[1]:
            return rhs
        while True:
            self._mark_used()
            try:
                if self._ksp is not None:
                    return self._refine(self._ksp, rhs, tolerance)
                with self._options.applied({**self._choices[0], **self._chosen}):
                    solution = self._refine(self._set_up(), rhs, tolerance)
                    self._options.refuse_unused()
                    return solution
            except SolverError as error:
                self.destroy()
                if len(self._choices) == 1 or "INDEFINITE" in error.cause:
                    raise
                del self._choices[0]

    def solve_transposed(self, rhs: Array, tolerance: float) -> Array | None:
        """Solve with the transpose, or return None unless the factors at hand can. Collective."""
        if rhs.shape[1] and self._ksp is not None and _package(self._ksp) in _BLOCK_SOLVERS:
            self._mark_used()
            with contextlib.suppress(SolverError):
                return self._refine(self._ksp, rhs, tolerance, transposed=True)
        return None

    def solve_vector(self, rhs: PETSc.Vec, x: PETSc.Vec, tolerance: float) -> None:
        """Solve for one vector. A factorisation that has proved exact is not checked again."""
        if self._exact and self._ksp is not None and not self._static:
            self._mark_used()
            with phase("Solve"):
                self._ksp.solve(rhs, x)
        else:
            x.array[:] = self.solve(rhs.array_r[:, None], tolerance)[:, 0]

    @property
    def counts_pivots(self) -> bool:
        """Whether the last solve was by a Cholesky factorisation."""
        return self._ksp is not None and self._ksp.getPC().getType() == "cholesky"

    def nonpositive_pivots(self) -> int:
        """Count the negative and zero pivots in a Cholesky factorisation that was just used."""
        assert self._ksp is not None
        negative, zero, _ = self._ksp.getPC().getFactorMatrix().getInertia()
        return int(largest(self._comm, negative + zero))

    def _mark_used(self) -> None:
        """Move to the end of the queue, and free the solver at its start if it is too long.

        Python may have collected that one on some ranks only. So it keeps its place in the queue,
        and its KSP is dropped, not destroyed.
        """
        self._queue.pop(key := weakref.ref(self), None)
        self._queue[key] = None
        while len(self._queue) > MAX_SET_UP:
            del self._queue[oldest := next(iter(self._queue))]
            if (solver := oldest()) is not None:
                solver.drop()
            PETSc.garbage_cleanup(self._comm)

    @phase("Factor")
    def _set_up(self) -> PETSc.KSP:
        ksp = self._ksp = PETSc.KSP().create(self.matrix.getComm())
        ksp.setOptionsPrefix(self._options.prefix)
        if self._choices[0].get("pc_type") != "gamg":
            # A matrix that is symmetric to rounding may store an entry whose mirror image has
            # cancelled. PETSc's nested dissection never ends if it takes that pattern as symmetric.
            self.matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
        self._static = recipes.has_static_pivots(self._choices[0])
        if self._static:  # their thresholds suit a matrix whose pivots are about one
            factors = 1 / self._scale[:, 0]
            with blocks.temporary(partition.scaled(self.matrix, factors, factors)) as scaled:
                ksp.setOperators(scaled)
        else:
            ksp.setOperators(self.matrix)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"petsc_options: {_explanation(error)}") from None
        with together(self._comm):
            try:
                ksp.setUp()
            except PETSc.Error as error:
                raise SolverError(_explanation(error)) from None
            if ksp.getPC().getFailedReason():
                raise SolverError(_breakdown(ksp))
        return ksp

    def _refine(
        self, ksp: PETSc.KSP, rhs: Array, tolerance: float, transposed: bool = False
    ) -> Array:
        """Correct the solution until its true residual is small, whatever the KSP believes."""
        if self._own_tolerance:
            ksp.setTolerances(rtol=tolerance, atol=0.0)
        times = blocks.transpose_times if transposed else blocks.times
        x, previous = self._apply(ksp, rhs, transposed), np.inf
        for attempt in range(_MAX_REFINEMENTS):
            residual = rhs - times(self.matrix, x)
            scaled = np.hstack([residual / self._scale, rhs / self._scale, x * self._scale])
            missed, given, size = blocks.column_norms(self._comm, scaled).reshape(3, -1)
            rounding = 300 * EPS * size
            if self._static:
                rounding = np.minimum(rounding, _STATIC_RESIDUAL * given)
            allowed = RESIDUAL_SLACK * tolerance * given + rounding
            if np.all(missed <= allowed) and np.all(np.isfinite(given + size)):
                self._exact = not attempt and bool(_package(ksp)) and all(missed <= 1e-13 * size)
                return x
            reached = np.max(missed[given > 0] / given[given > 0])
            if not reached < 0.8 * previous:
                break
            if self._own_tolerance:  # the correction needs only the digits that are missing
                ksp.setTolerances(rtol=float(np.clip(tolerance / reached, 1e-14, 0.01)))
            x, previous = x + self._apply(ksp, residual, transposed), reached
        raise SolverError(f"the relative residual stalled at {reached:.1e}")

    def _apply(self, ksp: PETSc.KSP, rhs: Array, transposed: bool) -> Array:
        if self._static:
            return self._run(ksp, rhs / self._scale, transposed) / self._scale
        return self._run(ksp, rhs, transposed)

    @phase("Solve")
    def _run(self, ksp: PETSc.KSP, rhs: Array, transposed: bool) -> Array:
        causes = []  # a block preconditioner can fail on one rank alone

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
            if (reason := ksp.getConvergedReason()) < 0:
                causes.append(
                    f"{_REASONS.get(reason)} after {ksp.getIterationNumber()} "
                    f"iterations, with residual {ksp.getResidualNorm():.1e}"
                )

        singly = rhs.shape[1] == 1 or (transposed and not compat.solves_transposed_blocks())
        if singly or _package(ksp) not in _BLOCK_SOLVERS:
            solution = blocks.columnwise(solve, self.matrix, rhs)
            with together(self._comm):
                if causes:
                    raise SolverError(causes[0])
            return solution
        width = max(MAX_ENTRIES // self.matrix.getSize()[0], 1)
        if rhs.shape[1] > width:
            parts = np.hsplit(rhs, range(width, rhs.shape[1], width))
            return np.hstack([self._run(ksp, part, transposed) for part in parts])
        size = self.matrix.getSizes()[0], (PETSc.DECIDE, rhs.shape[1])
        B, X = (PETSc.Mat().createDense(size, comm=ksp.getComm()).setUp() for _ in range(2))
        with blocks.temporary(B, X):
            B.getDenseArray()[:] = rhs
            B.assemble()
            (ksp.matSolveTranspose if transposed else ksp.matSolve)(B, X)
            return X.getDenseArray().copy(order="F")


def _package(ksp: PETSc.KSP) -> str | None:
    """Return the package of a direct solver, or None for an iterative one."""
    direct = ksp.getType() == "preonly" and ksp.getPC().getType() in ("lu", "cholesky")
    return ksp.getPC().getFactorSolverType() if direct else None


def _breakdown(ksp: PETSc.KSP) -> str:
    """Return what PETSc, and MUMPS if it was used, report about a failed set-up."""
    pc, package = ksp.getPC(), _package(ksp)
    reason = _FAILURES[pc.getFailedReason()]
    if package == "mumps":
        reason += f" and INFOG(1) = {pc.getFactorMatrix().getMumpsInfog(1)}"
    what = f"factorisation by {package}" if package else "preconditioner"
    return f"the {what} broke down with {reason}"


def _explanation(error: PETSc.Error) -> str:
    """Return the last line of a PETSc error, which holds its cause."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]


def mass_solve(M: PETSc.Mat, rhs: Array, tolerance: float = 1e-14) -> Array:
    """Return M⁻¹ · rhs for a symmetric positive definite M. Collective."""
    if not largest(blocks.communicator(M), rhs):
        return np.zeros_like(rhs)
    with blocks.temporary(mass_solver(M)) as solver:
        return solver.solve(rhs, tolerance)


def mass_solver(M: PETSc.Mat) -> LinearSolver:
    """Return a solver for a symmetric positive definite M. Collective."""
    direct, iterative = recipes.direct(M, True), [recipes.JACOBI_CG]
    choices = direct + iterative if M.getSize()[0] <= _TINY else iterative + direct
    return LinearSolver(M, choices, _OWN_OPTIONS)


def definite_solver(matrix: PETSc.Mat) -> LinearSolver:
    """Return a solver for a definite matrix that may be far worse than a mass. Collective."""
    direct = [{**recipe, **COUNTING} for recipe in recipes.direct(matrix, True)]
    return LinearSolver(matrix, [*direct, recipes.JACOBI_CG], _OWN_OPTIONS)


def has_positive_pivots(solver: LinearSolver) -> bool:
    """Tell whether a `definite_solver` has a Cholesky factorisation that shows it. Collective."""
    with contextlib.suppress(SolverError):
        solver.solve(blocks.noise(solver.matrix), _ROUGH)
        return solver.counts_pivots and not solver.nonpositive_pivots()
    return False


def definite_solve(matrix: PETSc.Mat, rhs: Array) -> Array:
    """Solve roughly with such a matrix. Collective."""
    with blocks.temporary(definite_solver(matrix)) as solver:
        return solver.solve(rhs, _ROUGH)


def is_definite(matrix: PETSc.Mat) -> bool:
    """Tell whether a symmetric matrix is positive definite, by its pivots if need be. Collective.

    The inner product of a slender structure is too ill-conditioned for conjugate gradients.
    """
    if (found := definiteness(matrix, _CG_STEPS)) is not None:
        return found
    if (found := definite_by_pivots(matrix)) is not None:
        return found
    return bool(definiteness(matrix, 50 * _CG_STEPS))


def definite_by_pivots(matrix: PETSc.Mat) -> bool | None:
    """Tell whether a symmetric matrix is well clear of singular and has no negative pivot.

    Returns None if no factorisation succeeds. Collective.
    """
    if largest(blocks.communicator(matrix), blocks.diagonal(matrix) <= 0):
        return False
    for recipe in [r for r in recipes.direct(matrix, True) if r["pc_type"] == "cholesky"]:
        counting = {**recipe, **COUNTING}
        solver = LinearSolver(matrix, [counting], _OWN_OPTIONS)
        with blocks.temporary(solver), contextlib.suppress(SolverError):
            scale, rhs = np.sqrt(blocks.diagonal(matrix)), blocks.noise(matrix)
            both = np.hstack([rhs, scale * solver.solve(scale * rhs, _ROUGH)])
            given, size = blocks.column_norms(blocks.communicator(matrix), both)
            return not solver.nonpositive_pivots() and bool(size < _SINGULAR * given)
    return None


def definiteness(matrix: PETSc.Mat, iterations: int) -> bool | None:
    """Tell whether a symmetric matrix is positive definite, or None if undecided. Collective.

    Conjugate gradients cannot reduce the part of a random right-hand side that lies along an
    eigenvalue at or below zero, so convergence proves that there is none.
    """
    comm, entries = blocks.communicator(matrix), blocks.diagonal(matrix)
    if largest(comm, entries <= 0):
        return False
    with blocks.temporary(PETSc.KSP().create(matrix.getComm())) as ksp:
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-9, atol=0.0, divtol=1e30, max_it=iterations)
        scale, rhs = np.sqrt(entries), blocks.noise(matrix)
        x = blocks.columnwise(ksp.solve, matrix, scale * rhs)
        reason = ksp.getConvergedReason()
    given, found = blocks.column_norms(comm, np.hstack([rhs, scale * x]))
    if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        return None
    return bool(reason > 0 and found < _SINGULAR * given)
