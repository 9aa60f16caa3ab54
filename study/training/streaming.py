"""Streams shards through one Ray Data execution, which lasts for as long as its consumer reads.

Ray Data's read workers import this module, so it must not import torch, which takes seconds.
"""

import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa

from study.cluster.session import current_node_id, pinned_to_node
from study.common.errors import StudyError
from study.common.locations import Location
from study.shards.codec import QuantizedEpochs, read_epochs
from study.training.node_cache import NodeCache

#: The shards that one stream reads at once. A bucket gives each connection under 100 MB/s.
READ_THREADS = 4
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


def _to_row(epochs: QuantizedEpochs | None) -> pa.Table:
    """Returns a table with one row that holds a shard's epochs, so that Ray Data cannot split it. None is no epochs."""
    arrays = {name: getattr(epochs, name) if epochs else np.empty(0, dtype) for name, dtype in _DTYPES.items()}
    columns = {name: pa.LargeListArray.from_arrays([0, array.size], array.ravel()) for name, array in arrays.items()}
    return pa.table(columns | {"shape": [arrays["codes"].shape]})


def _from_row(table: pa.Table) -> QuantizedEpochs | None:
    """Undoes `_to_row`. It returns a copy, so that the object store can free its own."""
    codes, scale, offset = (table[name][0].values.to_numpy().copy() for name in _DTYPES)
    if not codes.size:
        return None
    shape = table["shape"][0].as_py()
    return QuantizedEpochs(codes.reshape(shape), scale.reshape(shape[:2]), offset.reshape(shape[:2]))


def _fetch_in_order(shards: list[Location], cache: NodeCache) -> Iterator[QuantizedEpochs | None]:
    """Yields each shard's epochs, or None once the node's cache has them. Later turns of such a shard are left out."""
    cached: set[Location] = set()
    pending: deque[tuple[Location, Future[QuantizedEpochs | None]]] = deque()

    def finish_oldest() -> Iterator[QuantizedEpochs | None]:
        shard, future = pending.popleft()
        if shard not in cached:
            epochs = future.result()
            if epochs is None:
                cached.add(shard)
            yield epochs

    with ThreadPoolExecutor(READ_THREADS) as threads:
        for shard in shards:
            if shard not in cached:
                pending.append((shard, threads.submit(cache.fetch, shard, read_epochs)))
            if len(pending) >= READ_THREADS:
                yield from finish_oldest()
        while pending:
            yield from finish_oldest()


def _read_through_ray(shards: list[Location], cache: NodeCache) -> Generator[QuantizedEpochs | None]:
    """Yields what `_fetch_in_order` does, from a Ray Data task that runs ahead of the caller."""
    import ray.data
    from ray.data._internal.execution.execution_callback import ExecutionCallback

    class Rest(ExecutionCallback):
        """Keeps the executor from spinning while it waits for a slow consumer, which would halve training's speed."""

        def on_execution_step(self, executor: Any) -> None:
            time.sleep(EXECUTOR_REST_S)

    numbers = {shard: number for number, shard in enumerate(dict.fromkeys(shards))}
    order = np.array([numbers[shard] for shard in shards], np.int32)

    def read_shards(block: pa.Table) -> Iterator[pa.Table]:
        distinct = list(numbers)
        yield from map(_to_row, _fetch_in_order([distinct[number] for number in order], cache))

    dataset = dataset_of([0])
    context = dataset.context
    context.target_max_block_size = 1  # so that each shard is passed on at once
    context.execution_no_progress_timeout_s = -1  # training may pause for a probe of any length
    context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(object_store_memory=BYTES_AHEAD)
    context.custom_execution_callback_classes = [Rest]
    tables = map_on_this_node(dataset, read_shards, 1).iter_batches(
        batch_size=None, batch_format="pyarrow", prefetch_batches=0
    )
    try:
        with closing(iter(tables)) as iterator:
            yield from map(_from_row, iterator)
    except ray.exceptions.RayTaskError as error:
        cause = error.cause.__cause__ or error.cause
        if isinstance(cause, StudyError):
            raise StudyError(str(cause)) from error
        raise


def stream_shards(shards: list[Location], cache: NodeCache) -> Generator[QuantizedEpochs]:
    """Yields each shard's epochs in this order: from the node's cache, or else through Ray Data, which fills it."""
    uncached = {shard for shard in set(shards) if not cache.has(shard)}
    with closing(_read_through_ray([shard for shard in shards if shard in uncached], cache)) as fetched:
        for shard in shards:
            epochs = next(fetched) if shard in uncached else None
            if epochs is None:
                uncached.discard(shard)
                epochs = cache.load(shard) or read_epochs(shard)  # another study may have evicted it
            yield epochs
