import xml.etree.ElementTree as ET

import basix.ufl
import numpy as np
import pytest

from support import models
from support.common import COMM, assert_close, assert_raises_everywhere

MIXED = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", d) for d in (2, 1)])


@pytest.mark.parametrize(
    ("element", "suffix"), [(("Lagrange", 1), ""), (MIXED, "_0")], ids=["P1", "mixed"]
)
@pytest.mark.core
def test_gains_and_eigenfunctions_reach_paraview(folder, element, suffix):
    solution = models.standard(models.square(COMM, 3), element).problem().solve()
    solution.export(folder / "out.pvd", [0.0, 0.5], eigenfunctions=1)
    solution.export(folder / "out.bp", [0.0, 0.5], eigenfunctions=1)
    COMM.Barrier()
    assert [
        float(level.get("timestep")) for level in ET.parse(folder / "out.pvd").iter("DataSet")
    ] == [0, 0.5]
    arrays = [a for path in folder.glob("*000001.vtu") for a in ET.parse(path).iter("DataArray")]
    assert {f"gain_0{suffix}", f"gain_1{suffix}", f"eigenfunction_0{suffix}"} <= {
        a.get("Name") for a in arrays
    }
    written = np.concatenate(
        [a.text.split() for a in arrays if a.get("Name") == f"gain_1{suffix}"]
    ).astype(float)
    gain = solution.controller().gain(0.5)[1]
    values = np.concatenate(COMM.allgather((gain.sub(0).collapse() if suffix else gain).x.array))
    assert_close([written.min(), written.max()], [values.min(), values.max()], 1e-5)
    assert_raises_everywhere(ValueError, ".pvd", lambda: solution.export(folder / "out.txt", [0.0]))
