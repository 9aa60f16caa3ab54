"""Streams shards through one Ray Data execution, which lasts for as long as its consumer reads.

Ray Data's read workers import this module, so it must not import torch, which takes seconds.
"""

import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from study.cluster.session import current_node_id, pinned_to_node
from study.common.errors import StudyError
from study.common.locations import Location
from study.shards.codec import QuantizedEpochs, ShardRows, read_rows, read_table
from study.training.node_cache import NodeCache

#: The reads that one stream has under way. A bucket takes some 50 ms to answer, and gives each under 100 MB/s.
READ_THREADS = 4
BUCKET_READ_THREADS = 16
#: Reads are begun about a night ahead for each thread, so that a part need not wait for another shard's copy.
EPOCHS_PER_THREAD = 1000
#: One execution makes so many reads. A block of it holds as many as these, but little more than so many bytes.
READS_PER_EXECUTION = 2**14
READS_PER_BLOCK = 32
BLOCK_BYTES = 2**24
#: How far a stream may run ahead in the object store.
BYTES_AHEAD = 2**27
#: Ray Data's executor is a thread of the training process. It rests for so long after each round of its loop.
EXECUTOR_REST_S = 0.02
_DTYPES = {"codes": np.int16, "scale": np.float32, "offset": np.float32}


def dataset_of(items: list[Any]) -> Any:
    """Returns a quiet Ray dataset with a block for each item, which keeps their order."""
    import ray.data

    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    dataset = ray.data.from_items(items, override_num_blocks=len(items))
    dataset.context.execution_options.preserve_order = True
    return dataset


def map_on_this_node(dataset: Any, function: Any, tasks: int) -> Any:
    """Maps a function over a dataset's blocks, as Arrow tables, in so many tasks at a time.

    They run on this node, since a block on another would keep the autoscaler from releasing that node. They claim no
    CPU, and no place in a trial's placement group: on a full machine they would never start.
    """
    import ray.data

    return dataset.map_batches(
        function,
        batch_size=None,
        batch_format="pyarrow",
        compute=ray.data.TaskPoolStrategy(size=tasks),
        scheduling_strategy="DEFAULT",
        **pinned_to_node(current_node_id()),
    )


def read_named_shard(batch: pa.Table) -> pa.Table:
    """Maps a Ray Data batch that holds one shard's address to that shard's signal columns, or to why it has none."""
    try:
        return read_table(Location(batch["item"][0].as_py()))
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


def _fetch_in_order(reads: list[ShardRows], cache: NodeCache) -> Iterator[QuantizedEpochs | None]:
    """Yields the epochs of each read, or None once the node's cache has its shard. Later reads of that are left out."""
    cached: set[Location] = set()
    pending: deque[tuple[ShardRows, Future[QuantizedEpochs | None]]] = deque()

    def finish_oldest() -> Iterator[QuantizedEpochs | None]:
        (shard, *_), future = pending.popleft()
        if shard not in cached:
            epochs = future.result()
            if epochs is None:
                cached.add(shard)
            yield epochs

    thread_count = BUCKET_READ_THREADS if reads[0].shard.remote else READ_THREADS
    with ThreadPoolExecutor(thread_count) as threads:
        for wanted in reads:
            if wanted.shard not in cached:
                pending.append((wanted, threads.submit(cache.fetch, wanted)))
            if sum(one.stop - one.start for one, _ in pending) >= thread_count * EPOCHS_PER_THREAD:
                yield from finish_oldest()
        while pending:
            yield from finish_oldest()


def _in_blocks(fetched: Iterator[QuantizedEpochs | None]) -> Iterator[pa.Table]:
    """Yields these reads a few at a time, and if one fails, a block that says why."""
    held: list[QuantizedEpochs | None] = []
    try:
        for epochs in fetched:
            held.append(epochs)
            if len(held) == READS_PER_BLOCK or sum(one.codes.nbytes for one in held if one) >= BLOCK_BYTES:
                yield _to_block(held)
                held = []
    except StudyError as error:
        yield pa.table({"error": [str(error)]})
    else:
        yield from [_to_block(held)] if held else []


def _read_through_ray(reads: list[ShardRows], cache: NodeCache) -> Generator[QuantizedEpochs | None]:
    """Yields what `_fetch_in_order` does, from a Ray Data task that runs ahead of the caller."""
    import ray.data
    from ray.data._internal.execution.execution_callback import ExecutionCallback

    class Rest(ExecutionCallback):
        """Keeps the executor from spinning while it waits for a slow consumer, which would halve training's speed."""

        def on_execution_step(self, executor: Any) -> None:
            time.sleep(EXECUTOR_REST_S)

    def read_shards(block: pa.Table) -> Iterator[pa.Table]:
        yield from _in_blocks(_fetch_in_order(reads, cache))

    dataset = dataset_of([0])
    context = dataset.context
    context.target_max_block_size = 1  # so that each block is passed on at once
    context.execution_no_progress_timeout_s = -1  # training may pause for a probe of any length
    context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(object_store_memory=BYTES_AHEAD)
    context.custom_execution_callback_classes = [Rest]
    blocks = map_on_this_node(dataset, read_shards, 1).iter_batches(
        batch_size=None, batch_format="pyarrow", prefetch_batches=0
    )
    with closing(iter(blocks)) as iterator:
        for block in iterator:
            yield from _from_block(block)


def stream_shards(reads: Iterable[ShardRows], cache: NodeCache) -> Generator[QuantizedEpochs]:
    """Yields each read's epochs in this order: from the node's cache, or else through Ray Data, which fills it."""
    remaining = iter(reads)
    while some := list(islice(remaining, READS_PER_EXECUTION)):
        uncached = {shard for shard in {wanted.shard for wanted in some} if not cache.has(shard)}
        with closing(_read_through_ray([wanted for wanted in some if wanted.shard in uncached], cache)) as fetched:
            for wanted in some:
                epochs = next(fetched) if wanted.shard in uncached else None
                if epochs is None:
                    uncached.discard(wanted.shard)
                    epochs = cache.load(wanted) or read_rows(wanted)  # another study may have evicted it
                yield epochs
