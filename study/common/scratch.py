"""Provides temporary space on this node's own disk."""

import os
import tempfile
from pathlib import Path

import numpy as np

#: A matrix larger than this goes to the disk.
MEMORY_BYTES = 2**27


def node_folder() -> Path:
    """Returns a folder on this node's disk that only this user can read, and makes it if need be.

    It is not in the home folder, which nodes may share, nor by default in /tmp, which may be held in memory.
    """
    places = (os.environ.get("STUDY_NODE_DISK"), os.environ.get("TMPDIR"), "/var/tmp")
    base = next((place for place in places if place and os.access(place, os.W_OK)), tempfile.gettempdir())
    folder = Path(base, f"sleepsweep-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise OSError(f"{folder} is another user's. Set STUDY_NODE_DISK to a folder on this node's disk.")
    return folder


def empty_matrix(rows: int, columns: int) -> np.ndarray:
    """Returns an uninitialised float32 matrix. A large one is mapped to a temporary file, which is deleted with it."""
    size = 4 * rows * columns
    if size <= MEMORY_BYTES:
        return np.empty((rows, columns), np.float32)
    with tempfile.TemporaryFile(dir=node_folder()) as file:
        if hasattr(os, "posix_fallocate"):  # a disk that fills later would kill the process without a word
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, np.float32, "r+", shape=(rows, columns))
