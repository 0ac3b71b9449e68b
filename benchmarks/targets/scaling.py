"""Time and memory against the size of the problem and the number of ranks."""

import math
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.targets.bench import Bench, Data
from benchmarks.targets.rows import Row, missing, speedup, time_ratio

LARGE_MESHES = 448, 1024


def _lie(steps: int) -> Data:
    return {"method": "lie", "steps": steps}


def steps(bench: Bench) -> Iterator[Row]:
    """Time and memory against the number of steps."""
    runs = {"heat, nx 128": [bench.heat(128, options=_lie(n)) for n in (8192, 64)]}
    yield time_ratio("heat, nx 128: time of 8192 Lie steps over 64", 3, *runs["heat, nx 128"])
    if path := bench.rail_file(1357):
        runs["rail 1357"] = [bench.rail(path, options=_lie(n)) for n in (8192, 64)]
    else:
        yield missing("rail 1357: memory", "set --rail-data to the folder with rail_1357.mat")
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
    yield time_ratio(
        "heat, nx 128: time of 50 outputs over 5",
        15,
        *(bench.heat(128, outputs=p) for p in (50, 5)),
    )
    yield time_ratio(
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


def plane(bench: Bench) -> Iterator[Row]:
    """Large meshes in two dimensions."""
    for nx in LARGE_MESHES:
        floor = bench("solves.floor", nx=nx, repeats=bench.args.repeats)
        yield time_ratio(f"heat, nx {nx}: time over F", 2, bench.heat(nx), floor, toward=1.5)
    small, large, shared = bench.heat(324), bench.heat(1024), bench.heat(1024, 2)
    yield Row(
        "heat, nx 1024: peak memory",
        "at most 4 GB",
        f"{large['megabytes'] / 1e3:.1f} GB",
        large["megabytes"] <= 4e3,
    )
    yield time_ratio("heat: time of nx 1024 over nx 324", 15, large, small)
    yield speedup("heat, nx 1024", 1.4, large, shared)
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
    yield speedup("heat, 64³ cells", 1.8, one, two)


def model(bench: Bench) -> Iterator[Row]:
    """An estimate for a large run, from the counts and costs on two ranks."""
    two = bench.heat(64, 2, dim=3)
    # The number of solves grows with the logarithm of the spectrum's width, about 30 / h².
    more = math.log(30 * 1e8 ** (2 / 3)) / math.log(30 * 64**2)
    compute = two["seconds"] * more * 1e5 / (two["dofs"] / 2)
    reductions, latency = two["reductions"] * more, bench("solves.latency", 2)["seconds"]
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


def cylinder(bench: Bench) -> Iterator[Row]:
    """A large flow with blowing and suction, which is solved once."""
    run = bench("solves.large_flow", edges=164)
    yield Row(
        f"cylinder, {run['dofs']:,} unknowns, infinite horizon",
        "under 300 s and 3 GB",
        f"{run['seconds']:.0f} s, {run['megabytes'] / 1e3:.1f} GB, a basis of {run['basis']}",
        run["seconds"] < 300 and run["megabytes"] < 3e3,
    )


def tenfold(bench: Bench) -> Iterator[Row]:
    """A flow, a structure and a varying plant, each solved once at a size and at ten times that."""
    cases = {
        "cylinder": ("edges", (26, 82), {}),
        "membrane": ("nx", (64, 201), {}),
        "turning_wind": ("nx", (64, 202), {"rtol": 1e-6}),
    }
    for kind, (name, sizes, options) in cases.items():
        small, large = (
            bench("solves.solve", kind=kind, repeats=1, options=options, check=False, **{name: n})
            for n in sizes
        )
        case = f"{kind.replace('_', ' ')}, {large['dofs']:,} unknowns over {small['dofs']:,}"
        for what, key, unit in ("time", "seconds", "s"), ("peak memory", "megabytes", "MB"):
            figures = f"{large[key]:.1f} {unit} / {small[key]:.1f} {unit}"
            ratio, has_target = large[key] / small[key], (kind, what) == ("membrane", "time")
            measured, met = f"{ratio:.1f} ({figures})", ratio <= 13 if has_target else None
            yield Row(f"{case}: {what}", "at most 13" * has_target, measured, met)
