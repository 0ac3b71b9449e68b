"""A Python function as a PETSc matrix, whose exceptions reach the caller as they were raised."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from petsc4py import PETSc

from dolfinx_riccati.support import compat

# The signals whose handlers raise: Ctrl-C, the end of a batch job, and a time limit.
_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGALRM


class Shell:
    """The context of a matrix whose product y = X x is `action(x, y)`.

    PETSc turns an exception in a callback into an error code, and leaves its vectors locked. So
    the first one is kept, the products from then on are zero, and `run` raises it.
    """

    def __init__(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._action = action
        self._failure: BaseException | None = None

    def matrix(self, like: PETSc.Mat) -> PETSc.Mat:
        """Return a new matrix with this product, and the layout of another. Collective."""
        return PETSc.Mat().createPython(like.getSizes(), self, like.getComm()).setUp()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x. PETSc calls this."""
        try:
            if self._failure is None:
                self._action(x, y)
                return
        except BaseException as error:
            self._failure = self._failure or error
        y.zeroEntries()

    def run(self, solve: Callable[[], object]) -> bool:
        """Call a solver that uses the matrix, and tell whether it ended without a PETSc error."""
        ended = False
        with self._signals_kept():
            try:
                solve()
                ended = True
            except (PETSc.Error, SystemError) as error:
                if not compat.is_petsc_error(error):
                    raise
        if self._failure is not None:
            raise self._failure
        return ended

    @contextlib.contextmanager
    def _signals_kept(self) -> Iterator[None]:
        """Keep what a signal's handler raises. It may run on entering `mult`, before any `try`."""
        main = threading.current_thread() is threading.main_thread()
        handlers: dict[int, Any] = {number: signal.getsignal(number) for number in _SIGNALS}

        def keep(number: int, frame: Any) -> None:
            try:
                handlers[number](number, frame)
            except BaseException as error:
                self._failure = error

        with contextlib.ExitStack() as stack:
            for number, handler in handlers.items():
                if main and callable(handler):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, keep)
            yield
