"""Start the command, as `python -m dolfinx_riccati` or as `dolfinx-riccati`."""

import signal
import sys

from dolfinx_riccati.cli.main import main


def start() -> int:
    """Run the command as a process of its own, and return its exit status."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C acts even inside PETSc or MPI
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
    return main()


if __name__ == "__main__":
    sys.exit(start())
