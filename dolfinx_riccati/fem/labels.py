"""Labels that tell the coefficients of a function space apart, whatever the partition."""

import numpy as np
from dolfinx import fem

from dolfinx_riccati.fem import cells
from dolfinx_riccati.support.arrays import Array


def labels(V: fem.FunctionSpace) -> Array:
    """Label each own coefficient with its point and the number of its scalar field."""
    table = np.zeros((cells.owned_dofs(V), 4))
    for i, field in enumerate(cells.fields(V)):
        dofs, x = cells.nodes(field, "Storing a solution")
        table[dofs, :3], table[dofs, 3] = x, i
    return table
