"""A small model of a plant, as plain arrays."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riccati.io import small
from dolfinx_riccati.lti import export
from dolfinx_riccati.lti.statespace import StateSpace, checked
from dolfinx_riccati.support import checks
from dolfinx_riccati.support.arrays import Array


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedModel:
    """x' = A x + B u, y = C x + D u. Made by `System.reduce` and `load`. Nothing communicates."""

    A: Array
    B: Array
    C: Array
    D: Array
    #: The largest error over all frequencies, in the measure of `System.reduce`.
    error_estimate: float

    def __repr__(self) -> str:
        sizes = f"{self.B.shape[1]} inputs to {len(self.C)} outputs"
        estimate = f"error estimate {self.error_estimate:.1e}"
        return f"<ReducedModel of order {self.order} from {sizes}, {estimate}>"

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def to_control(self) -> Any:
        """Return a `control.StateSpace`."""
        return export.to_control(StateSpace(self.A, self.B, self.C, self.D))

    def to_pymor(self) -> Any:
        """Return pyMOR's `LTIModel`."""
        return export.to_pymor(StateSpace(self.A, self.B, self.C, self.D))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the attributes to a .npz or .mat file. One rank may call it, or all."""
        small.write(Path(path), small.MODEL, vars(self))


def restored_model(arrays: Mapping[str, Any]) -> ReducedModel:
    """Return the model that a file's arrays stand for."""
    error = checks.number(np.asarray(arrays["error_estimate"]).item(), "error_estimate")
    return ReducedModel(*checked(*(arrays[name] for name in "ABCD"))[:4], error)
