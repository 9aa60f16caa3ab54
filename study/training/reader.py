"""Ray Data reads the shards: once for the whole study if they fit the object store, else as a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pyarrow as pa

from study.cluster.machine import cores
from study.cluster.session import on_node
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import say
from study.plans.data import StudyData
from study.shards.codec import Packed, read_table
from study.shards.manifest import Cohort, RecordingEntry
from study.training.node_cache import NodeCache

#: Shards in one Ray Data execution, which is drained at once. One that waits for a slow consumer
#: spins in a thread of this process, and that halves the speed of training.
STRETCH = 16
#: Data that takes up to this share of the object store is read once and kept there.
CACHE_SHARE = 0.5
#: Starting another reader takes about as long as reading this much.
READER_BYTES = 2**28


class Reader:
    """Reads in this process, with no Ray."""

    def stream(self, shards: Iterable[Location]) -> Iterator[Packed]:
        """The shards' epochs, in the order asked for."""
        return (Packed.from_table(read_table(shard)) for shard in shards)


def _read(batch: pa.Table) -> pa.Table:
    return read_table(Location(batch["item"][0].as_py()))


def _dataset(shards: list[Location], readers: int) -> Any:
    """One block a shard, in order, read on this node: a block elsewhere would keep that node from leaving."""
    import ray.data

    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = context.print_on_execution_start = False
    paths = ray.data.from_items([shard.uri for shard in shards], override_num_blocks=len(shards))
    paths.context.execution_options.preserve_order = True
    paths.context.target_max_block_size = None
    # Reading claims no CPU, and no place in a trial's placement group: on a full machine it would never start.
    return paths.map_batches(
        _read,
        batch_size=None,
        batch_format="pyarrow",
        compute=ray.data.TaskPoolStrategy(size=readers),
        scheduling_strategy="DEFAULT",
        **on_node(ray.get_runtime_context().get_node_id()),
    )


def _fetch(shards: list[Location]) -> list[Packed]:
    tables = _dataset(shards, readers=2).iter_batches(batch_size=None, batch_format="pyarrow")
    # Copied, so that the object store can let go of them.
    return [Packed(p.codes.copy(), p.scale.copy(), p.offset.copy()) for p in map(Packed.from_table, tables)]


@dataclass
class StreamingReader(Reader):
    """`fingerprint` names the data, so that a node's copy of a shard is never taken for a later one's."""

    fingerprint: str

    @classmethod
    def open(cls, shard: Location, fingerprint: str) -> "StreamingReader":
        """Ray Data's lasting helper actors settle on the first node that reads, so the driver reads first."""
        _fetch([shard])
        return cls(fingerprint)

    def stream(self, shards: Iterable[Location]) -> Iterator[Packed]:
        remaining, cache = iter(shards), NodeCache(self.fingerprint)
        while stretch := list(islice(remaining, STRETCH)):
            yield from cache.read(stretch, _fetch)


@dataclass
class CachedReader(Reader):
    """Every trial on a node shares the same blocks, with no copy."""

    blocks: dict[Location, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, shards: list[Location], readers: int) -> "CachedReader":
        return cls(dict(zip(shards, _dataset(shards, readers).to_arrow_refs(), strict=True)))

    def stream(self, shards: Iterable[Location]) -> Iterator[Packed]:
        import ray

        return (Packed.from_table(ray.get(self.blocks[shard])) for shard in shards)


def open_reader(data: StudyData) -> Reader:
    """Returns a reader of the shards that a study uses: from the object store if they fit, else as a stream."""
    import ray

    used: list[tuple[Cohort, list[RecordingEntry]]] = [
        (data.pretext_cohort, data.pretext_cohort.recordings_of([p for s in data.splits for p in s.pretext])),
        (data.cohort, data.cohort.recordings_of([p for s in data.splits for p in s.train + s.validation + s.test])),
    ]
    sizes = {cohort.shard(entry): cohort.size_bytes([entry]) for cohort, entries in used for entry in entries}
    if lost := sizes.keys() - {file for cohort, _ in used for file in cohort.shard_folder.children()}:
        raise StudyError(f"the shard {min(map(str, lost))} is missing. Run `prepare` again.")
    room = min(node["Resources"].get("object_store_memory", 0) for node in ray.nodes() if node["Alive"])
    if sum(sizes.values()) > CACHE_SHARE * room:
        say(f"The shards take {sum(sizes.values()) / 2**30:.1f} GiB, so they are streamed.")
        return StreamingReader.open(next(iter(sizes)), data.fingerprint)
    try:
        return CachedReader.load(list(sizes), readers=min(cores(), 8, 1 + sum(sizes.values()) // READER_BYTES))
    except ray.exceptions.RayTaskError as error:
        raise StudyError(str(error.cause.__cause__ or error.cause).splitlines()[-1]) from error
