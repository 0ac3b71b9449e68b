"""What the subcommands do. Each returns a summary as data and as text."""

import functools
import math
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.io
from dolfinx import fem

from dolfinx_riccati import compensator, examples
from dolfinx_riccati.examples import figures
from dolfinx_riccati.examples.report import eigenvalue_history
from dolfinx_riccati.io.roles import ALL_ROLES
from dolfinx_riccati.kalman import KalmanProblem
from dolfinx_riccati.linalg.parallel import on_root, private
from dolfinx_riccati.plotting import plot
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.reading import read_problem
from dolfinx_riccati.reduced import ReducedController
from dolfinx_riccati.solution import Solution
from dolfinx_riccati.spectrum import spectrum
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.system import System

Summary = tuple[dict[str, Any], str]

# MATLAB reads variables of up to 2 GB from a version 5 file.
_MAX_GAIN_ENTRIES = 2**28 - 64


def heat(args: Namespace) -> Summary:
    """Solve the periodic heat problem."""
    problem = examples.periodic_heat(args.nx, horizon=args.horizon)
    solution, summary = _solve(problem, args, f"Periodic heat problem, nx {args.nx}")
    if args.output is not None:
        x0 = fem.Function(problem.system.function_space)
        x0.interpolate(lambda x: 1 + np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
        examples.plot_heat(problem, solution, x0, args.output / "heat.png")
    return summary


def solve(args: Namespace) -> Summary:
    """Solve a problem from matrix files."""
    problem = _read(args, args.horizon)
    times = _gain_times(problem, args)
    solution, summary = _solve(problem, args, str(args.file))
    if args.output is not None:
        _write_gains(problem, solution, times, args.output)
    return summary


def lqg(args: Namespace) -> Summary:
    """Design a controller of few states from matrix files."""
    if args.sample_time is not None:
        checks.positive(args.sample_time, "--sample-time")
    checks.samples(args.delay, args.sample_time)
    problem, start = _read(args, math.inf), time.perf_counter()
    system, how = problem.system, {"rtol": args.rtol, "max_basis": args.max_basis, "progress": True}
    noises = {name: getattr(args, name) for name in ("disturbance_intensity", "sensor_intensity")}
    filtering = KalmanProblem(system, **noises)
    both = compensator.lqg(problem.solve(**how), filtering.solve(**how))
    small = both.reduce(
        args.order, args.reduction_rtol, sample_time=args.sample_time, delay=args.delay
    )
    seconds, value, margins = time.perf_counter() - start, small.rightmost_eigenvalue, small.margins
    assert margins is not None
    if args.output is not None:
        _write_controller(system, small, args)
    data = {
        "dofs": system.dofs,
        "ranks": system.comm.size,
        "order": small.order,
        "characteristic_values": small.characteristic_values.tolist(),
        "rightmost_eigenvalue": [_finite(value.real), _finite(value.imag)],
        "sample_time": small.dt,
        "delay": small.delay,
        "margins": {"gain": [*map(_finite, margins.gain)]}
        | {
            name: _finite(getattr(margins, name))
            for name in ("phase", "delay", "disk", "frequency")
        },
        "seconds": seconds,
    }
    lines = {
        "unknowns": _unknowns(system),
        "controller": f"order {small.order}, {system.outputs} readings to {system.inputs} inputs",
        "time": f"sampled every {small.dt:g}, with a delay of {small.delay}"
        if small.dt
        else "continuous",
        "values": "  ".join(f"{x:.3g}" for x in small.characteristic_values[: small.order + 1]),
        "closed loop": f"stable, with the rightmost eigenvalue {value:.6g}",
        "gain margin": "{:.4g} to {:.4g}".format(*margins.gain),
        "phase margin": f"{margins.phase:.4g} degrees",
        "delay margin": f"{margins.delay:.4g}",
        "disk margin": f"{margins.disk:.4g}, at the frequency {margins.frequency:.4g}",
        "design time": f"{seconds:.2f} s",
    }
    return data, _table(str(args.file), lines)


def _finite(value: float) -> float | str:
    """JSON has no infinity and no NaN."""
    return value if math.isfinite(value) else str(value)


def _write_controller(system: System, small: ReducedController, args: Namespace) -> None:
    for suffix in "npz", "mat":
        on_root(system.comm, functools.partial(small.save, args.output / f"controller.{suffix}"))
    spectra = {}
    for name, law in [("open loop", None)] + [("closed loop", small)] * (small.dt is None):
        try:
            spectra[name] = spectrum(system, law)
        except ConvergenceError:  # a figure is not worth the controller
            spectra[f"{name}, not established"] = np.zeros(0, complex)
    values, r = small.characteristic_values[: 3 * small.order + 5], small.order
    numbers = np.arange(1, len(values) + 1)
    shown = {"all": (numbers, values), f"the {r} that are kept": (numbers[:r], values[:r])}
    curves = {"Characteristic values | number": shown}
    loops = {"LQG": small.margins} if small.margins else {}
    plot(args.output / "lqg.png", spectra=spectra, curves=curves, margins=loops, comm=system.comm)


def _read(args: Namespace, horizon: float) -> RiccatiProblem:
    given = {role: getattr(args, role) for role in ALL_ROLES if getattr(args, role) is not None}
    return read_problem(
        args.file,
        horizon,
        control_weight=args.control_weight,
        output_weight=args.output_weight,
        names={role: None if name == "none" else name for role, name in given.items()},
    )


def _unknowns(system: System) -> str:
    return f"{system.dofs} on {system.comm.size} MPI rank{'s' * (system.comm.size > 1)}"


def _table(title: str, lines: dict[str, Any]) -> str:
    return "\n".join([title, *(f"  {name:16}{value}" for name, value in lines.items())])


def _solve(problem: RiccatiProblem, args: Namespace, title: str) -> tuple[Solution, Summary]:
    start = time.perf_counter()
    solution = problem.solve(
        args.method, args.steps, args.rtol, progress=True, max_basis=args.max_basis
    )
    seconds, P, system = time.perf_counter() - start, solution.at(problem.horizon), problem.system
    data = {
        "dofs": system.dofs,
        "ranks": system.comm.size,
        "horizon": _finite(problem.horizon),
        "method": args.method,
        "steps": args.steps,
        "rtol": args.rtol,
        "rank": P.rank,
        "eigenvalues": P.eigenvalues().tolist(),
        "error_estimate": solution.error_estimate,
        "seconds": seconds,
    }
    lines = {
        "unknowns": _unknowns(system),
        "horizon": f"{problem.horizon:g}",
        "method": args.method + (f", {args.steps} steps" if args.steps else ""),
        "rank of P(T)": P.rank,
        "eigenvalues": "  ".join(f"{x:.8g}" for x in P.eigenvalues()[:3]) + "  ..." * (P.rank > 3),
        "error estimate": f"{solution.error_estimate:.1e}",
        "solve time": f"{seconds:.2f} s",
    }
    return solution, (data, _table(title, lines))


def _gain_times(problem: RiccatiProblem, args: Namespace) -> Array:
    if args.samples is not None and (args.output is None or math.isinf(problem.horizon)):
        raise ValueError("--samples needs --output and a finite horizon.")
    if math.isinf(problem.horizon):
        return np.zeros(1)
    count = args.steps + 1 if args.steps and 0 < args.steps <= 1000 else 101
    count = count if args.samples is None else checks.count(args.samples, "--samples")
    if args.output and count * problem.system.inputs * problem.system.dofs > _MAX_GAIN_ENTRIES:
        raise ValueError(f"The gains at {count} times exceed 2 GB. Ask for fewer with --samples.")
    return np.linspace(0, problem.horizon, count)


def _write_gains(problem: RiccatiProblem, solution: Solution, times: Array, folder: Path) -> None:
    comm, controller, gains = problem.system.comm, solution.controller(), []
    for t in times:
        K = controller.gain(t)
        gains.append(K if comm.rank == 0 else None)
    history = eigenvalue_history(solution)

    def write() -> None:
        K = np.array(gains)
        scipy.io.savemat(folder / "gains.mat", {"t": times, "K": K})
        np.savez(folder / "gains.npz", t=times, K=K)
        figures.gains(folder / "gains.png", times, K, history)

    on_root(comm, write)


def convergence(args: Namespace) -> Summary:
    """Run the convergence study."""
    start = time.perf_counter()
    study = examples.convergence_study(args.max_nx, args.max_steps, args.method, progress=True)
    seconds, orders = time.perf_counter() - start, study.orders()
    if args.output is not None:
        on_root(private(MPI.COMM_WORLD), lambda: study.write(args.output))
    data = {
        "method": study.method,
        "errors": [{"nx": nx, "steps": n, "error": e} for (nx, n), e in study.errors.items()],
        "eigenvalue_errors": [
            {"nx": nx, "errors": e.tolist()} for nx, e in study.eigenvalue_errors.items()
        ],
        "orders": orders,
        "seconds": seconds,
    }
    meshes, counts = (sorted(set(column)) for column in zip(*study.errors, strict=True))
    lines = [f"Relative error of {study.method} against nx {meshes[-1]} with {counts[-1]} steps"]
    lines += [" steps" + "".join(f"{f'nx {nx}':>11}" for nx in meshes)]
    lines += [f"{n:6}" + "".join(f"{study.errors[nx, n]:11.3e}" for nx in meshes) for n in counts]
    titles = "in h, tau = h^2", "in tau, finest mesh", "in h, most steps", "in h, eigenvalues"
    lines += ["Observed orders"]
    for title, series in zip(titles, orders.values(), strict=True):
        lines += [f"  {title:21}" + " ".join(f"{order:5.2f}" for order in series.values())]
    return data, "\n".join([*lines, f"The study took {seconds:.1f} s."])
