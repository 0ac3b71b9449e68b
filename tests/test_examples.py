import csv

import numpy as np
import pytest

import dolfinx_riccati as dr
from support.common import COMM, REFERENCE, assert_close
from support.models import heat


@pytest.mark.slow
def test_small_study(folder):
    study = dr.examples.convergence_study(8, 4, "strang")
    fine, coarse = heat(8).solve("strang", 4), heat(4).solve("strang", 2)
    expected = max(dr.distance(fine.at(s), coarse.at(s)) for s in (0.5, 1.0)) / fine.at(0.5).norm()
    assert_close(study.errors[4, 2], expected, 1e-6)
    assert list(study.errors) == [(4, 2), (4, 4), (8, 2), (8, 4)]
    if COMM.rank == 0:
        study.write(folder)
        rows = list(csv.DictReader((folder / "errors.csv").read_text().splitlines()))
        assert float(rows[0]["error"]) == study.errors[4, 2]
        assert len(list(folder.glob("*.png"))) == 3


def test_eigenvalues_converge_with_order_two_to_the_continuum():
    found = np.array([heat(nx).solve(rtol=1e-10).at(1.0).eigenvalues()[:3] for nx in (32, 64)])
    errors = np.abs(found - REFERENCE["heat"]["continuum"]["exact"])
    assert_close(np.log2(errors[0] / errors[1]), [2.0] * 3, 0.05)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.heavy
def test_full_study_matches_the_reference_to_one_percent():
    study = dr.examples.convergence_study()
    for label, expected in REFERENCE["heat convergence errors"].items():
        nx, steps = (int(word) for word in label.replace(",", "").split() if word.isdigit())
        assert_close(study.errors[nx, steps], expected, 0.01)
    assert_close([study.orders()["coupled"][nx] for nx in (16, 32, 64)], [1.86, 2.17, 2.27], 0.01)
    assert_close(list(study.orders()["eigenvalues"].values())[1:], [2.0] * 4, 0.02)
