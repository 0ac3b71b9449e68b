"""Output folders, and files that are written whole or not at all."""

import secrets
import tempfile
from pathlib import Path


def prepare_folder(folder: Path) -> None:
    """Create a folder and prove that files can be written in it, or raise OSError."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror}.") from None


def beside(path: Path) -> Path:
    """Return a new name in the same folder, to write to before a file takes its place."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


def unsaved(path: Path, error: OSError) -> OSError:
    """Return an error of the same kind that names the user's file, and not the one beside it."""
    return type(error)(error.errno, f"Cannot save to {path}: {error.strerror}")
