"""Caches decoded shards on the node's own disk. They are memory-mapped, so all trials of a node share one copy."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from study.common.locations import Location, digest
from study.common.scratch import node_folder
from study.shards.codec import QuantizedEpochs

DEFAULT_GIB = 200
#: The cache leaves this share of the disk free, since Ray spills objects there.
FREE_DISK_SHARE = 0.1
READ_BYTES = 2**22


def _to_structured_array(epochs: QuantizedEpochs) -> np.ndarray:
    """Returns the epochs as one NumPy record for each, with the fields `codes`, `scale` and `offset`."""
    arrays = vars(epochs)
    records = np.empty(len(epochs.codes), [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()])
    for name, array in arrays.items():
        records[name] = array
    return records


def read_into_page_cache(file: Path) -> None:
    """Reads a file from end to end and keeps nothing, so that the system then has it in memory."""
    buffer = np.empty(READ_BYTES, np.uint8).data
    with file.open("rb", buffering=0) as stream:
        while stream.readinto(buffer):
            pass


class NodeCache:
    """A cache of the shards of the data with this `fingerprint`, which all workers of a node share.

    When it is full it evicts other data's shards, but never this data's: a pass would push out what the next needs.
    """

    def __init__(self, fingerprint: str) -> None:
        self.folder = node_folder() / "shards"
        self.folder.mkdir(exist_ok=True)
        self.prefix = digest(fingerprint)
        self.limit_bytes = float(os.environ.get("STUDY_NODE_CACHE_GIB", DEFAULT_GIB)) * 2**30

    def _file(self, shard: Location) -> Path:
        """Returns the path of a shard's copy in the cache."""
        return self.folder / f"{self.prefix}-{digest(shard.uri, length=24)}.npy"

    def _is_worth_caching(self, shard: Location) -> bool:
        """Returns whether a shard is in an object store, or on another file system than the cache."""
        with suppress(OSError):
            return shard.remote or Path(shard).stat().st_dev != self.folder.stat().st_dev
        return False

    def _map(self, shard: Location) -> np.ndarray | None:
        """Returns a shard's copy as a memory-mapped array, or None if the cache has no whole one."""
        with suppress(OSError, ValueError, EOFError):
            return np.asarray(np.load(self._file(shard), mmap_mode="r"))
        return None

    def has(self, shard: Location) -> bool:
        """Returns whether the cache has a whole copy of a shard."""
        return self._map(shard) is not None

    def load(self, shard: Location) -> QuantizedEpochs | None:
        """Returns a shard's epochs, or None if the cache lacks them.

        Mapping a file reads nothing. So this reads it first, and whoever takes epochs need not wait for the disk.
        """
        with suppress(OSError):
            read_into_page_cache(self._file(shard))
        records = self._map(shard)
        if records is None:
            return None
        return QuantizedEpochs(records["codes"], records["scale"], records["offset"])

    def _make_room(self, size_bytes: int) -> bool:
        """Evicts other data's shards, oldest first, until so many bytes fit. Returns whether they do."""
        stats = {file: file.stat() for pattern in ("*.npy", "*.part") for file in self.folder.glob(pattern)}
        disk = shutil.disk_usage(self.folder)
        used = sum(stat.st_size for stat in stats.values())
        room = min(self.limit_bytes - used, disk.free - FREE_DISK_SHARE * disk.total)
        for file in sorted(stats, key=lambda file: stats[file].st_mtime):
            if room < size_bytes and not file.name.startswith(self.prefix):
                file.unlink()
                room += stats[file].st_size
        return room >= size_bytes

    def _store(self, shard: Location, epochs: QuantizedEpochs) -> None:
        """Writes a shard's epochs to the cache if there is room. A failure to write is ignored.

        The caller holds the shard's lock. The lock on the whole cache is held only to claim the room.
        """
        records = _to_structured_array(epochs)
        part = self._file(shard).with_suffix(".part")
        room_lock = FileLock(self.folder / "room.lock")
        with suppress(OSError):
            try:
                with room_lock:
                    part.unlink(missing_ok=True)  # of a process that was killed while writing
                    if not self._make_room(records.nbytes):
                        return
                    part.touch()
                    os.truncate(part, records.nbytes)
                with part.open("r+b") as file:
                    np.save(file, records)
                    file.flush()
                    os.fsync(file.fileno())
                with room_lock:
                    part.replace(self._file(shard))
            except OSError:
                with room_lock:
                    part.unlink(missing_ok=True)

    def fetch(self, shard: Location, read: Callable[[Location], QuantizedEpochs]) -> QuantizedEpochs | None:
        """Puts a shard into the cache and returns None, or returns its epochs if they are not to be kept there.

        If several workers of the node want a shard at once, only one calls `read`.
        """
        if not self._is_worth_caching(shard):
            return read(shard)
        # Locks go by the end of a file's name, so that they stay few.
        with FileLock(self.folder / f"{self._file(shard).stem[-2:]}.lock"):
            if self.has(shard):
                return None
            epochs = read(shard)
            self._store(shard, epochs)
        return None if self.has(shard) else epochs
