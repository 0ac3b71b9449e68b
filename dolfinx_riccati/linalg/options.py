"""The user's PETSc options, in force while a solver is set up and not a moment longer."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from dolfinx_riccati.support import compat

Recipe = Mapping[str, Any]


@dataclass(frozen=True)
class SolverOptions:
    """Options from a dictionary and, under `prefix`, from PETSc's own database."""

    given: Recipe = field(default_factory=dict)
    prefix: str = "riccati_"
    #: Whether each matrix serves hundreds of solves with one right-hand side.
    one_by_one: bool = False

    @classmethod
    def checked(cls, given: Recipe | None, prefix: str | None) -> "SolverOptions":
        """Return the options for the arguments `petsc_options` and `petsc_options_prefix`."""
        given = {} if given is None else given
        if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
            raise TypeError("petsc_options must be a dictionary from option names to values.")
        if not isinstance(prefix, str | None):
            raise TypeError(f"petsc_options_prefix must be a string, not {type(prefix).__name__}.")
        if prefix is not None and not prefix[:1].isalpha():
            raise ValueError(f"petsc_options_prefix must start with a letter, not be {prefix!r}.")
        return cls({name.lstrip("-"): value for name, value in given.items()}, prefix or cls.prefix)

    def chosen(self) -> dict[str, Any]:
        """Return all that the user has chosen, without the prefix."""
        database = PETSc.Options().getAll().items()
        found = {k.removeprefix(self.prefix): v for k, v in database if k.startswith(self.prefix)}
        return {**found, **self.given}

    @contextlib.contextmanager
    def applied(self, defaults: Recipe) -> Iterator[None]:
        """Put the options into the database, over `defaults`, and restore it afterwards."""
        database = PETSc.Options(self.prefix)
        names = [name for name in defaults if name not in self.chosen()] + list(self.given)
        present = PETSc.Options().getAll()
        for name in names:
            database[name] = self.given[name] if name in self.given else defaults[name]
        try:
            yield
        finally:
            for name in names:
                del database[name]
                if self.prefix + name in present:
                    database[name] = present[self.prefix + name]

    def refuse_unused(self) -> None:
        """Raise if PETSc has not read a given option."""
        if unused := [name for name in self.given if not compat.option_used(self.prefix + name)]:
            raise ValueError(
                f"petsc_options: the solver did not use {', '.join(unused)}. Check the spelling, "
                "and that the option belongs to the chosen ksp_type and pc_type."
            )
