"""Run a subcommand, print its summary, and turn errors into exit statuses."""

import contextlib
import io
import json
import sys
import time
import traceback
from collections.abc import Sequence

from mpi4py import MPI

from dolfinx_riccati.cli import arguments, commands, designs
from dolfinx_riccati.linalg.parallel import on_root, private
from dolfinx_riccati.support.errors import ConvergenceError
from dolfinx_riccati.support.paths import prepare_folder

_COMMANDS = {
    "heat": commands.heat,
    "solve": commands.solve,
    "convergence": commands.convergence,
    "lqg": designs.lqg,
    "loop-shaping": designs.loop_shaping,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 for success, 1 for a solve that failed, and 2 for unusable input. Collective."""
    comm = private(MPI.COMM_WORLD)
    try:
        with contextlib.redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
            _run(comm, argv)
    except (ConvergenceError, ValueError, OSError) as error:
        if not _all_ranks_arrive():
            _abort(comm)
        if comm.rank == 0:
            cause = str(error)
            if isinstance(error, OSError) and error.filename:
                cause = f"{error.filename}: {error.strerror}."
            print(f"dolfinx-riccati: {cause}", file=sys.stderr, flush=True)
        return 1 if isinstance(error, ConvergenceError) else 2
    except Exception:
        if comm.size == 1:
            raise
        _abort(comm)
    return 0


def _run(comm: MPI.Intracomm, argv: Sequence[str] | None) -> None:
    args = arguments.parser().parse_args(argv)
    if args.output is not None:
        on_root(comm, lambda: prepare_folder(args.output))
    data, text = _COMMANDS[args.command](args)
    if args.output is not None:
        on_root(comm, lambda: (args.output / "summary.json").write_text(json.dumps(data, indent=2)))
        text += f"\nResults and figures are in {args.output}."
    else:
        text += "\nAdd --output DIR for files and figures."
    print(json.dumps(data) if args.json else text, flush=True)


def _all_ranks_arrive() -> bool:
    """Errors of the library reach every rank at once. One that does not must not hang the job."""
    request, deadline = MPI.COMM_WORLD.Ibarrier(), time.monotonic() + 10
    while not (arrived := request.Test()) and time.monotonic() < deadline:
        time.sleep(0.001)
    return arrived


def _abort(comm: MPI.Intracomm) -> None:
    traceback.print_exc()
    sys.stderr.flush()
    comm.Abort(1)
