"""The controlled system, from weak forms or from matrices."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_riccati.fem import assembly, second_order
from dolfinx_riccati.fem.kinds import (
    Bilinear,
    Columns,
    Constant,
    Constraints,
    DirichletBC,
    EntityMaps,
    Form,
    Functional,
    Functionals,
    FunctionSpace,
    Matrix,
    Varying,
)
from dolfinx_riccati.linalg.distribute import require_same
from dolfinx_riccati.linalg.parallel import long_run, one_thread, phase, private, together
from dolfinx_riccati.model import matrices
from dolfinx_riccati.model.outputs import Plants, sparse_outputs
from dolfinx_riccati.model.plant import Plant
from dolfinx_riccati.model.second_order import SecondOrderArguments
from dolfinx_riccati.reduced_model import ReducedModel
from dolfinx_riccati.support import checks
from dolfinx_riccati.transfer import reduction
from dolfinx_riccati.transfer.ports import require_ports


class System:
    """The plant M x' = A x + B u + f, y = C x + D u. Made by one of its class methods."""

    def __init__(self, plant: Plant | Plants, energy_shift: float = 0.0) -> None:
        self._inner = plant if isinstance(plant, Plants) else Plants(plant)
        self._bare, self._energy_shift = self._inner.bare, energy_shift

    @classmethod
    def from_forms(
        cls,
        a: Form,
        inputs: Sequence[Functional | DirichletBC],
        outputs: Sequence[Functional] = (),
        mass: Form | None = None,
        bcs: Sequence[DirichletBC] = (),
        constraints: Constraints | None = None,
        time: Constant | None = None,
        source: Functional | None = None,
        *,
        feedthrough: Varying[ArrayLike] | None = None,
        update: Callable[[float], object] | None = None,
        entity_maps: EntityMaps | None = None,
    ) -> "System":
        """Assemble m(x', v) + a(x, v) = Σ uᵢ bᵢ(v) + f(v), with y = c(x) + D u. Collective.

        Args:
            a: The bilinear form, with the sign that makes diffusion positive: A = −a.
            inputs: The bᵢ, as linear forms or from `point`. A `DirichletBC` is a boundary input:
                the boundary value is uᵢ times its value, added to what `bcs` prescribes there.
            outputs: The cⱼ, as linear forms or from `point`.
            mass: The bilinear form m, which may leave out unknowns such as a pressure, have a
                skew part, or depend on time. Default: the L² inner product.
            bcs: Dirichlet conditions. Their values may be `time`, or be set by `update`.
            constraints: From `periodic`, a `dolfinx_mpc.MultiPointConstraint`, or a list of them.
            time: The `fem.Constant` that stands for the plant's time in the forms.
            source: The linear form f.
            feedthrough: D, of shape (outputs, inputs), or a function of t that returns it.
            update: A function of t that sets the coefficients and Dirichlet values that vary.
                It is called on every rank, and must set the same ones at every time.
            entity_maps: As for `fem.form`, if the forms have terms on submeshes.
        """
        with one_thread(), phase("Assemble"):
            forms = a, inputs, outputs, mass, bcs, constraints, time, source
            given = assembly.FormArguments(*forms, feedthrough, update, entity_maps)
            return cls(assembly.from_forms(given))

    @classmethod
    def from_matrices(
        cls,
        A: Varying[Matrix],
        B: Varying[Columns],
        C: Varying[Columns] | None = None,
        mass: Varying[Matrix] | None = None,
        comm: MPI.Intracomm | None = None,
        source: Varying[Columns] | None = None,
        *,
        feedthrough: Varying[ArrayLike] | None = None,
    ) -> "System":
        """Copy and distribute the matrices of M x' = A x + B u + f, y = C x + D u. Collective.

        NumPy and SciPy arguments are global and the same on every rank; PETSc ones are already
        distributed.

        Args:
            A: An (n, n) matrix, or a function of the plant's time that returns one.
            B: An (n, m) matrix or a vector, or such a function.
            C: A (p, n) matrix or a vector, or such a function. Default: no outputs.
            mass: M, or such a function. It is regular, or positive definite but for rows of zeros.
                Default: the identity.
            comm: The ranks to use. Default: those of a PETSc argument, or all.
            source: The vector f, or a function of the plant's time that returns it.
            feedthrough: The (p, m) array D, or such a function. Default: zero.
        """
        with one_thread(), phase("Assemble"):
            comm = matrices.communicator(comm, (A, mass, B, C))
            many = sparse_outputs(C)
            if comm.allreduce(many is not None, MPI.LAND) and many is not None:
                bare = matrices.from_matrices(A, B, [], mass, comm, source, None)
                if bare.space.K is None and many.shape[1] == bare.space.unknowns:
                    return cls(Plants(bare, many, feedthrough))
            C = [] if C is None else C
            return cls(matrices.from_matrices(A, B, C, mass, comm, source, feedthrough))

    @classmethod
    def second_order(
        cls,
        stiffness: Bilinear,
        inputs: Varying[Functionals],
        outputs: Varying[Functionals] = (),
        velocity_outputs: Varying[Functionals] = (),
        mass: Bilinear | None = None,
        damping: Bilinear | None = None,
        bcs: Sequence[DirichletBC] = (),
        constraints: Constraints | None = None,
        source: Functional | Varying[Columns] | None = None,
        *,
        comm: MPI.Intracomm | None = None,
        acceleration_outputs: Varying[Functionals] = (),
        feedthrough: Varying[ArrayLike] | None = None,
    ) -> "System":
        """Make M q'' + D q' + K q = B u + f from forms on one space, or from matrices. Collective.

        It is the first-order plant of the state (q, q'), with the energy inner product
        diag(K + ω² M, M) as its mass; see `energy_shift`. From matrices, states, gains and weights
        are stacked, with all of q first. From forms, states and gains are pairs of functions, and
        a function on the mixed element of the two, or a stacked array or Vec, is accepted too.

        Args:
            stiffness: K, as a bilinear form or an (n, n) matrix. It may have rigid modes.
            inputs: The forces, as linear forms and points or as an (n, m) matrix.
            outputs: The first entries of y, on q: linear forms and points, or a (p, n) matrix.
            velocity_outputs: The next entries of y, on q', likewise.
            mass: M, symmetric positive definite. Default: the L² product, or the identity.
            damping: D, which need not be symmetric. Default: none.
            bcs: Dirichlet conditions on q, for forms. There q' is zero.
            constraints: As in `from_forms`. They hold for q and for q'.
            source: The force f. With matrices it may be a function of the plant's time, and so
                may the inputs and outputs.
            comm: For matrices, the ranks to use. Default: those of a PETSc argument, or all.
            acceleration_outputs: The last entries of y, on q'', likewise. Every force reaches
                them at once: the inputs, the source, and a filter's disturbances.
            feedthrough: An array of shape (outputs, inputs), whose product with u is added to y.
        """
        with one_thread(), phase("Assemble"):
            data = stiffness, inputs, outputs, velocity_outputs, mass, damping, source
            given = SecondOrderArguments(*data, acceleration_outputs, feedthrough)
            return cls(*second_order.from_either(given, bcs, constraints, comm))

    def __repr__(self) -> str:
        varying = ", which varies with time" * bool(self._bare.varying() or self._bare.drivers)
        sizes = f"{self.dofs} unknowns, {self.inputs} inputs and {self.outputs} outputs"
        return f"<System with {sizes}{varying}>"

    def reduce(self, order: int | None = None, rtol: float = 1e-4) -> ReducedModel:
        """Return a small model from the inputs to the outputs. Collective.

        It keeps every mode that does not decay, and leaves out sources and wall values.

        Args:
            order: The number of states. Default: the least that meets `rtol`.
            rtol: Without `order`, the error allowed at every frequency, relative to the peak gain,
                with each input and output scaled so that its own peak gain is one.

        Raises:
            ConvergenceError: The tolerance cannot be met, or those modes cannot be established.
        """
        with together(comm := private(self.comm)):
            order = None if order is None else checks.count(order, "order")
            rtol = checks.tolerance(rtol)
        require_same(comm, np.log([order or 0.5, rtol]), "order or rtol")
        require_ports(plant := self._inner.plant, "reduce")
        with long_run(comm), phase("ReduceModel"):
            small, error = reduction.reduce(plant, order, rtol)
        return ReducedModel(*small[:4], error)

    def free_solvers(self) -> None:
        """Free the factorisations that the latest solve has left for later ones. Collective."""
        self._bare.A.latest.pencil.solvers.store.clear()
        private(self.comm)  # frees what all ranks have dropped

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self._bare.inputs

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self._inner.outputs

    @property
    def comm(self) -> MPI.Intracomm:
        """A communicator of the ranks that hold the system. It belongs to the library."""
        return self._bare.space.comm

    @property
    def dofs(self) -> int:
        """The number of unknowns that the constraints leave free."""
        return self._bare.space.unknowns

    @property
    def function_space(self) -> FunctionSpace | None:
        """The DOLFINx space of the states, or None for a system from matrices."""
        return self._bare.space.function_space

    @property
    def energy_shift(self) -> float:
        """The ω² in a second-order system's inner product. Zero if the stiffness is definite."""
        return self._energy_shift
