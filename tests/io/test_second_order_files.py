"""Files with a stiffness, a mass and a damping."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import dolfinx_riccati as dr
from dolfinx_riccati.cli import commands
from dolfinx_riccati.cli.arguments import parser
from support.common import assert_close, assert_raises_everywhere, once
from support.dense import Dense
from support.files import (
    A,
    B,
    C,
    E,
    G,
)

STIFF, DAMP, NONE = A.T @ A, 0.1 * (E + A - A.T), np.zeros((0, 6))
STRUCTURE = {"K": sp.csc_matrix(STIFF), "M": E, "B": B, "C": C}


def structure(folder, changes):
    data = {key: value for key, value in (STRUCTURE | changes).items() if value is not None}
    once(lambda: scipy.io.savemat(folder / "model.mat", data))
    return folder / "model.mat"


def structure_gain(damping=0 * E, on_q=C, on_v=NONE, mass=E, G=None, D=None):
    one, outputs = np.eye(6), scipy.linalg.block_diag(on_q, on_v)
    plant = np.block([[0 * one, one], [-STIFF, -damping]]), np.vstack([0 * B, B]), outputs
    rest = scipy.linalg.block_diag(one, mass), np.zeros((1, 12)) if G is None else G
    dense = Dense(*plant, *rest, np.eye(1), np.eye(len(outputs)), D=D)
    return dense.gain(0.0, dense.integrate()(1.0)[0])


STRUCTURES = {
    "undamped": ({}, {}, {}),
    "D damps": ({"D": DAMP}, {}, {"damping": DAMP}),
    "E damps": ({"E": DAMP, "D": np.zeros((2, 1))}, {}, {"damping": DAMP}),
    "D feeds through": ({"D": np.ones((2, 1))}, {}, {"D": np.ones((2, 1))}),
    "E is the mass": ({"M": None, "E": E, "D": DAMP}, {"mass": "E"}, {"damping": DAMP}),
    "no mass": ({"M": None}, {"mass": None}, {"mass": np.eye(6)}),
    "C damps": (
        {"C": DAMP},
        {"damping": "C", "Cv": "B"},
        {"damping": DAMP, "on_q": NONE, "on_v": B.T},
    ),
    "velocities": ({"C": None, "Cv": C}, {}, {"on_q": NONE, "on_v": C}),
    "both outputs": ({"C": None, "Cp": C, "Cv": G}, {"Cv": "Cv"}, {"on_v": G}),
    "terminal": ({"G": np.c_[G, -G]}, {}, {"G": np.c_[G, -G]}),
    "negated": ({"K": -STIFF, "M": -E, "B": -B, "D": -DAMP}, {}, {"damping": DAMP}),
    "beside an A": ({"A": A}, {"K": "K"}, {}),
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("case", STRUCTURES)
@pytest.mark.exhaustive
def test_second_order_files(folder, case):
    changes, names, meaning = STRUCTURES[case]
    problem = dr.read_problem(structure(folder, changes), 1.0, names=names)
    expected = once(lambda: structure_gain(**meaning))
    assert_close(problem.solve().controller().gain(0.0), expected, 1e-7)


@pytest.mark.parametrize(
    ("changes", "names", "match"),
    [
        ({"D": DAMP, "E": DAMP}, {}, "which of D and E is the damping"),
        ({"M": None, "E": E}, {}, "is E the mass or the damping"),
        ({"M": None}, {}, "neither A nor M"),
        ({"B": E, "C": E, "D": DAMP}, {}, "the damping or the feedthrough"),
        ({"C": DAMP}, {}, "the output matrix or the damping"),
        ({"Cv": C}, {}, "separate, or added up"),
        ({"C": None}, {}, "C is missing"),
        ({"E": np.eye(5)}, {}, "damping must be 6 x 6"),
        ({"G": G}, {}, "G must have 12 columns"),
        ({}, {"A": "K", "damping": "M"}, "--A is for a first-order system"),
    ],
)
def test_a_doubtful_second_order_file_is_refused(folder, changes, names, match):
    path = structure(folder, changes)
    assert_raises_everywhere(ValueError, match, lambda: dr.read_problem(path, 1.0, names=names))


def test_a_file_with_A_and_K_is_of_first_order(folder):
    assert dr.read_problem(structure(folder, {"A": A}), 1.0).system.dofs == 6


@pytest.mark.slow
def test_the_command_reads_a_second_order_file(folder):
    path = structure(folder, {"K": None, "S": STIFF, "Z": DAMP})
    flags = "--horizon 1 --K S --damping Z --Cv B --samples 2 --output"
    commands.solve(parser().parse_args(["solve", str(path), *flags.split(), str(folder)]))
    found, expected = once(
        lambda: (np.load(folder / "gains.npz")["K"][0], structure_gain(DAMP, on_v=B.T))
    )
    assert_close(found, expected, 1e-7)
