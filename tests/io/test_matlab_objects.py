"""MATLAB files that hold objects beside the matrices."""

from functools import partial

import numpy as np
import pytest

import dolfinx_riccati as dr
from support.common import assert_raises_everywhere, once
from support.files import (
    DENSE,
    assert_reads_as,
    write_mat_objects,
    write_v73_objects,
)

WITH_OBJECTS = {
    "v5": write_mat_objects,
    "v5 big-endian": partial(write_mat_objects, order=">"),
    "v7": partial(write_mat_objects, compress=True),
    "v7.3": write_v73_objects,
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("struct", [False, True])
@pytest.mark.parametrize("version", WITH_OBJECTS)
@pytest.mark.slow
def test_matlab_objects_are_ignored_unless_chosen(folder, version, struct):
    path = folder / "model"
    once(lambda: WITH_OBJECTS[version](path, struct, M="table", b="function_handle"))
    assert_reads_as(path)
    for name in "title", "log", "f", "old":
        assert_raises_everywhere(
            ValueError,
            rf"\A{path}: (sys\.)?{name}: it is a MATLAB .*, not a numeric matrix\.(\nRaised.*)?\Z",
            partial(dr.read_problem, path, 1.0, names={"B": name}),
        )


@pytest.mark.thinned(3)
@pytest.mark.parametrize("version", WITH_OBJECTS)
@pytest.mark.slow
def test_an_object_in_place_of_the_mass_is_not_dropped_silently(folder, version):
    path = folder / "model"
    once(lambda: WITH_OBJECTS[version](path, E="gpuArray"))
    assert_raises_everywhere(ValueError, "E: .*--mass none", lambda: dr.read_problem(path, 1.0))
    assert_reads_as(path, DENSE.but(M=np.eye(6)), names={"mass": None})
