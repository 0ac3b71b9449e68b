"""Constraints from the real dolfinx_mpc, which the Debian 13 stack has."""

import numpy as np
import pytest

import dolfinx_riccati as dr
from support.common import COMM, assert_raises_everywhere
from support.models import check, dirichlet, square, standard, wrap

dolfinx_mpc = pytest.importorskip(
    "dolfinx_mpc", reason="dolfinx_mpc is not on PyPI; see make test-debian"
)


def periodic_mpc(V, axes, bcs=(), scale=1.0):
    def relation(x):
        y = x.copy()
        y[axes] = np.where(np.isclose(x[axes], 1), 0.0, x[axes])
        return y

    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[axes], 1).any(axis=0), relation, list(bcs), scale
    )
    mpc.finalize()
    return mpc


@pytest.mark.parametrize(("degree", "axes"), [(1, [0, 1]), (2, [0, 1]), (1, [0])], ids=str)
def test_same_operator_as_periodic(degree, axes):
    model = standard(square(COMM, 6), ("Lagrange", degree), diffusion=0.1)
    if len(axes) == 1:
        model.bcs = [dirichlet(model.V, lambda x: np.isclose(x[1] * (1 - x[1]), 0))]
    constraints = periodic_mpc(model.V, axes, model.bcs), dr.periodic(model.V, axes)
    systems = [
        dr.System.from_forms(model.a, model.inputs, model.outputs, None, model.bcs, c)
        for c in constraints
    ]
    operators = [dr.RiccatiProblem(system).solve().at(1.0) for system in systems]
    assert dr.distance(*operators) < 1e-7 * operators[0].norm()


def test_vector_space():
    def build(comm):
        # The dense reference needs a stabilising solution, and one output cannot see two constants.
        model = standard(square(comm, 4), ("Lagrange", 1, (2,)), reaction=-1.0)
        model.constraints, model.identify = lambda: periodic_mpc(model.V, [0]), wrap(0)
        return model

    check(build)


def test_general_coefficients_with_masters_on_other_ranks():
    ties = {
        (0.0, 0.0): {(1.0, 1.0): 0.4, (1.0, 0.0): -1.3},
        (0.0, 1.0): {(1.0, 0.0): 2.0, (0.5, 0.5): 0.7},
    }

    def key(point):
        return np.array(point, dtype=float).tobytes()

    def build(comm):
        model = standard(square(comm, 6))

        def constraints():
            mpc = dolfinx_mpc.MultiPointConstraint(model.V)
            mpc.create_general_constraint(
                {key(s): {key(p): c for p, c in row.items()} for s, row in ties.items()}
            )
            mpc.finalize()
            return mpc

        model.constraints = constraints
        return model

    def elimination(model):
        x = model.V.tabulate_dof_coordinates()[:, :2]
        K = np.eye(len(x))
        dof = {tuple(point): i for i, point in enumerate(x.round(9) + 0.0)}
        for slave, row in ties.items():
            K[dof[slave]] = sum(c * K[dof[master]] for master, c in row.items())
        return np.delete(K, [dof[slave] for slave in ties], axis=1)

    check(build, K=elimination)


def test_an_unfinished_constraint_is_refused():
    model = standard(square(COMM, 2))
    model.constraints = lambda: dolfinx_mpc.MultiPointConstraint(model.V)
    assert_raises_everywhere(ValueError, "finalize", model.system)
