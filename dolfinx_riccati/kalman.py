"""The problem of estimating a plant's state from its sensors."""

import math
from collections.abc import Sequence

from dolfinx_riccati.estimator import Estimator
from dolfinx_riccati.fem import signals
from dolfinx_riccati.fem.kinds import Bilinear, Functionals, PetscOptions, Signal, State, Varying
from dolfinx_riccati.linalg.parallel import one_thread
from dolfinx_riccati.loop.compensators import KalmanFilter
from dolfinx_riccati.model.sensing import FilterArguments, dual_problem
from dolfinx_riccati.solving.request import Request, solve
from dolfinx_riccati.subspace.interface import MAX_BASIS
from dolfinx_riccati.support.handles import inner
from dolfinx_riccati.support.progress import Observer
from dolfinx_riccati.system import System


class KalmanProblem:
    """Estimate x from y, where M x' = A x + B u + f + F w and y = C x + D u + v.

    The noises w and v are white and independent. Collective. Functions take the plant's time t.

    Args:
        system: The plant.
        horizon: T. With `math.inf` the filter is stationary.
        disturbances: F, as linear forms and points or as an (n, q) matrix. Default: the inputs.
            `[]` means none.
        disturbance_intensity: That of w: a scalar, a diagonal or a semidefinite matrix, which may
            depend on time like the weights of `RiccatiProblem`.
        sensors: C, as linear forms and points or as a (p, n) matrix. Default: the outputs, with
            the system's feedthrough D.
        sensor_intensity: That of v, likewise but positive definite.
        state_noise: The intensity of a further load of full rank, as a bilinear form or a sparse
            matrix. The mass gives white noise everywhere.
        initial: States whose outer products add up to the covariance at t = 0. Default: zero.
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
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a System, not {type(system).__name__}.")
        self._system, plant = system, inner(system).plant
        clock = plant.space.clock
        V = signals.plain(disturbance_intensity, clock, "disturbance_intensity")
        N = signals.plain(sensor_intensity, clock, "sensor_intensity")
        given = FilterArguments(horizon, disturbances, V, sensors, N, state_noise, initial)
        with one_thread():
            self._sensing, self._dual = dual_problem(plant, given)

    def __repr__(self) -> str:
        sensors = self._dual.plant.inputs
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
        return self._dual.cost.horizon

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

        `rtol` refers to the largest covariance, and to the largest gain of each sensor.

        Raises:
            ConvergenceError: The tolerance cannot be met, or no stable filter exists.
        """
        if not isinstance(start, Estimator | None):
            raise TypeError(f"start must be an Estimator, not {type(start).__name__}.")
        how = petsc_options, petsc_options_prefix, progress, poles, max_basis
        earlier = inner(start).result if start else None
        result = solve(self._dual, Request(method, steps, rtol, shift, engine, *how, earlier))
        if clock := result.space.clock:
            clock.warn_if_unused()
        return Estimator(KalmanFilter(result, self._sensing))
