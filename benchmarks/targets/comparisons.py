"""Constant plants against other solvers."""

from collections.abc import Iterator

from benchmarks.targets.bench import NO_MMESS, PROMISE, Bench
from benchmarks.targets.rows import Row, faster, missing


def mmess(bench: Bench) -> Iterator[Row]:
    """Against the splitting solver of M-M.E.S.S., which runs once."""
    folder, path, repeats = bench.mmess_folder(), bench.rail_file(1357), 2 * bench.args.repeats + 1
    if not folder:
        yield missing("M-M.E.S.S.", NO_MMESS)
        return
    run = bench("comparisons.heat_against_mmess", mmess=folder, repeats=repeats)
    yield faster("heat, nx 64, 256 Lie steps", 400, run)
    yield Row("the same: difference of the eigenvalues", "", f"{run['difference']:.0e}", None)
    if not path:
        yield missing("rail 1357 against M-M.E.S.S.", "set --rail-data")
        return
    run = bench("comparisons.rail_against_mmess", mmess=folder, path=path, repeats=repeats)
    yield faster("rail 1357, 90 gains", 250, run)
    measured = f"{run['error']:.0e} against {run['peer_error']:.0e}"
    yield Row("the same: error of the gains", "smaller", measured, run["error"] < run["peer_error"])


def radi(bench: Bench) -> Iterator[Row]:
    """Against the RADI iteration of pyMOR."""
    if not (path := bench.rail_file(5177)):
        yield missing("rail 5177 against RADI", "set --rail-data")
        return
    for ours, theirs in bench(
        "comparisons.rail_against_radi", path=path, repeats=bench.args.repeats
    ).values():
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
        yield missing(case, NO_MMESS if path else "set --rail-data to the folder with that file")
        return
    run = bench(
        "comparisons.flow_against_mmess", mmess=folder, path=path, repeats=bench.args.repeats
    )
    yield faster(case, 10, run)
    yield Row(
        "the same: difference of the eigenvalues",
        f"at most {PROMISE:.0e}",
        f"{run['difference']:.0e}",
        run["difference"] <= PROMISE,
    )


def membrane(bench: Bench) -> Iterator[Row]:
    """A lightly damped structure, against the fastest of several runs of pyMOR's RADI."""
    case = "membrane, nx 64, infinite horizon"
    run = bench.accurate(
        bench("comparisons.membrane_against_radi", nx=64, repeats=bench.args.repeats)
    )
    peer = min(run["peers"], key=lambda peer: peer["seconds"])
    measured = f"{run['basis']}; RADI has {peer['rank']} columns"
    yield Row(f"{case}: basis", "under 330", measured, run["basis"] < 330)
    yield faster("the same", 5, run | {"peer_seconds": peer["seconds"]}, "pyMOR's RADI")
    yield Row("the same: error of P", "", f"{run['error']:.0e} against {peer['error']:.0e}", None)
