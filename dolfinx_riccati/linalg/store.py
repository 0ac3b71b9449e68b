"""The linear solvers of a pencil: those of one computation, and those that outlive it."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

from dolfinx_riccati.linalg.solvers import LinearSolver

T = TypeVar("T")


class Key(NamedTuple):
    """Names a solver: its pole, its matrix for that pole, and the options that chose it."""

    pole: complex
    matrix: str
    options: str


class Store:
    """What all computations on a pencil and its transpose share. Every method is collective."""

    def __init__(self) -> None:
        self.solvers: dict[Key, LinearSolver] = {}
        self._facts: dict[Hashable, Any] = {}

    def fact(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return a property of the pencil, which is computed the first time."""
        if key not in self._facts:
            self._facts[key] = compute()
        found: T = self._facts[key]
        return found

    def clear(self) -> None:
        """Free the solvers, and forget the properties."""
        self.replace({})
        self._facts.clear()

    def replace(self, solvers: dict[Key, LinearSolver]) -> None:
        """Free all solvers but these. One that is borrowed just now sets itself up again."""
        for key, solver in self.solvers.items():
            if solvers.get(key) is not solver:
                solver.destroy()
        self.solvers = solvers


class Solvers:
    """The solvers of one computation, which borrows from a store. Every method is collective."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._used: dict[Key, LinearSolver] = {}
        #: The keys of those that it has made and not left in the store.
        self._own: set[Key] = set()

    def __iter__(self) -> Iterator[Key]:
        return iter(list(self._used))

    def find(self, key: Key) -> LinearSolver | None:
        """Return a solver that has been made before, here or for the store."""
        if key not in self._used and key in self.store.solvers:
            self._used[key] = self.store.solvers[key]
        return self._used.get(key)

    def get(self, key: Key, make: Callable[[], LinearSolver]) -> LinearSolver:
        """Return the same, or else a new one, whose matrix is freed with it."""
        if self.find(key) is None:
            self._used[key] = make()
            self._own.add(key)
        return self._used[key]

    def free(self, key: Key) -> None:
        """Free a solver if there is one, unless it is borrowed."""
        solver = self._used.pop(key, None)
        if solver is not None and key in self._own:
            self._own.remove(key)
            solver.destroy()
            solver.matrix.destroy()

    def keep(self) -> None:
        """Replace the store's solvers by those that this computation has used, if there are any."""
        if self._used:
            self.store.replace(dict(self._used))
            self._own.clear()
