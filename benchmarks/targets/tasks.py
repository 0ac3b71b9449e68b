"""Everyday tasks, each against the plain solve that it builds on."""

from collections.abc import Iterator

from benchmarks.targets.bench import Bench
from benchmarks.targets.rows import Row, difference, time_ratio


def simulation(bench: Bench) -> Iterator[Row]:
    """A closed-loop run."""
    run = bench("tasks.simulation", nx=128, steps=200, repeats=bench.args.repeats)
    yield time_ratio(
        "heat, nx 128: time of `simulate`, 200 steps, over `solve()`", 5, run, run["solve"]
    )
    yield Row(
        "the same: difference of its cost from the least", "", f"{run['difference']:.0e}", None
    )


def actuators(bench: Bench) -> Iterator[Row]:
    """Sensors beside many actuators and a cost on the whole state."""
    runs = (
        bench("solves.solve", kind="actuators", sensors=p, repeats=bench.args.repeats, check=False)
        for p in (2, 0)
    )
    yield time_ratio("30 actuators and `u * v * dx`: time of 2 sensors over none", 2, *runs)


def tracking(bench: Bench) -> Iterator[Row]:
    """A reference with a kink at each of its samples."""
    table, sine = (
        bench("tasks.tracking", samples=n, repeats=bench.args.repeats) for n in (360, None)
    )
    yield time_ratio("tracking: time of 360 interpolated samples over a sine", 4, table, sine)
    # The table is off by up to (6 / 360)² / 8 = 3.5e-5, and the cost is quadratic in it.
    yield difference(
        "the same: difference of the costs", abs(table["cost"] / sine["cost"] - 1), 1e-4
    )


def sweep(bench: Bench) -> Iterator[Row]:
    """A series of control weights, each solve started from the one before."""
    run = bench.accurate(bench("tasks.sweep", nx=256, count=10, repeats=bench.args.repeats))
    yield time_ratio("heat, nx 256: time of 10 control weights over one", 3, run, run["solve"])


def refinement(bench: Bench) -> Iterator[Row]:
    """A whole study, against building and solving on its last mesh."""
    for degree, tolerance in (1, 2e-4), (2, 2e-5):
        run = bench("tasks.refinement", degree=degree, tolerance=tolerance)
        case = f"L-shape, degree {degree}, {run['dofs']} unknowns: `refine` over its last mesh"
        yield time_ratio(case, 3, run, run["last"])
