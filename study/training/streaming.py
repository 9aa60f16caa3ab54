"""Streams shards through one Ray Data execution, which lasts for as long as its consumer reads.

Ray Data's read workers import this module, so it must not import torch, which takes seconds.
"""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from study.cluster.internals import rest_between_rounds
from study.cluster.machine import current_node_id
from study.cluster.session import pinned_to_node
from study.common.errors import StudyError
from study.common.locations import Location
from study.shards.codec import QuantizedEpochs, ShardRows, read_rows, read_table
from study.training.node_cache import NodeCache

#: The actors of one stream, the blocks that each is handed, and its reads under way. A bucket takes 50 ms to answer.
READERS = 2
BLOCKS_PER_READER = 4
READS_AT_A_TIME = 4
BUCKET_READS_AT_A_TIME = 8
#: One execution makes so many reads. A block of it has reads of about so many epochs.
READS_PER_EXECUTION = 2**14
EPOCHS_PER_BLOCK = 2000
#: How far a stream may run ahead in the object store.
BYTES_AHEAD = 2**28
_DTYPES = {"codes": np.int16, "scale": np.float32, "offset": np.float32}


def dataset_of(rows: list[dict[str, Any]], blocks: int | None = None) -> Any:
    """Returns a quiet Ray dataset that keeps the order of its rows. By default each is a block of its own."""
    import ray.data

    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    dataset = ray.data.from_items(rows, override_num_blocks=blocks or len(rows))
    dataset.context.execution_options.preserve_order = True
    return dataset


def map_on_this_node(dataset: Any, function: Any, compute: Any, **options: Any) -> Any:
    """Maps a function or a class over a dataset's blocks, as Arrow tables.

    That runs on this node, whose cache it fills, and since a block on another would keep the autoscaler from releasing
    that node. It claims no CPU: on a full machine it would never start.
    """
    pinned = pinned_to_node(current_node_id())
    return dataset.map_batches(function, batch_size=None, batch_format="pyarrow", compute=compute, **pinned, **options)


def read_named_shard(batch: pa.Table) -> pa.Table:
    """Maps a Ray Data batch that holds one shard's address to that shard's signal columns, or to why it has none."""
    try:
        return read_table(Location(batch["shard"][0].as_py()))
    except StudyError as error:
        return pa.table({"error": [str(error)]})


def error_in(block: pa.Table) -> str | None:
    """Returns why a block's shard could not be read, if so. Ray Data would not pass on an exception's text."""
    return block["error"][0].as_py() if "error" in block.column_names else None


def _to_block(reads: list[QuantizedEpochs | None]) -> pa.Table:
    """Returns a table with one row that holds all these reads, so that Ray Data cannot split it. None is no epochs."""
    found = [epochs for epochs in reads if epochs]
    columns = {}
    for name, dtype in _DTYPES.items():
        values = np.concatenate([np.empty(0, dtype), *(getattr(epochs, name).ravel() for epochs in found)])
        columns[name] = pa.LargeListArray.from_arrays([0, values.size], values)
    return pa.table(columns | {"shapes": [[epochs.codes.shape if epochs else (0, 0, 0) for epochs in reads]]})


def _from_block(block: pa.Table) -> Iterator[QuantizedEpochs | None]:
    """Undoes `_to_block`. It makes a copy, so that the object store can free its own."""
    error = error_in(block)
    if error:
        raise StudyError(error)
    codes, scale, offset = (block[name][0].values.to_numpy().copy() for name in _DTYPES)
    start = 0
    for epochs, channels, samples in block["shapes"][0].as_py():
        stop = start + epochs * channels
        found = QuantizedEpochs(
            codes[start * samples : stop * samples].reshape(epochs, channels, samples),
            scale[start:stop].reshape(epochs, channels),
            offset[start:stop].reshape(epochs, channels),
        )
        yield found if epochs else None
        start = stop


class ReadShards:
    """Maps a block with a row for each read to their epochs, or to why there are none. It fills the node's cache."""

    def __init__(self, cache: NodeCache) -> None:
        self.cache = cache

    def __call__(self, block: pa.Table) -> pa.Table:
        """Makes a block's reads, a few at a time."""
        reads = [ShardRows(**row | {"shard": Location(row["shard"])}) for row in block.to_pylist()]
        at_a_time = BUCKET_READS_AT_A_TIME if reads[0].shard.remote else READS_AT_A_TIME
        try:
            with ThreadPoolExecutor(at_a_time) as threads:
                return _to_block(list(threads.map(self.cache.fetch, reads)))
        except StudyError as error:
            return pa.table({"error": [str(error)]})


def _read_through_ray(reads: list[ShardRows], cache: NodeCache) -> Generator[QuantizedEpochs | None]:
    """Yields the epochs of each read, or None if the node's cache has its shard by then. Ray Data reads ahead."""
    import ray.data

    rows = [wanted._asdict() | {"shard": wanted.shard.uri} for wanted in reads]
    dataset = dataset_of(rows, 1 + sum(wanted.stop - wanted.start for wanted in reads) // EPOCHS_PER_BLOCK)
    context = dataset.context
    context.execution_no_progress_timeout_s = -1  # training may pause for a probe of any length
    context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(object_store_memory=BYTES_AHEAD)
    rest_between_rounds(context)
    # Actors, since on a full machine Ray ends a task's process as soon as that is idle.
    readers = ray.data.ActorPoolStrategy(size=READERS, max_tasks_in_flight_per_actor=BLOCKS_PER_READER)
    dataset = map_on_this_node(dataset, ReadShards, readers, fn_constructor_args=[cache])
    with closing(iter(dataset.iter_batches(batch_size=None, batch_format="pyarrow", prefetch_batches=0))) as blocks:
        for block in blocks:
            yield from _from_block(block)


def stream_shards(reads: Iterable[ShardRows], cache: NodeCache) -> Generator[QuantizedEpochs]:
    """Yields each read's epochs in this order: from the node's cache, or else through Ray Data, which fills it."""
    remaining = iter(reads)
    while some := list(islice(remaining, READS_PER_EXECUTION)):
        uncached = {shard for shard in {wanted.shard for wanted in some} if not cache.has(shard)}
        with closing(_read_through_ray([wanted for wanted in some if wanted.shard in uncached], cache)) as fetched:
            for wanted in some:
                epochs = next(fetched) if wanted.shard in uncached else None
                yield epochs or cache.load(wanted) or read_rows(wanted)  # another study may have evicted it
