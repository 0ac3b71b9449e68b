"""Load MPI before PETSc, and say what to install if the FEniCS stack is unusable."""

import importlib
import sys
from pathlib import Path

_COMMAND = "dolfinx-riccati"
_ADVICE = (
    "dolfinx_riccati needs DOLFINx 0.9 or newer, with petsc4py and slepc4py for real "
    "double-precision scalars. Activate such an installation (conda, Spack, apt, the FEniCS "
    'image), or run `pip install ".[wheel]"` in the source folder, in a new virtual environment '
    "with Python 3.12 or newer."
)


def require() -> None:
    """Import the stack in the order it needs, or raise one ImportError that says what to do."""
    try:
        names = "mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"
        _, petsc, _, dolfinx = map(importlib.import_module, names)
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"{str(error).splitlines()[0]}. {_ADVICE}") from None
    scalar = petsc.ScalarType.__name__
    if scalar != "float64":
        raise ImportError(f"This PETSc computes with {scalar} scalars. {_ADVICE}")
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 9):
        raise ImportError(f"DOLFINx {dolfinx.__version__} is too old. {_ADVICE}")


def _is_the_command() -> bool:
    """Tell whether this process was started as the command, and not by a user's script."""
    script, before = sys.argv[0] if sys.argv else "", sys.orig_argv[: -len(sys.argv) + 1 or None]
    return Path(script).stem == _COMMAND or (script == "-m" and before[-1] == "dolfinx_riccati")


try:
    require()
except ImportError as missing:
    if _is_the_command():  # the package is imported before any code of the command can catch this
        sys.exit(f"{_COMMAND}: {missing}")
    raise
