"""The lines of the report."""

from typing import NamedTuple

from benchmarks.targets.bench import PROMISE, Data


class Row(NamedTuple):
    """A line of the report. `met` is None where nothing was measured or nothing is demanded."""

    case: str
    target: str
    measured: str
    met: bool | None


def _target(bound: str, limit: float, toward: float | None) -> str:
    return f"{bound} {limit:g}" + (f", toward {toward:g}" if toward else "")


def time_ratio(
    case: str, limit: float, first: Data, second: Data, toward: float | None = None
) -> Row:
    """Return the row for the time of one run over that of another."""
    ratio = first["seconds"] / second["seconds"]
    measured = f"{ratio:.2f} ({first['seconds']:.2f} s / {second['seconds']:.2f} s)"
    return Row(case, _target("at most", limit, toward), measured, ratio <= limit)


def faster(
    case: str, wanted: int | None, run: Data, peer: str = "M-M.E.S.S.", toward: int | None = None
) -> Row:
    """Return the row for a peer's time over ours, which has no target if none is `wanted`."""
    ratio = run["peer_seconds"] / run["seconds"]
    shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.1f}"
    measured = f"{shown} ({run['peer_seconds']:.1f} s / {run['seconds']:.2f} s)"
    case = f"{case}: times faster than {peer}"
    if wanted is None:
        return Row(case, "", measured, None)
    return Row(case, _target("at least", wanted, toward), measured, ratio >= wanted)


def smaller_error(case: str, ours: float, theirs: float) -> Row:
    """Return the row that holds a comparison to equal or better accuracy on our side."""
    return Row(case, "no larger", f"{ours:.1e} against {theirs:.1e}", ours <= theirs)


def difference(case: str, found: float, limit: float = PROMISE) -> Row:
    """Return the row for the relative difference of two answers that should agree."""
    return Row(case, f"at most {limit:.0e}", f"{found:.0e}", found <= limit)


def speedup(case: str, wanted: float, one: Data, two: Data) -> Row:
    """Return the row for the time on one rank over that on two."""
    ratio = one["seconds"] / two["seconds"]
    measured = f"{ratio:.2f} ({one['seconds']:.1f} s / {two['seconds']:.1f} s)"
    return Row(f"{case}: speed-up on 2 ranks", f"at least {wanted}", measured, ratio >= wanted)


def missing(case: str, what: str) -> Row:
    """Return the row for a case that lacks a file or a peer."""
    return Row(case, "", f"not run: {what}", None)
