"""What all subcommands share: reading a file, and the parts of a summary."""

import math
from argparse import Namespace
from typing import Any

from dolfinx_riccati.io.roles import ALL_ROLES
from dolfinx_riccati.problem import RiccatiProblem
from dolfinx_riccati.reading import read_problem
from dolfinx_riccati.system import System

#: As data and as text.
Summary = tuple[dict[str, Any], str]


def finite(value: float) -> float | str:
    """JSON has no infinity and no NaN."""
    return value if math.isfinite(value) else str(value)


def read(args: Namespace, horizon: float) -> RiccatiProblem:
    """Return the problem in the file, with the weights of a subcommand that has any."""
    given = {role: getattr(args, role) for role in ALL_ROLES if getattr(args, role) is not None}
    return read_problem(
        args.file,
        horizon,
        control_weight=vars(args).get("control_weight"),
        output_weight=vars(args).get("output_weight"),
        names={role: None if name == "none" else name for role, name in given.items()},
    )


def unknowns(system: System) -> str:
    """Return their number, with that of the ranks."""
    return f"{system.dofs} on {system.comm.size} MPI rank{'s' * (system.comm.size > 1)}"


def table(title: str, lines: dict[str, Any]) -> str:
    """Return a line for each entry, under a title."""
    return "\n".join([title, *(f"  {name:16}{value}" for name, value in lines.items())])
