"""Output folders."""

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
