"""The solves of a structure at half its size, against dense ones with the whole pencil."""

import numpy as np
import pytest
import scipy.linalg as la

import dolfinx_riccati as dr
from dolfinx_riccati.linalg.options import SolverOptions
from dolfinx_riccati.model.structure import SecondOrder
from dolfinx_riccati.support.handles import inner
from support.common import COMM, assert_close

N = 7
UP = np.eye(N, k=1)
SPRINGS, MASS = 3 * np.eye(N) - UP - UP.T, np.eye(N) + (UP + UP.T) / 5
#: S, K and D, and whether the structure is elastic and its damping proportional.
CASES = {
    "Rayleigh": (SPRINGS, SPRINGS, 0.3 * MASS + 0.01 * SPRINGS, True, True),
    "undamped": (SPRINGS, SPRINGS, 0 * MASS, True, True),
    "negative β": (SPRINGS, SPRINGS, MASS - 0.01 * SPRINGS, True, False),
    "negative α": (SPRINGS, SPRINGS, SPRINGS - 0.5 * MASS, True, False),
    "stiffness alone": (SPRINGS, SPRINGS, 0.01 * SPRINGS, True, True),
    "a weak damper too": (SPRINGS, SPRINGS, SPRINGS + np.diag(1e-12 * np.eye(N)[2]), True, False),
    "one damper": (SPRINGS, SPRINGS, np.diag(np.eye(N)[2]), True, False),
    "gyroscopic": (SPRINGS, SPRINGS, MASS + UP - UP.T, True, False),
    "shifted product": (SPRINGS + MASS, SPRINGS, 0.1 * MASS, False, False),
    "follower force": (np.eye(N), SPRINGS + UP, UP, False, False),
}

pytestmark = pytest.mark.core


def structured(A, E):
    system = dr.System.from_matrices(A, np.ones(len(A)), mass=E)
    return inner(system).plant.A(0.0).with_solvers(SolverOptions(), 1).structured()


def matrices(S, K, D):
    return np.block([[0 * S, S], [-K, -D]]), la.block_diag(S, MASS)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("order", [np.arange(2 * N), np.arange(2 * N).reshape(2, N).T.ravel()])
def test_products_and_solves_are_those_of_the_pencil(name, order):
    *blocks, elastic, proportional = CASES[name]
    A, E = (X[np.ix_(order, order)] for X in matrices(*blocks))
    direct, x = structured(A, E), np.random.default_rng(0).standard_normal((2 * N, 2))
    assert (direct.is_elastic, direct.proportional is not None) == (elastic, proportional)
    own = x[slice(*direct.M.getOwnershipRange())]

    def check(found, expected):
        assert_close(np.vstack(COMM.allgather(found)), expected, 1e-11)

    for dynamics, X in (direct, A), (direct.adjoint, A.T):
        assert isinstance(dynamics.operator, SecondOrder)
        check(dynamics.times(own), X @ x)
        check(dynamics.transpose_times(own), X.T @ x)
        check(dynamics.extended_times(own).high, X @ x)
        check(dynamics.mass_solve(own), la.solve(E, x))
        for pole in 0.0, 2.0, 1 + 3j:
            check(dynamics.solve(pole, own, 1e-13)[1], la.solve(pole * E - X, x))
            check(dynamics.resolve(pole, own, 1e-13), la.solve(pole * E - X, E @ x))
    direct.destroy()


@pytest.mark.parametrize(
    ("in_mass", "entries", "values"),
    [
        (False, ([0, 0], [N, N + 1]), [-1.0, 3.0]),  # the same entries, in another order
        (False, ([0], [1]), [1e-9]),  # q' depends on q
        (True, ([0, N], [N, 0]), [1e-20, 1e-20]),  # the mass joins q and v
    ],
)
def test_a_plant_that_only_looks_like_a_structure_is_left_as_it_is(in_mass, entries, values):
    pair = matrices(*CASES["Rayleigh"][:3])
    pair[in_mass][entries] = values
    assert not isinstance(structured(*pair).operator, SecondOrder)


@pytest.mark.parametrize("name", ["Rayleigh", "negative β", "gyroscopic", "one damper", "undamped"])
def test_the_margin_is_the_least_damping(name):
    S, K, D = CASES[name][:3]
    balance, least = structured(*matrices(S, K, D)).balance(0.0), la.eigvalsh(D + D.T, 2 * MASS)[0]
    assert not balance.growing
    assert max(least, 0.0) - 1e-12 <= balance.margin <= 2 * max(least, 0.0)
