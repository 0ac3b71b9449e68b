import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import dolfinx_riccati as dr
from dolfinx_riccati.transfer import errors
from support import plants
from support.common import COMM, assert_close, assert_raises_everywhere, once, rail_file
from support.dense import random_problem
from support.plants import Matrices

FLUTTER = np.array([[0.5, 900.0], [-900.0, 0.5]])


def error(model, plant, frequencies):
    """Return the largest error, relative to the peak."""
    expected = once(lambda: plant.response(frequencies))
    gaps = plants.response(model, frequencies) - expected
    return np.linalg.norm(gaps, 2, axis=(1, 2)).max() / np.abs(expected).max()


def growing(model):
    values = la.eigvals(model.A)
    return np.sort_complex(values[values.real > -1e-6])


PLANTS = {
    "heat": (lambda: plants.line(400), np.r_[0, np.logspace(0, 4, 80)], 8),
    "transport": (lambda: plants.line(600, 3e-3, 1.0), np.linspace(0, 80, 160), 20),
    "string": (
        lambda: plants.string(200, lambda K, M: 0.02 * M + 1e-3 * K),
        np.pi * np.arange(200) / 10,
        36,
    ),
    "amplifying flow": (lambda: plants.line(600, 1e-2, 1.0, 15.0), np.linspace(0, 60, 120), 16),
}


@pytest.mark.core
@pytest.mark.thinned(4, 3)
@pytest.mark.parametrize("name", PLANTS)
def test_the_estimate_is_the_true_error_and_the_order_is_the_least(name):
    make, frequencies, most = PLANTS[name]
    model = (system := (plant := make()).system()).reduce()
    found = error(model, plant, frequencies)
    assert model.error_estimate / 3 < found <= 1.1 * model.error_estimate <= 1.1e-4
    assert model.order <= most and not len(growing(model))
    smaller = system.reduce(model.order - 2)
    assert smaller.order == model.order - 2 and smaller.error_estimate > 1e-4
    assert 0.5 < error(smaller, plant, frequencies) / smaller.error_estimate <= 1.1


@pytest.mark.core
def test_unstable_modes_are_kept_also_if_they_are_hidden_and_fast():
    rod = plants.line(300, speed=1.0, reaction=45.0)
    plant = plants.beside(rod, FLUTTER)
    model, values = (system := plant.system()).reduce(), la.eigvals(rod.dense()[0])
    expected = np.sort_complex(np.r_[values[values.real > 0], la.eigvals(FLUTTER)])
    assert_close(growing(model), expected, 1e-8)
    assert error(model, plant, np.logspace(-1, 3, 40)) <= 1e-4
    assert_raises_everywhere(ValueError, "less than the 4 modes", lambda: system.reduce(3))


@pytest.mark.slow
@pytest.mark.core
def test_rigid_motions_are_kept(both_routes):
    stretch = np.diff(np.eye(40), axis=0)
    K, ends = 100 * stretch.T @ stretch, np.eye(40)[[0, -1]]
    model = dr.System.second_order(K, ends[0], ends[1], damping=0.05 * K).reduce()
    frequencies = np.r_[np.logspace(-2, 1.5, 80), 20 * np.sin(np.pi / 80)]  # with the peak
    expected = [
        ends[1] @ la.solve(K * (1 + 0.05j * w) - w * w * np.eye(40), ends[0]) for w in frequencies
    ]
    gaps = np.abs(plants.response(model, frequencies)[:, 0, 0] - expected)
    assert np.all(
        gaps <= 1e-4 * np.maximum(np.abs(expected), np.abs(expected)[frequencies > 0.6].max())
    )
    assert np.sum(np.abs(la.eigvals(model.A)) < 1e-5) == 2 and model.order < 30


@pytest.mark.slow
@pytest.mark.core
def test_units_change_neither_the_order_nor_the_error_of_a_channel():
    plant = plants.line(400, inputs=(0.2, 0.45), outputs=(0.5, 0.9))
    into, out = np.array([1e-7, 1e4]), np.array([[1e6], [1e-5]])
    other = plant._replace(B=plant.B * into, C=out * plant.C)
    first, second = plant.system().reduce(), other.system().reduce()
    assert first.order == second.order
    frequencies = np.logspace(0, 3, 30)
    found = plants.response(second, frequencies) / out / into
    assert_close(found, plants.response(first, frequencies), 1e-5)


def test_the_check_on_the_full_plant_catches_an_estimate_that_is_too_low(monkeypatch):
    monkeypatch.setattr(errors, "bound", lambda *given, bound=errors.bound: 1e-9 * bound(*given))
    plant = plants.line(600, 3e-3, 1.0)
    try:
        model = plant.system().reduce()
    except dr.ConvergenceError as refusal:
        assert "misses the full plant by" in str(refusal)
    else:
        assert error(model, plant, np.linspace(0, 80, 160)) < 1e-3


@pytest.mark.slow
@pytest.mark.core
def test_the_rail():
    data = scipy.io.loadmat(rail_file(1357), spmatrix=False)
    B, C = (data[name].toarray() if hasattr(data[name], "toarray") else data[name] for name in "BC")
    plant = Matrices(data["A"], data["E"], B, C.astype(float))
    model = plant.system().reduce()
    assert error(model, plant, np.logspace(-6, 1, 30)) <= 2 * model.error_estimate <= 2e-4
    assert model.order < 70


@pytest.mark.core
def test_it_saves_loads_and_converts(folder):
    d = random_problem(1).but(D=np.ones((3, 2)))
    model = (system := d.system()).reduce(rtol=1e-9)
    expected = Matrices.of(d).response([2.0])
    assert_close(plants.response(model, [2.0]), expected, 1e-9)
    assert_close(model.to_control()(2j), expected[0], 1e-9)
    copies = [pickle.loads(pickle.dumps(model))]
    for name in "model.npz", "model.mat":
        model.save(folder / name)
        COMM.Barrier()
        copies += [dr.load(folder / name), dr.load(folder / name, system)]
    for copy in copies:
        assert isinstance(copy, dr.ReducedModel)
        assert all(np.array_equal(vars(copy)[name], value) for name, value in vars(model).items())
    assert_raises_everywhere(ValueError, "more than the 8 states", lambda: system.reduce(9))


@pytest.mark.slow
def test_pymor_has_the_same_response():
    model = random_problem(1).system().reduce()
    found = model.to_pymor().transfer_function.eval_tf(2j)
    assert_close(found, plants.response(model, [2.0])[0], 1e-12)
