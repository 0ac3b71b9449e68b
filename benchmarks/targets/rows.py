"""The lines of the report."""

from typing import NamedTuple

from benchmarks.targets.bench import Data


class Row(NamedTuple):
    """A line of the report. `met` is None where nothing was measured or nothing is demanded."""

    case: str
    target: str
    measured: str
    met: bool | None


def time_ratio(case: str, limit: float, first: Data, second: Data) -> Row:
    """Return the row for the time of one run over that of another."""
    ratio = first["seconds"] / second["seconds"]
    measured = f"{ratio:.2f} ({first['seconds']:.2f} s / {second['seconds']:.2f} s)"
    return Row(case, f"at most {limit:g}", measured, ratio <= limit)


def faster(case: str, wanted: int, run: Data, peer: str = "M-M.E.S.S.") -> Row:
    """Return the row for a peer's time over ours."""
    ratio = run["peer_seconds"] / run["seconds"]
    shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.1f}"
    measured = f"{shown} ({run['peer_seconds']:.0f} s / {run['seconds']:.2f} s)"
    return Row(f"{case}: times faster than {peer}", f"at least {wanted}", measured, ratio >= wanted)


def speedup(case: str, wanted: float, one: Data, two: Data) -> Row:
    """Return the row for the time on one rank over that on two."""
    ratio = one["seconds"] / two["seconds"]
    measured = f"{ratio:.2f} ({one['seconds']:.1f} s / {two['seconds']:.1f} s)"
    return Row(f"{case}: speed-up on 2 ranks", f"at least {wanted}", measured, ratio >= wanted)


def missing(case: str, what: str) -> Row:
    """Return the row for a case that lacks a file or a peer."""
    return Row(case, "", f"not run: {what}", None)
