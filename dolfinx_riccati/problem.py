"""The linear-quadratic control problem and its solve."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from dolfinx_riccati.fem import signals
from dolfinx_riccati.fem.kinds import Bilinear, Functionals, PetscOptions, Signal, Target, Varying
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.model.equation import RiccatiEquation
from dolfinx_riccati.model.weights import CostArguments, make_cost
from dolfinx_riccati.model.worst_case import worst_case
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.solving.request import Guess, Request, least_gamma, solve
from dolfinx_riccati.subspace.interface import MAX_BASIS
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.support.progress import Observer
from dolfinx_riccati.system import System


class RiccatiProblem:
    """Minimise J = ∫₀ᵀ ℓ dt + |G x(T)|² + q_T(e(T), e(T)), where e = x − x_d and

        ℓ = (y − r)ᵀ W (y − r) + q(e, e) + 2 xᵀ N u + (u − u_d)ᵀ R (u − u_d).

    Collective. Functions of time take the plant's time t.

    Args:
        system: The plant, with its inputs u and outputs y.
        horizon: T. With `math.inf` the algebraic Riccati equation is solved.
        terminal: The rows of G: linear forms and points, or an array of shape (q, n).
        control_weight: R: a scalar, a diagonal or a positive definite matrix, or a semidefinite
            one if a feedthrough makes up for it. It may be a function of t, or a UFL expression of
            constants and the system's `time`. Default 1.
        output_weight: W, likewise but semidefinite.
        state_weight: q, a bilinear form or a sparse matrix, which may depend on time.
        terminal_weight: q_T, a bilinear form or a sparse matrix.
        reference: r: one value or one for each output, like R. Default 0.
        cross_weight: N, a linear form for each input or an (n, m) array. It may vary.
        target: x_d, a state, a UFL expression, a number, or a function of t. Default 0.
        control_target: u_d: one value or one for each input, like R. Default 0. With "steady" it
            is the input that holds the outputs at the reference, so that the loop settles there.
        disturbances: F, the loads of w in M x' = A x + B u + f + F w: linear forms and points, an
            (n, q) array, or "inputs".
        gamma: With it, the controller minimises the worst case of J − γ² ∫ |w|² dt. Default: the
            plain problem, without w.

    Warns:
        UserWarning: With "steady", no input holds the reference. The nearest in W is then used.
    """

    def __init__(
        self,
        system: System,
        horizon: float = 1.0,
        terminal: Functionals | None = None,
        control_weight: Signal | None = None,
        output_weight: Signal | None = None,
        state_weight: Varying[Bilinear] | None = None,
        terminal_weight: Bilinear | None = None,
        reference: Signal | None = None,
        *,
        cross_weight: Varying[Functionals] | None = None,
        target: Target | None = None,
        control_target: Signal | Literal["steady"] | None = None,
        disturbances: Varying[Functionals] | Literal["inputs"] | None = None,
        gamma: float | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {type(system).__name__}.")
        self._system, plant = system, inner(system).bare
        R = signals.plain(control_weight, plant.space.clock, "control_weight")
        W = signals.plain(output_weight, plant.space.clock, "output_weight")
        r = signals.plain(reference, plant.space.clock, "reference")
        u_d = signals.plain(control_target, plant.space.clock, "control_target")
        rest = state_weight, terminal_weight, cross_weight, target, u_d
        R, W = (X.copy() if isinstance(X, np.ndarray) else X for X in (R, W))  # for `_plain`
        self._given = CostArguments(horizon, terminal, R, W, r, *rest)
        with one_thread():
            folded = inner(system).folded_cost(self._given)
            #: The equation that is solved. With many outputs it is one of the bare plant.
            self._solved = RiccatiEquation(plant, folded) if folded else self._plain
            self._worst = worst_case(self._solved, disturbances, gamma)

    @functools.cached_property
    def _plain(self) -> RiccatiEquation:
        plant = inner(self._system).plant
        return RiccatiEquation(plant, make_cost(plant, self._given))

    @functools.cached_property
    def _inner(self) -> RiccatiEquation:
        """The equation with all outputs. It has the loads and the γ of any disturbances."""
        if self._worst is None:
            return self._plain
        return replace(self._plain, disturbances=self._worst.disturbances)

    def __repr__(self) -> str:
        cost = self._solved.cost
        kind = "the whole state" if cost.whole_state and not cost.folded else "outputs"
        return f"<RiccatiProblem with horizon {self.horizon:g}, weighing {kind} of {self.system}>"

    @property
    def system(self) -> System:
        """The plant."""
        return self._system

    @property
    def horizon(self) -> float:
        """The length T of the horizon."""
        return self._solved.cost.horizon

    def solve(
        self,
        method: str = "exact",
        steps: int | None = None,
        rtol: float = 1e-8,
        shift: float = 0.0,
        engine: str = "auto",
        petsc_options: PetscOptions | None = None,
        petsc_options_prefix: str | None = None,
        progress: Observer = None,
        *,
        poles: Sequence[complex] | None = None,
        max_basis: int = MAX_BASIS,
        start: Solution | None = None,
    ) -> Solution:
        """Solve the Riccati equation. Collective.

        Args:
            method: "exact" meets `rtol` in time too; "lie" and "strang" are splittings.
            steps: The number of equal steps of a splitting.
            rtol: The error allowed over the horizon, relative to the largest ‖P(s)‖ on L².
            shift: λ, for the splitting of the equation with A − λM.
            engine: "subspace", "stepwise", or "auto" for the first wherever it can be used.
            petsc_options: Options for the KSP that solves with σM − Aᵀ.
            petsc_options_prefix: The prefix of that KSP in PETSc's options. Default "riccati_".
            progress: True for a bar on a terminal, or a function of the fraction done.
            poles: The poles σ, with positive real parts, instead of the automatic choice. A complex
                one brings its conjugate with it.
            max_basis: The largest number of basis vectors.
            start: An earlier solution for the same system, whose basis this solve begins from. It
                saves most of the work in a series over weights. The tolerance holds as without it.

        Raises:
            ConvergenceError: The tolerance cannot be met, or no stabilising feedback exists. If
                `gamma` lies below the least, the error has a bracket, and is a ValueError too.
        """
        if not isinstance(start, Solution | Guess | None):
            raise TypeError(f"start must be a Solution, not {type(start).__name__}.")
        how = petsc_options, petsc_options_prefix, progress, poles, max_basis
        earlier = inner(start) if isinstance(start, Solution) else start
        request = Request(method, steps, rtol, shift, engine, *how, earlier)
        if self._worst and self._worst.disturbances and self._worst.disturbances.gamma:
            result = solve(self._worst, request)
        else:
            stepwise = isinstance(engine, str) and engine == "stepwise"  # not yet checked
            result = solve(self._plain if stepwise else self._solved, request)
        if clock := result.space.clock:
            clock.warn_if_unused()
        return Solution(result)

    def least_gamma(
        self,
        rtol: float = 1e-4,
        *,
        petsc_options: PetscOptions | None = None,
        max_basis: int = MAX_BASIS,
    ) -> float:
        """Return the least γ for which the worst case is bounded, whatever `gamma` is. Collective.

        It is the least ratio of √J to the L² norm of w that a feedback on the state can keep to,
        from the state zero and without references. The other arguments are those of `solve`.

        Raises:
            ConvergenceError: The tolerance cannot be met, or no stabilising feedback exists.
        """
        if self._worst is None:
            raise ValueError("least_gamma needs disturbances. Pass them to RiccatiProblem.")
        how = petsc_options, None, None, None, max_basis, None
        return least_gamma(self._worst, Request("exact", None, rtol, 0.0, "auto", *how))
