"""Caches decoded shards on the node's own disk. They are memory-mapped, so all trials of a node share one copy."""

import json
import os
import shutil
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from study.common.locations import Location, digest
from study.common.scratch import node_folder
from study.shards.codec import QuantizedEpochs, ShardRows, can_be_read_in_parts, read_rows

DEFAULT_GIB = 200
#: The cache leaves this share of the disk free, since Ray spills objects there.
FREE_DISK_SHARE = 0.1
READ_BYTES = 2**22
#: The cache keeps a count of its bytes. It looks at its files again after so long, as someone may have deleted them.
RECOUNT_S = 60
#: When it evicts, it frees this share of other data's bytes at least, so that it need not look at every file each time.
EVICTED_SHARE = 0.1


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
        #: By shard, its copy's file, the dtype of an epoch there, and where the first begins.
        self._layouts: dict[Location, tuple[Path, np.dtype, int]] = {}
        #: When it last had no room for a shard.
        self._full_at = -np.inf

    def _file(self, shard: Location) -> Path:
        """Returns the path of a shard's copy in the cache."""
        return self.folder / f"{self.prefix}-{digest(shard.uri, length=24)}.npy"

    def _is_worth_caching(self, shard: Location) -> bool:
        """Returns whether a shard is in an object store, or on another file system than the cache."""
        with suppress(OSError):
            return shard.remote or Path(shard).stat().st_dev != self.folder.stat().st_dev
        return False

    def has(self, shard: Location) -> bool:
        """Returns whether the cache has a copy of a shard."""
        return self._file(shard).exists()

    def _map(self, shard: Location) -> np.ndarray:
        """Returns a shard's copy as a memory-mapped array."""
        read_into_page_cache(self._file(shard))
        return np.asarray(np.load(self._file(shard), mmap_mode="r"))

    def _read_part(self, wanted: ShardRows) -> np.ndarray:
        """Returns some rows of a shard's copy. Its header is parsed once, which takes longer than reading the rows."""
        if wanted.shard not in self._layouts:
            mapped = np.load(self._file(wanted.shard), mmap_mode="r")
            self._layouts[wanted.shard] = mapped.filename, mapped.dtype, mapped.offset
        file, dtype, offset = self._layouts[wanted.shard]
        descriptor = os.open(file, os.O_RDONLY)
        try:
            count = wanted.stop - wanted.start
            content = os.pread(descriptor, count * dtype.itemsize, offset + wanted.start * dtype.itemsize)
        finally:
            os.close(descriptor)
        return np.frombuffer(content, dtype, count)

    def load(self, wanted: ShardRows) -> QuantizedEpochs | None:
        """Returns some of a shard's epochs, or None if the cache lacks them. A damaged copy is deleted.

        A whole shard is mapped, after reading it once so that whoever takes epochs need not wait for the disk. A part
        is copied, since each mapping keeps a file open, and a window has hundreds of parts.
        """
        try:
            records = self._map(wanted.shard) if wanted.is_whole else self._read_part(wanted)
        except (ValueError, EOFError):
            self._file(wanted.shard).unlink(missing_ok=True)
            return None
        except OSError:
            return None
        return QuantizedEpochs(records["codes"], records["scale"], records["offset"])

    def _stats(self) -> dict[Path, os.stat_result]:
        """Looks at every file of the cache, which takes a quarter of a second for 15,000."""
        return {file: file.stat() for pattern in ("*.npy", "*.part") for file in self.folder.glob(pattern)}

    def _evict(self, size_bytes: float) -> None:
        """Deletes other data's shards, oldest first, until so many bytes are free or none is left."""
        others = [(stat, file) for file, stat in self._stats().items() if not file.name.startswith(self.prefix)]
        for stat, file in sorted(others, key=lambda other: other[0].st_mtime):
            if size_bytes > 0:
                file.unlink()
                size_bytes -= stat.st_size

    def _count_bytes(self) -> tuple[Counter[str], float]:
        """Returns the bytes that each data's shards take, by their prefix, and the time."""
        used: Counter[str] = Counter()
        for file, stat in self._stats().items():
            used[file.name.partition("-")[0]] += stat.st_size
        return used, time.time()

    def _room(self, used: Counter[str]) -> float:
        """Returns how many more bytes the cache may take."""
        disk = shutil.disk_usage(self.folder)
        return min(self.limit_bytes - used.total(), disk.free - FREE_DISK_SHARE * disk.total)

    def _claim(self, size_bytes: int) -> bool:
        """Counts so many bytes as taken, and evicts for them if need be. Returns False if they do not fit."""
        count_file = self.folder / "used.json"
        used: Counter[str] = Counter()
        counted_at = 0.0
        with suppress(OSError, ValueError):
            stored, counted_at = json.loads(count_file.read_text())
            used.update(stored)
        if abs(time.time() - counted_at) > RECOUNT_S:
            used, counted_at = self._count_bytes()
        others = used.total() - used[self.prefix]
        if self._room(used) < size_bytes and others:
            self._evict(max(size_bytes - self._room(used), EVICTED_SHARE * others))
            used, counted_at = self._count_bytes()
        fits = self._room(used) >= size_bytes
        if fits:
            used[self.prefix] += size_bytes
        count_file.write_text(json.dumps([used, counted_at]))
        return fits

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
                    if not self._claim(records.nbytes):
                        self._full_at = time.monotonic()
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

    def _should_copy(self, wanted: ShardRows) -> bool:
        """Returns whether to read the whole shard now and keep it. One with a single row group is read whole anyway."""
        is_part = not wanted.is_whole
        if is_part and time.monotonic() < self._full_at + RECOUNT_S:
            return False
        if wanted.fills_cache and self._is_worth_caching(wanted.shard):
            return True
        return is_part and not can_be_read_in_parts(wanted.shard)

    def fetch(self, wanted: ShardRows) -> QuantizedEpochs | None:
        """Returns some of a shard's epochs from where it is stored, or None if the cache now has that shard.

        If several workers of the node want to copy a shard at once, only one reads it.
        """
        shard = wanted.shard
        if self.has(shard):
            return None
        if not self._should_copy(wanted):
            return read_rows(wanted)
        # Locks go by the end of a file's name, so that they stay few.
        with FileLock(self.folder / f"{self._file(shard).stem[-2:]}.lock"):
            if self.has(shard):
                return None
            epochs = read_rows(ShardRows.whole(shard, wanted.shard_epochs))
            self._store(shard, epochs)
        return None if self.has(shard) else wanted.taken_from(epochs)
