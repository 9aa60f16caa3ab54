"""Caches decoded shards on the node's own disk. They are memory-mapped, so a worker reads only the epochs it takes."""

import io
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from study.common.locations import Location, digest
from study.common.scratch import node_folder
from study.shards.codec import QuantizedEpochs

DEFAULT_GIB = 200
#: The cache leaves this share of the disk free, since Ray spills objects there.
FREE_DISK_SHARE = 0.1


def _to_structured_array(epochs: QuantizedEpochs) -> np.ndarray:
    """Returns the epochs as one NumPy record for each, with the fields `codes`, `scale` and `offset`."""
    arrays = vars(epochs)
    records = np.empty(len(epochs.codes), [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()])
    for name, array in arrays.items():
        records[name] = array
    return records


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

    def _load(self, shards: Iterable[Location]) -> dict[Location, QuantizedEpochs]:
        """Returns those of the shards that the cache has, memory-mapped."""
        cached = {}
        for shard in shards:
            with suppress(OSError, ValueError, EOFError):
                records = np.load(self._file(shard), mmap_mode="r")
                cached[shard] = QuantizedEpochs(records["codes"], records["scale"], records["offset"])
        return cached

    def _make_room(self, size_bytes: int) -> bool:
        """Evicts other data's shards, oldest first, until so many bytes fit. Returns whether they do."""
        stats = {file: file.stat() for file in self.folder.glob("*.npy")}
        disk = shutil.disk_usage(self.folder)
        used = sum(stat.st_size for stat in stats.values())
        room = min(self.limit_bytes - used, disk.free - FREE_DISK_SHARE * disk.total)
        for file in sorted(stats, key=lambda file: stats[file].st_mtime):
            if room < size_bytes and not file.name.startswith(self.prefix):
                file.unlink()
                room += stats[file].st_size
        return room >= size_bytes

    def _store(self, shard: Location, epochs: QuantizedEpochs) -> None:
        """Writes a shard's epochs to the cache if there is room. A failure to write is ignored."""
        content = io.BytesIO()
        np.save(content, _to_structured_array(epochs))
        with suppress(OSError), FileLock(self.folder / "room.lock"):
            for leftover in self.folder.glob(".*.part"):  # of a process that was killed while writing
                leftover.unlink()
            if self._make_room(content.tell()):
                Location.of(self._file(shard)).write(content.getbuffer(), durable=True)

    def read(
        self, shards: list[Location], fetch: Callable[[list[Location]], list[QuantizedEpochs]]
    ) -> list[QuantizedEpochs]:
        """Returns each shard's epochs: from the cache, or else from `fetch`, after which they are cached.

        If several workers of the node want a shard at once, only one fetches it.
        """
        epochs = self._load(shards)
        to_cache = [shard for shard in shards if shard not in epochs and self._is_worth_caching(shard)]
        with ExitStack() as locks:
            # Locks are taken in one order, so that no two workers wait for each other. They go by the end of a file's
            # name, so that they stay few.
            for name in sorted({self._file(shard).stem[-2:] for shard in to_cache}):
                locks.enter_context(FileLock(self.folder / f"{name}.lock"))
            epochs |= self._load(shard for shard in shards if shard not in epochs)
            missing = [shard for shard in dict.fromkeys(shards) if shard not in epochs]
            if missing:
                epochs |= zip(missing, fetch(missing), strict=True)
            for shard in missing:
                if shard in to_cache:
                    self._store(shard, epochs[shard])
        return [epochs[shard] for shard in shards]
