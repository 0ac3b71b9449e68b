"""Keeping the ranks together: shared errors, reductions, communicators and threads."""

import contextlib
import functools
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from dolfinx_riccati.support.arrays import Array

T = TypeVar("T")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_communicators: list[MPI.Intracomm] = []
# PETSc frees its inner duplicate of a communicator with the last object on it, which Python may
# collect on some ranks only. These would then make a new one alone, and wait for ever.
_inner_communicators: list[PETSc.Comm] = []


def private(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return the library's one duplicate of every communicator with these ranks. Collective.

    petsc4py parks a dropped parallel object until all ranks clean up on its communicator.
    Objects on a mesh's or a user's communicator would stay parked once that is freed, and
    would keep a communicator each. Ours live here, where the next call finds and frees them.
    """
    if (known := known_communicator(comm)) is None:
        _communicators.append(known := comm.Dup())
        _inner_communicators.append(PETSc.Comm(known).duplicate())
    PETSc.garbage_cleanup(known)
    return known


def known_communicator(comm: MPI.Intracomm) -> MPI.Intracomm | None:
    """Return the library's communicator with these ranks, if it has one."""
    same = MPI.IDENT, MPI.CONGRUENT
    return next((known for known in _communicators if known.Compare(comm) in same), None)


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Log the enclosed work as the PETSc event `Riccati<name>`."""
    event = _event(name)
    event.begin()
    try:
        yield
    finally:
        event.end()


@functools.cache
def _event(name: str) -> Any:
    return PETSc.Log.Event(f"Riccati{name}")


def total(comm: MPI.Intracomm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce a small array over the ranks. Collective."""
    result = np.array(values, dtype=float, order="C")
    with phase("Reduce"):
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: MPI.Intracomm, values: ArrayLike) -> float:
    """Return the largest magnitude on any rank, or zero if there is none. Collective."""
    own = float(np.max(np.abs(np.asarray(values)), initial=0.0))
    return float(total(comm, [own], MPI.MAX)[0])


@contextlib.contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the enclosed code raises on any. Collective.

    The enclosed code must not communicate after the point where it can fail.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if total(comm, np.array([failure is not None]))[0]:
        _raise_everywhere(comm, failure)


def checked_total(comm: MPI.Intracomm, size: int, compute: Callable[[], Array]) -> Array:
    """Sum `compute()` over the ranks and share its errors, in one reduction. Collective."""
    message, failure = np.zeros(size + 1), None
    try:
        message[:size] = compute()
    except Exception as error:
        message[size], failure = 1.0, error
    message = total(comm, message)
    if message[size]:
        _raise_everywhere(comm, failure)
    return message[:size]


def on_root(comm: MPI.Intracomm, compute: Callable[[], T]) -> T:
    """Run `compute` on rank 0 and give its result or its error to every rank. Collective."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = compute()
    return comm.bcast(result)


def _raise_everywhere(comm: MPI.Intracomm, failure: Exception | None) -> None:
    source = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if failure is not None and comm.rank == source:
        comm.bcast(_portable(failure), source)
        raise failure
    copy = comm.bcast(None, source)
    copy.add_note(f"Raised on rank {source}.")
    raise copy


def _portable(error: Exception) -> Exception:
    """Return a copy of the error that survives being sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless the user has set a thread count in the environment."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        yield
    else:
        with _thread_pools().limit(limits=1):
            yield


@contextlib.contextmanager
def long_run(comm: MPI.Intracomm) -> Iterator[None]:
    """Run on one BLAS thread, and let Ctrl-C end a parallel job at once.

    A rank that waits inside MPI never sees KeyboardInterrupt, so the others would hang.
    """
    fatal = (
        comm.size > 1
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if fatal:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        with one_thread():
            yield
    finally:
        if fatal:
            signal.signal(signal.SIGINT, signal.default_int_handler)
