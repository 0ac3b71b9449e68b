"""Start `dolfinx-riccati`.

This lives outside the package so that a missing DOLFINx gives one line, not a traceback.
"""

import signal
import sys


def main() -> int:
    """Run the command and return its exit status."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C acts even inside PETSc or MPI
    try:
        from dolfinx_riccati.cli.main import main as run
    except ImportError as error:
        print(f"dolfinx-riccati: {error}", file=sys.stderr)
        return 1
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
    return run()


if __name__ == "__main__":
    sys.exit(main())
