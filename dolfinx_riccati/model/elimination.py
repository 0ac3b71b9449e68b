"""From the matrices of all coefficients to the plant of the unknowns.

With x = K x̂ + lift + G u and lifts that are M-orthogonal to the states, no derivative of a lift is
left: M̂ x̂' = Kᵀ A x + Kᵀ (B u + f).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.kernel import CANCELLED
from dolfinx_riccati.linalg.parallel import largest
from dolfinx_riccati.linalg.pencil import Pencil, PencilOperator
from dolfinx_riccati.model.algebraic_variables import AlgebraicVariables
from dolfinx_riccati.model.descriptor import Descriptor
from dolfinx_riccati.model.dynamics import Dynamics
from dolfinx_riccati.model.general_mass import MassInverseOperator, MassSolver
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Driver, Term, constant, derived
from dolfinx_riccati.support.arrays import Array


class Full(NamedTuple):
    """E x' = A x + B u + f and y = Cᵀ x + D u, before any constraint is applied."""

    #: Makes the matrix for a time.
    A: Callable[[float], PETSc.Mat]
    A_varies: bool
    B: Term[Array]
    C: Term[Array]
    D: Term[Array]
    f: Term[Array]
    #: Makes E for a time, if it varies. Otherwise it is the mass of the space.
    mass: Callable[[float], PETSc.Mat] | None = None


class _Ports(NamedTuple):
    """Loads with their lifts, and functionals, under the names of their arguments."""

    B: Term[Array]
    shapes: Array
    loads: str
    C: Term[Array]
    readings: str


class ConstraintElimination:
    """A plant on a space, which can be given other inputs and outputs. All is collective."""

    def __init__(self, space: Space, full: Full, first: PETSc.Mat | None = None) -> None:
        """`first` is A(0), if that has been made already."""
        self._space, self._full, self._first = space, full, first
        self._moves = full.A_varies or full.mass is not None
        self._ports = _Ports(full.B, space.input_lifts, "inputs", full.C, "outputs")
        still = self._massless()
        self._E = self._mass_solvers(still)
        if still is not None:
            self._eliminate(still)
        A, self._f = self._matrix(), self._source()
        self._A = Term(lambda t: self._dynamics(t, A(t)), self._moves)
        self._first = None

    def plant(self) -> Plant:
        """Return the plant with its own inputs and outputs."""
        return self._wired(self._ports, self._full.D)

    def rewired(self, loads: Term[Array] | None, sensors: Term[Array] | None) -> Plant:
        """Return the plant with other B or C. Its D is only what the constraints bring about."""
        ports = self._ports
        if loads is not None:
            shapes = self._space.lifts_of(loads)
            ports = ports._replace(B=loads, shapes=shapes, loads="disturbances")
        if sensors is not None:
            ports = ports._replace(C=sensors, readings="sensors")
        shape = ports.C.latest.shape[1], ports.shapes.shape[1]
        return self._wired(ports, constant(np.zeros(shape)))

    def _wired(self, ports: _Ports, D: Term[Array]) -> Plant:
        space, comm, full, B, C = self._space, self._space.comm, self._full, ports.B, ports.C
        lifts, offset = constant(ports.shapes), constant(np.zeros((C.latest.shape[1], 1)))
        if space.massless is not None:
            lifts = self._balanced(space.massless, ports)
            C, D, offset = self._equivalent(space.massless, ports, lifts.latest, D)
        steered = lifts.varies or bool(largest(comm, lifts.latest))
        direct_varies = D.varies or (C.varies and steered)
        offset_varies = offset.varies or space.lift.varies or (C.varies and space.walled)
        return Plant(
            space,
            self._A,
            self._load(B, lifts if steered else None, 0.0, "a boundary input"),
            C.map(space.reduce),
            Term(lambda t: D(t) + blocks.inner(comm, C(t), lifts(t)), direct_varies),
            self._f,
            Term(lambda t: offset(t) + blocks.inner(comm, C(t), space.lift(t)), offset_varies),
            (*space.drivers, *[Driver("the source", full.f)] * full.f.varies),
            implicit=space.massless is not None or self._E is not None,
            E=self._E,
            rewired=self.rewired,
        )

    @functools.cached_property
    def _coupling(self) -> Term[PETSc.Mat]:
        """A on all coefficients. It is kept only where a lift or a massless unknown needs it."""
        return Term(self._full_matrix, self._full.A_varies)

    def _full_matrix(self, t: float) -> PETSc.Mat:
        return self._full.A(t) if t or self._first is None else self._first

    def _matrix(self) -> Term[PETSc.Mat]:
        space, full = self._space, self._full
        if space.lifted:
            return self._coupling.map(space.reduce_matrix)
        return Term(lambda t: space.reduce_matrix(self._full_matrix(t)), full.A_varies)

    def _source(self) -> Term[Array]:
        space, start = self._space, self._space.lift(0.0)
        lift = space.lift if space.walled else None
        return self._load(self._full.f, lift, start, "boundary values that vary")

    def _dynamics(self, t: float, A: PETSc.Mat) -> Dynamics:
        """Compose the operator at a time, from the part A of its matrix that has a mass."""
        M, E, massless = self._space.M, self._E(t) if self._E else None, self._space.massless
        mass, dae = E.matrix if E else M, massless(t).dae if massless else None
        operator: PencilOperator = Pencil(A, mass)
        if dae is not None:
            whole = Pencil(dae.A, dae.padded(mass) if E else dae.M)
            operator = Descriptor(Pencil(A, M), whole, dae)
        if E is not None:
            operator = MassInverseOperator(operator, E)
        return Dynamics(operator, M, dae.constraint if dae else None)

    def _load(
        self, own: Term[Array], lifts: Term[Array] | None, resting: Array | float, name: str
    ) -> Term[Array]:
        """Return what a load and its lifts add to M x̂'. All of a lift moves but a resting part."""

        def at(t: float) -> Array:
            load = own(t)
            if lifts is not None:
                load = load + blocks.times(self._coupling(t), lifts(t))
                self._require_orthogonal(t, lifts(t) - resting, name)
            load = self._space.reduce(load)
            return load if self._E is None else self._E(t).load(load)

        moves = self._full.mass is not None or (lifts is not None and (self._moves or lifts.varies))
        return Term(at, own.varies or moves)

    def _require_orthogonal(self, t: float, lifts: Array, name: str) -> None:
        """Refuse lifts whose time derivative a varying mass would bring into the equation."""
        if self._masses is None or self._E is None or not largest(self._space.comm, lifts):
            return
        space, weighted = self._space, blocks.times(self._masses(t), lifts)
        projection = space.expand(self._E(t).split(space.reduce(weighted))[0])
        sizes = blocks.column_norms(space.comm, np.hstack([projection, lifts])).reshape(2, -1)
        if np.any(sizes[0] > CANCELLED * sizes[1]):
            raise ValueError(
                f"At t = {t:g} the mass has changed by more than a factor next to {name}, so the "
                "plant would depend on the time derivative of the boundary value. Use a Robin "
                "condition there, or keep that part of the mass constant."
            )

    @functools.cached_property
    def _masses(self) -> Term[PETSc.Mat] | None:
        return None if self._full.mass is None else Term(self._full.mass, varies=True)

    def _mass_solvers(self, massless: AlgebraicVariables | None) -> Term[MassSolver] | None:
        space, masses = self._space, self._masses
        if masses is None:
            return None if space.skew is None else constant(space.skew)

        def at(t: float) -> MassSolver:
            E = space.reduce_matrix(masses(t))
            if massless is not None:
                massless.require_untouched(blocks.times(masses(t), space.noise()), f"mass({t:g})")
            if largest(space.comm, blocks.diagonal(E) <= 0):
                raise ValueError(f"The mass is not positive definite at t = {t:g}.")
            return MassSolver(E, space.M, massless.dae.constraint if massless else None)

        return Term(at, varies=True)

    def _massless(self) -> AlgebraicVariables | None:
        space = self._space
        if space.K_massless is None:
            return None
        K, masses = (space.K, space.K_massless), (space.full_mass, space.M)
        return AlgebraicVariables(K, masses, self._coupling(0.0), self._full.B, self._full.f)

    def _eliminate(self, still: AlgebraicVariables) -> None:
        """Give the space its equations without mass."""
        E = self._E

        def at(t: float) -> AlgebraicVariables:
            return still.at(t, self._coupling(t), E(t) if E else None) if t else still

        self._space.eliminate(Term(at, self._moves), self._full.B(0.0), self._full.f)

    def _balanced(self, massless: Term[AlgebraicVariables], ports: _Ports) -> Term[Array]:
        """Return the lifts of some inputs, which meet the equations without mass."""
        space, B, name = self._space, ports.B, ports.loads + "[{}]"
        first = massless(0.0).lifted(ports.shapes, B(0.0), name)

        def at(t: float) -> Array:
            lifts = massless(t).lifted(ports.shapes, B(t), name)
            change, size = (blocks.times(space.full_mass, X) for X in (lifts - first, first))
            if largest(space.comm, change) > CANCELLED * largest(space.comm, size):
                raise ValueError(
                    f"The part of the {ports.loads} that depends on time acts on a constraint, "
                    "such as that of a flow's divergence, which is not supported."
                )
            return lifts

        return Term(at, True) if massless.varies or B.varies else constant(first)

    def _equivalent(
        self, massless: Term[AlgebraicVariables], ports: _Ports, lifts: Array, D: Term[Array]
    ) -> tuple[Term[Array], Term[Array], Term[Array]]:
        """Return C, D and the offset of outputs that read no unknown without mass."""
        space, start, (B, _, _, C, name) = self._space, self._space.lift(0.0), ports
        same = derived(lambda t: massless(t).equivalent(C(t), name), massless, C)

        def feedthrough(t: float) -> Array:
            massless(t).refuse_derivative(same(t), lifts, name)
            return D(t) + blocks.inner(space.comm, same(t).weights, B(t))

        def offset(t: float) -> Array:
            massless(t).refuse_derivative(same(t), space.lift(t) - start, name)
            return massless(t).offset(same(t), t)

        block = same.map(lambda functionals: functionals.block)
        return block, derived(feedthrough, same, D, B), derived(offset, same, space.lift)
