"""The targets. Each group takes its measurements and yields rows of the report."""

import json
import math
import os
import shlex
import shutil
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

Data = dict[str, Any]

# Every solve runs at rtol = 1e-8 and promises ten times that.
PROMISE = 1e-7
NO_MMESS = "install Octave and set --mmess to your copy of M-M.E.S.S."


class Row(NamedTuple):
    """A line of the report. `met` is None where nothing was measured or nothing is demanded."""

    case: str
    target: str
    measured: str
    met: bool | None


class Bench:
    """Starts each measurement as an MPI job on one thread for each rank, and only once."""

    def __init__(self, args: Namespace) -> None:
        self.args = args
        self.records: dict[str, Data] = {}

    def __call__(self, name: str, ranks: int = 1, **arguments: Any) -> Data:
        """Return the result of a function of `benchmarks.measure`."""
        job = [sys.executable, "-m", "benchmarks.measure", name, json.dumps(arguments)]
        key = f"{name} on {ranks}: {job[-1]}"
        if key not in self.records:
            print(key, file=sys.stderr, flush=True)
            launcher = [*shlex.split(os.environ.get("MPIRUN", "mpirun")), "-n", str(ranks)]
            threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            out = subprocess.check_output(launcher + job, env=os.environ | threads, text=True)
            self.records[key] = json.loads(out.splitlines()[-1])
        return self.records[key]

    def heat(self, nx: int, ranks: int = 1, **more: Any) -> Data:
        """Measure a heat problem, and stop the run if its solution is wrong."""
        return self._accurate(
            self("solve", ranks, kind="heat", nx=nx, repeats=self.args.repeats, **more)
        )

    def rail(self, path: str, **more: Any) -> Data:
        """Measure a rail problem, likewise."""
        return self._accurate(
            self("solve", kind="rail", path=path, repeats=self.args.repeats, **more)
        )

    def rail_file(self, n: int) -> str | None:
        """Return the path of a rail model, if the user has it."""
        return self.data_file(f"rail_{n}.mat")

    def data_file(self, name: str) -> str | None:
        """Return the path of a file in the folder of models, if the user has it."""
        path = self.args.rail_data / name
        return str(path) if path.exists() else None

    def mmess_folder(self) -> str | None:
        """Return the path of M-M.E.S.S., if the user has it and Octave."""
        folder = self.args.mmess
        usable = folder and (folder / "mess_path.m").exists() and shutil.which("octave")
        return str(folder.resolve()) if usable else None

    def _accurate(self, data: Data) -> Data:
        if not data.get("error", 0.0) <= PROMISE:
            raise SystemExit(f"A benchmark solve is wrong by {data['error']:.1e}.")
        return data


def _lie(steps: int) -> Data:
    return {"method": "lie", "steps": steps}


def _ratio(case: str, limit: float, first: Data, second: Data) -> Row:
    ratio = first["seconds"] / second["seconds"]
    measured = f"{ratio:.2f} ({first['seconds']:.2f} s / {second['seconds']:.2f} s)"
    return Row(case, f"at most {limit:g}", measured, ratio <= limit)


def _faster(case: str, wanted: int, run: Data, peer: str = "M-M.E.S.S.") -> Row:
    ratio = run["peer_seconds"] / run["seconds"]
    shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.1f}"
    measured = f"{shown} ({run['peer_seconds']:.0f} s / {run['seconds']:.2f} s)"
    return Row(f"{case}: times faster than {peer}", f"at least {wanted}", measured, ratio >= wanted)


def _missing(case: str, what: str) -> Row:
    return Row(case, "", f"not run: {what}", None)


def steps(bench: Bench) -> Iterator[Row]:
    """Time and memory against the number of steps."""
    runs = {"heat, nx 128": [bench.heat(128, options=_lie(n)) for n in (8192, 64)]}
    yield _ratio("heat, nx 128: time of 8192 Lie steps over 64", 3, *runs["heat, nx 128"])
    if path := bench.rail_file(1357):
        runs["rail 1357"] = [bench.rail(path, options=_lie(n)) for n in (8192, 64)]
    else:
        yield _missing("rail 1357: memory", "set --rail-data to the folder with rail_1357.mat")
    for name, pair in runs.items():
        peak = [run["megabytes"] for run in pair]
        added = [run["megabytes"] - run["setup_megabytes"] for run in pair]
        measured = f"{peak[0] / peak[1]:.2f}; the solve adds {added[0]:.0f} MB / {added[1]:.0f} MB"
        yield Row(
            f"{name}: peak memory of 8192 steps over 64",
            "at most 1.5",
            measured,
            peak[0] <= 1.5 * peak[1],
        )


def costs(bench: Bench) -> Iterator[Row]:
    """Many outputs, and a cost on the whole state."""
    yield _ratio(
        "heat, nx 128: time of 50 outputs over 5",
        15,
        *(bench.heat(128, outputs=p) for p in (50, 5)),
    )
    yield _ratio(
        "heat, nx 256: time of `u * v * dx` over plain",
        3,
        bench.heat(256, whole_state=True),
        bench.heat(256),
    )


def study(bench: Bench) -> Iterator[Row]:
    """The whole convergence study."""
    start, command = (
        time.perf_counter(),
        [sys.executable, "-m", "dolfinx_riccati", "convergence"],
    )
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - start
    yield Row("the convergence study, one run", "under 60 s", f"{seconds:.0f} s", seconds < 60)


def _speedup(case: str, wanted: float, one: Data, two: Data) -> Row:
    speedup = one["seconds"] / two["seconds"]
    measured = f"{speedup:.2f} ({one['seconds']:.1f} s / {two['seconds']:.1f} s)"
    return Row(f"{case}: speed-up on 2 ranks", f"at least {wanted}", measured, speedup >= wanted)


def plane(bench: Bench) -> Iterator[Row]:
    """Large meshes in two dimensions."""
    for nx in 512, 1024:
        floor = bench("floor", nx=nx, repeats=bench.args.repeats)
        yield _ratio(f"heat, nx {nx}: time over F", 4, bench.heat(nx), floor)
    small, large, shared = bench.heat(324), bench.heat(1024), bench.heat(1024, 2)
    yield Row(
        "heat, nx 1024: peak memory",
        "at most 4 GB",
        f"{large['megabytes'] / 1e3:.1f} GB",
        large["megabytes"] <= 4e3,
    )
    yield _ratio("heat: time of nx 1024 over nx 324", 15, large, small)
    yield _speedup("heat, nx 1024", 1.4, large, shared)
    each = [1e6 * run["setup_seconds"] / run["dofs"] for run in (small, large)]
    measured = f"{each[0]:.1f} µs at nx 324, {each[1]:.1f} µs at nx 1024"
    yield Row(
        "set-up: time for each unknown", "constant, within 1.5", measured, each[1] <= 1.5 * each[0]
    )
    base = bench.heat(16)["setup_megabytes"]
    each = [
        (run["setup_megabytes"] - base) * ranks / run["dofs"] * 1e3
        for run, ranks in ((small, 1), (large, 1), (shared, 2))
    ]
    measured = f"{each[0]:.2f} kB at nx 324; {each[1]:.2f} at nx 1024; {each[2]:.2f} on 2 ranks"
    yield Row(
        "set-up: memory for each own unknown, with the mesh",
        "constant, within 1.5",
        measured,
        max(each) <= 1.5 * each[0],
    )


def cube(bench: Bench) -> Iterator[Row]:
    """Three dimensions."""
    one, two = bench.heat(64, dim=3), bench.heat(64, 2, dim=3)
    solver = "multigrid" if one["multigrid"] else "direct"
    measured = f"{one['seconds']:.1f} s, {one['megabytes'] / 1e3:.1f} GB, {solver}"
    met = one["seconds"] < 60 and one["megabytes"] < 3e3 and one["multigrid"]
    yield Row("heat, 64³ cells", "under 60 s and 3 GB, iterative", measured, met)
    yield _speedup("heat, 64³ cells", 1.6, one, two)


def model(bench: Bench) -> Iterator[Row]:
    """An estimate for a large run, from the counts and costs on two ranks."""
    two = bench.heat(64, 2, dim=3)
    # The number of solves grows with the logarithm of the spectrum's width, about 30 / h².
    more = math.log(30 * 1e8 ** (2 / 3)) / math.log(30 * 64**2)
    compute = two["seconds"] * more * 1e5 / (two["dofs"] / 2)
    reductions, latency = two["reductions"] * more, bench("latency", 2)["seconds"]
    measured = (
        f"{compute:.0f} s of work and {reductions:.0f} reductions: "
        f"{reductions * 10 * latency:.2f} s "
        f"at 10 times the {1e6 * latency:.1f} µs of two ranks, {reductions * 1e-3:.1f} s at 1 ms"
    )
    yield Row("model, not a run: 1e8 unknowns on 1,000 ranks", "", measured, None)


def counts(bench: Bench) -> Iterator[Row]:
    """Block solves and global reductions against steps and ranks."""
    series = {
        "64, 1024, 65536 steps on 2 ranks": [(2, n) for n in (64, 1024, 65536)],
        "2, 3, 4 ranks with 64 steps": [(ranks, 64) for ranks in (2, 3, 4)],
    }
    for name, cases in series.items():
        runs = [bench.heat(64, ranks, options=_lie(n), check=False) for ranks, n in cases]
        for what in "solves", "reductions":
            found = [run[what] for run in runs]
            measured = ", ".join(f"{count:.0f}" for count in found)
            yield Row(
                f"heat, nx 64: {what} for {name}",
                "constant, within 1.2",
                measured,
                max(found) <= 1.2 * found[0],
            )


def mmess(bench: Bench) -> Iterator[Row]:
    """Against the splitting solver of M-M.E.S.S., which runs once."""
    folder, path, repeats = bench.mmess_folder(), bench.rail_file(1357), 2 * bench.args.repeats + 1
    if not folder:
        yield _missing("M-M.E.S.S.", NO_MMESS)
        return
    run = bench("heat_against_mmess", mmess=folder, repeats=repeats)
    yield _faster("heat, nx 64, 256 Lie steps", 400, run)
    yield Row("the same: difference of the eigenvalues", "", f"{run['difference']:.0e}", None)
    if not path:
        yield _missing("rail 1357 against M-M.E.S.S.", "set --rail-data")
        return
    run = bench("rail_against_mmess", mmess=folder, path=path, repeats=repeats)
    yield _faster("rail 1357, 90 gains", 250, run)
    measured = f"{run['error']:.0e} against {run['peer_error']:.0e}"
    yield Row("the same: error of the gains", "smaller", measured, run["error"] < run["peer_error"])


def radi(bench: Bench) -> Iterator[Row]:
    """Against the RADI iteration of pyMOR."""
    if not (path := bench.rail_file(5177)):
        yield _missing("rail 5177 against RADI", "set --rail-data")
        return
    for ours, theirs in bench("rail_against_radi", path=path, repeats=bench.args.repeats).values():
        measured = " against ".join(
            f"{r['seconds']:.2f} s, {r['residual']:.0e}, {r['rank']}" for r in (ours, theirs)
        )
        met = all(ours[key] <= theirs[key] for key in ("seconds", "residual", "rank"))
        case = f"rail 5177, infinite horizon, rtol {ours['rtol']:.0e}: time, residual, rank"
        yield Row(case, "all below pyMOR's RADI", measured, met)


def flow(bench: Bench) -> Iterator[Row]:
    """An unstable flow, against the RADI iteration of M-M.E.S.S., which runs once."""
    case, folder = "cylinder.mat, infinite horizon", bench.mmess_folder()
    path = bench.data_file("cylinder.mat")
    if not (folder and path):
        yield _missing(case, NO_MMESS if path else "set --rail-data to the folder with that file")
        return
    run = bench("flow_against_mmess", mmess=folder, path=path, repeats=bench.args.repeats)
    yield _faster(case, 10, run)
    yield Row(
        "the same: difference of the eigenvalues",
        f"at most {PROMISE:.0e}",
        f"{run['difference']:.0e}",
        run["difference"] <= PROMISE,
    )


def membrane(bench: Bench) -> Iterator[Row]:
    """A lightly damped structure, against the fastest of several runs of pyMOR's RADI."""
    case = "membrane, nx 64, infinite horizon"
    run = bench._accurate(bench("membrane_against_radi", nx=64, repeats=bench.args.repeats))
    peer = min(run["peers"], key=lambda peer: peer["seconds"])
    measured = f"{run['basis']}; RADI has {peer['rank']} columns"
    yield Row(f"{case}: basis", "under 330", measured, run["basis"] < 330)
    yield _faster("the same", 5, run | {"peer_seconds": peer["seconds"]}, "pyMOR's RADI")
    yield Row("the same: error of P", "", f"{run['error']:.0e} against {peer['error']:.0e}", None)


def cylinder(bench: Bench) -> Iterator[Row]:
    """A large flow with blowing and suction, which is solved once."""
    run = bench("large_flow", edges=164)
    yield Row(
        f"cylinder, {run['dofs']:,} unknowns, infinite horizon",
        "under 300 s and 6 GB",
        f"{run['seconds']:.0f} s, {run['megabytes'] / 1e3:.1f} GB, a basis of {run['basis']}",
        run["seconds"] < 300 and run["megabytes"] < 6e3,
    )


GROUPS = {
    group.__name__: group
    for group in (
        steps,
        costs,
        study,
        plane,
        cube,
        model,
        counts,
        mmess,
        radi,
        flow,
        membrane,
        cylinder,
    )
}
