"""Worst cases."""

from collections.abc import Iterator

from benchmarks.targets.bench import NO_MMESS, Bench
from benchmarks.targets.rows import Row, difference, faster, missing, time_ratio


def least(bench: Bench) -> Iterator[Row]:
    """The search for the least γ, against the plain solve of the same plant."""
    files = {
        name: bench.data_file(name) for name in ("rail_1357.mat", "rail_5177.mat", "cylinder.mat")
    }
    for name, plant in {"heat, nx 256": 256, **files}.items():
        if plant is None:
            yield missing(f"{name}: `least_gamma`", "set --rail-data")
            continue
        run = bench("robust.least", plant=plant, repeats=bench.args.repeats)
        yield time_ratio(f"{name}: `least_gamma` over a plain solve", 3, run, run["plain"])


def lrri(bench: Bench) -> Iterator[Row]:
    """A solve at a given γ, against the Riccati iteration of M-M.E.S.S., which runs once."""
    folder, path = bench.mmess_folder(), bench.rail_file(1357)
    if not (folder and path):
        yield missing("rail 1357 against mess_lrri", NO_MMESS if path else "set --rail-data")
        return
    for factor in 1.1, 2.0:
        how = {"factor": factor, "repeats": bench.args.repeats}
        run = bench("robust.against_mmess", mmess=folder, path=path, **how)
        yield faster(f"rail 1357 at {factor:g} times the least γ", 10, run, "mess_lrri")
        yield difference("the same: difference of the eigenvalues", run["difference"], 1e-6)
