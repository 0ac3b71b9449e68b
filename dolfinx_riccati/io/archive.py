"""A NumPy .npz archive whose large arrays are written and read by all ranks, a piece at a time."""

import contextlib
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from dolfinx_riccati.linalg.parallel import on_root, together
from dolfinx_riccati.support import paths
from dolfinx_riccati.support.arrays import Array, Indices

_CHUNK_BYTES = 2**24
_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


class Damaged(ValueError):
    """The file is not a whole solution file."""


def _chunk_rows(columns: int) -> int:
    return max(_CHUNK_BYTES // (8 * max(columns, 1)), 1)


class Writer:
    """Adds arrays to an archive that rank 0 holds open. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, archive: zipfile.ZipFile | None) -> None:
        self._comm, self._archive = comm, archive

    def small(self, name: str, value: Any) -> None:
        """Add an array that is the same on every rank."""
        with together(self._comm):
            if self._archive is not None:
                with self._archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)

    def rows(self, name: str, block: Array) -> None:
        """Add a block, with the ranks' rows one after another."""
        counts, step = self._comm.allgather(len(block)), _chunk_rows(block.shape[1])
        starts = range(0, len(block), step)
        chunks = (block[i : i + step].astype("<f8").tobytes("C") for i in starts)
        with together(self._comm):
            if self._archive is None:
                for chunk in chunks:
                    self._comm.ssend(chunk, 0)
                return
            sources = [rank for rank, count in enumerate(counts) for _ in range(0, count, step)]
            incoming = (self._comm.recv(source=rank) if rank else next(chunks) for rank in sources)
            shape = sum(counts), block.shape[1]
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            try:
                with self._archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    for chunk in incoming:
                        member.write(chunk)
            finally:
                for _ in incoming:  # after a failure the other ranks are still sending
                    pass


@contextlib.contextmanager
def writing(comm: MPI.Intracomm, path: Path) -> Iterator[Writer]:
    """Write beside `path`, and take its place only when all is on disk. Collective."""
    partial = paths.beside(path)
    file = archive = None
    try:
        with together(comm):
            if comm.rank == 0:
                file = partial.open("xb")
                archive = zipfile.ZipFile(file, "w")
        yield Writer(comm, archive)
        with together(comm):
            if archive is not None and file is not None:
                archive.close()
                file.flush()
                os.fsync(file.fileno())
                partial.replace(path)
    except OSError as error:
        raise paths.unsaved(path, error) from None
    finally:
        for item in archive, file:
            with contextlib.suppress(OSError, ValueError):
                if item is not None:
                    item.close()
        if file is not None:
            partial.unlink(missing_ok=True)


class Reader:
    """Reads arrays from an archive, and checks their CRCs. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, path: Path) -> None:
        self._comm, self._path = comm, path
        with together(comm):
            self._file = path.open("rb")
            try:
                with self.intact():
                    self._archive = zipfile.ZipFile(self._file)
                    self._names = set(self._archive.namelist())
            except Damaged:
                self._file.close()
                raise

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    @contextlib.contextmanager
    def intact(self) -> Iterator[None]:
        """Report the faults of the enclosed reading as damage. Does not communicate."""
        try:
            yield
        except Damaged:
            raise
        except _FAULTS as error:
            raise Damaged(f"{self._path} is damaged, or is not a solution file: {error}") from None

    def has(self, name: str) -> bool:
        """Tell whether an optional array is present. Does not communicate."""
        return f"{name}.npy" in self._names

    def small(self, name: str) -> Any:
        """Return a whole array."""

        def read() -> Any:
            with self.intact():
                return np.load(io.BytesIO(self._archive.read(f"{name}.npy")), allow_pickle=False)

        return on_root(self._comm, read)

    def chunks(self, name: str, step: int | None = None) -> Iterator[tuple[int, Array]]:
        """Yield the first row number and up to `step` rows at a time. Does not communicate."""
        with self.intact(), self._archive.open(f"{name}.npy") as member:
            rows, columns = self._shape(member, name)
            step = step or _chunk_rows(columns)
            for start in range(0, max(rows, 1), step):
                count = min(step, rows - start)
                values = np.frombuffer(member.read(8 * count * columns), "<f8")
                yield start, values.reshape(count, columns)

    def rows(self, name: str, wanted: Indices) -> Array:
        """Return the rows of a block that this rank wants."""
        order = np.argsort(wanted)
        ascending, parts = wanted[order], []
        with together(self._comm), self.intact():
            for start, chunk in self.chunks(name):
                first, last = np.searchsorted(ascending, [start, start + len(chunk)])
                parts.append(chunk[ascending[first:last] - start])
            result = np.empty((len(wanted), parts[0].shape[1]), order="F")
            result[order] = np.concatenate(parts)
        return result

    def _shape(self, member: IO[bytes], name: str) -> tuple[int, int]:
        np.lib.format.read_magic(member)
        try:
            (rows, columns), by_columns, dtype = np.lib.format.read_array_header_1_0(member)
        except Exception:  # NumPy lets the errors of Python's parser through
            raise ValueError(f"{name} has an unreadable header") from None
        size = self._archive.getinfo(f"{name}.npy").file_size - member.tell()
        if by_columns or dtype != "<f8" or size != 8 * rows * columns:
            raise ValueError(f"{name} does not have the size that its header claims")
        return rows, columns
