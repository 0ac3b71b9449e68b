"""The linear-quadratic control problem and its solve."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from dolfinx_riccati.dense.splitting import Scheme
from dolfinx_riccati.fem import signals
from dolfinx_riccati.fem.kinds import Bilinear, Functionals, PetscOptions, Signal, Target
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.linalg.parallel import long_run, one_thread, private, together
from dolfinx_riccati.model.cost import Cost
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.weights import Arguments, make_cost
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.stepwise import march
from dolfinx_riccati.subspace import diagnosis, driver
from dolfinx_riccati.subspace.interface import MAX_BASIS, Result, Settings, Task
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.support.progress import Observer, Progress
from dolfinx_riccati.system import System

_METHODS = ("exact", "lie", "strang")
_ENGINES = ("auto", "subspace", "stepwise")


class RiccatiProblem:
    """Minimise J = ∫₀ᵀ ℓ dt + |G x(T)|² + q_T(e(T), e(T)), where e = x − x_d and

        ℓ = (y − r)ᵀ W (y − r) + q(e, e) + 2 xᵀ N u + uᵀ R u.

    Collective. Functions of time take the plant's time t.

    Args:
        system: The plant, with its inputs u and outputs y.
        horizon: T. With `math.inf` the algebraic Riccati equation is solved.
        terminal: The rows of G: linear forms and points, or an array of shape (q, n).
        control_weight: R: a scalar, a diagonal or a positive definite matrix. It may be a function
            of t, or a UFL expression of constants and the system's `time`. Default 1.
        output_weight: W, likewise but semidefinite.
        state_weight: q, a bilinear form or a sparse matrix.
        terminal_weight: q_T, likewise.
        reference: r: one value or one for each output, likewise. Default 0.
        cross_weight: N, a linear form for each input or an array of shape (n, m).
        target: x_d, a state, a UFL expression, a number, or a function of t. Default 0.
    """

    def __init__(
        self,
        system: System,
        horizon: float = 1.0,
        terminal: Functionals | None = None,
        control_weight: Signal | None = None,
        output_weight: Signal | None = None,
        state_weight: Bilinear | None = None,
        terminal_weight: Bilinear | None = None,
        reference: Signal | None = None,
        *,
        cross_weight: Functionals | None = None,
        target: Target | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {type(system).__name__}.")
        self._system, plant = system, system._plant
        given = {
            "control_weight": control_weight,
            "output_weight": output_weight,
            "reference": reference,
        }
        R, W, r = (signals.plain(value, plant.space.time, name) for name, value in given.items())
        rest = state_weight, terminal_weight, cross_weight, target
        with one_thread():
            self._cost = make_cost(plant, Arguments(horizon, terminal, R, W, r, *rest))

    def __repr__(self) -> str:
        kind = "the whole state" if self._cost.whole_state else "outputs"
        return f"<RiccatiProblem with horizon {self.horizon:g}, weighing {kind} of {self.system}>"

    @property
    def system(self) -> System:
        """The plant."""
        return self._system

    @property
    def horizon(self) -> float:
        """The length T of the horizon."""
        return self._cost.horizon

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
    ) -> Solution:
        """Solve the Riccati equation. Collective.

        Args:
            method: "exact" has no error in time; "lie" and "strang" are splittings.
            steps: The number of equal steps of a splitting.
            rtol: The error allowed over the horizon, relative to the largest ‖P(s)‖ on L².
            shift: λ, for the splitting of the equation with A − λM.
            engine: "subspace", "stepwise", or "auto" for the first where it applies.
            petsc_options: Options for the KSP that solves with σM − Aᵀ.
            petsc_options_prefix: The prefix of that KSP in PETSc's options. Default "riccati_".
            progress: True for a bar on a terminal, or a function of the fraction done.
            poles: The poles σ, with positive real parts, instead of the automatic choice. A complex
                one brings its conjugate with it.
            max_basis: The largest number of basis vectors.

        Raises:
            ConvergenceError: The tolerance cannot be met, or no stabilising feedback exists.
        """
        plant, cost, comm = self._system._plant, self._cost, private(self._system.comm)
        with together(comm):
            scheme = _scheme(cost.horizon, method, steps, shift)
            engine = _choose_engine(plant, cost, method, checks.choice(engine, "engine", _ENGINES))
            report = Progress(comm, progress, "Riccati", together)
            options = SolverOptions.checked(petsc_options, petsc_options_prefix)
            limit = checks.count(max_basis, "max_basis")
            settings = Settings(_tolerance(rtol), options, _poles(poles), limit, report)
        shared = {"horizon": cost.horizon, "steps": scheme.steps, "rtol": settings.rtol}
        for name, value in shared.items():
            require_same(comm, np.log([min(value, 1e300)]), name)
        with long_run(comm), report:
            task = Task.of(plant, cost, scheme, settings)
            evolution = march.solve(task) if engine == "stepwise" else driver.solve(task)
            if evolution.error.gain > settings.rtol:
                warnings.warn(diagnosis.inexact_gain(task, evolution.error.gain), stacklevel=2)
        return Solution(Result(task, evolution, evolution.error.reported(settings.rtol)))


def _choose_engine(plant: Plant, cost: Cost, method: str, engine: str) -> str:
    """Return the engine for a problem, or say what to use if the combination cannot work."""
    if method == "exact" and (varying := plant.varying() + cost.varying()):
        raise ValueError(
            f'method="exact" needs constant data, but {" and ".join(varying)} depends on time. '
            'Use method="strang" or "lie" with steps instead.'
        )
    moving_range = plant.A.varies or plant.C.varies
    if engine == "subspace" and moving_range:
        raise ValueError('engine="subspace" needs constant A and C. Use engine="stepwise" instead.')
    if engine == "stepwise" and method == "exact":
        raise ValueError('engine="stepwise" takes steps. Use method="strang" or "lie" with it.')
    if engine == "stepwise" and plant.algebra is not None:
        raise ValueError(
            'engine="stepwise" needs a symmetric positive definite mass. Use engine="subspace".'
        )
    if engine == "stepwise" and cost.whole_state:
        raise ValueError(
            'engine="stepwise" needs a P of low rank. Use engine="subspace" with state_weight '
            "or terminal_weight."
        )
    return "stepwise" if moving_range or engine == "stepwise" else "subspace"


def _scheme(horizon: float, method: str, steps: int | None, shift: float) -> Scheme:
    shift = checks.number(shift, "shift")
    if checks.choice(method, "method", _METHODS) == "exact":
        if steps is not None or shift:
            name = "shift" if steps is None else "steps"
            raise ValueError(f'{name} belongs to method="lie" or "strang"; "exact" takes no steps.')
        return Scheme(horizon)
    if math.isinf(horizon):
        raise ValueError('An infinite horizon cannot be cut into steps. Use method="exact".')
    if steps is None:
        raise ValueError(f'method="{method}" needs steps, the number of time steps.')
    scheme = Scheme(horizon, method, checks.count(steps, "steps"), shift)
    if not abs(shift) * scheme.tau < 100:
        raise ValueError(f"shift = {shift} is too large for a step of {scheme.tau:g}.")
    return scheme


def _tolerance(rtol: float) -> float:
    if (rtol := checks.positive(rtol, "rtol")) >= 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol}.")
    if rtol < 1e-14:
        raise ConvergenceError(
            f"rtol = {rtol:.1e} is beyond double precision, which reaches 1e-14 at best. "
            "Try a larger rtol."
        )
    return float(rtol)


def _poles(poles: Sequence[complex] | None) -> tuple[complex, ...] | None:
    if poles is None:
        return None
    parts = (np.real(poles), np.imag(poles)) if np.iscomplexobj(poles) else (poles, 0.0)
    real, imag = np.broadcast_arrays(*(checks.array(part, "poles").ravel() for part in parts))
    if not np.size(parts[0]):
        raise ValueError("poles must hold at least one positive number.")
    given = [
        complex(checks.positive(x, "The real part of a pole"), y)
        if y
        else checks.positive(x, "A pole")
        for x, y in zip(real, imag, strict=True)
    ]
    return tuple(p for p in given if p.imag >= 0 or p.conjugate() not in given)
