"""Second-order plants given as weak forms, as first-order ones in the energy inner product."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riccati.fem import assembly, forms
from dolfinx_riccati.fem import constraints as constraining
from dolfinx_riccati.fem.clock import Clock
from dolfinx_riccati.fem.constraints import Constraint
from dolfinx_riccati.fem.pairs import PairSpace, placed
from dolfinx_riccati.fem.parts import Parts, same_numbering
from dolfinx_riccati.fem.points import Point
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.parallel import private, together
from dolfinx_riccati.linalg.partition import symmetric_part
from dolfinx_riccati.model import second_order
from dolfinx_riccati.model.accelerations import with_accelerations
from dolfinx_riccati.model.dissipation import is_flutter_free
from dolfinx_riccati.model.energy import energy_shift
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.second_order import SecondOrderArguments

_Q, _VELOCITY = 0, 1


def from_either(
    given: SecondOrderArguments, bcs: Any, constraints: Any, comm: Any
) -> tuple[Plant, float]:
    """Return the plant of forms or of matrices, and the ω² of its inner product. Collective."""
    if forms.is_form(given.stiffness) or isinstance(given.stiffness, fem.Form):
        if comm is not None:
            raise ValueError("comm is for matrices; forms are assembled on their mesh's ranks.")
        return from_forms(given, forms.as_list(bcs), forms.as_list(constraints))
    if forms.as_list(bcs) or forms.as_list(constraints):
        raise ValueError(
            "bcs and constraints need forms. Remove the fixed rows and columns from the matrices."
        )
    return second_order.from_matrices(given, comm)


def from_forms(
    given: SecondOrderArguments, bcs: list[Any], constraints: list[Any]
) -> tuple[Plant, float]:
    """Return the first-order plant of (q, v), and ω². Collective.

    With s = (k + kᵀ)/2 + ω² m, its equations are s(q', ·) = s(v, ·) and
    m(v', ·) + d(v, ·) + k(q, ·) = Σ uᵢ bᵢ + f.
    """
    k, V = given.stiffness, _space_of(given.stiffness)
    parts, spaces = Parts(private(V.mesh.comm), [V]), [V, V.clone()]
    m = forms.l2_product([V]) if given.mass is None else given.mass

    def bilinear(form: Any, name: str, test: int, trial: int) -> ufl.Form:
        _require_on(V, form, 2, name)
        return placed(form, spaces, test, trial)

    def linear(items: Any, name: str, part: int) -> list[Any]:
        listed = enumerate(forms.as_list(items))
        return [_functional(parts, spaces, item, f"{name}[{j}]", part) for j, item in listed]

    with together(parts.comm):
        forces = bilinear(k, "stiffness", _VELOCITY, _Q)
        if given.damping is not None and not forms.is_zero(given.damping):
            forces += bilinear(given.damping, "damping", _VELOCITY, _VELOCITY)
        kinetic = bilinear(m, "mass", _VELOCITY, _VELOCITY)
        inputs = linear(given.inputs, "inputs", _VELOCITY)
        outputs = linear(given.outputs, "outputs", _Q)
        outputs += linear(given.velocity_outputs, "velocity_outputs", _VELOCITY)
        accelerations = linear(given.acceleration_outputs, "acceleration_outputs", _VELOCITY)
        source = given.source
        if source is not None:
            source = _functional(parts, spaces, source, "source", _VELOCITY)
        ties = [constraining.checked(parts, item) for item in constraints if item is not None]
    fixed = constraining.dirichlet(parts, bcs)[0]
    s, shift, flutter_free = _energy(parts, given._replace(mass=m), fixed, ties)
    # The velocity of a fixed node is tied to nothing. That comes first, to override other ties.
    nodes = np.flatnonzero(fixed)
    at_rest = Constraint(V, nodes, scipy.sparse.csr_array((len(nodes), parts.layout[-1])))
    both = [replace(tie, V=V) for tie in ties]
    both += [replace(tie, V=spaces[_VELOCITY]) for tie in (at_rest, *ties)]
    a, mass = forces - placed(s, spaces, _Q, _VELOCITY), placed(s, spaces, _Q, _Q) + kinetic
    first = assembly.FormArguments(
        a, inputs, outputs + accelerations, mass, bcs, both, None, source, None, None, None
    )
    plant = replace(assembly.from_forms(first, PairSpace), flutter_free=flutter_free)
    return with_accelerations(plant, len(accelerations), given.feedthrough), shift


def _space_of(stiffness: Any) -> fem.FunctionSpace:
    forms.split(stiffness, 2, "stiffness")
    if any(argument.part() is not None for argument in stiffness.arguments()):
        raise ValueError(
            "The forms of a second-order system must be on one function space. Use a mixed "
            "element in the place of a MixedFunctionSpace."
        )
    return forms.spaces_of(stiffness)[0]


def _require_on(V: fem.FunctionSpace, form: Any, arity: int, name: str) -> None:
    forms.split(form, arity, name)
    for argument in form.arguments():
        if argument.part() is not None or not same_numbering(V, argument.ufl_function_space()):
            raise _foreign(name)


def _foreign(name: str) -> ValueError:
    return ValueError(f"{name} is on a different function space than stiffness's test function.")


def _functional(
    parts: Parts, spaces: list[fem.FunctionSpace], item: Any, name: str, part: int
) -> Any:
    """Return a linear form or a point on the space of q, moved to a part of the state."""
    if isinstance(item, fem.DirichletBC):
        raise ValueError(
            f"{name} is a DirichletBC, which a second-order system cannot take: the velocity of "
            "a moved boundary would be u', which is not in the state. Use a force on the "
            "boundary, or move the far end of a spring that holds it."
        )
    if isinstance(item, Point):
        if parts.holding(item.V) is None:
            raise _foreign(name)
        return replace(item, V=spaces[part])
    if forms.is_zero(item):
        return item
    _require_on(spaces[_Q], item, 1, name)
    return placed(item, spaces, part)


def _energy(
    parts: Parts, given: SecondOrderArguments, fixed: Any, ties: list[Constraint]
) -> tuple[ufl.Form, float, bool]:
    """Return s = (k + kᵀ)/2 + ω² m, which is definite, ω², and whether no oscillation can grow."""
    k, m = given.stiffness, given.mass
    assembler = forms.Assembler(parts, Clock(parts.comm, None, None), None)
    elimination = constraining.eliminate(parts, fixed, ties)
    with blocks.scope() as kept:

        def assembled(form: ufl.Form, name: str) -> PETSc.Mat:
            return kept(assembler.matrix(assembler.compile(form, 2, name), name))

        def reduced(matrix: PETSc.Mat) -> PETSc.Mat:
            return matrix if elimination is None else kept(matrix.ptap(elimination.K))

        if elimination is not None:
            kept(elimination.K), kept(elimination.T)
        K, M = assembled(k, "stiffness"), reduced(assembled(m, "mass"))
        s, K = k if blocks.is_symmetric(K) else 0.5 * (k + ufl.adjoint(k)), reduced(K)
        if not (shift := energy_shift(kept(symmetric_part(K)), M)):
            return s, 0.0, False
        undamped = given.damping is None or forms.is_zero(given.damping)
        # M stands in for a zero damping: both are symmetric and semidefinite.
        D = M if undamped else reduced(assembled(given.damping, "damping"))
        flutter_free = is_flutter_free(K, D, M)
    return s + fem.Constant(parts.spaces[0].mesh, shift) * m, shift, flutter_free
