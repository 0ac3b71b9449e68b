"""Constant plants against other solvers."""

from collections.abc import Iterator

from benchmarks.targets.bench import NO_MMESS, NO_RKSM, Bench
from benchmarks.targets.rows import Row, difference, faster, missing, smaller_error, time_ratio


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


def rksm(bench: Bench) -> Iterator[Row]:
    """Against the rational Krylov method of Kirsten and Simoncini."""
    folder = bench.rksm_folder()
    for n in 1357, 5177:
        case, path = f"rail {n}, 90 gains", bench.rail_file(n)
        if not (folder and path):
            yield missing(f"{case}, against RKSM", NO_RKSM if path else "set --rail-data")
            continue
        run = bench.accurate(
            bench(
                "comparisons.rail_against_rksm", rksm=folder, path=path, repeats=bench.args.repeats
            )
        )
        tuned, demo = run["tuned"], run["demo"]
        yield faster(case, 8, run | {"peer_seconds": tuned["seconds"]}, "RKSM")
        yield smaller_error("the same: error of the gains", run["error"], tuned["error"])
        yield smaller_error("the same: error at t = 0", run["first_error"], tuned["first_error"])
        matched = run["matched"] | {"peer_seconds": tuned["seconds"]}
        yield faster(f"the same, as exact at rtol {matched['rtol']:.0e}", None, matched, "RKSM")
        yield faster(
            "the same", None, run | {"peer_seconds": demo["seconds"]}, "RKSM as in its demo"
        )


def radi(bench: Bench) -> Iterator[Row]:
    """Against the RADI iteration of pyMOR."""
    if not (path := bench.rail_file(5177)):
        yield missing("rail 5177 against RADI", "set --rail-data")
        return
    runs = bench("comparisons.rail_against_radi", path=path, repeats=bench.args.repeats)
    for name, wanted in ("default", 5), ("tight", 2):
        ours, theirs = runs[name]
        case = f"rail 5177, infinite horizon, rtol {ours['rtol']:.0e}"
        yield faster(case, wanted, ours | {"peer_seconds": theirs["seconds"]}, "pyMOR's RADI")
        measured = " against ".join(f"{r['residual']:.0e}, {r['rank']}" for r in (ours, theirs))
        met = all(ours[key] <= theirs[key] for key in ("residual", "rank"))
        yield Row("the same: residual and rank", "no larger", measured, met)


def small(bench: Bench) -> Iterator[Row]:
    """Plants of up to 1,000 unknowns, against SciPy's dense solver."""
    plants = [
        ("space station", "path", bench.data_file("hard/space_station.npz")),
        ("spring chain", "masses", 50),
        ("spring chain", "masses", 200),
        ("membrane", "nx", 12),
        ("rail", "path", bench.rail_file(371)),
        ("heat", "nx", 16),
    ]
    for name, key, value in plants:
        if value is None:
            yield missing(f"{name} against SciPy", "set --rail-data")
            continue
        run = bench(
            "comparisons.small_against_scipy", name=name, repeats=bench.args.repeats, **{key: value}
        )
        case = f"{name}, {run['dofs']} unknowns, infinite horizon: time over SciPy's"
        yield time_ratio(case, 1.5, run, run["peer"])
        yield difference("the same: difference of P", run["difference"])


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
    yield faster(case, 15, run, toward=30)
    yield difference("the same: difference of the eigenvalues", run["difference"])


def membrane(bench: Bench) -> Iterator[Row]:
    """A lightly damped structure, against the fastest of several runs of pyMOR's RADI."""
    case = "membrane, nx 64, infinite horizon"
    run = bench.accurate(
        bench("comparisons.membrane_against_radi", nx=64, repeats=bench.args.repeats)
    )
    peer = min(run["peers"], key=lambda peer: peer["seconds"])
    measured = f"{run['basis']}; RADI has {peer['rank']} columns"
    yield Row(f"{case}: basis", "under 330", measured, run["basis"] < 330)
    yield faster("the same", 20, run | {"peer_seconds": peer["seconds"]}, "pyMOR's RADI")
    yield Row("the same: error of P", "", f"{run['error']:.0e} against {peer['error']:.0e}", None)
