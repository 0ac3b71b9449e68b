"""The differences between DOLFINx 0.9 and 0.11."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def cell_nodes(mesh: Any) -> NDArray[np.int32]:
    """Return the rows of `mesh.geometry.x` that each local cell uses."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
