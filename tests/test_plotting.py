import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.image import imread

import dolfinx_riccati as dr
from dolfinx_riccati.fem.pictures import picture
from support import models
from support.common import COMM, assert_close
from support.dense import random_problem

MESHES = {
    "line": (lambda: mesh.create_unit_interval(COMM, 5), 5),
    "quadrilaterals": (lambda: models.square(COMM, 3, "quadrilateral"), 18),
    "solid": (lambda: mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron), 4),
}


@pytest.mark.core
@pytest.mark.parametrize("name", MESHES)
def test_a_field_is_drawn_once_with_its_values(name, folder):
    build, pieces = MESHES[name]
    field = fem.Function(fem.functionspace(build(), ("Lagrange", 1)))
    field.interpolate(lambda x: x[0] - 2 * x[1] + x[2])
    points, values = COMM.bcast(picture(COMM, field))
    assert len(points) == pieces
    assert_close(values, points @ [1, -2, 1], 1e-12)
    dr.plot(folder / "new/field.png", gains=[field])
    assert imread(folder / "new/field.png").std() > 0.01


def test_a_mixed_function_shows_its_first_part():
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    field = fem.Function(fem.functionspace(models.square(COMM, 2), basix.ufl.mixed_element(parts)))
    field.sub(0).interpolate(lambda x: np.array([3 * x[0], 4 * x[0]]))
    points, values = COMM.bcast(picture(COMM, field))
    assert_close(values, 5 * points[..., 0], 1e-12)


def test_runs_gains_and_spectra_share_a_figure(folder):
    problem = random_problem(0).problem()
    controller = problem.solve().controller()
    runs = {"free": dr.simulate(problem, np.ones(8), None, 5)}
    runs["held"] = dr.simulate(problem, np.ones(8), controller, 5)
    spectra = {"plant": dr.spectrum(problem.system)}
    dr.plot(folder / "all.png", runs=runs, gains=controller.gain(0.0), spectra=spectra)
    assert imread(folder / "all.png").shape[:2] == (594, 900)
    with pytest.raises(ValueError, match="plot needs"):
        dr.plot(folder / "none.png")
