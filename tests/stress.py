"""Solve the seeded hard plants, and count the right, the refused and the wrong.

The ranks share the cases out. A refusal's advice on rtol or max_basis is followed, and must work.
"""

import argparse
import collections
import csv
import pickle
import random
import re
import sys
import time
import traceback
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from support import games, hard, loops, moving, separable

WORLD = MPI.COMM_WORLD
FAULTS = ("wrong", "underestimated", "ill-advised", "crashed")
MOST_REFUSED = 0.02
#: The seeds are in turn those of small constant plants, of plants that vary, of large ones, of
#: loops whose margins are judged, and of worst cases.
CONSTANT, VARYING, LARGE, LOOPS, GAMES = 2070, 90, 54, 405, 360
PLANTS = CONSTANT + VARYING + LARGE


class Row(NamedTuple):
    seed: int
    kind: str
    form: str
    size: str
    rtol: float
    verdict: str
    warned: bool
    basis_size: int
    estimate: float
    seconds: float


def references(seed, case, cache):
    """Return the references of a case; those in the cache count only for the very same data."""
    key, path = pickle.dumps(case), cache and cache / f"{seed}.pickle"
    if path and path.exists() and (stored := pickle.loads(path.read_bytes()))[0] == key:
        return stored[1]
    found = case.references()
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps((key, found)))
    return found


def run(seed, cache):
    if seed < CONSTANT + VARYING:
        case = hard.case(seed) if seed < CONSTANT else moving.case(seed)
        trial, expected = hard.trial, references(seed, case, cache)
    else:
        family = separable if seed < PLANTS else loops if seed < PLANTS + LOOPS else games
        case, trial, expected = family.case(seed), family.trial, None
    start = time.perf_counter()
    try:
        report = trial(case, expected, MPI.COMM_SELF)
    except Exception:
        report = hard.Report("crashed", message=traceback.format_exc(limit=-3))
    if advice := re.search(r"Try.*?(max_basis|rtol)=([\d.e+-]*\d)", report.message):
        value = {"max_basis": int, "rtol": float}[advice[1]](advice[2])
        again = trial(case, expected, MPI.COMM_SELF, **{advice[1]: value})
        if again.verdict in ("refused", *FAULTS):
            report.verdict, report.message = "ill-advised", f"{report.message} Then: {again}"
    seconds = time.perf_counter() - start
    if report.verdict != "right" or report.message or seconds > 10:
        print(f"{seed}: {case}, {seconds:.0f} s\n    {report}", flush=True)
    form = "varying" if CONSTANT <= seed < CONSTANT + VARYING else case.form
    figures = report.verdict, bool(report.message), report.basis_size, report.estimate, seconds
    return Row(seed, case.kind, form, case.size, case.options["rtol"], *figures)


def summarise(results):
    """Print the counts, and return whether they are acceptable."""
    verdicts = ("right", "refused", "unchecked", *FAULTS)
    print(f"\n{'':22}" + "".join(f"{verdict:>15}" for verdict in verdicts))
    groups = collections.defaultdict(collections.Counter)
    for _, kind, form, size, rtol, verdict, *_ in results:
        names = {"basis": ["kept to a basis"], "thousands": [f"large {kind}"]}.get(size, [kind])
        if form == "varying" or (size != "basis" and form != "regular"):
            names.append(form)
        if size in ("small", "large") and rtol == 1e-8:
            names.append("default rtol")
        for name in *names, "all":
            groups[name][verdict] += 1
    last = (
        "index 1",
        "index 2",
        "skew mass",
        "penalty rows",
        "varying",
        "kept to a basis",
        "large, without",
        "large, with penalties",
        "loop",
        "worst case",
        "default rtol",
        "all",
    )
    for name in [*(name for name in groups if name not in last), *last]:
        print(f"{name:22}" + "".join(f"{groups[name][verdict]:15}" for verdict in verdicts))
    print(sum(row.verdict == "right" and row.warned for row in results), "right ones warn.")
    default = groups["default rtol"]
    faults = sum(groups["all"][fault] for fault in FAULTS)
    return not faults and default["refused"] <= MOST_REFUSED * default.total()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="run only these")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=PLANTS + LOOPS + GAMES)
    parser.add_argument("--cache", type=Path, help="keep the references in this folder")
    parser.add_argument("--record", type=Path, help="write a row for each plant to this CSV file")
    args = parser.parse_args()
    seeds = args.seeds or range(args.first, args.first + args.count)
    shuffled = random.Random(0).sample(seeds, len(seeds))  # the slow cases come in a pattern
    results = WORLD.reduce([run(seed, args.cache) for seed in shuffled[WORLD.rank :: WORLD.size]])
    if args.record and WORLD.rank == 0:
        with args.record.open("w", newline="") as file:
            csv.writer(file).writerows([Row._fields, *sorted(results)])
    sys.exit(WORLD.rank == 0 and not summarise(results))


if __name__ == "__main__":
    main()
