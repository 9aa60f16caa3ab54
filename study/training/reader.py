"""Ray Data reads the shards: once for the whole study if they fit the object store, else as a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pyarrow as pa

from study.cluster.session import on_node
from study.common.locations import Location
from study.shards.codec import Packed, read_table
from study.training.node_cache import NodeCache

#: Shards in one Ray Data execution, which is drained at once. One that waits for a slow consumer
#: spins in a thread of this process, and that halves the speed of training.
STRETCH = 16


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
