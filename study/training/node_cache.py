"""Decoded shards on the node's disk. They are mapped, so a worker reads only the epochs that it takes."""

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
from study.shards.codec import Packed

DEFAULT_GIB = 200
#: It never takes the last of the disk, where Ray spills.
SPARE_SHARE = 0.1


def _record(packed: Packed) -> np.ndarray:
    parts = vars(packed)
    rows = np.empty(len(packed.codes), [(name, part.dtype, part.shape[1:]) for name, part in parts.items()])
    for name, part in parts.items():
        rows[name] = part
    return rows


class NodeCache:
    """When full, it drops other data's shards, and never this data's: a pass would push out what the next needs."""

    def __init__(self, fingerprint: str) -> None:
        self.folder, self.prefix = node_folder() / "shards", digest(fingerprint)
        self.folder.mkdir(exist_ok=True)
        self.limit = float(os.environ.get("STUDY_NODE_CACHE_GIB", DEFAULT_GIB)) * 2**30

    def _file(self, shard: Location) -> Path:
        return self.folder / f"{self.prefix}-{digest(shard.uri, length=24)}.npy"

    def _suits(self, shard: Location) -> bool:
        """What is on this very disk is not worth a copy."""
        with suppress(OSError):
            return shard.remote or Path(shard).stat().st_dev != self.folder.stat().st_dev
        return False

    def _held(self, shards: Iterable[Location]) -> dict[Location, Packed]:
        found = {}
        for shard in shards:
            with suppress(OSError, ValueError, EOFError):
                rows = np.load(self._file(shard), mmap_mode="r")
                found[shard] = Packed(rows["codes"], rows["scale"], rows["offset"])
        return found

    def _make_room(self, size: int) -> bool:
        files = {file: file.stat() for file in self.folder.glob("*.npy")}
        disk = shutil.disk_usage(self.folder)
        room = min(self.limit - sum(stat.st_size for stat in files.values()), disk.free - SPARE_SHARE * disk.total)
        for file in sorted(files, key=lambda file: files[file].st_mtime):
            if room < size and not file.name.startswith(self.prefix):
                file.unlink()
                room += files[file].st_size
        return room >= size

    def _keep(self, shard: Location, packed: Packed) -> None:
        np.save(content := io.BytesIO(), _record(packed))
        with suppress(OSError), FileLock(self.folder / "room.lock"):
            for draft in self.folder.glob(".*.part"):  # of a process that was killed
                draft.unlink()
            if self._make_room(content.tell()):
                Location.of(self._file(shard)).write(content.getbuffer(), durable=True)

    def read(self, shards: list[Location], fetch: Callable[[list[Location]], list[Packed]]) -> list[Packed]:
        """Of the node's workers that want a shard at once, one fetches it."""
        found = self._held(shards)
        with ExitStack() as locks:
            # In one order, so that no two wait for each other; and by a part of the name, so that locks stay few.
            for name in sorted({self._file(s).stem[-2:] for s in shards if s not in found and self._suits(s)}):
                locks.enter_context(FileLock(self.folder / f"{name}.lock"))
            found |= self._held(shard for shard in shards if shard not in found)
            if missing := [shard for shard in dict.fromkeys(shards) if shard not in found]:
                for shard, packed in zip(missing, fetch(missing), strict=True):
                    found[shard] = packed
                    if self._suits(shard):
                        self._keep(shard, packed)
        return [found[shard] for shard in shards]
