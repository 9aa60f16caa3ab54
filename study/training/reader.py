"""Reads shards through Ray Data: once for the whole study if they fit the object store, and else as a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from study.cluster.machine import usable_cores
from study.cluster.session import current_node_id, pinned_to_node
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line
from study.plans.data import StudyData
from study.shards.codec import QuantizedEpochs, read_epochs, read_named_shard
from study.training.node_cache import NodeCache

#: Each Ray Data execution reads so many shards, and is drained at once. One that waits for a slow consumer spins in a
#: thread of this process, and that halves the speed of training.
SHARDS_PER_EXECUTION = 16
#: Data that takes up to this share of the object store is read once and kept there.
CACHE_SHARE = 0.5
#: Starting another read task takes about as long as reading this much.
BYTES_PER_READ_TASK = 2**28


class ShardReader:
    """Reads shards in this process, without Ray."""

    def stream(self, shards: Iterable[Location]) -> Iterator[QuantizedEpochs]:
        """Yields each shard's epochs, in the order given."""
        return map(read_epochs, shards)


def _dataset(shards: list[Location], read_tasks: int) -> Any:
    """Returns a Ray dataset with a block for each shard, in order.

    The shards are read on this node, since a block on another would keep the autoscaler from releasing that node.
    """
    import ray.data

    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = context.print_on_execution_start = False
    addresses = ray.data.from_items([shard.uri for shard in shards], override_num_blocks=len(shards))
    addresses.context.execution_options.preserve_order = True
    addresses.context.target_max_block_size = None
    # Reading claims no CPU, and no place in a trial's placement group: on a full machine it would never start.
    return addresses.map_batches(
        read_named_shard,
        batch_size=None,
        batch_format="pyarrow",
        compute=ray.data.TaskPoolStrategy(size=read_tasks),
        scheduling_strategy="DEFAULT",
        **pinned_to_node(current_node_id()),
    )


def _fetch(shards: list[Location]) -> list[QuantizedEpochs]:
    """Reads these shards through Ray Data, and returns copies, so that the object store can free its own."""
    tables = _dataset(shards, read_tasks=2).iter_batches(batch_size=None, batch_format="pyarrow")
    return [
        QuantizedEpochs(epochs.codes.copy(), epochs.scale.copy(), epochs.offset.copy())
        for epochs in map(QuantizedEpochs.from_table, tables)
    ]


@dataclass
class StreamingReader(ShardReader):
    """Reads shards through Ray Data as they are needed, and keeps copies on the node's disk."""

    #: A hash of the data, so that a node's copy of a shard is never taken for that of later data at the same address.
    fingerprint: str

    @classmethod
    def open(cls, shard: Location, fingerprint: str) -> "StreamingReader":
        """Returns a reader, after reading one shard on the driver.

        Ray Data starts its long-lived helper actors on the first node that reads, and that must not be a spot node.
        """
        _fetch([shard])
        return cls(fingerprint)

    def stream(self, shards: Iterable[Location]) -> Iterator[QuantizedEpochs]:
        """Yields each shard's epochs in the order given, and reads them 16 shards at a time."""
        remaining = iter(shards)
        cache = NodeCache(self.fingerprint)
        while chunk := list(islice(remaining, SHARDS_PER_EXECUTION)):
            yield from cache.read(chunk, _fetch)


@dataclass
class CachedReader(ShardReader):
    """Serves shards from Ray's object store, where all trials of a node share one copy."""

    #: By shard, the reference to its Arrow table.
    blocks: dict[Location, Any]

    @classmethod
    def load(cls, shards: list[Location], read_tasks: int) -> "CachedReader":
        """Reads all these shards into the object store, with so many Ray Data tasks at a time."""
        return cls(dict(zip(shards, _dataset(shards, read_tasks).to_arrow_refs(), strict=True)))

    def stream(self, shards: Iterable[Location]) -> Iterator[QuantizedEpochs]:
        """Yields each shard's epochs in the order given, without copying them."""
        import ray

        return (QuantizedEpochs.from_table(ray.get(self.blocks[shard])) for shard in shards)


def _shard_sizes(data: StudyData) -> dict[Location, int]:
    """Returns the size in bytes of each shard that a study uses. Raises StudyError if one is missing."""
    pretext_people = [person for split in data.splits for person in split.pretext]
    labelled_people = [person for split in data.splits for person in split.train + split.validation + split.test]
    sizes: dict[Location, int] = {}
    present = set()
    for cohort, people in ((data.pretext_cohort, pretext_people), (data.cohort, labelled_people)):
        sizes |= {cohort.shard(entry): cohort.size_bytes([entry]) for entry in cohort.recordings_of(people)}
        present |= set(cohort.shard_folder.children())
    missing = sizes.keys() - present
    if missing:
        raise StudyError(f"the shard {min(map(str, missing))} is missing. Run `prepare` again.")
    return sizes


def open_reader(data: StudyData) -> ShardReader:
    """Returns a reader of the shards that a study uses: from the object store if they fit, and else as a stream."""
    import ray

    sizes = _shard_sizes(data)
    total_bytes = sum(sizes.values())
    smallest_store = min(node["Resources"].get("object_store_memory", 0) for node in ray.nodes() if node["Alive"])
    if total_bytes > CACHE_SHARE * smallest_store:
        print_line(f"The shards take {total_bytes / 2**30:.1f} GiB, so they are streamed.")
        return StreamingReader.open(next(iter(sizes)), data.fingerprint)
    try:
        return CachedReader.load(list(sizes), min(usable_cores(), 8, 1 + total_bytes // BYTES_PER_READ_TASK))
    except ray.exceptions.RayTaskError as error:
        raise StudyError(str(error.cause.__cause__ or error.cause).splitlines()[-1]) from error
