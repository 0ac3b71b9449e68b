"""Frequency responses and small models."""

from collections.abc import Iterator

from benchmarks.targets.bench import Bench
from benchmarks.targets.rows import Row, difference, faster, missing, time_ratio


def response(bench: Bench) -> Iterator[Row]:
    """The steel beam through its resonances, against one factorisation of its stiffness."""
    run, floor = bench("frequencies.beam", N=9), bench("structures.beam_floor", N=9, repeats=3)
    yield time_ratio(f"steel beam, {run['dofs']:,} states: 200 frequencies over F", 15, run, floor)
    yield difference(
        "the same: difference from a direct solve at the peak", run["difference"], 1e-5
    )


def truncation(bench: Bench) -> Iterator[Row]:
    """A small model, against the balanced truncation of pyMOR."""
    case = "rail 5177, a small model"
    if not (path := bench.rail_file(5177)):
        yield missing(case, "set --rail-data")
        return
    run = bench("frequencies.rail", path=path, repeats=bench.args.repeats)
    for name, wanted in ("tuned", 3), ("default", None):
        peer = run[name]
        label = f"pyMOR with ADI to {peer['tolerance']:.0e}"
        yield faster(case, wanted, run | {"peer_seconds": peer["seconds"]}, label)
        measured = " against ".join(
            f"{r['model_error']:.1e} at order {r['order']}" for r in (run, peer)
        )
        yield Row("the same: error", "", measured, None)
