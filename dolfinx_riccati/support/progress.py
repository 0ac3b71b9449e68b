"""Reports on a long computation: a bar for a terminal, or a user's callback."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager

from mpi4py import MPI

from dolfinx_riccati.support.checks import is_function

Observer = bool | Callable[[float], object] | None
Guard = Callable[[MPI.Intracomm], AbstractContextManager[None]]


class Progress:
    """Passes a fraction that never falls to an observer, until its `with` block ends."""

    def __init__(
        self, comm: MPI.Intracomm, observer: Observer, title: str, together: Guard
    ) -> None:
        """Call a user's function inside `together`, which raises its errors on every rank."""
        if not (observer is None or isinstance(observer, bool) or is_function(observer)):
            raise TypeError("progress must be True, False, None or a function of one number.")
        self._comm, self._done, self._bar = comm, 0.0, None
        self._together = together
        self._failure: Exception | None = None
        self._callback = observer if callable(observer) else None
        if observer is True and comm.rank == 0 and sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}"
            self._bar = tqdm(desc=title, total=1.0, leave=False, bar_format=layout)

    def __call__(self, fraction: float) -> None:
        """Report that this fraction of the work is done. Collective."""
        fraction = min(max(self._done, fraction), 1.0)
        if self._bar is not None:
            self._bar.update(fraction - self._bar.n)
        self._done = fraction
        if self._failure is not None:  # an engine has taken it for its own, and tried another way
            raise self._failure
        if self._observed:
            try:
                with self._together(self._comm):
                    if self._callback is not None:
                        self._callback(fraction)
            except Exception as error:
                self._failure = error
                raise

    def __enter__(self) -> "Progress":
        # Users often pass a callback on rank 0 alone.
        self._observed = self._comm.allreduce(self._callback is not None, MPI.LOR)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self(1.0)
        if self._bar is not None:
            self._bar.close()
        self._bar, self._observed, self._failure = None, False, None
