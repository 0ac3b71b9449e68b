"""Structures, flows and hard plants, each against a cost that the same run measures."""

from collections.abc import Iterator

from benchmarks.targets.bench import Bench
from benchmarks.targets.rows import Row, difference, missing, speedup, time_ratio

_HARD_PLANTS = (
    "transport",
    "vortex",
    "amplifying flow",
    "cheap control",
    "waves",
    "waves with a local damper",
)


def beam(bench: Bench) -> Iterator[Row]:
    """A steel beam in 3D, against one Cholesky factorisation of its stiffness."""
    repeats = bench.args.repeats
    for N in 7, 9:
        run = bench("solves.solve", kind="beam", N=N, repeats=repeats, check=False)
        floor = bench("structures.beam_floor", N=N, repeats=3)
        case = f"steel beam, {run['dofs']:,} states"
        yield time_ratio(f"{case}: time over F", 8, run, floor, toward=4)
    ratio = run["megabytes"] / floor["megabytes"]
    measured = f"{ratio:.2f} ({run['megabytes']:.0f} MB / {floor['megabytes']:.0f} MB)"
    yield Row("the same: peak memory over that of F", "at most 2", measured, ratio <= 2)
    yield speedup(
        case, 1.8, run, bench("solves.solve", 2, kind="beam", N=N, repeats=repeats, check=False)
    )


def design(bench: Bench) -> Iterator[Row]:
    """Control and filter on one flow, which share their factorisations."""
    case = "cylinder.mat: time of control, filter and `lqg` over one sparse LU"
    if path := bench.data_file("cylinder.mat"):
        run = bench("structures.design", path=path, repeats=bench.args.repeats)
        yield time_ratio(case, 60, run, run["lu"])
        yield time_ratio("the same, with `reduce` and its margins", 100, run["whole"], run["lu"])
    else:
        yield missing(case, "set --rail-data to the folder with that file")


def hard(bench: Bench) -> Iterator[Row]:
    """Plants that need a large basis, or have stiff or moving data."""
    for name in _HARD_PLANTS:
        run = bench("structures.hard_plant", name=name)
        measured = f"{run['seconds']:.1f} s, a basis of {run['basis']}"
        yield Row(f"{name}, {run['dofs']:,} unknowns", "under 10 s", measured, run["seconds"] < 10)
    run = bench("structures.laser")
    yield time_ratio("moving laser spot: time over a dense sweep", 0.2, run, run["dense"])
    yield difference("the same: difference of the costs", run["difference"], 1e-3)
    run = bench("structures.cantilever", elements=300, repeats=3)
    yield time_ratio("cantilever, cost on its energy: time over 60 modes", 10, run, run["modal"])
    yield difference("the same: difference of the costs", run["difference"], 1e-5)
