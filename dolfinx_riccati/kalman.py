"""The problem of estimating a plant's state from its sensors."""

import math
from collections.abc import Sequence
from typing import Literal

from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem import signals
from dolfinx_riccati.fem.kinds import Bilinear, Functionals, PetscOptions, Signal, State, Varying
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.loop.compensators import KalmanFilter
from dolfinx_riccati.model.duality import FilterArguments, filter_problem
from dolfinx_riccati.solving.filters import solve_filter
from dolfinx_riccati.solving.request import Guess, Request
from dolfinx_riccati.subspace.interface import MAX_BASIS
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.support.progress import Observer
from dolfinx_riccati.system import System


class KalmanProblem:
    """Estimate x from y, where M x' = A x + B u + f + F w + B_d d and y = C x + D u + v.

    The noises w and v, and the rate d' of the drifts, are white. Collective. Functions take the
    plant's time t.

    Args:
        system: The plant.
        horizon: T. With `math.inf` the filter is stationary.
        disturbances: F, as linear forms and points or as an (n, q) matrix. Default: the inputs.
            `[]` means none.
        disturbance_intensity: That of w: a scalar, a diagonal or a semidefinite matrix, which may
            depend on time like the weights of `RiccatiProblem`.
        sensors: C, as linear forms and points or as a (p, n) matrix. Default: the outputs, with
            the system's feedthrough D.
        sensor_intensity: That of v, likewise. It must be positive definite, unless disturbances
            make up for it by reaching the readings at once, as they reach an accelerometer.
        state_noise: The intensity of a further load of full rank, as a bilinear form or a sparse
            matrix. The mass gives white noise everywhere.
        initial: States whose outer products add up to the covariance at t = 0. Default: zero.
        drifts: B_d: loads of unknown, slowly changing size d, given like `disturbances`, or
            "inputs". They give a compensator integral action. A finite horizon begins with d = 0.
        drift_intensity: That of d', which is positive definite. A larger one corrects faster.
        cross_intensity: That between w and v, of shape (disturbances, sensors). Default: zero.

    Raises:
        ValueError: There are more drifts than the sensors can tell apart.
    """

    def __init__(
        self,
        system: System,
        horizon: float = math.inf,
        disturbances: Varying[Functionals] | None = None,
        disturbance_intensity: Signal = 1.0,
        sensors: Varying[Functionals] | None = None,
        sensor_intensity: Signal = 1.0,
        state_noise: Varying[Bilinear] | None = None,
        initial: State | Sequence[State] | None = None,
        *,
        drifts: Functionals | Literal["inputs"] | None = None,
        drift_intensity: Signal = 1.0,
        cross_intensity: Signal | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {type(system).__name__}.")
        self._system, plant = system, inner(system).plant
        clock = plant.space.clock
        V = signals.plain(disturbance_intensity, clock, "disturbance_intensity")
        N = signals.plain(sensor_intensity, clock, "sensor_intensity")
        of_drifts = signals.plain(drift_intensity, clock, "drift_intensity")
        S = signals.plain(cross_intensity, clock, "cross_intensity")
        rest = state_noise, initial, drifts, of_drifts, S
        with one_thread():
            given = FilterArguments(horizon, disturbances, V, sensors, N, *rest)
            self._problem = filter_problem(plant, given)

    def __repr__(self) -> str:
        sensors = self._problem.sensing.disturbed.outputs
        return (
            f"<KalmanProblem with horizon {self.horizon:g} and {sensors} sensors on {self.system}>"
        )

    @property
    def system(self) -> System:
        """The plant."""
        return self._system

    @property
    def horizon(self) -> float:
        """The length T of the horizon."""
        return self._problem.cost.horizon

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
        start: Estimator | None = None,
    ) -> Estimator:
        """Solve the filter equation, with the arguments of `RiccatiProblem.solve`. Collective.

        `rtol` refers to the largest covariance, and to the largest gain of each sensor. Drifts
        count in units in which the variance of each is about that of x.

        Raises:
            ConvergenceError: The tolerance cannot be met, or no stable filter exists.
        """
        if not isinstance(start, Estimator | Guess | None):
            raise TypeError(f"start must be an Estimator, not {type(start).__name__}.")
        how = petsc_options, petsc_options_prefix, progress, poles, max_basis
        earlier = inner(start).result if isinstance(start, Estimator) else start
        request = Request(method, steps, rtol, shift, engine, *how, earlier)
        with one_thread():
            result, sensing = solve_filter(self._problem, request)
        if clock := result.space.clock:
            clock.warn_if_unused()
        return Estimator(KalmanFilter(result, sensing))
