"""The one way from a public object to the object that does its work.

Every public member is a promise to users, so the public classes have none for the package's sake.
"""

from typing import Protocol, TypeVar, runtime_checkable

T = TypeVar("T", covariant=True)


@runtime_checkable
class Handle(Protocol[T]):
    """A public object."""

    @property
    def _inner(self) -> T: ...


def inner(handle: Handle[T]) -> T:
    """Return what a public object stands for."""
    return handle._inner
