"""A plant that changes with time, solved at rtol = 1e-6."""

from collections.abc import Iterator

from benchmarks.targets.bench import NO_MMESS, Bench
from benchmarks.targets.rows import Row, faster, missing, smaller_error, time_ratio

# The largest eigenvalues of P(T) at nx 64, from a separate computation that is good to 1e-6.
EIGENVALUES = 1.157277, 0.192657, 0.026125


def _eigenvalues(whose: str, found: list[float], limit: float | None = None) -> Row:
    off = max(abs(a - b) for a, b in zip(found, EIGENVALUES, strict=True)) / EIGENVALUES[0]
    case = f"the same: eigenvalues of {whose}"
    measured = ", ".join(f"{value:.6f}" for value in found) + f"; off by {off:.0e}"
    if limit is None:
        return Row(case, "", measured, None)
    return Row(case, f"within {limit:.0e} of the known ones", measured, off <= limit)


def wind(bench: Bench) -> Iterator[Row]:
    """Against the stepwise engine, with the errors of both."""
    runs = bench("varying.against_stepwise", nx=64, repeats=bench.args.repeats, check=True)
    ours, stepwise = runs["default"], runs["stepwise"]
    yield time_ratio("turning wind, nx 64: time over 32 stepwise Strang steps", 0.5, ours, stepwise)
    yield smaller_error("the same: error of P", ours["error"], stepwise["error"])
    yield _eigenvalues("the default method", ours["eigenvalues"], limit=1e-5)
    yield _eigenvalues("the stepwise engine", stepwise["eigenvalues"])


def large_wind(bench: Bench) -> Iterator[Row]:
    """Against the stepwise engine on a fine mesh."""
    runs = bench("varying.against_stepwise", nx=256, repeats=bench.args.repeats, check=False)
    case = "turning wind, nx 256: time over 32 stepwise Strang steps"
    yield time_ratio(case, 0.1, runs["default"], runs["stepwise"])


def bdf(bench: Bench) -> Iterator[Row]:
    """Against the BDF solver of M-M.E.S.S., which runs once. The coarser mesh checks its answer."""
    if not (folder := bench.mmess_folder()):
        yield missing("turning wind against BDF", NO_MMESS)
        return
    for nx, wanted in (64, None), (96, 100):
        run = bench("varying.against_bdf", mmess=folder, nx=nx, repeats=bench.args.repeats)
        yield faster(f"turning wind, nx {nx}", wanted, run, "BDF in M-M.E.S.S.")
        yield smaller_error("the same: error of P", run["our_error"], run["peer_error"])
        if nx == 64:
            yield _eigenvalues("BDF", run["peer_eigenvalues"])
